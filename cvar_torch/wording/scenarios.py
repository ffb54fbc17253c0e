"""The verdict over several scenarios."""

from cvar_torch.wording import verdict
from cvar_torch.wording.verdict import Record

Row = list[str]
NOT_FOR_TRAINING = (
    "Training takes no scenarios. Train on the worst one, with its settings in env.kwargs, and "
    "then judge the policy on all of them with evaluate. To find a rule's settings for all of "
    "them at once, use tune."
)


def verdict_lines(result: Record, simulated: bool) -> list[str]:
    """The verdict, its figures, which are indented, and what follows. Scenarios get a table."""
    if not (each := result.get("scenarios")):
        return verdict.verdict_lines(result, simulated)
    worst, count = result["worst_scenario"], len(each)
    own = result | each[worst] | {"review": None, "held_out": None}
    first, *rest = verdict.verdict_lines(own, simulated)
    headline, _, claim = first.partition(". ")
    named = f"The worst of {count} scenarios is {worst}." if count > 1 else f"In {worst}."
    if not result["limits"]:
        first = f"{first} {named}"
    elif result["verdict"] == "met":
        first = f"{headline}. With 95% confidence, every limit is kept in every scenario. {named}"
    else:
        first = f"{headline}. {named} {claim}"
    rows = scenario_table(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    mean = f"  The mean expected cost is {result['expected_cost']:.6g}."
    return [first, *table, mean, *(line for line in rest if line[0] != " ")]


def scenario_table(result: Record) -> list[Row]:
    """The headings, then a row for each scenario."""
    limits = result["limits"]
    risks = [heading for own in limits for heading in (own["label"], "Upper bound")]
    rows = [["Scenario", "Verdict", "Expected cost", *(risks or ["CVaR"]), "Episodes"]]
    for name, own in result["scenarios"].items():
        figures = [x[key] for x in own["limits"] for key in ("value", "upper")] or [own["cvar"]]
        shown = ("none" if x is None else f"{x:.6g}" for x in (own["expected_cost"], *figures))
        word = own["verdict"].replace("_", " ") if limits else "no limit"
        rows.append([name, word, *shown, f"{own['verdict_episodes']:,}"])
    return rows
