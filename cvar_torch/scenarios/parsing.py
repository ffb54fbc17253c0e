"""From what a user gives as `scenarios` to an environment for each."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.frames import is_file_name
from cvar_torch.limits.parsing import read_yaml

Scenarios = dict[str, dict[str, Any]]
"""By name, the settings that are laid over the environment's."""

EXAMPLE = "{quiet:{rate:0.85},planned:{},busy:{rate:1.15}}"


def parse_scenarios(given: Any) -> Scenarios:
    """A mapping from names to settings, or a YAML file of one."""
    if isinstance(given, str | PathLike):
        given = read_yaml(Path(given), "scenarios", f"like {EXAMPLE}")
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f"scenarios must name each one's settings, as in {EXAMPLE}, not {given!r}."
        )
    for name, settings in given.items():
        if not isinstance(settings, Mapping | None):
            raise InputError(
                f"The scenario {name} must hold settings, as in {EXAMPLE}, not {settings!r}."
            )
    return {
        str(name): {
            key: x.item() if isinstance(x, np.generic) else x for key, x in settings.items()
        }
        for name, settings in ((name, own or {}) for name, own in given.items())
    }


def laid_over(base: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with these settings. A dict among them changes only the keys that it has."""
    merged = dict(base)
    for name, value in settings.items():
        nested = isinstance(value, dict) and isinstance(base.get(name), dict)
        merged[name] = laid_over(base[name], value) if nested else value
    return merged


def environment_in(env: Any, settings: Mapping[str, Any]) -> Any:
    """A Gymnasium id, factory or description, or a simulator's class, under these settings."""
    import gymnasium

    from cvar_torch.envs.gym import GymEnvironment
    from cvar_torch.envs.simulator import Simulator

    if isinstance(env, type) and issubclass(env, Simulator):
        try:
            return env(**deepcopy(dict(settings)))
        except TypeError as error:
            raise InputError(f"{env.__name__} cannot be made: {error}") from error
    if isinstance(env, str) and not is_file_name(env):
        env = GymEnvironment(env)
    elif callable(env) and not isinstance(env, Simulator):
        env = GymEnvironment(factory=env)
    made = gymnasium.Env | gymnasium.vector.VectorEnv
    if not isinstance(env, GymEnvironment) or isinstance(env.factory, made):
        raise InputError(
            "A scenario is a set of arguments for making the environment, so give its class, "
            "factory or id, and not one that is made already, or a table."
        )
    return replace(env, kwargs=laid_over(env.kwargs, settings))


@contextmanager
def naming(scenario: str) -> Iterator[None]:
    """A block whose errors say which scenario they are from."""
    try:
        yield
    except CvarTorchError as error:
        error.args = (f"In the scenario {scenario}: {error}",)
        raise
