"""The JSON description of how to feed an exported policy and read its outputs."""

from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor

from cvar_torch.envs.parts import leaves
from cvar_torch.envs.totals import DRAWDOWN, PEAK, PRESENT, SUM
from cvar_torch.exporting import names
from cvar_torch.exporting.standalone import NEXT_STATE, NOISE, STATE, Standalone
from cvar_torch.policies import Spec
from cvar_torch.policies.actions import BoxActions
from cvar_torch.policies.mixed import MixedActions
from cvar_torch.seeds import seeded

FORMAT = 1

MEANINGS = {
    "observation": "The raw observation, laid out as `observation` says. Do not normalise it.",
    "spent": "The sum of the episode's risk costs so far; 0 at its start.",
    "step": "The number of steps that the episode has taken; 0 at its start.",
    "mask": "True for each allowed action, with the parts of a MultiDiscrete end to end.",
    STATE: "The memory: all 0 at the episode's start, and then the latest `next_state`.",
    NEXT_STATE: "The memory once `action` is taken. Pass it as the next step's `state`.",
    "action": "One random draw, in the environment's units and within its bounds.",
    "probabilities": "The probability of each action, counted from `action.start`.",
    "mean": "The Normal's mean in the environment's units, before clipping to the bounds.",
    "std": "The Normal's standard deviation in the environment's units.",
    "acts": "The chance of acting at all, as the other outputs say. Otherwise `action` is at rest.",
    NOISE: "{}, from which `action` follows. Only `onnx_with_noise` takes it.",
}
SEVERAL_SUMS = "The episode's sum so far of each risk cost in `costs`; 0 at its start."
TOTALS = "The value of each of `totals`: 0 at an episode's start, then as its `update` says."
UPDATES = {
    SUM: "spent[{own}] + cost",
    PEAK: "cost if step == 0 else max(spent[{own}], cost)",
    DRAWDOWN: "max(spent[{own}], spent[{present}] + cost)",
    PRESENT: "max(spent[{own}] + cost, 0)",
}
"""Each entry after a step, from the entries and the step count before it."""
OTHER_PARAMETER = "A parameter of a draw; the action is centre + radius * draw, clipped."


def describe(module: Standalone, files: dict[str, str]) -> dict[str, Any]:
    """The manifest, as plain values."""
    inputs, spec = module.probe(2), module.spec
    with seeded(0):
        outputs = module(**inputs)
    noise = module.noise(2) if "onnx_with_noise" in files else None
    return {
        "format": FORMAT,
        "files": files,
        "torch": str(torch.__version__),
        "inputs": [_tensor(spec, name, value) for name, value in inputs.items()],
        NOISE: None if noise is None else _tensor(spec, NOISE, noise),
        "outputs": [_tensor(spec, name, value) for name, value in outputs.items()],
        "uses_spent": spec.ramps > 0,
        "costs": names.costs(spec),
        "totals": _totals(spec),
        "discount": spec.discount,
        "horizon": spec.horizon,
        "observation": _observation(module),
        "action": _action(module),
    }


def _totals(spec: Spec) -> list[dict[str, str]]:
    totals = spec.totals
    return [
        {"name": name, "cost": cost or "C", "total": total}
        | {"update": UPDATES[total].format(own=own, present=totals.present.get(own))}
        for own, (name, (total, cost)) in enumerate(
            zip(names.costs(spec), totals.series, strict=True)
        )
    ]


def _tensor(spec: Spec, name: str, value: Tensor) -> dict[str, Any]:
    meaning = MEANINGS.get(name, OTHER_PARAMETER)
    if name == "spent" and value.ndim > 1:
        meaning = SEVERAL_SUMS
    if name == "spent" and any(own["total"] != SUM for own in _totals(spec)):
        meaning = TOTALS
    if name == "spent" and spec.discount != 1:
        meaning += f" Step t's cost counts {spec.discount} ** t times, from t = 0."
    if name == NOISE:
        gaussian = spec.continuous or spec.mixed
        meaning = meaning.format("Standard Gaussians" if gaussian else "Uniforms in [0, 1)")
    return {
        "name": name,
        "dtype": str(value.dtype).removeprefix("torch."),
        "shape": ["n", *value.shape[1:]],
        "meaning": meaning,
        "names": names.of_row(spec, name, value[0].numel()),
    }


def _observation(module: Standalone) -> dict[str, Any]:
    spec = module.spec
    if spec.menu is not None:
        return {"kind": "table", "states": list(spec.menu)}
    if spec.states is not None:
        named = {"names": list(spec.observation_names)} if spec.observation_names else {}
        return {"kind": "index", "start": module.first_state, "n": spec.states, **named}
    parts, offset = [], 0
    for path, space in leaves(spec.observation_space):
        size = int(spaces.flatdim(space))
        parts.append({"path": path, "offset": offset, "size": size, **_space(space)})
        offset += size
    return {"kind": "vector", "size": offset, "parts": parts}


def _action(module: Standalone) -> dict[str, Any]:
    spec, actions = module.spec, module.policy.actions
    described = {**_space(spec.action_space), "distribution": module.family()}
    if spec.form is not None:
        described["space"] = type(spec.own_actions).__name__
        described["parts"] = [
            {
                "path": part.path,
                "offset": part.columns.start,
                "size": part.size,
                "rounded": part.space.dtype.kind != "f",
                **_space(part.space),
            }
            for part in spec.form.parts
        ]
    if isinstance(actions, MixedActions):
        described |= {"shape": [len(spec.choices) + actions.dials.width], "dtype": "float64"}
        actions = actions.dials
    if spec.menu is not None:
        described["names"] = list(spec.menu.values())
    else:
        described["names"] = names.actions(spec)
    if isinstance(actions, BoxActions):
        described["rounded"] = actions.whole
        described["centre"], described["radius"] = (x.tolist() for x in actions.exact[2:])
    return described


def _space(space: Any) -> dict[str, Any]:
    described: dict[str, Any] = {"space": type(space).__name__, "shape": list(space.shape or ())}
    described["dtype"] = str(space.dtype)
    if isinstance(space, spaces.Box):
        described["low"] = _bounds(space.low, space.bounded_below)
        described["high"] = _bounds(space.high, space.bounded_above)
    elif isinstance(space, spaces.Discrete):
        described |= {"n": int(space.n), "start": int(space.start)}
    elif isinstance(space, spaces.MultiDiscrete):
        described |= {"n": space.nvec.ravel().tolist(), "start": space.start.ravel().tolist()}
    return described


def _bounds(values: Any, exist: Any) -> list[float | None]:
    """JSON has no infinity, so a missing bound is null."""
    return [float(x) if kept else None for x, kept in zip(values.flat, exist.flat, strict=True)]
