"""Sampling step by step, for environments whose states cannot be listed."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cvar_torch import ranks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.errors import EnvironmentFailure, NumericalError
from cvar_torch.inspection.gym.plain import PlainEnvironment
from cvar_torch.limits import Totals
from cvar_torch.policies import Policy
from cvar_torch.pools.history import Series
from cvar_torch.sampling.base import Episodes, Mixture, Sampler
from cvar_torch.sampling.steps.hooks import Proposals, Steps, Watcher
from cvar_torch.sampling.steps.kernels import book
from cvar_torch.sampling.steps.recording import Recorded, Recording
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.seeds import derive, seeded

CHUNK_NUMBERS = 1 << 23
"""A chunk is sized to hold about this many numbers of its trace."""


@dataclass
class Rollout:
    """Acts for a policy in `count` episodes, and keeps their books.

    A sampler alternates `act` and `record`, each time for whichever episodes are running.
    """

    name: str
    policy: Policy
    first: int
    """The place of episode 0 in its batch."""
    count: int
    keep: bool
    shift: Mixture | None
    batch_seed: int
    totals: Totals
    """The sums that are kept. The policy's own come first."""
    discount: float = 1.0
    watcher: Watcher | None = None
    discounted_already: float = 1.0
    """The discount that is in the costs as they are recorded."""
    paired: bool = False
    """Whether an episode's noise should follow from the seed and its number alone."""
    recording: Recording | None = None

    def __post_init__(self) -> None:
        self.columns = len(self.totals.names)
        self.cost, self.sums = np.zeros(self.count), np.zeros((self.count, self.columns))
        self._own_discount = self.policy.spec.discount / self.discounted_already
        self._show(self.sums if self._own_discount == self.discount else self.sums.copy())
        self.group = 1 if self.watcher is None else self.watcher.group
        """See `Watcher.group`."""
        self.refunded, self.masked, self.always_masked = False, False, True
        self.length = np.zeros(self.count, np.int64)
        self.capped = np.zeros(self.count, np.bool_)
        """For the sampler to set where it stopped an episode at the step cap."""
        self.draws: Proposals | None = None if self.shift is None else self.shift.draws(self)
        self.lowest = np.zeros(self.columns)
        self.state = self.policy.first_state(self.count)
        """What the policy's memory carries in each episode."""
        self._decisions: list[tuple[Any, ...]] = []
        self._results: list[tuple[Indices, Floats, Floats]] = []
        self._own: list[Floats] = []
        self._handed = self._kept = 0
        """How many of the results have gone into a trace, and how many steps have not."""

    def _show(self, sums: Floats) -> None:
        self._shown, seen = sums, len(self.policy.spec.all_levels)
        self.spent = sums[:, 0] if seen == 1 else sums[:, :seen]
        """The sums that the policy is given. They have its own discount, as in `Episode`."""

    def act(self, episode: Indices, observation: Tensor, mask: Tensor | None = None) -> Tensor:
        """The actions of some episodes, in the environment's units. No argument may be reused.

        `observation` is `[n]` indices counted from 0, or `[n, observation_size]` raw numbers.
        """
        return self.policy.actions.decode(self.draw(episode, observation, mask))

    def draw(self, episode: Indices, observation: Tensor, mask: Tensor | None = None) -> Tensor:
        """As `act`, but the draws that the actions come from."""
        policy, device = self.policy, self.policy.device
        spent = torch.from_numpy(self.spent[episode]).to(device)
        step = torch.from_numpy(self.length[episode]).to(device)
        observation = observation.to(device)
        mask = None if mask is None else mask.to(device)
        self.masked |= mask is not None
        self.always_masked &= mask is not None
        state = None if self.state is None else self.state[episode]
        inputs = policy.next_inputs(observation, spent, step, state)
        distribution = policy.distribution(inputs, mask)
        if self.recording is not None:
            self.recording.decided(episode, observation, spent, mask, distribution)
        if self.draws is not None:
            draw = self.draws.action(episode, inputs, distribution)
        elif self.watcher is not None:
            draw = self.watcher.draw(episode, inputs, distribution)
        else:
            draw = distribution.sample()
        if draw.is_floating_point() and not draw.sum().isfinite():
            raise NumericalError("The policy's actions are NaN or infinite.")
        if (state := policy.next_state(inputs, draw)) is not None and self.state is not None:
            self.state[episode] = state
        if policy.spec.pixels is not None and (self.keep or self.watcher is not None):
            observation = policy.spec.pixels.pack(observation)
        self._episode = episode
        self._decision = observation, spent, step, draw, mask, inputs.state
        if self.keep:
            self._decisions.append(self._decision)
            if self.watcher is not None and self.watcher.wants_part(self._kept):
                self._hand_over_part(self.watcher)
        return draw

    def record(
        self,
        cost: NDArray[np.floating],
        risk_cost: NDArray[np.floating],
        done: NDArray[np.bool_] | None = None,
        shown: Floats | None = None,
    ) -> None:
        """Book the undiscounted costs of the episodes that have just acted.

        `risk_cost` is `[n]` or `[n, sources]`. `done` says which episodes end here. `shown`
        takes the place of `risk_cost` in `spent`, for a policy that was trained on other costs.
        """
        episode, costs = self._episode, cost.astype(np.float64)
        risk_costs = risk_cost.astype(np.float64, order="C").reshape(len(cost), -1)
        if shown is None:
            shown = risk_costs
        elif self._shown is self.sums:
            self._show(self.sums.copy())
        if self.recording is not None:
            self.recording.stepped(self._decision[3], costs, risk_costs, shown, done=done)
        self.refunded = self.refunded or bool(risk_costs.min() < 0)
        if self._shown is not self.sums:
            own, step = self._shown[episode], self.length[episode]
            weighted = shown * self._own_discount ** step[:, None]
            self._shown[episode] += np.column_stack(self.totals.added(weighted, own, step == 0))
        if self.discount != 1:
            weight = self.discount ** self.length[episode]
            costs *= weight
            risk_costs *= weight[:, None]
        if not self.totals.plain:
            risk_costs = self._added(episode, risk_costs)
        row = book(episode, costs, risk_costs, self.cost, self.sums, self.length, self.lowest)
        if row >= 0:
            what, values = ("risk cost", risk_costs) if np.isfinite(cost[row]) else ("cost", cost)
            action = self.policy.actions.typed(self._decision[3][row : row + 1])[0].tolist()
            raise EnvironmentFailure(
                f"{self.name} returned a {what} of {values[row].sum()} "
                f"at step {self.length[episode[row]]} of an episode, after the action {action}."
            )
        if self.keep or self.watcher is not None:
            self._results.append((episode, costs, risk_costs))
            self._kept += len(episode)
        if self.watcher is not None:
            *decision, state = self._decision
            self.watcher.stepped(Steps._make([episode, *decision, costs, risk_costs, done, state]))

    def finish(self) -> Episodes:
        """The finished episodes."""
        episodes = Episodes(self.cost, self.sums, self.length, self.capped, lowest=self.lowest)
        episodes.steps, episodes.refunded = self._results, self.refunded
        if self.shift is not None and self.draws is not None:
            episodes.weigh(self.shift, self.draws.log_ratio)
        if self.keep:
            episodes.trace = self._take_trace(episodes)
        return episodes

    def _added(self, episode: Indices, costs: Floats) -> Floats:
        """What a step adds to each sum. Costs that are not finite stay so, to be refused."""
        own = costs[:, self.totals.source]
        if self.keep:
            self._own.append(own)
        if not np.isfinite(costs).all():
            return np.ascontiguousarray(own)
        return np.column_stack(
            self.totals.added(costs, self.sums[episode], self.length[episode] == 0)
        )

    def _hand_over_part(self, watcher: Watcher) -> None:
        """The decisions that wait for their step close this part, and open the next."""
        waiting = len(self._episode)
        episodes = Episodes(self.cost, self.sums, self.length, self.capped, lowest=self.lowest)
        episodes.trace = self._take_trace(episodes, waiting)
        self._decisions.append(self._decision)
        watcher.part(episodes)
        episodes.trace = None

    def _take_trace(self, episodes: Episodes, waiting: int = 0) -> StepTrace:
        unbooked = self._episode[:waiting], np.zeros(waiting), np.zeros((waiting, self.columns))
        results = zip(*self._results[self._handed :], unbooked, strict=True)
        episode, cost, risk_cost = map(np.concatenate, results)
        *columns, masks, states = zip(*self._decisions, strict=True)
        observation, spent, step, draw = map(torch.cat, columns)
        mask = None
        if any(mask is not None for mask in masks):
            everything = draw.new_ones((1, self.policy.spec.actions), dtype=torch.bool)
            sizes = (len(part) for part in columns[0])
            filled = zip(masks, sizes, strict=True)
            mask = torch.cat([everything.expand(n, -1) if m is None else m for m, n in filled])
        self._decisions, self._handed, self._kept = [], len(self._results), 0
        rows = episode, observation, spent, step, draw, mask, cost, risk_cost
        state = None if self.state is None else torch.cat(states)
        trace = StepTrace(
            self.policy, episodes, *rows, self.draws, waiting, state=state, group=self.group
        )
        if not self.totals.plain:
            trace.own_costs, self._own = np.concatenate([*self._own, unbooked[2]]), []
        return trace


