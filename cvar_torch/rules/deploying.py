"""Whether a user should deploy a trained policy, or keep their rule."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from cvar_torch.errors import CvarTorchError
from cvar_torch.limits import Limit, Risk
from cvar_torch.policies import Policy
from cvar_torch.rules.judging import Comparison, compare
from cvar_torch.rules.rule import Rule
from cvar_torch.sampling.making import sampler_for
from cvar_torch.training.selection.chooser import Chooser, Standing, risks_of
from cvar_torch.verdict import Assessment, Evidence


def beside(
    rule: Rule | None,
    env: Any,
    risk: Risk,
    ours: Assessment,
    seed: int,
    poll: Callable[[], None],
    subject: Policy | Rule,
    earlier: Evidence | None = None,
) -> tuple[Comparison | None, dict[str, Any]]:
    """A comparison, and what it adds to a result. A rule that fails only now costs no result.

    `env` may be a sampler that is open already, as it must be where only one copy can exist.
    """
    if rule is None:
        return None, {"compare": None, "best": None}
    try:
        with sampler_for(env, risk, quiet=True) as sampler:
            found = compare(ours, rule, sampler, risk, seed, poll, subject, earlier=earlier)
    except CvarTorchError as error:
        warnings.warn(str(error), stacklevel=2)
        return None, {"compare": {"rule": rule.name, "error": str(error)}, "best": "policy"}
    described = found.describe(risk) | {"parameters": rule.values}
    return found, {"compare": described, "best": best_of(ours, found, risk)}


def best_of(ours: Assessment, comparison: Comparison, risk: Risk) -> str:
    """`policy` or `rule`. The policy has only as much of a saving as its interval leaves."""
    limits = [limit for limit in risk.limits if limit.price is None]
    labels = [limit.label for limit in risk.limits if limit.price is not None]
    goal = next((x for x in comparison.differences if x.label in labels), comparison.differences[0])
    standings = [
        _standing(comparison.assessment, limits, goal.rule, 0.0),
        _standing(ours, limits, goal.policy, goal.high - goal.difference),
    ]
    spread = math.sqrt(ours.outcomes.cost_variance)
    return ("rule", "policy")[Chooser(limits).rank(standings, spread)[0]]


def _standing(found: Assessment, limits: Sequence[Limit], cost: float, doubt: float) -> Standing:
    risks = risks_of(limits, found.outcomes)
    risks = risks._replace(errors=risks.errors * (found.verdict != "met"))
    return Standing(cost, doubt, risks, found.outcomes.capped > 0)
