"""A given policy's exact value for each of several limits."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.exact import graph
from cvar_torch.exact.evaluation import NEGLIGIBLE, checked, last_change, occupancy
from cvar_torch.exact.interpolation import Name, gridded
from cvar_torch.exact.product import (
    CLIPPED,
    COST,
    FIRST_MARGIN,
    STEPS,
    Product,
    cap_above,
    decisive,
    needs_sum,
)
from cvar_torch.exact.results import LimitValues
from cvar_torch.exact.sizes import QUICK, STATED, Sizes
from cvar_torch.limits import Limit, parse_limits

ROUNDING = 1e-8
"""A value above its limit by this share of it is within it."""
ROUNDING_AT_ZERO = 1e-12
"""And so is one this far above, as a share of the largest cost, which matters at a limit of 0."""


def as_limits(table: Table, limits: Any) -> list[Limit]:
    """`Limit`s, from those or from settings as `train_policy` takes them, on costs that exist."""
    ready = isinstance(limits, Sequence) and all(isinstance(limit, Limit) for limit in limits)
    listed = list(limits) if ready and not isinstance(limits, str) else parse_limits(limits)
    for limit in listed:
        table.cost_column(limit.cost)
    return listed


def evaluate_limits(
    table: Table,
    policy: TablePolicy,
    limits: Any,
    *,
    step: float | None = None,
    quick: bool = False,
) -> LimitValues:
    """E[G] of `policy` and its value for each limit; `NeverEndsError` if it may never terminate.

    Costs that are not multiples of `step` (by default, of any common step) are interpolated. With
    `quick`, what would take more than a few seconds raises `TooLargeError`.
    """
    limits, policy = as_limits(table, limits), checked(table, policy)
    if table.start >= table.size:
        return _of_no_steps(table, limits)
    walk = _Walk(table, policy, limits, step, QUICK if quick else STATED)
    tails = [walk.tail(limit) if needs_sum(limit) else None for limit in limits]
    product, moments = walk.last or walk.moments(walk.seen)
    figures = [
        tail or (float(product.statistic(limit) @ moments), None)
        for limit, tail in zip(limits, tails, strict=True)
    ]
    values = tuple(value for value, _ in figures)
    return LimitValues(
        expected_cost=float(moments[COST]),
        expected_steps=float(moments[STEPS]),
        values=values,
        kept=kept(table, limits, values),
        var=tuple(var for _, var in figures),
        mean_risk=tuple(float(product.mean(limit.cost) @ moments) for limit in limits),
        interpolated=walk.source.interpolated,
    )


class _Walk:
    """Follows the sums that the policy reads, and beside them one other at a time."""

    def __init__(
        self,
        table: Table,
        policy: TablePolicy,
        limits: list[Limit],
        step: float | None,
        sizes: Sizes,
    ) -> None:
        self.policy, self.sizes, self.margin = policy, sizes, FIRST_MARGIN
        self.pairs = graph.reachable(table, policy.probability.max(axis=1)[table.mask] > 0)
        edges = {name: last_change(policy, axis) for axis, name in enumerate(policy.costs)}
        read = {name: edge for name, edge in edges.items() if edge is not None}
        highest = read | {limit.cost: math.inf for limit in limits if needs_sum(limit)}
        self.source = gridded(table, self.pairs, highest, step, sizes)
        self.seen = {name: cap_above(edge, self.source.grids[name]) for name, edge in read.items()}
        self.last: tuple[Product, Floats] | None = None

    def moments(self, caps: dict[Name, int]) -> tuple[Product, Floats]:
        """A product that follows at least `caps`, and the policy's moments on it."""
        if self.last is not None:
            sums = self.last[0].sums
            if all(name in sums and sums[name].cap >= cap for name, cap in caps.items()):
                return self.last
        while True:
            product = Product(self.source, self.pairs, caps, self.margin, self.sizes)
            moments = product.adds @ occupancy(product.lattice, product.weights_of(self.policy))
            if moments[CLIPPED] <= NEGLIGIBLE:
                self.last = product, moments
                return self.last
            self.margin *= 2

    def tail(self, limit: Limit) -> tuple[float, float | None]:
        """The limit's statistic, and its VaR if it has a threshold."""
        name, grid = limit.cost, self.source.grids[limit.cost]
        cap = 1 if limit.has_threshold else cap_above(decisive(limit), grid)
        while True:
            product, moments = self.moments(self.seen | {name: max(cap, self.seen.get(name, 1))})
            if not limit.has_threshold:
                return float(product.statistic(limit) @ moments), None
            own = product.sums[name]
            var, beyond = float(own.values[product.var_index(limit, moments)]), moments[own.beyond]
            if var < grid.amount(own.cap) or beyond == 0:
                return float(product.statistic(limit, var) @ moments), var
            # VaR is at the cap or above it, and at most the cap's own bound on CVaR.
            typical = beyond / grid.step / moments[own.chances][-1]
            cap = math.ceil(
                min(2 * (own.cap + typical), own.cap + beyond / grid.step * limit.weight)
            )
            cap += 1


def _of_no_steps(table: Table, limits: list[Limit]) -> LimitValues:
    values = tuple(float(limit.payoff(0.0)(np.zeros(1))[0]) for limit in limits)
    var = tuple(0.0 if limit.has_threshold else None for limit in limits)
    return LimitValues(0.0, 0.0, values, kept(table, limits, values), var, (0.0,) * len(var), {})


def kept(table: Table, limits: Sequence[Limit], values: Sequence[float]) -> tuple[bool, ...]:
    """Whether each value is within its limit, up to rounding."""

    def slack(limit: Limit) -> float:
        largest = np.abs(table.cost_column(limit.cost)).max(initial=0.0)
        unit = largest if limit.payoff(0.0).slope else 1.0
        return float(ROUNDING * abs(limit.bound) + ROUNDING_AT_ZERO * unit)

    pairs = zip(limits, values, strict=False)
    return tuple(value <= limit.bound + slack(limit) for limit, value in pairs)
