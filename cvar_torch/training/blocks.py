"""Averages over a block of iterations, by which progress is judged."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from itertools import repeat
from operator import itemgetter
from typing import Any

from cvar_torch.algorithms import Algorithm
from cvar_torch.lagrangian import Constraint, Lagrangian
from cvar_torch.lagrangian.margins import cost_size
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.pool import Pool
from cvar_torch.risk.scales import Scales

OWN_TAIL = 30
"""A batch's own CVaR is biased low unless its tail holds about this many episodes."""
FEWEST_TAIL = 5
"""With fewer tail episodes than this, even a whole block's CVaR is far too low."""
SETTLED, OUTSIDE = 0.05, 0.15
"""Shares of a large violation: within the first is on the limit, and past the second is over."""


@dataclass
class LimitMeans:
    """One limit's running means over a block's episodes."""

    episodes: int = 0
    v: float = 0.0
    """The limit's statistic at the algorithm's xi."""
    v_variance: float = 0.0
    risk: float = 0.0
    """The statistic at the best xi. Equals `v` where batches are too small to tell."""
    xi: float = 0.0
    xi_variance: float = 0.0
    multiplier: float = 0.0
    slack: float = 0.0
    """The share of the block in which lambda was 0."""
    saturated: float = 0.0
    """The share of the block in which lambda was at its maximum."""

    def add(self, outcomes: Outcomes, constraint: Constraint) -> None:
        """Take in one iteration."""
        v, variance = constraint.estimate
        limit, xi, multiplier = constraint.limit, constraint.var.xi, constraint.multiplier
        self.episodes += outcomes.count
        share = outcomes.count / self.episodes
        if outcomes.count == 1:
            variance = (v - self.v) ** 2 * (1 - share)
        self.v += share * (v - self.v)
        self.v_variance += share * (variance - self.v_variance)
        few = outcomes.count < OWN_TAIL * limit.weight
        self.risk += share * ((v if few else limit.measure(outcomes)) - self.risk)
        self.xi_variance += share * ((xi - self.xi) ** 2 * (1 - share) - self.xi_variance)
        self.xi += share * (xi - self.xi)
        self.multiplier += share * (multiplier.value - self.multiplier)
        self.slack += share * ((multiplier.value == 0) - self.slack)
        self.saturated += share * (multiplier.saturated - self.saturated)

    @property
    def deviation(self) -> float:
        """The standard deviation of one episode's v."""
        return math.sqrt(self.v_variance)

    @property
    def error(self) -> float:
        """The standard error of `v`."""
        return self.deviation / math.sqrt(max(self.episodes, 1))

    @property
    def binding(self) -> bool:
        """Whether the limit had a price for most of the block."""
        return self.slack < 0.5

    @property
    def out_of_reach(self) -> bool:
        """Whether lambda was at its maximum for most of the block."""
        return self.saturated > 0.5

    def settled(self, constraint: Constraint, aim: float | None = None) -> bool:
        """Whether lambda has brought the block to the limit, or to `aim`."""
        aim = constraint.limit.bound if aim is None else aim
        near = SETTLED * constraint.scales.violation + 2 * self.error
        return math.isinf(aim) or abs(self.v - aim) <= near

    def steady(self, constraint: Constraint) -> bool:
        """Whether the block is settled, and not merely so on average as xi swings about."""
        limit = constraint.limit
        room = (self.risk if math.isinf(limit.bound) else limit.bound) - self.xi
        still = not limit.has_threshold or 16 * self.xi_variance <= room**2
        return self.settled(constraint) and still

    def outside(self, constraint: Constraint) -> bool:
        """Whether the block misses the limit by more than lambda's ordinary swings."""
        allowed = OUTSIDE * constraint.scales.violation + 0.002 * constraint.scales.first_spread
        allowed /= 4 if self.saturated else 1
        return self.risk > constraint.limit.bound + 2 * self.error + allowed


