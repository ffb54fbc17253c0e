"""One decision at a time. At that size, each tensor operation costs more than its arithmetic."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cvar_torch.envs.table import EDGE_TOLERANCE
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.normaliser import CLIP, Normaliser
from cvar_torch.policies.spec import Spec


def one_point(
    spec: Spec, normaliser: Normaliser | None, observation: Any, sums: list[float], step: int
) -> Inputs:
    """`Policy.inputs` on the CPU in single precision, with the dense encoding made in NumPy."""
    spent = torch.from_numpy(np.array([sums] if len(sums) > 1 else sums))
    steps, context = torch.from_numpy(np.array([step])), _context(spec, sums, step)
    if normaliser is None:
        inputs = Inputs(spec, torch.from_numpy(np.array([observation])), spent, steps)
        vars(inputs)["context"] = torch.from_numpy(np.array([context], np.float32))
        return inputs
    scaled = (observation - normaliser.mean.numpy()) * normaliser.gain.numpy()
    features = np.empty((1, spec.features), np.float32)
    features[0, : len(scaled)] = np.minimum(np.maximum(scaled, -CLIP), CLIP)
    features[0, len(scaled) :] = context
    inputs = Inputs(spec, torch.from_numpy(features[:, : len(scaled)]), spent, steps)
    vars(inputs)["features"] = torch.from_numpy(features)
    return inputs


def choose(logits: Tensor, allowed: NDArray[np.bool_] | None, sharpness: float) -> int:
    """A draw from one row of logits, as `DiscreteActions` would take it."""
    row = logits.detach().numpy()[0]
    row = row if allowed is None else np.where(allowed, row, -np.inf)
    weights = np.exp(row - row.max())
    if sharpness:
        weights[weights < sharpness] = 0
    total = weights.cumsum()
    return int(total[:-1].searchsorted(torch.rand(1).item() * total[-1], "right"))


def scaled_draw(
    mean: Tensor, deviation: Tensor, sharpness: float, bounds: tuple[Tensor, ...]
) -> NDArray[np.float64]:
    """A draw from one row of a Normal, scaled and clipped as `BoxActions` would."""
    noise = torch.randn(mean.shape).numpy()
    draw = (mean.detach().numpy() + deviation.detach().numpy() * (1 - sharpness) * noise)[0]
    low, high, centre, radius = (bound.numpy() for bound in bounds)
    action: NDArray[np.float64] = np.minimum(np.maximum(centre + radius * draw, low), high)
    return action


def _context(spec: Spec, sums: list[float], step: int) -> list[float]:
    """`Inputs.context`."""
    context = []
    for amount, levels, ramps in zip(sums, spec.all_levels, spec.ramp_counts, strict=True):
        position = (amount - levels.low) / levels.width
        if spec.menu is not None:
            position = math.floor(min(max(position + EDGE_TOLERANCE, 0), levels.size - 1))
        stretch, height = position * 2 * ramps / max(levels.size - 1, 1), 2 / max(ramps, 4) ** 0.5
        rises = (stretch - start for start in range(1, 2 * ramps, 2))
        context += [height if x > 1 else -height if x < -1 else height * x for x in rises]
    if spec.horizon is not None:
        context.append(min(step * 3.4 / spec.horizon - 1.7, 1.7))
    return context
