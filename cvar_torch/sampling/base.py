"""The interface between environments and learners."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from cvar_torch import compat, ranks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.compat.sampling import ReleasedCredit
from cvar_torch.envs.allowance import Allowance
from cvar_torch.envs.simulator import Start
from cvar_torch.envs.totals import SUM, Series
from cvar_torch.errors import InputError
from cvar_torch.limits import Payoffs, Risk, Totals
from cvar_torch.policies import Policy, Spec
from cvar_torch.risk.outcomes import Outcomes

Review = dict[str, Any] | None
__getattr__ = compat.forward(__name__)


class Mixture(Protocol):
    """What a sampler needs of importance sampling."""

    def log_weight(self, log_ratio: Floats) -> Floats:
        """log(true density / mixture density), from `[episodes, proposals]` log-ratios."""

    def proposal(self, sampler: Any, batch: Any) -> Any:
        """The proposal for a table's compiled loop."""

    def draws(self, rollout: Any) -> Any:
        """The proposal for step-by-step sampling."""


class Credit(ReleasedCredit):
    """What each decision did to G and to each payoff. `algorithms.decisions` makes it a loss."""


class Trace(ABC):
    """The decisions that were taken in some episodes."""

    @abstractmethod
    def spread(self, scores: Floats) -> Credit:
        """Credit every decision with its episode's scores, `[episodes, 1 + limits]`."""

    @abstractmethod
    def cost_to_go(self, values: Floats, xi: Payoffs, decay: float, penalty: Floats) -> Credit:
        """Credit every decision with its generalised advantage for G and for each payoff.

        `values` holds these costs to go at each of the trace's points. A capped episode is charged
        `penalty` on each cost at its last step. With `decay` 1 the estimate is unbiased.
        """

    def observations(self, most: int | None = None) -> Tensor | None:
        """A copy of the raw observations, thinned to about `most`; None if they were not kept."""
        return None


@dataclass
class Episodes:
    """Whole episodes: their costs, and their likelihood ratios under importance sampling."""

    cost: Floats
    risk_costs: Floats
    """`[episodes, k]`: the sum of each of the sampler's costs."""
    length: Indices
    capped: NDArray[np.bool_]
    log_weight: Floats | None = None
    log_ratio: Floats | None = None
    """`[episodes, proposals]`: the log-density of each proposal over the true one."""
    trace: Trace | None = None
    lowest: Floats = field(default_factory=lambda: np.zeros(1))
    """The least that each sum has been at any step."""
    refunded: bool = False
    """Whether a step is known to have lowered a sum."""
    steps: Sequence[tuple[Indices, Floats, Floats]] = ()
    """If they were traced or watched step by step: who took each step, its cost and risk costs."""

    def __post_init__(self) -> None:
        self.risk_costs = self.risk_costs.reshape(len(self.cost), -1)

    @property
    def risk_cost(self) -> Floats:
        """The sums of the first risk cost."""
        return self.risk_costs[:, 0]

    @property
    def lowest_spent(self) -> float:
        """The least that any sum has been."""
        return float(self.lowest.min())

    @staticmethod
    def joined(parts: Sequence["Episodes"]) -> "Episodes":
        """The totals of unweighted episodes, one part after another."""
        totals = ((x.cost, x.risk_costs, x.length, x.capped) for x in parts)
        cost, risk_costs, length, capped = map(np.concatenate, zip(*totals, strict=True))
        return Episodes(cost, risk_costs, length, capped)

    def take(self, rows: slice) -> "Episodes":
        """A copy of the totals of some unweighted episodes."""
        part = Episodes(
            self.cost[rows], self.risk_costs[rows], self.length[rows], self.capped[rows]
        )
        return Episodes.joined([part])

    def weigh(self, shift: Mixture, log_ratio: Floats) -> None:
        """Mark the episodes as drawn from a shift's mixture."""
        self.log_ratio, self.log_weight = log_ratio, shift.log_weight(log_ratio)

    @cached_property
    def weight(self) -> Floats | None:
        """The likelihood ratios; None under plain sampling."""
        return None if self.log_weight is None else np.exp(self.log_weight)

    @cached_property
    def outcomes(self) -> Outcomes:
        """The summary of these episodes."""
        steps, capped = int(self.length.sum()), int(np.count_nonzero(self.capped))
        return Outcomes.of(self.cost, self.risk_costs, self.weight, steps, capped)


class Pace(NamedTuple):
    """Defaults that suit how fast a kind of environment runs."""

    steps: int
    """The budget of a whole run."""
    batch_steps: int
    """The size of the first batch."""
    verdict_steps: int
    """The most that the verdict spends, and the selection too."""
    seconds: float | None = None
    """No built-in sampler sets it, so that a result never depends on the machine's speed."""
    iterations: int | None = None
    growth: float = 0.25
    """The power at which batches grow."""
    trials: bool = False
    """Whether steps are cheap enough for a search over xi, which trains many times over."""
    episode_seconds: float = 0.0
    """Under a budget of seconds: what a batch takes at the least, however few episodes it has."""


class Listing(NamedTuple):
    """A finite set of decision points."""

    size: int
    cyclic: bool
    """Whether an episode can come back to a state."""


