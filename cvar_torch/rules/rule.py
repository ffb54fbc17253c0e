"""The forms that a rule may take, behind one call."""

import inspect
import json
import os
import pkgutil
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.storage.factories import search_folders

ARGUMENTS = ("observation", "spent", "step")
FORMS = (
    "a function rule(observation, spent, step), an object with Stable-Baselines3's predict, "
    "or either by its name, as in my_module:rule"
)
SB3_FAMILIES = {"common": "PPO", "dqn": "DQN", "sac": "SAC", "td3": "TD3"}
"""By the sub-package of a saved model's policy, a class that can load it."""


class RuleError(CvarTorchError, RuntimeError):
    """The user's rule raised, or returned something that is no action."""


@dataclass(frozen=True)
class Rule:
    """A way of acting that was not trained here. It may keep nothing from one call to the next."""

    function: Callable[..., Any]
    name: str
    batched: bool = False
    """Whether one call decides for many episodes."""
    arguments: int = len(ARGUMENTS)
    """How many of observation, spent and step the function takes."""
    takes_mask: bool = False
    numbered: bool = False
    """Whether it knows a table's states and actions by their places, not by their names."""
    spaces: tuple[Any, Any] | None = None
    """The observation and action spaces that it was made for, if it says."""

    @staticmethod
    def of(given: Any, key: str = "rule") -> "Rule":
        """The rule that a user gave as `key`."""
        if isinstance(given, Rule):
            return given
        name = None
        if isinstance(given, str | Path):
            name, given = str(given), _named(key, str(given))
        if isinstance(given, Rule):
            return replace(given, name=str(name))
        name = name or getattr(given, "__name__", type(given).__name__)
        if inspect.isclass(given):
            raise InputError(f"{key} is the class {name}. Give an instance of it.")
        if callable(getattr(given, "predict", None)):
            return _predicting(given, name)
        if callable(getattr(given, "act", None)):
            given = given.act
        if not callable(given):
            raise InputError(f"{key} must be {FORMS}, not {type(given).__name__}.")
        is_batched = getattr(given, "batched", False) is True
        return Rule(given, name, is_batched, *_signature(given, name))

    def __call__(self, observation: Any, spent: Any = 0.0, step: Any = 0, mask: Any = None) -> Any:
        """The action, or the actions if it is batched."""
        allowed = {"mask": mask} if self.takes_mask else {}
        return self.function(*(observation, spent, step)[: self.arguments], **allowed)


def batched(function: Callable[..., Any]) -> Rule:
    """Mark a rule that takes NumPy arrays with a row for each episode, and returns as many."""
    return replace(Rule.of(function), batched=True)


def _signature(function: Callable[..., Any], name: str) -> tuple[int, bool]:
    """How many of `ARGUMENTS` to pass, and whether to pass a mask."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):
        return len(ARGUMENTS), False
    allowed = {"mask": None} if "mask" in signature.parameters else {}
    for count in range(len(ARGUMENTS), 0, -1):
        try:
            signature.bind(*ARGUMENTS[:count], **allowed)
        except TypeError:
            continue
        return count, bool(allowed)
    raise InputError(
        f"The rule {name} takes {signature}, but is called with (observation, spent, step). "
        "It may leave out the last two."
    )


def _predicting(model: Any, name: str) -> Rule:
    """A model's deterministic actions. One that states its spaces is asked for many at once."""
    takes = inspect.signature(model.predict).parameters
    open_ended = any(parameter.kind == parameter.VAR_KEYWORD for parameter in takes.values())
    options = {"deterministic": True} if "deterministic" in takes or open_ended else {}

    def predict(observation: Any, mask: Any = None) -> Any:
        masks = {"action_masks": mask} if "action_masks" in takes else {}
        answer = model.predict(observation, **options, **masks)
        action, state = answer if isinstance(answer, tuple) else (answer, None)
        if state is not None:
            raise InputError(
                f"{name} keeps a state between steps, which a rule may not. Stack frames in the "
                "environment instead, with gymnasium.wrappers.FrameStackObservation."
            )
        return action

    known = hasattr(model, "observation_space") and hasattr(model, "action_space")
    both = (model.observation_space, model.action_space) if known else None
    return Rule(predict, name, known, 1, takes_mask=True, numbered=True, spaces=both)


def _named(key: str, name: str) -> Any:
    """The object `module:name`, or the model in a file of Stable-Baselines3."""
    if name.endswith(".zip"):
        return _saved_model(key, Path(name).expanduser())
    search_folders(os.getcwd())
    module, colon, attribute = name.rpartition(":")
    if module.endswith(".py"):
        search_folders(Path(module).expanduser().absolute().parent)
        module = Path(module).stem
    try:
        return pkgutil.resolve_name(module + colon + attribute)
    except Exception as error:
        raise InputError(
            f"{key}: cannot import {name}: {type(error).__name__}: {error}. It must be like "
            "my_module:rule, with the module installed or in the current folder."
        ) from error


def _saved_model(key: str, path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            home = json.loads(archive.read("data"))["policy_class"]["__module__"]
        family = SB3_FAMILIES[home.removeprefix("stable_baselines3.").partition(".")[0]]
        return pkgutil.resolve_name(f"stable_baselines3:{family}").load(path, device="cpu")
    except Exception as error:
        raise InputError(
            f"{key}: cannot load {path} with Stable-Baselines3: {type(error).__name__}: {error}. "
            f"Load it in a module of your own, and give {key}=my_module:model."
        ) from error
