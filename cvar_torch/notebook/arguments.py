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
from cvar_torch.rules import Rule, teacher
from cvar_torch.rules.rule import FORMS, names_a_rule
from cvar_torch.storage.policy_file import load_policy
from cvar_torch.training.budget import Budget
from cvar_torch.training.trainer import Result, Settings

EXAMPLES = {Budget: "cvar_torch.Budget(steps=100_000)", Parts: "cvar_torch.algorithms.Parts()"}


def importance_of(sampling: str | Importance) -> Importance | None:
    """None for plain sampling."""
    if isinstance(sampling, Importance):
        return sampling
    plain = checks.choice("sampling", sampling, ("plain", "importance")) == "plain"
    return None if plain else Importance()


def settings_of(algorithm: Any, sampling: Any, given: dict[str, Any]) -> Settings:
    """The settings from the keywords of `train_policy`."""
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


def rule_to_start_from(given: dict[str, Any]) -> Rule | None:
    """The `warm_start` among the keywords of `train_policy`, if it is a rule."""
    start = given.get("warm_start")
    if start is None or (isinstance(start, str | PathLike) and not names_a_rule(start)):
        return None
    return rule if isinstance(rule := subject_of(start, "warm_start"), Rule) else None


def subject_of(given: Any, key: str = "policy") -> Policy | Rule:
    """What `evaluate_policy` is to judge, or training to start from."""
    given = _policy(given)
    if isinstance(given, Policy):
        return given
    is_rule = callable(given) or isinstance(given, str | PathLike)
    if not (is_rule or _acts(given)):
        raise InputError(
            f"{key} must be a trained policy, a run's folder, {FORMS}, not {type(given).__name__}."
        )
    return Rule.of(given, key)


def _policy(given: Any) -> Any:
    """The policy of a result or of a path; anything else as it is."""
    if isinstance(given, Result):
        return given.policy
    is_run = isinstance(given, str | PathLike) and not names_a_rule(given)
    return load_policy(str(given)) if is_run else given


def _acts(given: Any) -> bool:
    return hasattr(given, "predict") or hasattr(given, "act")
