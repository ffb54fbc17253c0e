"""Saying how an episode came to fail, so that its user can make it fail again."""

from copy import deepcopy
from typing import Any

import numpy as np

from cvar_torch.errors import FAULTS, EnvironmentFailure
from cvar_torch.pools.history import Series

MOST_CHARACTERS = 400
"""Longer lists of actions are left to the error's `actions`."""


def plain(action: Any) -> Any:
    """An action as Python's own numbers, lists, tuples and dicts."""
    if isinstance(action, dict):
        return {key: plain(part) for key, part in action.items()}
    if isinstance(action, list | tuple):
        return type(action)(map(plain, action))
    return action.tolist() if isinstance(action, np.ndarray | np.generic) else action


def extend(error: EnvironmentFailure, sentences: str) -> None:
    """Add to an error's message."""
    message = str(error).rstrip()
    error.args = (f"{message}{'.' * (not message.endswith('.'))} {sentences}",)


def trace(error: EnvironmentFailure, series: Series) -> None:
    """Give an error the seed and the actions that led to it."""
    series = series.shortest()
    error.seed, error.actions, error.place = series.seed, series.actions, series.place
    calls = ", then reset(), ".join(f"then the actions {plain(x)}" for x in series.actions)
    calls = calls.removesuffix(", then the actions []").removesuffix("then the actions []")
    if len(calls) > MOST_CHARACTERS:
        count = sum(map(len, series.actions))
        calls = f"then {count:,} actions, which the error's actions or the run's failure.json lists"
    last = f"Its last action was {plain(own[-1])}. " if (own := series.actions[-1]) else ""
    extend(error, f"{last}It came from reset(seed={series.seed}){', ' * bool(calls)}{calls}.")


def recurs(error: EnvironmentFailure, env: Any) -> bool:
    """Whether the error's seed and actions make a bare environment raise, or give a NaN.

    A result of the wrong form is taken to recur.
    """
    try:
        for place, actions in enumerate(error.actions):
            result = env.reset() if place else env.reset(seed=error.seed)
            for action in actions:
                result = env.step(deepcopy(action))
    except FAULTS:
        return True
    if error.__cause__ is not None:
        return False
    return not _is_finite(result) or not any(x in str(error) for x in ("(NaN", "(infinite"))


def _is_finite(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_finite, value.values() if isinstance(value, dict) else value))
    is_float = isinstance(value, float | np.floating | np.ndarray) and np.asarray(value).dtype.kind
    return is_float != "f" or bool(np.isfinite(value).all())
