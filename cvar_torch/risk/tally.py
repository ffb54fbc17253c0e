"""Compiled summaries of a batch, which would otherwise cost as much as sampling a table."""

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.compiled import compiled

SLOT_BITS, MOST_HASHED = 12, 512


def tally(values: Floats, weight: Floats | None) -> tuple[Floats, Floats, Floats]:
    """The distinct values, ascending, with the sums of their weights and squared weights."""
    rows = _hashed(values, np.empty(0) if weight is None else weight)
    if len(rows):
        distinct, weights, squares = rows[rows[:, 0].argsort()].T.copy()
        return distinct, weights, weights if weight is None else squares
    if weight is None:
        distinct, counts = np.unique(values, return_counts=True)
        weights = counts.astype(np.float64)
        return distinct, weights, weights
    distinct, index = np.unique(values, return_inverse=True)
    weights, squares = (np.asarray(np.bincount(index, w), np.float64) for w in (weight, weight**2))
    return distinct, weights, squares


@compiled
def _hashed(values: Floats, weight: Floats) -> Floats:
    """Rows of value, weight and squared weight, or none if there are many distinct values."""
    rows, found = np.zeros((MOST_HASHED, 3)), 0
    slots = np.full(1 << SLOT_BITS, -1, np.int16)
    for i in range(len(values)):
        value = np.float64(values[i] + 0.0)  # Adding makes -0 equal 0.
        slot = value.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - SLOT_BITS)
        while slots[slot] >= 0 and rows[np.uint16(slots[slot]), 0] != value:
            slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
        if slots[slot] < 0:
            if found == MOST_HASHED:
                return rows[:0]
            slots[slot], rows[found, 0], found = found, value, found + 1
        row = np.uint16(slots[slot])
        if len(weight):
            rows[row, 1] += weight[i]
            rows[row, 2] += weight[i] ** 2
        else:
            rows[row, 1] += 1
    return rows[:found]


@compiled
def moments(cost: Floats, weight: Floats) -> tuple[float, float, float]:
    """The mean, the variance and the largest size. With no `weight`, all count alike."""
    origin, first, second, mass, largest = cost[0], 0.0, 0.0, 0.0, 0.0
    for i in range(len(cost)):
        w = weight[i] if len(weight) else 1.0
        mass += w
        first += w * (cost[i] - origin)
        largest = max(largest, abs(cost[i]))
    mean = origin + first / mass
    for i in range(len(cost)):
        second += (weight[i] if len(weight) else 1.0) * (cost[i] - mean) ** 2
    return mean, second / mass, largest
