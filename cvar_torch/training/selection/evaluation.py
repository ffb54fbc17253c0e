"""Measures candidate policies: their cost, their risk, and the margin that each would need."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cvar_torch import ranks
from cvar_torch.importance import Shift
from cvar_torch.lagrangian import Constraint
from cvar_torch.lagrangian.margins import margin
from cvar_torch.limits import Limit, Risk
from cvar_torch.policies import Policy
from cvar_torch.policies.weights import State
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler
from cvar_torch.seeds import derive
from cvar_torch.training.blocks import Block, LimitMeans
from cvar_torch.training.budget import Sizes
from cvar_torch.verdict import ceiling, known_cap, within

INSIDE = 2.5
"""Where no verdict could show a limit met, the margin is this many of selection's errors."""
CERTAIN = 3.0
"""The standard errors that put a difference beyond doubt."""
BORROWED_TAIL = 100
"""A sample's variance is averaged with the others', which count as this many tail episodes."""
RECALLED = 2
"""This many blocks of training join those others."""
PROVING_TAIL = 10
"""A sample with fewer tail episodes than this proves nothing, whatever its error seems to be."""
MEAN_RARITY = 4
"""Samples are sized for a mean as if one episode in this many were in its tail."""
FEW_TAIL = 4
"""With only this many tail episodes in all, selection's error counts double."""
MISMATCH = 2.0
"""A block's error is widened by this factor, since its episodes are not quite its snapshot's."""


class Candidate(NamedTuple):
    """A policy, and the block of training episodes that tells of it, if one does."""

    state: State
    block: Block | None = None


class RiskEstimate(NamedTuple):
    """One limit's statistic under a policy."""

    risk: float = 0.0
    error: float = 0.0
    """The standard error of `risk`."""
    margin: float = 0.0
    """How far inside the limit `risk` must be for the verdict to find it so."""
    width: float = 0.0
    """The part of `margin` without which the verdict more likely fails than not."""
    proven: bool = True
    """Whether the policy's own episodes show beyond doubt that it has its margin."""


class Measured(NamedTuple):
    """A candidate's sampled costs. From `risk` on, the fields are those of an `RiskEstimate`.

    They are of the limit that is nearest to being broken, on the first limit's scale.
    """

    candidate: Candidate
    outcomes: Outcomes
    cost: float
    """E[G], with any risk of a fixed price at that price."""
    risk: float
    error: float
    margin: float
    width: float
    proven: bool

    @property
    def state(self) -> State:
        """The policy's parameters."""
        return self.candidate.state

    def inside(self, limit: float, errors: float) -> bool:
        """Whether the policy has its margin, with this many standard errors to spare."""
        return within(self.risk + self.margin + errors * self.error, limit)


