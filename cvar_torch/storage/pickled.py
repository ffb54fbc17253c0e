"""Objects of a Python session that no config can name, kept in a run's folder."""

import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any

from gymnasium import Env

from cvar_torch.errors import InputError
from cvar_torch.storage.files import FORMAT, read_bytes


def pack(what: str, value: Any) -> bytes:
    """The value with any class or function that a notebook defined."""
    import cloudpickle

    from cvar_torch.envs.gym import GymEnvironment
    from cvar_torch.inspection.gym.settings import Restored

    try:
        if isinstance(value, GymEnvironment) and isinstance(value.factory, Env):
            value = replace(value, factory=Restored(value.factory))
        return bytes(cloudpickle.dumps({"format": FORMAT, "value": value}))
    except Exception as error:
        raise InputError(
            f"The {what} cannot be saved: {type(error).__name__}: {error}. Train on a function "
            "that makes it, or keep the policy alone with save_policy."
        ) from error


def load(path: str) -> Any:
    """Undo `pack`. Like any `_target_` of a config, this runs code."""
    content = read_bytes(Path(path))
    try:
        return pickle.loads(content)["value"]
    except Exception as error:
        raise InputError(
            f"{path} cannot be loaded: {type(error).__name__}: {error}. It needs the version of "
            "Python and the modules that it was saved with."
        ) from error


def network(spec: Any, path: str) -> Any:
    """Call a saved factory."""
    return load(path)(spec)
