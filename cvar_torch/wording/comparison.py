"""A user's rule beside the policy."""

from cvar_torch.wording.verdict import Record, judged_limits


def keep_rule_lines(result: Record) -> list[str]:
    """What a training run says first if its policy does not beat a rule that keeps the limits."""
    theirs = result.get("compare")
    if not theirs or "error" in theirs or theirs["capped"] or not _seems_inside(theirs):
        return []
    cheaper, safe = theirs["differences"][0]["high"] < 0, _seems_inside(result)
    if (cheaper and safe) or result["risk"] == "least":
        return []
    why = "is not clearly cheaper than" if safe else "does not keep the limits as well as"
    return [f"Keep your rule: the trained policy {why} {theirs['rule']}."]


def _seems_inside(result: Record) -> bool:
    limits = judged_limits(result)
    return all(own["verdict"] == "met" or own["value"] <= own["limit"] for own in limits)


def comparison_lines(result: Record) -> list[str]:
    """The rule's verdict, then each difference with its interval, indented."""
    theirs = result.get("compare")
    if not theirs:
        return []
    if "error" in theirs:
        return [f"There is no comparison with {theirs['rule']}. {theirs['error']}"]
    word = theirs["verdict"].replace("_", " ")
    verdict = f", whose own verdict is {word}" if judged_limits(theirs) else ""
    shared = f", on {theirs['pairs']:,} more that both met" if theirs.get("pairs") else ""
    lines = [
        f"Beside the rule {theirs['rule']}{verdict} ({theirs['verdict_episodes']:,} episodes)"
        f"{shared}:",
        *map(_difference, theirs["differences"]),
    ]
    if cause := theirs.get("dependence") or result.get("dependence"):
        lines.append(f"  These intervals may not hold. {cause}")
    if cause := theirs.get("mismatch"):
        lines.append(f"  The rule's figures may be far off. {cause}")
    if theirs["capped"]:
        lines.append(f"  {theirs['capped']:,} of the rule's episodes reached the step cap.")
    return lines


def _difference(own: Record) -> str:
    side = "lower" if own["high"] < 0 else "higher" if own["low"] > 0 else "not clearly different"
    return (
        f"  The policy's {own['label']} is {side}: {own['policy']:.6g} against {own['rule']:.6g}, "
        f"a difference of {own['difference']:+.4g} (95%: {own['low']:+.4g} to {own['high']:+.4g})."
    )
