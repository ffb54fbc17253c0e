"""The compiled loops of step-by-step sampling. Every gradient still comes from autograd."""

import math

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled
from cvar_torch.policies.actions import NEVER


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
            lowest[column] = min(lowest[column], sums[e, column])
        total[e] += cost[row]
        length[e] += 1
    return -1


@compiled
def pick(logits: NDArray, uniform: Floats) -> Indices:
    """One draw from the softmax of each row of `logits`."""
    draw, cumulative = np.zeros(len(logits), np.int64), np.empty(logits.shape[1])
    for row in range(len(logits)):
        top, total = -np.inf, 0.0
        for action in range(len(cumulative)):
            top = max(top, logits[row, action])
        for action in range(len(cumulative)):
            total += math.exp(logits[row, action] - top)
            cumulative[action] = total
        for action in range(len(cumulative) - 1):
            draw[row] += cumulative[action] <= uniform[row] * total
    return draw


@compiled
def step_advantages(
    episode: Indices, added: Floats, values: Floats, decay: float, ahead: Floats
) -> Floats:
    """The advantages of steps that are listed in time order, episodes interleaved.

    `ahead` holds each episode's costs after its last step, and is overwritten.
    """
    advantage = np.empty(added.shape)
    for step in range(len(episode) - 1, -1, -1):
        e = episode[step]
        for i in range(added.shape[1]):
            advantage[step, i] = added[step, i] + ahead[e, i] - values[step, i]
            ahead[e, i] = values[step, i] + decay * advantage[step, i]
    return advantage


@compiled
def choice_weights(
    temperature: float,
    barrier: float,
    log_p: NDArray,
    p: NDArray,
    draw: Indices,
    gain: NDArray,
    weight: NDArray,
) -> tuple[NDArray, float]:
    """As a table's `surrogate_weights`, for single steps laid out as `[actions, steps]`.

    `gain` is the weight on each step's draw. The entropy is a weighted sum.
    """
    actions, steps = p.shape
    weights, allowed, entropy = np.empty_like(p), np.zeros(steps), np.zeros(steps)
    for action in range(actions):
        for step in range(steps):
            allowed[step] += log_p[action, step] > NEVER / 2
    for action in range(actions):
        for step in range(steps):
            p_log_p = p[action, step] * log_p[action, step]
            entropy[step] -= weight[step] * p_log_p
            uniform = (log_p[action, step] > NEVER / 2) / allowed[step]
            bonus = weight[step] * (temperature * p_log_p - barrier * uniform)
            weights[action, step] = gain[step] * (draw[step] == action) + bonus
    return weights, entropy.sum()