class StepSampler(Sampler):
    """Splits a batch into chunks, and leaves the stepping of each to `run`."""

    most_chunk_episodes = 1 << 13
    discounted_already = 1.0
    """See `Rollout.discounted_already`."""
    _paired = False
    _recording: Recording | None = None

    @property
    def shares_seeds(self) -> bool:
        """Whether the episodes of a `Watcher.group` meet the same noise."""
        return False

    @property
    def noisy_steps(self) -> bool:
        """Whether steps are known to draw random numbers, and not only resets."""
        return False

    @contextmanager
    def paired(self) -> Iterator[None]:
        """See `Sampler.paired`."""
        before, self._paired = self._paired, True
        try:
            yield
        finally:
            self._paired = before

    @contextmanager
    def recording(self, recording: Recording) -> Iterator[None]:
        """See `Sampler.recording`."""
        before, self._recording = self._recording, recording
        try:
            yield
        finally:
            self._recording = before

    def series(self, episode: int) -> Series | None:
        """What would bring one environment to an episode of the last chunk, if anything would."""
        return None

    def plain_environment(
        self, episode: Recorded, own: bool = False
    ) -> AbstractContextManager[PlainEnvironment]:
        """What the user would run a series on, or else the sampler's `own` copy that ran it."""
        raise NotImplementedError

    @abstractmethod
    def run(self, rollout: Rollout, seed: int) -> None:
        """Run all of the rollout's episodes to their end.

        PyTorch's global generator is already seeded; any other randomness derives from `seed`.
        """

    def sample(
        self,
        policy: Policy,
        count: int,
        seed: int,
        trace: bool = False,
        shift: Mixture | None = None,
        watcher: Watcher | None = None,
    ) -> Iterator[Episodes]:
        """See `Sampler.sample`. A `watcher` sees each step as it is taken."""
        spec = policy.spec
        numbers = 16 + spec.actions + (1 if spec.states else spec.observation_size)
        if spec.pixels is not None:
            numbers -= spec.pixels.count * 3 // 4
        numbers += policy.memory.size if policy.memory else 0
        length = float(spec.horizon or 1000)
        mine = ranks.share(count)
        first = mine.start
        while first < mine.stop:
            room = max(int(CHUNK_NUMBERS / (numbers * length)), 8) if trace else count
            size = min(mine.stop - first, self.most_chunk_episodes, room)
            if watcher is not None:
                size = min(size, watcher.copies or size)
                watcher.begin(size)
            booking = self.totals, self.discount, watcher, self.discounted_already, self._paired
            rollout = Rollout(self.name, policy, first, size, trace, shift, seed, *booking)
            recording = rollout.recording = self._recording
            with (
                torch.no_grad(),
                seeded(derive(seed, "torch", first), policy.device),
                nullcontext() if recording is None else recording.chunk(policy),
            ):
                self.run(rollout, derive(seed, "environment", first))
            episodes = rollout.finish()
            if recording is not None:
                recording.keep(rollout.sums, rollout.length, self._paired, self.series)
            self.masked |= rollout.masked
            self.always_masked = rollout.always_masked and self.always_masked is not False
            first, length = first + size, float(episodes.length.mean())
            yield episodes
            episodes.trace = None  # Breaks the cycle, so the trace is freed at once.
