"""What a set of episodes says about G and C, in bounded memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.risk.tally import moments, tally

MOST_VALUES = 1 << 16
"""Past this many distinct values of C, neighbours are merged when samples are pooled."""

TAIL_RESOLUTION = 5e-4
"""A merged value holds at most this fraction of the mass that lies above it."""


@dataclass(frozen=True)
class Outcomes:
    """The weighted empirical distribution of C, with the moments of G.

    Tail probabilities are sums of likelihood ratios divided by `count`. They are not
    self-normalised, since that would bring in the noisy weights of the body.
    """

    values: Floats
    """The distinct values of C, ascending."""
    weights: Floats
    squared_weights: Floats
    count: int
    steps: int
    capped: int
    mean_cost: float
    cost_variance: float
    largest_cost: float
    """The largest |G|."""
    others: tuple["Outcomes", ...] = ()
    """With several risk costs, all the above is of the first, and these are the further ones'."""

    @staticmethod
    def of(
        cost: Floats,
        risk_cost: Floats,
        weight: Floats | None = None,
        steps: int = 0,
        capped: int = 0,
    ) -> "Outcomes":
        """Summarise at least one episode. `risk_cost` is `[n]`, or `[n, k]` for several costs."""
        if risk_cost.ndim == 2:
            columns = (np.ascontiguousarray(column) for column in risk_cost.T)
            first, *rest = (Outcomes.of(cost, column, weight, steps, capped) for column in columns)
            return replace(first, others=tuple(rest)) if rest else first
        if cost.ndim != 1 or cost.shape != risk_cost.shape or len(cost) == 0:
            raise ValueError(f"G and C must be [n] alike, not {cost.shape} and {risk_cost.shape}")
        if len(cost) == 1:
            values, weights = risk_cost.copy(), np.ones(1) if weight is None else weight.copy()
            only = float(cost[0])
            return Outcomes(values, weights, weights**2, 1, steps, capped, only, 0.0, abs(only))
        values, weights, squares = tally(risk_cost, weight)
        counted = np.empty(0) if weight is None or not weights.any() else weight
        mean, variance, largest = moments(cost, counted)
        return Outcomes(values, weights, squares, len(cost), steps, capped, mean, variance, largest)

    @staticmethod
    def pool(parts: Sequence["Outcomes"]) -> "Outcomes":
        """The outcomes of all the parts' episodes together."""
        if len(parts) == 1:
            return parts[0]
        values, index = np.unique(np.concatenate([p.values for p in parts]), return_inverse=True)
        weights = _sums(index, np.concatenate([p.weights for p in parts]))
        squares = _sums(index, np.concatenate([p.squared_weights for p in parts]))
        if len(values) > MOST_VALUES:
            values, weights, squares = _merge_neighbours(values, weights, squares)
        mass = sum(part.mass for part in parts)
        shares = [part.mass / mass for part in parts]
        mean = sum(share * p.mean_cost for share, p in zip(shares, parts, strict=True))
        spread = [p.cost_variance + (p.mean_cost - mean) ** 2 for p in parts]
        return Outcomes(
            values,
            weights,
            squares,
            sum(part.count for part in parts),
            sum(part.steps for part in parts),
            sum(part.capped for part in parts),
            mean,
            float(np.dot(spread, shares)),
            max(part.largest_cost for part in parts),
            tuple(map(Outcomes.pool, zip(*(part.others for part in parts), strict=True))),
        )

    def state_dict(self) -> dict[str, Any]:
        """The outcomes as tensors and plain values."""
        import torch  # The exact solver uses this module, and starts without PyTorch.

        state = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: torch.tensor(x) for name, x in state.items() if isinstance(x, np.ndarray)}
        return state | arrays | {"others": [other.state_dict() for other in self.others]}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Outcomes":
        """Undo `state_dict`."""
        own: dict[str, Any] = {"others": tuple(map(Outcomes.from_state, state["others"]))}
        own |= {name: np.asarray(state[name]) for name in ("values", "weights", "squared_weights")}
        return Outcomes(**state | own)

    def column(self, index: int) -> "Outcomes":
        """The outcomes of one risk cost."""
        return self.others[index - 1] if index else self

    @cached_property
    def mass(self) -> float:
        """The sum of the weights."""
        return max(float(self.weights.sum()), 1e-300)

    @property
    def effective_count(self) -> float:
        """Kish's effective sample size."""
        return self.mass**2 / max(float(self.squared_weights.sum()), 1e-300)

    @property
    def cost_error(self) -> float:
        """The standard error of `mean_cost`."""
        return math.sqrt(self.cost_variance / self.effective_count)

    @property
    def length(self) -> float:
        """The mean length of an episode, at least 1."""
        return max(self.steps / self.count, 1.0)

    @cached_property
    def mean_risk(self) -> float:
        """E[C]."""
        return float((self.weights * self.values).sum()) / self.mass

    @cached_property
    def risk_variance(self) -> float:
        """The variance of C."""
        return float((self.weights * (self.values - self.mean_risk) ** 2).sum()) / self.mass

    def var(self, alpha: float) -> float:
        """VaR: the least value that is exceeded with probability at most 1 - alpha."""
        from_the_top = np.cumsum(self.weights[::-1])
        above = np.searchsorted(from_the_top, (1 - alpha) * self.count * (1 + 1e-12), "right")
        return float(self.values[max(len(self.values) - 1 - int(above), 0)])

    def share_from(self, xi: float) -> float:
        """P(C >= xi)."""
        if self.count == 1:
            return float(self.weights[0]) if self.values[0] >= xi else 0.0
        return float(self.weights[np.searchsorted(self.values, xi) :].sum()) / self.count

    def excess(self, xi: float) -> float:
        """E(C - xi)+."""
        if self.count == 1:
            return float(self.weights[0]) * max(float(self.values[0]) - xi, 0.0)
        tail = np.searchsorted(self.values, xi)
        return float((self.weights[tail:] * (self.values[tail:] - xi)).sum()) / self.count

    def excess_variance(self, xi: float) -> float:
        """The variance of one episode's weighted (C - xi)+."""
        if self.count == 1:
            return 0.0
        squares = self.squared_weights * np.maximum(self.values - xi, 0) ** 2
        return max(float(squares.sum()) / self.count - self.excess(xi) ** 2, 0.0)

    def v(self, xi: float, alpha: float) -> float:
        """E v(xi, C) = xi + E(C - xi)+ / (1 - alpha), which is never below CVaR."""
        return xi + self.excess(xi) / (1 - alpha)

    def cvar(self, alpha: float) -> float:
        """CVaR: the minimum of E v, which VaR attains."""
        return self.v(self.var(alpha), alpha)

    def cvar_deviation(self, alpha: float) -> float:
        """The standard error of `cvar`, times the square root of the number of episodes."""
        return math.sqrt(self.excess_variance(self.var(alpha))) / (1 - alpha)


def positive_spread(variance: float, mean: float) -> float:
    """A positive size for a cost, even a constant one."""
    deviation = math.sqrt(variance)
    return deviation if deviation > 1e-9 * abs(mean) else abs(mean) or 1.0


def _sums(index: Indices, values: Floats) -> Floats:
    return np.asarray(np.bincount(index, values), np.float64)


def _merge_neighbours(
    values: Floats, weights: Floats, squares: Floats
) -> tuple[Floats, Floats, Floats]:
    """Merge runs of values into their means, evenly in log tail probability."""
    tail = np.maximum(np.cumsum(weights[::-1])[::-1] / weights.sum(), 1e-12)
    first = np.flatnonzero(np.diff(np.floor(np.log(tail) / TAIL_RESOLUTION), prepend=np.inf))
    last = np.append(first[1:], len(values)) - 1
    merged = np.add.reduceat(weights, first)
    means = np.add.reduceat(weights * values, first) / np.maximum(merged, 1e-300)
    return np.clip(means, values[first], values[last]), merged, np.add.reduceat(squares, first)