@dataclass
class Block:
    """Running means over a block's episodes."""

    limits: list[LimitMeans] = field(default_factory=list)
    """One for each of the algorithm's constraints."""
    duration: int = 0
    """How far the clock moved."""
    episodes: int = 0
    steps: int = 0
    cost: float = 0.0
    """E[G], with capped episodes charged their penalty, and risks of a fixed price at that."""
    pool: Pool = field(default_factory=Pool)
    """Its batches while it runs, if they are too small to show a tail."""

    @staticmethod
    def empty(algorithm: Algorithm) -> "Block":
        """A block of no iterations yet."""
        return Block([LimitMeans() for _ in algorithm.constraints])

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Block":
        """Undo `state_dict`."""
        limits = [LimitMeans(**means) for means in state["limits"]]
        duration, episodes, steps, cost = itemgetter("terms", "episodes", "steps", "cost")(state)
        return Block(limits, duration, episodes, steps, cost, Pool.from_state(state["pool"]))

    def state_dict(self) -> dict[str, Any]:
        """The block as tensors and plain values."""
        limits, pool = [asdict(means) for means in self.limits], self.pool.state_dict()
        totals = {"episodes": self.episodes, "steps": self.steps, "cost": self.cost}
        return {"limits": limits, "terms": self.duration, **totals, "pool": pool}

    def add(self, outcomes: Outcomes, lagrangian: Lagrangian, ticks: int = 1) -> None:
        """Take in one iteration."""
        cost, constraints = outcomes.mean_cost, lagrangian.constraints
        self.duration += ticks
        self.episodes += outcomes.count
        self.steps += outcomes.steps
        if outcomes.capped:
            cost += float(lagrangian.stall_charges()[0]) * outcomes.capped / outcomes.count
        for means, constraint in self.each(constraints):
            means.add(outcomes, constraint)
            if constraint.limit.price is not None:
                cost += constraint.multiplier.value * constraint.estimate[0]
        self.cost += outcomes.count / self.episodes * (cost - self.cost)
        if any(outcomes.count < OWN_TAIL * c.limit.rarity for c in constraints):
            self.pool.add(outcomes)

    def close(self, constraints: Sequence[Constraint]) -> Outcomes | None:
        """Measure a block of small batches as a whole, since v is too high where xi lags.

        Returns its episodes, which it no longer keeps.
        """
        pool, self.pool = self.pool, Pool()
        if not pool.batches or (whole := pool.outcomes).count < self.episodes:
            return None
        for means, constraint in self.each(constraints):
            limit = constraint.limit
            if limit.has_threshold and whole.count >= FEWEST_TAIL * limit.rarity:
                means.risk, means.v_variance = limit.measure(whole), limit.deviation(whole) ** 2
        return whole

    def each(self, constraints: Sequence[Constraint]) -> Iterator[tuple[LimitMeans, Constraint]]:
        """Each limit's means with its constraint."""
        return zip(self.limits, constraints, strict=True)

    @property
    def length(self) -> float:
        """The mean length of an episode, at least 1."""
        return max(self.steps / max(self.episodes, 1), 1.0)

    def cost_size(self, scales: Scales) -> float:
        """What a relative difference in E[G] is relative to, even where E[G] is near 0."""
        return cost_size(self.cost, scales.cost_spread)

    def gain(self, previous: "Block", algorithm: Algorithm) -> float:
        """How much the Lagrangian fell since the block before, relative to its size."""
        fall, size = previous.cost - self.cost, self.cost_size(algorithm.lagrangian.scales)
        for (means, constraint), before in zip(
            self.each(algorithm.constraints), previous.limits, strict=True
        ):
            if constraint.limit.price is None:
                fall += means.multiplier * (before.v - means.v)
            size += means.multiplier * constraint.scales.violation
        return fall / size

    def overshoots(self, constraints: Sequence[Constraint]) -> list[float]:
        """How far each statistic is over its limit, or 0."""
        return [max(means.risk - c.limit.bound, 0.0) for means, c in self.each(constraints)]

    def excess(
        self, constraints: Sequence[Constraint], margins: Sequence[float] = (), errors: float = 0.0
    ) -> float:
        """The most by which a statistic, with its margin and `errors`, is over its limit.

        It is in units of each limit's first spread, and minus infinity if nothing is limited.
        """
        each = zip(self.each(constraints), margins or repeat(0.0), strict=False)
        excesses = (
            (means.risk + margin + errors * means.error - c.limit.bound) / c.scales.first_spread
            for (means, c), margin in each
        )
        return max(excesses, default=-math.inf)
