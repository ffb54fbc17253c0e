"""Averages over a block of iterations, by which progress is judged."""

import math
from dataclasses import dataclass

from cvar_torch.algorithms import Algorithm, Step
from cvar_torch.risk.scales import Scales

OWN_TAIL = 30
"""A batch's own CVaR is biased low unless its tail holds about this many episodes."""


@dataclass
class Block:
    """Running means over a block's episodes."""

    iterations: int = 0
    episodes: int = 0
    steps: int = 0
    cost: float = 0.0
    """E[G], with capped episodes charged their penalty."""
    v: float = 0.0
    """The limited quantity at the algorithm's xi."""
    v_variance: float = 0.0
    risk: float = 0.0
    """The limited quantity at the best xi. Equals `v` where batches are too small to tell."""
    xi: float = 0.0
    xi_variance: float = 0.0
    multiplier: float = 0.0
    slack: float = 0.0
    """The share of the block in which lambda was 0."""
    saturated: float = 0.0
    """The share of the block in which lambda was at its maximum."""

    def add(self, step: Step, algorithm: Algorithm) -> None:
        """Take in one iteration."""
        outcomes, multiplier = step.outcomes, algorithm.multiplier.value
        self.iterations += 1
        self.episodes += outcomes.count
        self.steps += outcomes.steps
        share = outcomes.count / self.episodes
        cost = outcomes.mean_cost
        if outcomes.capped:
            cost += float(algorithm.penalty()[0]) * outcomes.capped / outcomes.count
        single = outcomes.count == 1
        variance = (step.v - self.v) ** 2 * (1 - share) if single else step.v_variance
        self.cost += share * (cost - self.cost)
        self.v += share * (step.v - self.v)
        self.v_variance += share * (variance - self.v_variance)
        few = outcomes.count < OWN_TAIL * algorithm.risk.slope
        self.risk += share * ((step.v if few else algorithm.risk.measure(outcomes)) - self.risk)
        self.xi_variance += share * (
            (algorithm.var.xi - self.xi) ** 2 * (1 - share) - self.xi_variance
        )
        self.xi += share * (algorithm.var.xi - self.xi)
        self.multiplier += share * (multiplier - self.multiplier)
        self.slack += share * ((multiplier == 0) - self.slack)
        self.saturated += share * (algorithm.multiplier.saturated - self.saturated)

    @property
    def deviation(self) -> float:
        """The standard deviation of one episode's v."""
        return math.sqrt(self.v_variance)

    @property
    def error(self) -> float:
        """The standard error of `v`."""
        return self.deviation / math.sqrt(max(self.episodes, 1))

    @property
    def length(self) -> float:
        """The mean length of an episode, at least 1."""
        return max(self.steps / max(self.episodes, 1), 1.0)

    def cost_size(self, scales: Scales) -> float:
        """What a relative difference in E[G] is relative to, even where E[G] is near 0."""
        return max(abs(self.cost), 0.3 * scales.cost_spread)

    def gain(self, previous: "Block", scales: Scales) -> float:
        """How much the Lagrangian fell since the block before, relative to its size."""
        fall = previous.cost - self.cost + self.multiplier * (previous.v - self.v)
        return fall / (self.cost_size(scales) + self.multiplier * scales.violation)

    def settled(self, limit: float, scales: Scales) -> bool:
        """Whether lambda has brought the block to the limit."""
        return abs(self.v - limit) <= 0.05 * scales.violation + 2 * self.error

    def steady(self, limit: float, scales: Scales) -> bool:
        """Whether the block is settled, and not merely so on average as xi swings about."""
        return self.settled(limit, scales) and 16 * self.xi_variance <= (limit - self.xi) ** 2

    def outside(self, limit: float, scales: Scales) -> bool:
        """Whether the block misses the limit by more than lambda's ordinary swings."""
        allowed = 0.15 * scales.violation + 0.002 * scales.risk_spread
        return self.risk > limit + 2 * self.error + allowed / (4 if self.saturated else 1)
