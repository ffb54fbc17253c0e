"""A few episodes kept step by step, just as the sampler saw them, for a plain loop to replay."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent

from cvar_torch.arrays import Floats, Indices
from cvar_torch.policies import Policy
from cvar_torch.policies.actions import Joint, Switched
from cvar_torch.pools.history import Series

MOST_NUMBERS, MOST_TICKS = 1 << 24, 20_000
"""A chunk is recorded until it has shown so many numbers, or taken so many batched steps."""
REPLAY_SHARE = 0.02
"""A replay takes up to this share of the steps of the episodes that it checks."""


class Decision(NamedTuple):
    """One step of one episode. Its tensors are batches of one row."""

    observation: Tensor
    spent: Tensor
    mask: Tensor | None
    draw: Tensor
    distribution: Tensor
    """See `parameters`."""
    output: Tensor | None
    """The same of the network's own output, if the policy sharpens it."""
    costs: Floats
    """The cost and then each risk cost, undiscounted."""
    added: Floats
    """The costs that the policy is told of."""
    done: bool


class Recorded(NamedTuple):
    """An episode, or as much of its beginning as was recorded."""

    decisions: list[Decision]
    series: Series | None
    paired: bool


def parameters(distribution: Any, draw: Tensor | None = None) -> Tensor:
    """`[n, k]` numbers that tell one distribution, or one output of a network, from another."""
    if isinstance(distribution, Joint):
        distribution = distribution.choices, distribution.dials
    if isinstance(distribution, Switched):
        distribution = distribution.logit.sigmoid(), distribution.acting
    if isinstance(distribution, tuple | list):
        return torch.cat([parameters(half) for half in distribution], dim=1)
    if isinstance(distribution, Independent):
        return parameters(distribution.base_dist, draw)
    if isinstance(distribution, Categorical):
        return parameters(distribution.logits.exp())
    if isinstance(distribution, Distribution):
        try:
            return parameters((distribution.mean, distribution.stddev))
        except NotImplementedError:
            with suppress(NotImplementedError):
                if draw is not None:
                    return parameters(distribution.log_prob(draw))
            return torch.zeros(distribution.batch_shape[0], 0)
    numbers: Tensor = distribution.reshape(len(distribution), -1).cpu()
    return numbers


@contextmanager
def outputs_of(policy: Policy) -> Iterator[list[Any]]:
    """A list whose one item is the network's latest output, if the policy sharpens it."""
    latest: list[Any] = [None]

    def keep(network: Any, inputs: Any, output: Any) -> None:
        latest[0] = output[0] if policy.unrolls else output

    if not policy.sharpness.item() or isinstance(policy.network, torch.jit.ScriptModule):
        yield latest
        return
    with policy.network.register_forward_hook(keep):
        yield latest


@dataclass
class Recording:
    """Keeps the first episode, and the worst under each risk cost."""

    most_steps: float = float("inf")
    """The back end may abandon its episodes after this many steps of each."""
    first: Recorded | None = None
    worst: dict[tuple[int, int], tuple[float, Recorded]] = field(default_factory=dict)
    """By whether it had to be an early one, which is cheap to reach, and by the risk cost."""
    _ticks: list[list[Any]] = field(default_factory=list)
    _outputs: list[Any] = field(default_factory=lambda: [None])
    _numbers: int = 0

    @property
    def episodes(self) -> list[Recorded]:
        """Those that were kept, the most telling first."""
        kept = [*(self.worst[key][1] for key in sorted(self.worst)), self.first]
        return list({id(each): each for each in kept if each is not None}.values())

    @contextmanager
    def chunk(self, policy: Policy) -> Iterator[None]:
        """The block in which a chunk runs."""
        self._ticks, self._numbers = [], 0
        with outputs_of(policy) as self._outputs:
            yield

    def decided(self, episode: Indices, observation: Tensor, *more: Any) -> None:
        """Note `spent`, the mask and the distribution of some episodes."""
        self._open = self._numbers <= MOST_NUMBERS and len(self._ticks) < MOST_TICKS
        if self._open:
            self._ticks.append([episode, observation, *more, self._outputs[0]])
            self._numbers += observation.numel() + 16 * len(episode)

    def stepped(self, draw: Tensor, *costs: NDArray[Any], done: NDArray[np.bool_] | None) -> None:
        """Note what came of it: the cost, the risk costs, and those that the policy is told of."""
        if self._open:
            self._ticks[-1] += [draw.clone(), *(each.copy() for each in costs), done]

    def keep(
        self, sums: Floats, length: Indices, paired: bool, series: Callable[[int], Series | None]
    ) -> None:
        """Pick from a finished chunk, whose episodes had these sums and lengths."""
        if not self._ticks:
            return
        begun = max(int(tick[0].max()) for tick in self._ticks) + 1
        early = max(int(REPLAY_SHARE * begun / 2), len(self._ticks[0][0]))
        made: dict[int, Recorded] = {}

        def recorded(episode: int) -> Recorded:
            if episode not in made:
                made[episode] = Recorded(self._decisions(episode, length), series(episode), paired)
            return made[episode]

        self.first = self.first or recorded(0)
        for is_early, among in enumerate((begun, early)):
            for column, episode in enumerate(sums[:among].argmax(0).tolist()):
                key, amount = (is_early, column), sums[episode, column]
                if key not in self.worst or amount > self.worst[key][0]:
                    self.worst[key] = amount, recorded(episode)
        self._ticks = []

    def _decisions(self, episode: int, length: Indices) -> list[Decision]:
        found: list[Decision] = []
        for episodes, seen, spent, mask, law, output, draw, cost, risk, added, done in self._ticks:
            if len(found) == length[episode]:
                break
            if len(rows := np.flatnonzero(episodes == episode)):
                row = slice(at := int(rows[0]), at + 1)
                found.append(
                    Decision(
                        seen[row].clone(),
                        spent[row].clone(),
                        None if mask is None else mask[row].clone(),
                        draw[row].clone(),
                        parameters(law, draw)[row].clone(),
                        None if output is None else parameters(output)[row].clone(),
                        np.append(cost[at], risk[at]),
                        np.ravel(added[at]).copy(),
                        bool(done is not None and done[at]),
                    )
                )
        return found