class Sampler(ABC):
    """Draws episodes. The same policy, count and seed give the same episodes."""

    name: str
    pace: Pace
    spec: Spec
    """The problem's spaces. Its levels of `spent` are left for the trainer to choose."""
    risk_grid: float | None = None
    """The common step of the first risk cost's amounts, if they have one."""
    most_levels: int = 65
    """The most levels of one sum."""
    most_joint_levels: float = math.inf
    """The most combinations of several sums' levels."""
    costs: tuple[str | None, ...] = (None,)
    """The names of the risk costs that are summed. None is the environment's one risk cost C."""
    discount: float = 1.0
    allowance: Allowance | None = None
    """What its checks of the environment may spend, if it makes any."""
    failures = 0
    """The episodes that have failed in this process, and were gone on from."""
    always_masked: bool | None = None
    """Whether the environment gave an action mask at every step; None before the first."""
    masked = False
    """Whether the environment has given an action mask at any step."""
    exchangeable: bool = True
    """Whether independent episodes come in no special order, so that a verdict may test for one."""

    @abstractmethod
    def sample(
        self,
        policy: Policy,
        count: int,
        seed: int,
        trace: bool = False,
        shift: Mixture | None = None,
    ) -> Iterator[Episodes]:
        """This process's share of `count` episodes, in chunks of bounded size.

        A chunk's arrays and trace may be overwritten once the next chunk is asked for.
        """

    def from_elsewhere(
        self, beside: Episodes, count: int, seed: int, payoffs: Payoffs
    ) -> Episodes | None:
        """Traced episodes of `beside`'s policy that begin anywhere, if the environment allows."""
        return None

    def choose_costs(self, names: Sequence[str | None]) -> None:
        """Sum these risk costs from now on, in this order. It comes before `prepare`."""
        for total, name in map(Series.named, names):
            if total != SUM:
                raise InputError(f"The sampler of {self.name} keeps no {total}, only sums.")
            if name is not None:
                raise InputError(
                    f"{self.name} has no cost {name!r}, only one risk cost with no name. "
                    "Leave cost out of the limit."
                )

    @property
    def totals(self) -> Totals:
        """How the environment's own costs add to the sums that are called `costs`."""
        return Totals(self.costs, literal=self.spec.menu is not None)

    @property
    def sources(self) -> tuple[str, ...]:
        """See `Spec.sources`."""
        return ()

    def fit_checks(
        self, steps: int | None, seconds: float | None, episodes: int | None = None
    ) -> None:
        """Keep the checks within a share of a run's budget, and bill them to it."""
        if self.allowance is not None:
            self.allowance.fit(steps and steps / ranks.size(), seconds, episodes)

    def ready_for(self, risk: Risk) -> list[str]:
        """Choose and check the costs of a request. Returns notes for the user."""
        self.choose_costs(risk.costs)
        return self.prepare(limited=risk.needs_costs)

    def prepare(self, limited: bool) -> list[str]:
        """Called before any sampling, with whether C has a limit. Returns notes for the user."""
        return []

    def start(self, risk: Risk, needs_network: bool) -> Start:
        """What the environment would have training begin with."""
        return Start()

    def review(self, policy: Policy, risk: Risk, outcomes: Outcomes, seed: int) -> Review:
        """What the environment has to say of a policy whose verdict saw `outcomes`."""
        return None

    def grid(self, column: int) -> float | None:
        """The common step of a risk cost's amounts, if they are known to have one."""
        return None if column else self.risk_grid

    def stated_cap(self, column: int = 0) -> float | None:
        """A value that the environment promises a risk cost's sum never exceeds."""
        return None

    def risk_cap(self, policy: Policy, column: int = 0) -> float | None:
        """A value that a risk cost's sum never exceeds under `policy`, if one is known."""
        return self.stated_cap(column)

    def risk_floor(self, column: int = 0) -> float | None:
        """A value that a risk cost's sum is never below under any policy, if one is known."""
        return None

    def has_refunds(self, column: int = 0) -> bool | None:
        """Whether a step can lower a risk cost's sum; None if that is unknown."""
        return None

    def dependence(self) -> str | None:
        """Why its episodes are known not to be independent draws, and the cure."""
        return None

    @property
    def layout(self) -> tuple[int, ...]:
        """What its checks have settled on, as far as that decides a seed's episodes."""
        return ()

    def laid_out(self, layout: tuple[int, ...]) -> AbstractContextManager[None]:
        """Within a block, run as under an earlier `layout`."""
        return nullcontext()

    def paired(self) -> AbstractContextManager[None]:
        """Within a block, equal counts and seeds give all policies the same noise, if they can."""
        return nullcontext()

    def recording(self, recording: Any) -> AbstractContextManager[None]:
        """Within a block, show each step to a `Recording`, if episodes go step by step."""
        return nullcontext()

    @property
    def longest(self) -> int | None:
        """The most steps of an episode, where steps are dear enough for that to matter."""
        return self.spec.horizon

    def stopped_at(self, steps: int) -> AbstractContextManager[None]:
        """Within a block, cap episodes at this many steps."""
        return nullcontext()

    def listed_points(self, policy: Policy) -> Listing | None:
        """The decision points, if they are few enough for a trace to count visits to each."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release processes and other resources."""

    def outcomes(
        self, policy: Policy, count: int, seed: int, shift: Mixture | None = None
    ) -> Outcomes:
        """The summary of `count` episodes over all processes."""
        seen: list[Outcomes] = []
        for episodes in self.sample(policy, count, seed, shift=shift):
            seen = [Outcomes.pool([*seen, episodes.outcomes])]
        return pool_ranks(seen)


def pool_ranks(seen: list[Outcomes]) -> Outcomes:
    """The outcomes of every process together, never a mean of their quantiles."""
    return Outcomes.pool([part for parts in ranks.gather(seen) for part in parts])
