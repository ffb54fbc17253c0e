"""The compiled loops of step-by-step sampling."""

import math

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled
from cvar_torch.risk.ties import SINGLE, WIDEST


@compiled
def book(
    episode: Indices,
    cost: Floats,
    risk_costs: Floats,
    total: Floats,
    sums: Floats,
    length: Indices,
    lowest: Floats,
) -> int:
    """Add a step to some episodes. Returns the first row that is not finite, or -1."""
    for row, e in enumerate(episode):
        if not math.isfinite(cost[row]):
            return row
        for column in range(len(lowest)):
            if not math.isfinite(risk_costs[row, column]):
                return row
            sums[e, column] += risk_costs[row, column]
            if abs(sums[e, column]) < min(SINGLE * abs(risk_costs[row, column]), WIDEST):
                sums[e, column] = 0.0  # The step cancels the earlier ones, but for rounding.
            lowest[column] = min(lowest[column], sums[e, column])
        total[e] += cost[row]
        length[e] += 1
    return -1


@compiled
def step_advantages(
    episode: Indices, added: Floats, values: Floats, decay: Floats, ahead: Floats, discount: Floats
) -> Floats:
    """The advantages of steps that are listed in time order, episodes interleaved.

    `decay` is the share of the next step's advantage that each step's takes in, and `discount`
    that of the next step's value.
    `ahead` holds each episode's costs after its last step, and is overwritten.
    """
    advantage, later = np.empty(added.shape), np.zeros(ahead.shape)
    for step in range(len(episode) - 1, -1, -1):
        e = episode[step]
        for i in range(added.shape[1]):
            error = added[step, i] + discount[step, i] * ahead[e, i] - values[step, i]
            carried = discount[step, i] * decay[step, i] * later[e, i]
            advantage[step, i] = later[e, i] = error + carried
            ahead[e, i] = values[step, i]
    return advantage
