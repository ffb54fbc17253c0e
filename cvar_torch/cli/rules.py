"""The keys `rule`, `compare` and `strict`."""

from typing import Any

from cvar_torch.errors import VerdictError
from cvar_torch.rules import Rule
from cvar_torch.rules.saved import saved_rule
from cvar_torch.storage.run_folder import RunFolder


def subject_of(folder: RunFolder) -> Rule | None:
    """The rule that an evaluation or a tuning judged; None if it judged a policy."""
    return saved_rule(folder, "rule")


def insist(strict: bool, record: dict[str, Any]) -> None:
    """With `strict`, end the command with its own code unless the verdict is `met`."""
    if strict and record["verdict"] != "met":
        raise VerdictError(
            f"strict=true, and the verdict is {record['verdict'].replace('_', ' ')}."
        )