@dataclass
class Evaluator:
    """Samples policies, and reads each sample in the light of the others."""

    sampler: Sampler
    policy: Policy
    risk: Risk
    sizes: Sizes
    seed: int
    shift: Shift | None
    count: Callable[[Outcomes], Outcomes]
    """Is shown every sample that is drawn."""
    constraints: Sequence[Constraint] = ()
    """Training's, which give the limits' units and prices. One limit needs none."""
    for_verdict: bool = field(default=True, init=False)
    """Whether margins are wide enough for the verdict, or only for being inside."""

    def __post_init__(self) -> None:
        self.policy = self.policy.copy()
        self.limits = [limit for limit in self.risk.limits if limit.limit is not None]
        self.limit = self.risk.enforced
        self.units = [c.scales.violation for c in self.constraints] or [1.0] * len(self.limits)
        self.variances = np.zeros((len(self.limits), 2))
        """For each limit, the episodes of all samples, and the sum of their variances."""
        self.binding = sum(c.multiplier.value > 0 for c in self.constraints)
        """How many limits have a price."""
        self.safety = self.sizes.safety(self.binding)

    def recall(self, blocks: Sequence[Block]) -> None:
        """Start from the variance of the training blocks that were nearest to each limit."""
        for place, limit in enumerate(self.limits):
            each = (block.limits[place] for block in blocks)
            for means in sorted(each, key=lambda x: abs(x.risk - limit.bound))[:RECALLED]:
                episodes = min(means.episodes, self.sizes.selection / 2 / RECALLED)
                self.variances[place] += episodes, episodes * means.v_variance

    def sample(self, state: State, count: float, label: str) -> Outcomes:
        """Episodes of a policy. Equal labels give equal seeds."""
        self.policy.load_state_dict(state)
        size, seed = max(int(count), ranks.size()), derive(self.seed, label)
        outcomes = self.count(self.sampler.outcomes(self.policy, size, seed, self.shift))
        for place, limit in enumerate(self.limits):
            # A policy that is far outside says nothing of the tails of those that matter.
            if not limit.has_threshold or within(limit.pivot(outcomes), limit.bound):
                self.variances[place] += size, size * tail_variance(limit, outcomes)
        return outcomes

    def read(self, candidate: Candidate, outcomes: Outcomes) -> Measured:
        """What a policy's episodes say."""
        self.policy.load_state_dict(candidate.state)
        priced = [c for c in self.constraints if c.limit.price is not None]
        prices = sum(c.multiplier.value * c.limit.measure(outcomes) for c in priced)
        found = []
        for place, limit in enumerate(self.limits):
            means = None if candidate.block is None else candidate.block.limits[place]
            risk, error, total, width, proven = self._estimate(place, outcomes, means)
            scale = self.units[0] / self.units[place]
            risk = self.limit + (risk - limit.bound) * scale if place else risk
            found.append(RiskEstimate(risk, scale * error, scale * total, scale * width, proven))
        nearest = max(found, key=lambda x: x.risk + x.error + x.margin, default=RiskEstimate())
        nearest = nearest._replace(proven=all(each.proven for each in found))
        return Measured(candidate, outcomes, outcomes.mean_cost + prices, *nearest)

    def _estimate(self, place: int, outcomes: Outcomes, means: LimitMeans | None) -> RiskEstimate:
        """A sample that by luck has few tail episodes understates both the risk and its error.

        So the error borrows from the other samples, and the risk from the candidate's block.
        """
        limit, sizes, count = self.limits[place], self.sizes, outcomes.count
        cap = known_cap(self.sampler, self.policy, self.limits, limit.column)
        if within(ceiling(limit, cap), limit.bound):
            return RiskEstimate(limit.measure(outcomes))
        own, (episodes, total) = tail_variance(limit, outcomes), self.variances[place]
        usual = total / max(episodes, 1)
        if means is not None:
            usual = max(usual, means.v_variance)
        borrowed = min(BORROWED_TAIL * max(limit.rarity, MEAN_RARITY) / self.gain, episodes)
        deviation = math.sqrt((count * own + borrowed * usual) / (count + borrowed))
        # A sample's CVaR is biased low: on an exponential tail by about this much.
        risk = limit.measure(outcomes) + deviation * math.sqrt(limit.weight - 1) / (3 * count)
        error, own_error = (
            deviation / math.sqrt(count),
            deviation / math.sqrt(sizes.effective_selection),
        )
        # As in Student's law, an error that is itself estimated from few episodes counts for more.
        own_error *= 1 + FEW_TAIL * limit.rarity / (sizes.selection * self.gain)
        width, total = 0.0, INSIDE * own_error
        if self.for_verdict:
            errors = deviation, own_error, self.safety
            width, total = margin(limit, outcomes, sizes.verdict, *errors, cap, self.shift)
        telling = count * self.gain >= PROVING_TAIL * max(limit.rarity, MEAN_RARITY)
        proven = telling and within(risk + total + CERTAIN * error, limit.bound)
        if means is not None and error > 0:
            doubt = MISMATCH * deviation / math.sqrt(means.episodes)
            if abs(means.risk - risk) <= CERTAIN * math.hypot(error, doubt):
                trust = error**2 / (error**2 + doubt**2)
                risk, error = risk + trust * (means.risk - risk), doubt * math.sqrt(trust)
        return RiskEstimate(risk, error, total, width, proven)

    @property
    def gain(self) -> float:
        """How many plain episodes one of these is worth."""
        return 1.0 if self.shift is None else max(self.shift.gain, 1.0)


def tail_variance(limit: Limit, outcomes: Outcomes) -> float:
    """Of one episode's part in the statistic, even in a sample too small to reach the tail."""
    share = min(2 / outcomes.count, 0.5)
    if not limit.has_threshold or share * limit.rarity <= 1:
        return limit.deviation(outcomes) ** 2
    xi = outcomes.column(limit.column).var(1 - share)
    return limit.at(outcomes, xi)[1] / (share * limit.rarity)
