"""One decision at a time. At that size, each tensor operation costs more than its arithmetic."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cvar_torch.envs.table import EDGE_TOLERANCE
from cvar_torch.policies.actions import BoxActions
from cvar_torch.policies.gaussian import LEAST_GROWTH, REACH, SPREAD_RATE, Gaussian
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.mlp import Perceptron
from cvar_torch.policies.normaliser import CLIP, Normaliser
from cvar_torch.policies.spec import Spec

Row = NDArray[Any]
ACTIVATIONS: dict[str, Callable[[Row], Row]] = {
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "silu": lambda x: x * (0.5 + 0.5 * np.tanh(x / 2)),
}


def encode(
    spec: Spec, normaliser: Normaliser | None, observation: Any, sums: list[float], step: int
) -> Row:
    """One row of `Inputs.features`, or of `Inputs.context` if observations are indices."""
    context = _context(spec, sums, step)
    if normaliser is None:
        return np.array(context, np.float32)
    scaled = (observation - normaliser.mean.numpy()) * normaliser.gain.numpy()
    return np.concatenate([np.minimum(np.maximum(scaled, -CLIP), CLIP), context], dtype=np.float32)


def as_inputs(spec: Spec, dense: Row, observation: Any, sums: list[float], step: int) -> Inputs:
    """`Policy.inputs` for one point that is encoded already."""
    amounts = sums if len(sums) > 1 else sums[0]
    spent, steps = (torch.from_numpy(np.array([x])) for x in (amounts, step))
    encoded, numbers = torch.from_numpy(dense[None]), spec.states is None
    seen = encoded[:, : spec.observation_size] if numbers else torch.tensor([observation])
    inputs = Inputs(spec, seen, spent, steps)
    vars(inputs)["features" if numbers else "context"] = encoded
    return inputs


def perceptron_row(network: Perceptron, dense: Row, observation: Any) -> Row:
    """`Perceptron.forward`."""
    first, embedding, activation = network.first, network.embedding, ACTIVATIONS[network.activation]
    x: Any = 0.0 if first is None else _affine(first, dense)
    if embedding is not None:
        x = x + embedding.weight.numpy(force=True)[observation]
    for layer in network.layers:
        x = _affine(layer, activation(x))
    return _affine(network.head, activation(x))


def gaussian_row(network: Gaussian, dense: Row, observation: Any) -> tuple[Row, Row]:
    """The mean and standard deviation of `Gaussian.forward`."""
    raw = perceptron_row(network.mean, dense, observation)
    bounded, spread = network.bounded.numpy(), network.spread.numpy(force=True)
    growth = np.maximum(SPREAD_RATE * np.where(bounded, -np.abs(spread), spread), LEAST_GROWTH)
    return np.where(bounded, REACH * np.tanh(raw / REACH), raw), network.std * np.exp(growth)


def choose(logits: Row, allowed: NDArray[np.bool_] | None, sharpness: float) -> int:
    """A draw from one row of logits, as `DiscreteActions` would take it."""
    logits = logits if allowed is None else np.where(allowed, logits, -np.inf)
    weights = np.exp(logits - logits.max())
    if sharpness:
        weights[weights < sharpness] = 0
    total = weights.cumsum()
    return int(total[:-1].searchsorted(torch.rand(1).item() * total[-1], "right"))


def scaled_draw(mean: Row, deviation: Row, sharpness: float, actions: BoxActions) -> Row:
    """A draw from one row of a Normal, scaled and clipped as `BoxActions` would."""
    draw = mean + deviation * (1 - sharpness) * torch.randn(len(mean)).numpy()
    low, high, centre, radius = (bound.numpy() for bound in actions.exact)
    action: Row = np.minimum(np.maximum(centre + radius * draw, low), high)
    return (action.round() if actions.whole else action).reshape(actions.shape)


def _affine(layer: Any, x: Row) -> Row:
    result: Row = layer.weight.numpy(force=True) @ x + layer.bias.numpy(force=True)
    return result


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
