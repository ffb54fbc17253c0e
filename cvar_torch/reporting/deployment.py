"""What to deploy, at the head of the page of a run that has a rule."""

from dataclasses import replace

from cvar_torch.reporting.page import Page
from cvar_torch.reporting.records import VERDICTS, Record
from cvar_torch.reporting.text import figure
from cvar_torch.wording.comparison import keep_rule_lines, seems_inside
from cvar_torch.wording.tuning import advice


def keeps_rule(record: Record) -> bool:
    """Whether training's advice is to deploy the rule."""
    result = record.result
    if not (record.trained and keep_rule_lines(result) and result.get("best") == "rule"):
        return False
    return result["risk"] == "least" or seems_inside(result["compare"])


def led_by_advice(page: Page, record: Record) -> Page:
    """The summary's advice as the headline, with the verdict under it."""
    result = record.result
    said = [advice(result)] if record.tuned else keep_rule_lines(result) * record.trained
    if not said:
        return page
    headline, _, more = said[0].removesuffix(".").partition(". ")
    lines, tone = [f"{more}."] * bool(more), page.verdict
    if keeps_rule(record):
        theirs, objective = result["compare"], record.objective
        verdict = f", and its verdict is {VERDICTS[theirs['verdict']]}" * bool(record.limits)
        lines.append(
            f"The {objective.name} of that rule is "
            f"{figure(objective.sign * theirs['expected_cost'])}{verdict}. "
            "The verdict and figures below are the trained policy's."
        )
        on_a_history = result["held_out"] or result.get("review")
        tone = theirs["verdict"] if record.limits and not on_a_history else tone
    return replace(page, headline=headline, verdict=tone, advice=lines, finding=page.headline)
