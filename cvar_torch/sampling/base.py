"""The interface between environments and learners."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvar_torch import ranks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.policies import Policy, Spec
from cvar_torch.risk.outcomes import Outcomes

if TYPE_CHECKING:
    from cvar_torch.importance.base import Shift


class Objective(NamedTuple):
    """The loss is `cost * G + risk * max(C, xi) - entropy * H - barrier * B`, over episodes.

    H is the policy's entropy at each step, and B its mean log-probability of the allowed actions.
    The gradient of H vanishes as a softmax saturates; that of B does not, so it acts as a floor.
    """

    cost: float
    risk: float
    entropy: float
    barrier: float = 0.0


class Credit(ABC):
    """What each decision of some episodes did to both costs, already times the episode's weight."""

    @abstractmethod
    def backward(self, objective: Objective) -> float:
        """Add the surrogate loss's autograd gradient to the policy's. Returns the mean entropy."""

    @abstractmethod
    def clipped(
        self, objective: Objective, clip: float, epochs: int, minibatches: int, seed: int
    ) -> Iterator[float]:
        """As `backward`, for PPO's clipped surrogate: one minibatch each time it is advanced."""


class Trace(ABC):
    """The decisions that were taken in some episodes."""

    @abstractmethod
    def spread(self, scores: Floats) -> Credit:
        """Credit every decision with its episode's scores for the two costs, `[episodes, 2]`."""

    @abstractmethod
    def cost_to_go(self, values: Floats, xi: float, decay: float, penalty: Floats) -> Credit:
        """Credit every decision with its generalised advantage for G and for max(C, xi).

        `values` holds both costs to go at each of the trace's points. A capped episode is charged
        `penalty` on each cost at its last step. With `decay` 1 the estimate is unbiased.
        """


@dataclass
class Episodes:
    """Whole episodes: their two costs, and their likelihood ratios under importance sampling."""

    cost: Floats
    risk_cost: Floats
    length: Indices
    capped: NDArray[np.bool_]
    log_weight: Floats | None = None
    log_ratio: Floats | None = None
    """`[episodes, proposals]`: the log-density of each proposal over the true one."""
    trace: Trace | None = None
    lowest_spent: float = 0.0

    def weigh(self, shift: "Shift", log_ratio: Floats) -> None:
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
        return Outcomes.of(self.cost, self.risk_cost, self.weight, steps, capped)


class Pace(NamedTuple):
    """Defaults that suit how fast a kind of environment runs."""

    steps: int
    """The budget of a whole run."""
    batch_steps: int
    """The size of the first batch."""
    verdict_steps: int
    """The most that the verdict spends, and the selection too."""
    seconds: float | None = None
    iterations: int | None = None


class Sampler(ABC):
    """Draws episodes. The same policy, count and seed give the same episodes."""

    name: str
    pace: Pace
    spec: Spec
    """The problem's spaces. Its levels of `spent` are left for the trainer to choose."""
    risk_grid: float | None = None
    most_levels: int = 65

    @abstractmethod
    def sample(
        self,
        policy: Policy,
        count: int,
        seed: int,
        trace: bool = False,
        shift: "Shift | None" = None,
    ) -> Iterator[Episodes]:
        """This process's share of `count` episodes, in chunks of bounded size.

        A chunk's arrays and trace may be overwritten once the next chunk is asked for.
        """

    def prepare(self, limited: bool) -> list[str]:
        """Called before any sampling, with whether C has a limit. Returns notes for the user."""
        return []

    def risk_cap(self, policy: Policy) -> float | None:
        """A value that C never exceeds under `policy`, if one is known."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release processes and other resources."""

    def outcomes(
        self, policy: Policy, count: int, seed: int, shift: "Shift | None" = None
    ) -> Outcomes:
        """The summary of `count` episodes over all processes."""
        seen: list[Outcomes] = []
        for episodes in self.sample(policy, count, seed, shift=shift):
            seen = [Outcomes.pool([*seen, episodes.outcomes])]
        return pool_ranks(seen)


def pool_ranks(seen: list[Outcomes]) -> Outcomes:
    """The outcomes of every process together, never a mean of their quantiles."""
    return Outcomes.pool([part for parts in ranks.gather(seen) for part in parts])
