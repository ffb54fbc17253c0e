"""A rule from what a user gives for one, which may be the folder of a tuned run."""

from dataclasses import replace
from os import PathLike
from typing import Any

from cvar_torch.rules.parameters import Family
from cvar_torch.rules.rule import Rule
from cvar_torch.storage import pickled
from cvar_torch.storage.factories import search_folders
from cvar_torch.storage.results import load_evidence
from cvar_torch.storage.run_folder import RULE, RunFolder


def rule_of(given: Any, key: str = "rule", values: Any = None) -> Rule:
    """The rule that was given as `key`, with the fixed `values` of its parameters."""
    if values is None or values == {}:
        return Rule.of(_opened(given), key)
    return family_of(given, key, values).fixed(values)


def family_of(given: Any, key: str, parameters: Any) -> Family:
    """The same rule under any values."""
    return Family(_opened(given), key, parameters)


def saved_rule(folder: RunFolder, key: str) -> Rule | None:
    """The rule that a finished run has under `rule` or `compare`, as the run judged it."""
    config, result = folder.config(), folder.result()
    if (given := config.get(key)) is None:
        return None
    search_folders(folder.manifest()["started_in"])
    if given == RULE:
        return Rule.of(_unpickled(folder), key)
    own = key == "rule" or given == config.get("warm_start")
    return rule_of(given, key, result.get("parameters") if own else None)


def packed(rule: Rule) -> bytes:
    """The content of `RULE`."""
    return pickled.pack("rule", (rule.source, rule.name, rule.batched))


def _unpickled(folder: RunFolder) -> Rule:
    source, name, batched = pickled.load(str(folder.path / RULE))
    return replace(Rule.of(source, name=name), batched=batched)


def _opened(given: Any) -> Any:
    if isinstance(given, str | PathLike) and (run := RunFolder(str(given))).command() == "tune":
        rule = saved_rule(run, "rule")
        return rule and replace(rule, evidence=load_evidence(run))
    return getattr(given, "as_rule", given)
