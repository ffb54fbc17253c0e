"""Refusing wrappers under which the verdict would not be about the saved policy and the limit."""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.envs.gym import key_of
from cvar_torch.errors import EnvironmentFailure, InputError
from cvar_torch.inspection.gym.trials import ENDLESS, random_steps
from cvar_torch.pools.base import Pool
from cvar_torch.pools.making import layers, overridden

REWARD, THIRD = 1, 2
"""Places in a step's result."""
FLOAT32_ERROR = 1e-4
TEST_VALUES = (0.0, 1.0, 1024.0)
"""Values to send through a wrapper. A reward also takes their negatives."""
SIGNAL = 2.0**60
"""A value that stands out from any cost."""


def refuse_running_statistics(name: str, env: Any) -> None:
    """Refuse Gymnasium's normalising wrappers and their like, unless they are frozen."""
    for layer in list(layers(env))[:-1]:
        if hasattr(type(layer), "update_running_mean") and layer.update_running_mean:
            does, cure = "rescales the reward", "training needs no scaling"
            if hasattr(layer, "obs_rms"):
                does, cure = "rescales observations", "the policy normalises them itself"
            raise InputError(
                f"{name}'s wrapper {type(layer).__name__} {does} by running statistics, which "
                "differ between copies and are not saved with the policy, so the verdict would "
                f"not hold for it. Remove the wrapper: {cure}."
            )


def stateful(name: str, wrapper: str) -> InputError:
    """The refusal of a wrapper that gave two results for one seed."""
    return InputError(
        f"{name}'s wrapper {wrapper} gives different results for the same seed and actions. It "
        "keeps state between episodes, which is not saved with the policy, or draws numbers that "
        "no seed reaches. Remove it, freeze its state, or have it draw from self.np_random."
    )


def refuse_rescaling(pool: Pool, env: Any) -> None:
    """Refuse a wrapper that passes on a limited cost, but not unchanged.

    One that adds to the cost, or replaces it, defines the problem and is let through.
    """
    stack = list(layers(env))
    keys = {key for key in map(key_of, pool.rules.costs) if key}
    places: dict[int | str, str] = {REWARD: "the reward", THIRD: "the cost"}
    places |= {key: f"info[{key!r}]" for key in sorted(keys)}
    for place, what in places.items() if len(stack) > 1 else ():
        with suppress(EnvironmentFailure):  # A wrapper may refuse values that it never sees.
            responses = [(layer, *_response(pool, layer, place)) for layer in stack]
            for (wrapper, shape, outer), (_, inner_shape, inner) in pairwise(responses):
                passed = inner.any(0) & outer.any(0)
                kept = np.allclose(inner[:, passed], outer[:, passed], FLOAT32_ERROR)
                if shape == inner_shape and not kept:
                    raise InputError(
                        f"{pool.rules.name}'s wrapper {type(wrapper).__name__} rescales or clips "
                        f"{what}, so the limit would not be on the environment's own cost. Remove "
                        "the wrapper. To limit the changed value, give it a new key of info."
                    )


def refuse_dropped_steps(pool: Pool, env: Any, steps: int) -> None:
    """Refuse a wrapper that takes several inner steps, and passes on the risk cost of only some."""
    for wrapper, inner in pairwise(layers(env)):
        with suppress(EnvironmentFailure):  # A wrapper may refuse values that it never sees.
            first, last = (_passed_on(pool, wrapper, inner, steps, x) for x in (True, False))
            if (first != last).any():
                raise InputError(
                    f"{pool.rules.name}'s wrapper {type(wrapper).__name__} takes several steps of "
                    "the environment in one, and keeps the risk cost of only some, so the limit "
                    "would miss the rest. Repeat the action in a wrapper that adds up the costs "
                    "as it does the rewards, or remove it."
                )


def _passed_on(pool: Pool, wrapper: Any, inner: Any, steps: int, first: bool) -> Any:
    """Which risk costs show a signal in the first of a step's inner steps, or in the later ones."""
    outer_step, inner_step, calls = wrapper.step, inner.step, 0

    def outer(action: Any) -> Any:
        nonlocal calls
        calls = 0
        with overridden(inner, step=marked):
            return outer_step(action)

    def marked(action: Any) -> Any:
        nonlocal calls
        calls += 1
        seen, *numbers, terminated, truncated, info = inner_step(action)
        if (calls == 1) == first:
            numbers = [np.full(np.shape(each), SIGNAL)[()] for each in numbers]
            keys = {key for key in map(key_of, pool.rules.costs) if key}
            if any(map(callable, pool.rules.costs)):
                keys |= {key for key, x in info.items() if isinstance(x, float | np.floating)}
            info = info | dict.fromkeys(keys, SIGNAL)
        return seen, *numbers, terminated, truncated, info

    with overridden(wrapper, step=outer), seeded_globals(0):
        for stepped in islice(random_steps(pool, ENDLESS, 0, alike=True), steps):
            if calls > 1:
                return np.abs(stepped.risk_costs[0]) > SIGNAL**0.75
    return np.zeros(len(pool.rules.costs), np.bool_)


def _response(pool: Pool, layer: Any, place: int | str) -> tuple[Any, Floats]:
    """The shape of a value in a layer's result, and how the risk costs follow it: `[values, k]`."""
    values = (*TEST_VALUES, *(-sent for sent in TEST_VALUES[1:] if place == REWARD))
    shapes: list[Any] = []
    found = []
    for sent in values:
        with overridden(layer, step=_injecting(layer, place, sent, shapes)), seeded_globals(0):
            found.append(next(random_steps(pool, ENDLESS, 0, alike=True)).risk_costs[0])
        if not shapes:
            return None, np.zeros((len(values), len(found[0])))
    return shapes[0], np.array(found) - found[0]


def _injecting(layer: Any, place: int | str, sent: float, shapes: list[Any]) -> Callable[..., Any]:
    """`layer.step`, with `sent` in place of one value of the first result."""
    step, waiting = layer.step, [sent]

    def injected(action: Any) -> Any:
        result = list(step(action))
        if waiting and (place != THIRD or len(result) == 6):
            shapes.append(np.shape(result[-2] if isinstance(place, str) else result[place]))
            value = np.full(shapes[-1], waiting.pop())[()]
            if isinstance(place, int):
                result[place] = value
            else:
                result[-1] = _with_entry(result[-1], place, value)
        return tuple(result)

    return injected


def _with_entry(info: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """`info` with another value. A vector's also has a mask, and may nest the last step's."""
    changed = info | {key: value}
    if np.ndim(value):
        changed[f"_{key}"] = np.ones(len(value), np.bool_)
    if isinstance(info.get("final_info"), dict):
        changed["final_info"] = _with_entry(info["final_info"], key, np.copy(value))
    return changed
