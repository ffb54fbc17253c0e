"""Models of Stable-Baselines3: their files, and the statistics that they were trained under."""

import json
import pickle
import pkgutil
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from cvar_torch.arrays import Floats
from cvar_torch.errors import InputError

SB3_FAMILIES = {"common": "PPO", "dqn": "DQN", "sac": "SAC", "td3": "TD3"}
"""By the sub-package of a saved model's policy, a class that can load it."""
CONTRIB_FAMILIES = {
    "ars": "ARS",
    "common.maskable": "MaskablePPO",
    "common.recurrent": "RecurrentPPO",
    "crossq": "CrossQ",
    "qrdqn": "QRDQN",
    "tqc": "TQC",
}
USUAL_CLIP = 10.0
"""`VecNormalize` keeps observations within this, unless it is told otherwise."""
PACKAGES = ("stable_baselines3.", "sb3_contrib.")


def load_model(key: str, path: Path) -> Any:
    """The model in a file, with the statistics that were saved under its name."""
    try:
        with zipfile.ZipFile(path) as archive:
            home = json.loads(archive.read("data"))["policy_class"]["__module__"]
        package, _, module = home.partition(".")
        if package == "sb3_contrib":
            family = CONTRIB_FAMILIES[module.removesuffix(".policies")]
        else:
            package, family = "stable_baselines3", SB3_FAMILIES[module.partition(".")[0]]
        model = pkgutil.resolve_name(f"{package}:{family}").load(path, device="cpu")
        saved = next(filter(Path.is_file, _statistics_files(path)), None)
        statistics = None if saved is None else pickle.loads(saved.read_bytes())
        stale = statistics is not None and _contradicts(model, statistics)
    except Exception as error:
        raise InputError(
            f"{key}: cannot load {path} with Stable-Baselines3: {type(error).__name__}: {error}. "
            f"Load it in a module of your own, and give {key}=my_module:model."
        ) from error
    if stale:
        warnings.warn(
            f"{saved} is ignored, since {path} saw raw observations. To apply it all the same, "
            "load the model with env=VecNormalize.load(path, venv).",
            stacklevel=2,
        )
    else:
        model._vec_normalize_env = statistics
    return model


def normaliser_of(model: Any, name: str) -> Callable[[Any], Any] | None:
    """What `VecNormalize` did to the model's observations; None if it saw them raw."""
    statistics = getattr(model, "get_vec_normalize_env", lambda: None)()
    if statistics is not None:
        normalise: Callable[[Any], Any] = statistics.normalize_obs
        return normalise
    if not hasattr(model, "policy") and _is_theirs(model.predict):
        warnings.warn(
            f"{name} is a model's policy alone, so it gets raw observations. If it was trained "
            "under VecNormalize, give the whole model.",
            stacklevel=2,
        )
    if getattr(model, "_last_original_obs", None) is None or (raw := _saw_raw(model)):
        return None
    file = _statistics_files(Path(name if name.endswith(".zip") else "model.zip"))[0]
    cure = (
        f"beside its .zip with venv.save({str(file)!r}), or load the model with "
        "env=VecNormalize.load(path, venv)."
    )
    if raw is None:
        warnings.warn(
            f"{name} gets raw observations. An off-policy model's file does not show whether it "
            f"was trained under VecNormalize. If it was, save those statistics {cure}",
            stacklevel=2,
        )
        return None
    raise InputError(
        f"{name} was trained under VecNormalize, whose statistics a model's file does not hold. "
        f"Save them {cure} If it is deployed on this environment's observations "
        "as they are, give the rule lambda o: model.predict(o, deterministic=True)[0]."
    )


def is_feedforward(model: Any) -> bool:
    """Whether this is a model of Stable-Baselines3 whose `predict` takes a state but keeps none."""
    policy = getattr(model, "policy", model)
    theirs = _is_theirs(model.predict) and _is_theirs(getattr(policy, "predict", None))
    return theirs and not hasattr(policy, "lstm_actor")


def _is_theirs(method: Any) -> bool:
    return str(getattr(method, "__module__", "")).startswith(PACKAGES)


def _statistics_files(path: Path) -> list[Path]:
    """Where `CheckpointCallback` and RL Zoo put them, for a model of this name."""
    checkpoint = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", path.stem, count=1)
    files = [path.with_name(f"{checkpoint}.pkl"), path.with_suffix("") / "vecnormalize.pkl"]
    if re.fullmatch(r"best_model|rl_model_\d+_steps", path.stem):
        # RL Zoo keeps one file for all of a run's models, in a folder named as the environment.
        shared = list(path.parent.glob("*/vecnormalize.pkl"))
        files += shared if len(shared) == 1 else []
    return files


def _saw_raw(model: Any) -> bool | None:
    """Whether the model was trained on raw observations; None if nothing shows it.

    `_last_obs` is the last that it saw. `_last_original_obs` is a raw one, which an on-policy model
    keeps only under `VecNormalize`. An off-policy one always does: under `VecNormalize` it is
    of the same step as `_last_obs`, and otherwise of the step before.
    """
    space, last = model.observation_space, getattr(model, "_last_obs", None)
    if model._last_original_obs is None:
        return True if model.num_timesteps else None
    if not isinstance(space, spaces.Box | spaces.Dict):
        return True
    unsure = None if hasattr(model, "replay_buffer") else False
    if last is None:
        return unsure
    if getattr(model, "env", None) is not None:
        return True  # Giving a model another environment clears `_last_obs`.
    if np.array_equal(_numbers(last), _numbers(model._last_original_obs)):
        return True
    if isinstance(space, spaces.Dict):
        return unsure if all(_within(space[key], last[key]) for key in last) else False
    if _within(space, last):
        return True if np.abs(last).max() > USUAL_CLIP else unsure
    # Some environments stray from their own space.
    return False if _within(space, model._last_original_obs) else unsure


def _contradicts(model: Any, statistics: Any) -> bool:
    """Whether the model's last observations show that it was not trained under these."""
    raw, last = _saw_raw(model), model._last_obs
    if not statistics.norm_obs or raw is False:
        return False
    if model._last_original_obs is None:
        return bool(raw)
    if last is None or not hasattr(model, "replay_buffer"):
        return False
    original = model._last_original_obs
    as_raw, as_scaled = (
        np.abs(_numbers(each) - _numbers(last)).sum()
        for each in (original, statistics.normalize_obs(original))
    )
    return bool(as_raw < as_scaled)


def _within(space: spaces.Space[Any], batch: Any) -> bool:
    if not isinstance(space, spaces.Box):
        return True
    return bool(((space.low <= batch) & (batch <= space.high)).all())


def _numbers(batch: Any) -> Floats:
    parts = [batch[key] for key in sorted(batch)] if isinstance(batch, dict) else [batch]
    return np.concatenate([np.ravel(part) for part in parts], dtype=float)
