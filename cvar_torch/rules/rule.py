"""The forms that a rule may take, behind one call."""

import inspect
import os
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.rules.arguments import ARGUMENTS, bind
from cvar_torch.rules.models import is_feedforward, load_model, normaliser_of
from cvar_torch.rules.states import Copies, Predictions, States
from cvar_torch.storage.factories import search_folders
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.verdict import Evidence

FORMS = (
    "a function rule(observation, spent, step), an object with Stable-Baselines3's predict, "
    "or either by its name, as in my_module:rule"
)


class RuleError(CvarTorchError, RuntimeError):
    """The user's rule raised, or returned something that is no action."""


@dataclass(frozen=True)
class Rule:
    """A way of acting that was not trained here."""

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
    states: Callable[[], States] | None = None
    """Makes what keeps each running episode's state, if the rule has one."""
    source: Any = field(default=None, compare=False, repr=False)
    """The user's own function or object."""
    values: dict[str, Any] | None = field(default=None, compare=False)
    """Those of its parameters that were set or tuned."""
    evidence: Evidence | None = field(default=None, compare=False, repr=False)
    """That of the verdict which ended its tuning."""
    evidence_holds: bool = field(default=False, compare=False, repr=False)
    """Whether that was in this run, so that the environment and the request are the same."""

    @staticmethod
    def of(given: Any, key: str = "rule", name: str | None = None) -> "Rule":
        """The rule that a user gave as `key`."""
        own_name, given = resolved(given, key)
        name = name or own_name
        if isinstance(given, Rule):
            return given if given.name == name else replace(given, name=name)
        if inspect.isclass(given):
            raise InputError(
                f"{key} is the class {name}. Give an instance of it, or its parameters."
            )
        rule = replace(Rule._calling(given, name, key), source=given)
        owner = given.__self__ if inspect.ismethod(given) else given
        if not callable(getattr(owner, "reset", None)):
            return rule
        method = None if owner is given else given.__name__
        return replace(rule, states=partial(Copies, owner, name, partial(_of_copy, name, method)))

    @staticmethod
    def _calling(given: Any, name: str, key: str = "rule") -> "Rule":
        if callable(getattr(given, "predict", None)):
            return _predicting(given, name)
        if callable(getattr(given, "act", None)):
            given = given.act
        if not callable(given):
            raise InputError(f"{key} must be {FORMS}, not {type(given).__name__}.")
        is_batched = getattr(given, "batched", False) is True
        if (count := (by_name := bind(given, name)).leading) is not None:
            return Rule(given, name, is_batched, count)
        return Rule(by_name, name, is_batched, takes_mask=True)

    def __call__(self, observation: Any, spent: Any = 0.0, step: Any = 0, mask: Any = None) -> Any:
        """The action, or the actions if it is batched."""
        allowed = {"mask": mask} if self.takes_mask else {}
        return self.function(*(observation, spent, step)[: self.arguments], **allowed)


def resolved(given: Any, key: str) -> tuple[str, Any]:
    """What messages call a rule, and the object that its name stands for."""
    if isinstance(given, str | Path):
        return str(given), _named(key, str(given))
    if isinstance(given, Rule):
        return given.name, given
    return getattr(getattr(given, "func", given), "__name__", type(given).__name__), given


def names_a_rule(given: Any) -> bool:
    """Whether a text or a path stands for a rule, and not for a trained policy."""
    named = str(given).endswith(".zip") or (":" in str(given) and not os.path.exists(given))
    return named or RunFolder(given).command() == "tune"


def batched(function: Callable[..., Any]) -> Rule:
    """Mark a rule that takes NumPy arrays with a row for each episode, and returns as many."""
    return replace(Rule.of(function), batched=True)


def _of_copy(name: str, method: str | None, own: Any) -> Rule:
    return Rule._calling(own if method is None else getattr(own, method), name)


def _predicting(model: Any, name: str) -> Rule:
    """A model's deterministic actions. One that states its spaces is asked for many at once."""
    takes = inspect.signature(model.predict).parameters
    open_ended = any(parameter.kind == parameter.VAR_KEYWORD for parameter in takes.values())
    options = {"deterministic": True} if "deterministic" in takes or open_ended else {}
    normalise = normaliser_of(model, name)

    def answer_to(observation: Any, mask: Any, state: Any, first: Any) -> tuple[Any, Any]:
        offered = {"action_masks": mask, "state": state, "episode_start": first}
        taken = {key: value for key, value in offered.items() if key in takes}
        seen = observation if normalise is None else normalise(observation)
        answer = model.predict(seen, **options, **taken)
        return answer if isinstance(answer, tuple) else (answer, None)

    def predict(observation: Any, mask: Any = None) -> Any:
        action, state = answer_to(observation, mask, None, None)
        if state is not None and not hasattr(model, "reset"):
            raise InputError(
                f"{name} returns a state that it is not given back. Let predict take state, "
                "or keep the state in the object and give it reset()."
            )
        return action

    known = hasattr(model, "observation_space") and hasattr(model, "action_space")
    both = (model.observation_space, model.action_space) if known else None
    remembers = "state" in takes and not is_feedforward(model)
    states = partial(Predictions, answer_to, known) if remembers else None
    return Rule(predict, name, known, 1, takes_mask=True, numbered=True, spaces=both, states=states)


def _named(key: str, name: str) -> Any:
    """The object `module:name`, or the model in a file of Stable-Baselines3."""
    if name.endswith(".zip"):
        return load_model(key, Path(name).expanduser())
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
