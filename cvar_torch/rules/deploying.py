"""Whether a user should deploy a trained policy, or keep their rule."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from cvar_torch.errors import CvarTorchError
from cvar_torch.lagrangian.margins import cost_size
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.rules.judging import Comparison, compare
from cvar_torch.rules.rule import Rule
from cvar_torch.sampling.making import sampler_for
from cvar_torch.training.selection.chooser import UNCONFIRMED, Chooser, Risks, Standing, risks_of
from cvar_torch.verdict import Assessment


def beside(
    rule: Rule | None,
    env: Any,
    risk: Risk,
    ours: Assessment,
    seed: int,
    poll: Callable[[], None],
    subject: Policy | Rule,
) -> tuple[Comparison | None, dict[str, Any]]:
    """A comparison, and what it adds to a result. A rule that fails only now costs no result.

    `env` may be a sampler that is open already, as it must be where only one copy can exist.
    """
    if rule is None:
        return None, {"compare": None, "best": None}
    try:
        with sampler_for(env, risk, quiet=True) as sampler:
            found = compare(ours, rule, sampler, risk, seed, poll, subject)
    except CvarTorchError as error:
        warnings.warn(str(error), stacklevel=2)
        return None, {"compare": {"rule": rule.name, "error": str(error)}, "best": "policy"}
    described = found.describe(risk) | {"parameters": rule.values}
    return found, {"compare": described, "best": best_of(ours, found, risk)}


def best_of(ours: Assessment, comparison: Comparison, risk: Risk) -> str:
    """`policy` or `rule`. The policy has only as much of a saving as its interval leaves.

    A rule that seems to be inside is left only for a policy that is clearly better, or for one
    that alone is `met` and costs at most what that is worth. One that only seems to be outside is
    not left for a policy that is dearer by more than that doubt is worth.
    """
    limits = [limit for limit in risk.limits if limit.price is None]
    labels = [limit.label for limit in risk.limits if limit.price is not None]
    goal = next((x for x in comparison.differences if x.label in labels), comparison.differences[0])
    theirs, chooser = comparison.assessment, Chooser(limits)
    known, own = (risks_of(limits, each.outcomes) for each in (theirs, ours))
    rule = _standing(theirs, known, goal.rule, 0.0)
    spread = math.sqrt(ours.outcomes.cost_variance)
    if chooser.inside([rule])[0]:
        surer = ours.verdict == "met" != theirs.verdict
        if goal.high >= surer * UNCONFIRMED * cost_size(abs(goal.rule), spread):
            return "rule"
        # A sample that by luck has a thin tail understates its errors too.
        least = known.deviations / math.sqrt(ours.outcomes.count)
        own = own._replace(errors=np.maximum(own.errors, least))
    policy = _standing(ours, own, goal.policy, goal.high - goal.difference)
    if goal.low > 0 and theirs.verdict == "undecided" and not rule.capped:
        losses = chooser.losses([rule, policy], spread)
        if chooser.inside([policy])[0] and losses[0] < losses[1]:
            return "rule"
    return ("rule", "policy")[chooser.rank([rule, policy], spread)[0]]


def _standing(found: Assessment, risks: Risks, cost: float, doubt: float) -> Standing:
    risks = risks._replace(errors=risks.errors * (found.verdict != "met"))
    return Standing(cost, doubt, risks, found.outcomes.capped > 0)
