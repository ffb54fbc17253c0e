"""The JSON description of how to feed an exported policy and read its outputs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from cvar_torch.exporting.standalone import Standalone
from cvar_torch.policies.actions import BoxActions
from cvar_torch.seeds import seeded

FORMAT = 1

MEANINGS = {
    "observation": "The raw observation, laid out as `observation` says. Do not normalise it.",
    "spent": "The sum of the episode's risk costs so far; 0 at its start.",
    "step": "The number of steps that the episode has taken; 0 at its start.",
    "mask": "True for each allowed action, with the parts of a MultiDiscrete end to end.",
    "action": "One random draw, in the environment's units and within its bounds.",
    "probabilities": "The probability of each action, counted from `action.start`.",
    "mean": "The Normal's mean in the environment's units, before clipping to the bounds.",
    "std": "The Normal's standard deviation in the environment's units.",
}
OTHER_PARAMETER = "A parameter of a draw; the action is centre + radius * draw, clipped."


def describe(module: Standalone, files: dict[str, str]) -> dict[str, Any]:
    """The manifest, as plain values."""
    inputs, spec = module.probe(2), module.spec
    with seeded(0):
        outputs = module(**inputs)
    return {
        "format": FORMAT,
        "files": files,
        "torch": str(torch.__version__),
        "inputs": [_tensor(name, value) for name, value in inputs.items()],
        "outputs": [_tensor(name, value) for name, value in outputs.items()],
        "uses_spent": spec.ramps > 0,
        "horizon": spec.horizon,
        "observation": _observation(module),
        "action": _action(module),
    }


def _tensor(name: str, value: Tensor) -> dict[str, Any]:
    return {
        "name": name,
        "dtype": str(value.dtype).removeprefix("torch."),
        "shape": ["n", *value.shape[1:]],
        "meaning": MEANINGS.get(name, OTHER_PARAMETER),
    }


def _observation(module: Standalone) -> dict[str, Any]:
    spec = module.spec
    if spec.menu is not None:
        return {"kind": "table", "states": list(spec.menu)}
    if spec.states is not None:
        return {"kind": "index", "start": module.first_state, "n": spec.states}
    parts, offset = [], 0
    for path, space in leaves(spec.observation_space):
        size = int(spaces.flatdim(space))
        parts.append({"path": path, "offset": offset, "size": size, **_space(space)})
        offset += size
    return {"kind": "vector", "size": offset, "parts": parts}


def _action(module: Standalone) -> dict[str, Any]:
    spec, actions = module.spec, module.policy.actions
    described = {**_space(spec.action_space), "distribution": module.family()}
    if spec.menu is not None:
        described["names"] = list(spec.menu.values())
    if isinstance(actions, BoxActions):
        described["rounded"] = actions.whole
        described["centre"], described["radius"] = actions.centre.tolist(), actions.radius.tolist()
    return described


def leaves(space: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """The parts of a space, each with its keys, in the order in which Gymnasium flattens them."""
    if isinstance(space, spaces.Dict):
        for key, part in space.spaces.items():
            yield from leaves(part, (*path, key))
    elif isinstance(space, spaces.Tuple):
        for index, part in enumerate(space.spaces):
            yield from leaves(part, (*path, index))
    else:
        yield path, space


def _space(space: Any) -> dict[str, Any]:
    described: dict[str, Any] = {"space": type(space).__name__, "shape": list(space.shape or ())}
    if isinstance(space, spaces.Box):
        described |= {"low": _bounds(space.low), "high": _bounds(space.high)}
    elif isinstance(space, spaces.Discrete):
        described |= {"n": int(space.n), "start": int(space.start)}
    elif isinstance(space, spaces.MultiDiscrete):
        described |= {"n": space.nvec.ravel().tolist(), "start": space.start.ravel().tolist()}
    return described


def _bounds(values: Any) -> list[float | None]:
    """JSON has no infinity, so a missing bound is null."""
    return [float(value) if np.isfinite(value) else None for value in values.flat]
