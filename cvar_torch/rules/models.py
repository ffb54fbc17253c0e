"""Models of Stable-Baselines3: their files, and the statistics that they were trained under."""

import json
import pickle
import pkgutil
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from cvar_torch.errors import InputError

SB3_FAMILIES = {"common": "PPO", "dqn": "DQN", "sac": "SAC", "td3": "TD3"}
"""By the sub-package of a saved model's policy, a class that can load it."""
CONTRIB_FAMILIES = {
    "common.maskable": "MaskablePPO",
    "common.recurrent": "RecurrentPPO",
    "qrdqn": "QRDQN",
    "tqc": "TQC",
}
USUAL_CLIP = 10.0
"""`VecNormalize` keeps observations within this, unless it is told otherwise."""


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
        if saved is not None:
            model._vec_normalize_env = pickle.loads(saved.read_bytes())
        return model
    except Exception as error:
        raise InputError(
            f"{key}: cannot load {path} with Stable-Baselines3: {type(error).__name__}: {error}. "
            f"Load it in a module of your own, and give {key}=my_module:model."
        ) from error


def normaliser_of(model: Any, name: str) -> Callable[[Any], Any] | None:
    """What `VecNormalize` did to the model's observations; None if it saw them raw."""
    statistics = getattr(model, "get_vec_normalize_env", lambda: None)()
    if statistics is not None:
        normalise: Callable[[Any], Any] = statistics.normalize_obs
        return normalise
    if getattr(model, "_last_original_obs", None) is None or _saw_raw(model):
        return None
    file = _statistics_files(Path(name if name.endswith(".zip") else "model.zip"))[0]
    raise InputError(
        f"{name} was trained under VecNormalize, whose statistics a model's file does not hold. "
        f"Save them beside its .zip with venv.save({str(file)!r}), or load the model with "
        "env=VecNormalize.load(path, venv). If it is deployed on this environment's observations "
        "as they are, give the rule lambda o: model.predict(o, deterministic=True)[0]."
    )


def _statistics_files(path: Path) -> list[Path]:
    """Where `CheckpointCallback` and RL Zoo put them, for a model of this name."""
    checkpoint = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", path.stem, count=1)
    return [path.with_name(f"{checkpoint}.pkl"), path.with_suffix("") / "vecnormalize.pkl"]


def _saw_raw(model: Any) -> bool:
    """Whether the model's last observation shows that only rewards were normalised."""
    space, last = model.observation_space, getattr(model, "_last_obs", None)
    if not isinstance(space, spaces.Box):
        return not isinstance(space, spaces.Dict)
    if last is None:
        return False
    large = np.abs(last).max() > USUAL_CLIP and all(map(space.contains, last))
    return bool(large or np.array_equal(last, model._last_original_obs))
