"""The keys `rule`, `compare` and `strict`."""

import warnings
from collections.abc import Callable
from typing import Any

from cvar_torch.errors import CvarTorchError, VerdictError
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.rules import Rule, compare
from cvar_torch.sampling.making import sampler_for
from cvar_torch.storage.factories import search_folders
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.verdict import Assessment


def subject_of(folder: RunFolder) -> Rule | None:
    """The rule that an evaluation judged; None if it judged a policy."""
    name = folder.config().get("rule")
    search_folders(folder.manifest()["started_in"])
    return None if name is None else Rule.of(name)


def comparison(
    rule: Rule | None,
    env: Any,
    risk: Risk,
    ours: Assessment,
    seed: int,
    poll: Callable[[], None],
    subject: Policy | Rule,
) -> dict[str, Any] | None:
    """The record of a comparison. A rule that fails only now does not cost the run its result.

    `env` may be a sampler that is open already, as it must be where only one copy can exist.
    """
    if rule is None:
        return None
    try:
        with sampler_for(env, risk, quiet=True) as sampler:
            return compare(ours, rule, sampler, risk, seed, poll, subject).describe(risk)
    except CvarTorchError as error:
        warnings.warn(str(error), stacklevel=1)
        return {"rule": rule.name, "error": str(error)}


def insist(strict: bool, record: dict[str, Any]) -> None:
    """With `strict`, end the command with its own code unless the verdict is `met`."""
    if strict and record["verdict"] != "met":
        raise VerdictError(
            f"strict=true, and the verdict is {record['verdict'].replace('_', ' ')}."
        )
