"""Takes the environment's noise out of advantages, with common random numbers.

Episodes that are reset with one seed meet the same demands, arrivals or prices. Each draws its
actions by itself, so another's advantage is a baseline: subtracting it leaves the gradient's mean.
"""

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.sampling.steps.trace import StepTrace

TINY = 1e-300


def less_shared(trace: StepTrace, advantage: Floats) -> Floats:
    """`[steps, columns]`, less what the rest of each episode's group predicts at the same step.

    The prediction is a regression, so nothing is taken where a seed shares no noise.
    """
    if trace.group == 1:
        return advantage
    step = trace.step.cpu().numpy()
    group_and_step = trace.episode // trace.group * (step.max() + 1) + step
    _, alike = np.unique(group_and_step, return_inverse=True)
    mean, size = advantage.mean(0), np.bincount(alike)[alike, None]
    own = advantage - mean
    others = (size * _means(alike, own) - own) / (size - 1).clip(min=1)
    slope = ((own * others).sum(0) / np.square(others).sum(0).clip(min=TINY)).clip(0, 1)
    reduced: Floats = advantage - slope * (others + mean)
    return reduced


def noise(trace: StepTrace, errors: Floats) -> Floats:
    """How noisy each step's errors of value are, where 1 is a usual step.

    Credit should fade by the noise that it passes, and not by the steps. It then reaches costs that
    come only at the end.
    """
    place = trace.step.cpu().numpy() + 1
    place *= place != trace.episodes.length[trace.episode]  # All last steps count as one place.
    squares = np.square(errors)
    relative: Floats = _means(place, squares) / squares.mean(0).clip(min=TINY)
    return relative


def _means(label: Indices, values: Floats) -> Floats:
    """For each row, the mean of the rows with its label."""
    sums = np.column_stack([np.bincount(label, column) for column in values.T])
    means: Floats = sums[label] / np.bincount(label)[label, None]
    return means
