"""The search over the thresholds of several CVaR limits, by branch and bound.

A box gives each limit's VaR a range [a, b]. Every policy whose VaR is in it has

    CVaR >= E[clip(C, a, b) + (C - b)+ / (1 - alpha)]
    CVaR >= E[a + (C - a) [C > b] / (1 - alpha)]

so the linear programme with these in place of CVaR bounds the cost of the whole box from below.
Where a = b both are the usual constraint at that threshold, which is sufficient too.
"""

import heapq
from collections.abc import Sequence
from itertools import count

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.exact.columns import TOLERANCE, Blend, Columns
from cvar_torch.exact.product import Product
from cvar_torch.limits import Limit

ROUGH_GAP = 1e-3
"""A box is first solved to this share of the cost, which mostly shows that it must be split."""

Box = dict[int, tuple[int, int]]
"""By a limit's place in the list, the first and last of its sum's values that its VaR may be."""


def best_blend(columns: Columns, limits: Sequence[Limit]) -> Blend | None:
    """The cheapest mixture of policies that keeps every limit; None if there is none."""
    product = columns.product
    whole = {i: _whole(product, limit) for i, limit in enumerate(limits) if limit.has_threshold}
    if any(last < 0 for _, last in whole.values()):
        return None
    order = count()
    best, cutoff, waiting = None, np.inf, [(-np.inf, next(order), whole)]
    while waiting and waiting[0][0] < cutoff - TOLERANCE * columns.cost_unit:
        _, _, box = heapq.heappop(waiting)
        relaxed = _relaxation(product, limits, box)
        for gap in (ROUGH_GAP, TOLERANCE):
            blend = columns.optimum(*relaxed, cutoff, gap)
            worst = None if blend is None else _most_violated(columns, limits, box, blend)
            if blend is None or worst is not None:
                break
            if blend.cost < cutoff:
                best, cutoff = blend, blend.cost
        if blend is None or worst is None:
            continue
        first, last = box[worst]
        middle = (first + last) // 2
        for half in (middle + 1, last), (first, middle):
            heapq.heappush(waiting, (blend.lower, next(order), box | {worst: half}))
    return best


def _whole(product: Product, limit: Limit) -> tuple[int, int]:
    """VaR is at most CVaR, and so at most the limit."""
    values = product.sums[limit.cost].values
    return 0, int(np.searchsorted(values, limit.bound + TOLERANCE * abs(limit.bound), "right")) - 1


def _relaxation(product: Product, limits: Sequence[Limit], box: Box) -> tuple[Floats, Floats]:
    """Linear limits on the moments that every feasible policy in the box keeps."""
    rows, bounds = [], []
    for i, limit in enumerate(limits):
        if i not in box:
            own = [product.statistic(limit)]
        else:
            values, weight = product.sums[limit.cost].values, limit.weight
            a, b = values[list(box[i])]
            tails = [values.clip(a, b) + weight * np.maximum(values - b, 0.0)]
            tails += [a + weight * (values - a) * (values > b)] if a < b else []
            own = [product.expectation(limit.cost, tail, weight) for tail in tails]
        rows += own
        bounds += [limit.bound] * len(own)
    return np.array(rows), np.array(bounds)


def _most_violated(columns: Columns, limits: Sequence[Limit], box: Box, blend: Blend) -> int | None:
    over = {i: _violation(columns, limits[i], blend) for i, (a, b) in box.items() if a < b}
    return max((i for i in over if over[i] > TOLERANCE), key=over.__getitem__, default=None)


def _violation(columns: Columns, limit: Limit, blend: Blend) -> float:
    """How far the blend's true CVaR is over the limit, in the limit's units."""
    product = columns.product
    var = product.sums[limit.cost].values[product.var_index(limit, blend.moments)]
    row = product.statistic(limit, var)
    unit = columns.units(row[None], np.array([limit.bound]))[0]
    return float((row @ blend.moments - limit.bound) / unit)
