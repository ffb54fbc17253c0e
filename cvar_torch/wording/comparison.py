"""A user's rule beside the policy."""

from cvar_torch.wording.training import no_update_lines
from cvar_torch.wording.verdict import Record, judged_limits, verdict_lines

DEPLOY = "Deploy the policy"
CHEAPER, LESS_RISKY = ("cheaper", "clearly dearer"), ("less risky", "clearly riskier")
MUCH_USED = 0.6
"""A policy that takes a smaller share of its limit leaves much of it unused."""


def opening_lines(result: Record, simulated: bool) -> list[str]:
    """A training run's advice and its verdict. One on the policy to deploy shares its line."""
    advice, verdict = keep_rule_lines(result), verdict_lines(result, simulated)
    if advice and advice[0].startswith(DEPLOY) and verdict[0].startswith("Verdict: "):
        return [f"{verdict[0]} {advice[0]}", *no_update_lines(result), *verdict[1:]]
    return [*advice, *no_update_lines(result), *verdict]


def keep_rule_lines(result: Record) -> list[str]:
    """What a training run with a rule says first: which of the two to deploy, and why."""
    theirs = result.get("compare")
    if not theirs or "error" in theirs:
        return []
    name, (cost, *risks) = _named(theirs), theirs["differences"]
    least = result["risk"] == "least"
    goal, (better, worse) = (risks[0], LESS_RISKY) if least else (cost, CHEAPER)
    inside, rule_inside = (least or seems_inside(each) for each in (result, theirs))
    best = result.get("best") or ("policy" if goal["high"] < 0 and inside else "rule")
    if not (inside or rule_inside):
        nearer = "the policy" if best == "policy" else name
        return [f"Deploy neither yet: both seem to be over a limit, and {nearer} is nearer."]
    if best == "rule" and not rule_inside and goal["low"] > 0:
        return [
            f"Deploy neither yet: the policy is {worse} than {name}, and the rule has had too few "
            "episodes to show whether it keeps the limits."
        ]
    if best == "rule" and rule_inside:
        if result.get("untrained"):
            why = "the policy is only the untrained copy of"
        elif not inside or goal["high"] < 0:
            why = "the trained policy does not keep the limits as surely as"
        else:
            side = worse if goal["low"] > 0 else f"not clearly {better}"
            why = f"the trained policy is {side} than"
        retuned = (
            theirs.get("parameters") and "tuned" in result and not is_as_given(result["tuned"])
        )
        action = "Deploy the tuned rule" if retuned else "Keep your rule"
        return [f"{action}: {why} {name}.{_unconfirmed(theirs, 'The rule')}"]
    why = f"is clearly {better} than {name}"
    if goal["high"] >= 0:
        why = f"keeps the limits more surely than {name}"
        why += f", though it is {worse}" * (goal["low"] > 0)
    copy = " It is only the untrained copy of the rule." * bool(result.get("untrained"))
    return [f"{DEPLOY}: it {why}.{copy}{_unconfirmed(result, 'It')}"]


def unused_lines(result: Record) -> list[str]:
    """A caution if training paid for risk, and yet ended far inside every limit."""
    limits = judged_limits(result)
    if not limits or result["risk"] not in ("cvar", "limits") or not result.get("binding"):
        return []
    if any(own["limit"] <= 0 or own["value"] > MUCH_USED * own["limit"] for own in limits):
        return []
    used = max(max(own["value"] / own["limit"], 0.0) for own in limits)
    return [
        f"Much of the limit is unused: the policy takes {used:.0%}, so a cheaper one may exist."
    ]


def pasted(values: Record) -> str:
    """Values as keyword arguments."""
    return ", ".join(f"{name}={value!r}" for name, value in values.items())


def is_as_given(result: Record) -> bool:
    """Whether tuning left every value as it was."""
    return bool(result["parameters"] == result["tuning"]["given"])


def _named(theirs: Record) -> str:
    values = theirs.get("parameters")
    return f"{theirs['rule']} with {pasted(values)}" if values else str(theirs["rule"])


def seems_inside(result: Record) -> bool:
    """Whether every estimate is within its limit, on episodes that all ended."""
    limits = judged_limits(result)
    kept = all(own["verdict"] == "met" or own["value"] <= own["limit"] for own in limits)
    return kept and not result.get("verdict_capped")


def _unconfirmed(result: Record, subject: str) -> str:
    undecided = result["verdict"] == "undecided" and judged_limits(result)
    return f" {subject} seems to be inside, but that is not yet shown." if undecided else ""


def comparison_lines(result: Record) -> list[str]:
    """The rule's verdict, then each difference with its interval, indented."""
    theirs = result.get("compare")
    if not theirs:
        return []
    if "error" in theirs:
        return [f"There is no comparison with {theirs['rule']}. {theirs['error']}"]
    word = theirs["verdict"].replace("_", " ")
    verdict = f", whose own verdict is {word}" if judged_limits(theirs) else ""
    subject = "tuned rule" if "tuning" in result else "policy"
    shared = f", on {theirs['pairs']:,} more that both met" if theirs.get("pairs") else ""
    lines = [
        f"Beside the rule {_named(theirs)}{verdict} ({theirs['verdict_episodes']:,} episodes)"
        f"{shared}:",
        *(_difference(own, subject) for own in theirs["differences"]),
    ]
    if cause := theirs.get("dependence") or result.get("dependence"):
        lines.append(f"  These intervals may not hold. {cause}")
    if cause := theirs.get("mismatch"):
        lines.append(f"  The rule's figures may be far off. {cause}")
    if theirs["capped"]:
        lines.append(f"  {theirs['capped']:,} of the rule's episodes reached the step cap.")
    return lines


def _difference(own: Record, subject: str) -> str:
    side = "lower" if own["high"] < 0 else "higher" if own["low"] > 0 else "not clearly different"
    return (
        f"  The {subject}'s {own['label']} is {side}: "
        f"{own['policy']:.6g} against {own['rule']:.6g}, "
        f"a difference of {own['difference']:+.4g} (95%: {own['low']:+.4g} to {own['high']:+.4g})."
    )
