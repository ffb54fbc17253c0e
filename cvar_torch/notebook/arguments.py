"""The arguments of the Python calls, checked so that a wrong one is named."""

from difflib import get_close_matches
from os import PathLike
from typing import Any

from torch import nn

from cvar_torch import checks
from cvar_torch.algorithms import ALGORITHMS, Algorithm, Auto, Parts
from cvar_torch.errors import InputError
from cvar_torch.importance import Importance
from cvar_torch.policies import Policy
from cvar_torch.rules import Rule, rule_of, teacher
from cvar_torch.rules.rule import FORMS, names_a_rule
from cvar_torch.storage.policy_file import load_policy
from cvar_torch.training.budget import Budget
from cvar_torch.training.trainer import Result, Settings
from cvar_torch.tuning.tuner import Tuned
from cvar_torch.wording.scenarios import NOT_FOR_TRAINING

EXAMPLES = {Budget: "cvar_torch.Budget(steps=100_000)", Parts: "cvar_torch.algorithms.Parts()"}


def importance_of(sampling: str | Importance) -> Importance | None:
    """None for plain sampling."""
    if isinstance(sampling, Importance):
        return sampling
    plain = checks.choice("sampling", sampling, ("plain", "importance")) == "plain"
    return None if plain else Importance()


def settings_of(algorithm: Any, sampling: Any, given: dict[str, Any]) -> Settings:
    """The settings from the keywords of `train_policy`."""
    if "scenarios" in given:
        raise InputError(NOT_FOR_TRAINING)
    if not isinstance(algorithm, Algorithm):
        named: dict[str, type[Algorithm]] = {Auto.name: Auto, **ALGORITHMS}
        algorithm = named[checks.choice("algorithm", algorithm, named)]()
    known = [
        name for name in Settings.__dataclass_fields__ if name not in ("importance", "teacher")
    ]
    for name in (name for name in given if name not in known):
        meant = [f"budget=Budget({name}=...)"] if name in Budget.__dataclass_fields__ else []
        meant = meant or get_close_matches(name, [*known, "alpha", "limit", "sampling"], 1)
        guess = "".join(f" Did you mean {each}?" for each in meant)
        raise InputError(f"Unknown setting {name}.{guess} The settings are {', '.join(known)}.")
    given = dict(given)
    for name, kind in (("budget", Budget), ("parts", Parts)):
        if name in given and not isinstance(given[name], kind):
            raise InputError(f"{name} must be like {EXAMPLES[kind]}, not {given[name]!r}.")
    network = given.get("network")
    if network is not None and (not callable(network) or isinstance(network, nn.Module)):
        raise InputError(
            "network must be a class or a function that builds the network from a Spec, not "
            f"{'a network that is built already' if callable(network) else repr(network)}."
        )
    if given.get("warm_start") is not None:
        given["warm_start"] = subject_of(given["warm_start"], "warm_start")
    if isinstance(rule := given.get("warm_start"), Rule):
        given |= {"warm_start": None, "teacher": teacher(rule)}
    return Settings(algorithm=algorithm, importance=importance_of(sampling), **given)


def is_a_rule(start: Any) -> bool:
    """Whether a `warm_start` is meant as a rule."""
    if isinstance(start, str | PathLike):
        return names_a_rule(start)
    return not (start is None or isinstance(start, Policy | Result))


def budget_of(given: Any) -> Budget:
    """None stands for the default."""
    if not isinstance(given, Budget | None):
        raise InputError(f"budget must be like {EXAMPLES[Budget]}, not {given!r}.")
    return given or Budget()


def subject_of(given: Any, key: str = "policy", values: Any = None) -> Policy | Rule:
    """What `evaluate_policy` is to judge, or training to start from."""
    given = _policy(given)
    if isinstance(given, Policy):
        if values:
            raise InputError(f"parameters are those of a rule, and {key} is a trained policy.")
        return given
    is_rule = callable(given) or isinstance(given, str | PathLike | Tuned)
    if not (is_rule or _acts(given)):
        raise InputError(
            f"{key} must be a trained policy, a run's folder, {FORMS}, not {type(given).__name__}."
        )
    return rule_of(given, key, values)


def _policy(given: Any) -> Any:
    """The policy of a result or of a path; anything else as it is."""
    if isinstance(given, Result):
        return given.policy
    is_run = isinstance(given, str | PathLike) and not names_a_rule(given)
    return load_policy(str(given)) if is_run else given


def _acts(given: Any) -> bool:
    return hasattr(given, "predict") or hasattr(given, "act")
