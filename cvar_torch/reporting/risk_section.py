"""Each limit's verdict and distribution, and a user's rule beside the policy."""

from typing import Any

from cvar_torch.reporting.page import Listing, Section
from cvar_torch.reporting.records import VERDICTS, Record, law_of
from cvar_torch.reporting.risk_charts import LEAST_SHARE, RISK_COST, Chance, Mean, Tail, tail_charts
from cvar_torch.reporting.text import cost_words, figure
from cvar_torch.reporting.units import Units
from cvar_torch.wording.comparison import comparison_lines, is_as_given
from cvar_torch.wording.verdict import WITHHELD, is_listed


def risk_sections(record: Record, units: Units) -> list[Section]:
    """One section, or for a list of limits their table and a section for each."""
    result = record.result
    how = "" if result["sampling"] == "plain" else f", weighted for the {result['sampling']}"
    source = (
        f"From {result['verdict_episodes']:,} fresh episodes that neither trained nor picked the "
        f"{record.subject}{how}."
    )
    if not is_listed(result):
        marks = result["alpha"], result["var"], result["cvar"], result["limit"]
        cost = record.headline_cost
        label = units.label(
            RISK_COST if cost is None else f"{cost_words(cost)} in an episode", cost
        )
        tail = Tail(
            *law_of(record.law(cost)), *marks, label, _rules_law(record, cost), _sides(record)
        )
        return [Section("Risk", [source], tail_charts(tail))]
    headings = ("Statistic", "Limit", "Verdict", "Estimate", "Upper bound, 95%", "Worst seen")
    rows = [_row(record, own, units) for own in record.limits]
    sections = [Section("Limits", [source], tables=[Listing(rows, headings)])]
    for place, own in enumerate(record.limits):
        if (tail_of := _tail(record, own, units)) is not None:
            title = f"{own['label']}, at most {own['limit']:g}: {VERDICTS[own['verdict']]}"
            name = f"{own['cost'] or 'C'} (limit {place + 1})"
            sections.append(Section(title, charts=tail_charts(tail_of, name), minor=True))
    return sections


def comparison_section(record: Record) -> list[Section]:
    """Nothing, unless `compare` was given."""
    if not (theirs := _comparison(record)):
        return []
    result = record.result
    lines = comparison_lines(result)
    title = "Beside the rule as given" if record.tuned else "Beside your rule"
    section = Section(title, [lines[0].rstrip(":.") + "."])
    if "error" not in theirs:
        section.lines += lines[1 + len(theirs["differences"]) :]
        if theirs.get("pairs"):
            section.lines[0] += " The table is from those, not from the verdict's episodes."
        verdicts = {own["label"]: VERDICTS[own["verdict"]] for own in theirs["limits"]}
        sides = _sides(record) if record.tuned else (f"this {record.subject}", "your rule")
        rows = [_difference(own, sides, verdicts) for own in theirs["differences"]]
        last = "The given rule's verdict" if record.tuned else "Your rule's verdict"
        headings = ("Statistic", *map(str.capitalize, sides), "Difference", "95% interval")
        section.tables.append(Listing(rows, (*headings, "Which is lower", last)))
    return [section]


def _comparison(record: Record) -> dict[str, Any]:
    """Empty if tuning changed nothing, since the rule would stand beside itself."""
    unchanged = record.tuned and is_as_given(record.result)
    return {} if unchanged else record.result.get("compare") or {}


def _sides(record: Record) -> tuple[str, str]:
    """What a chart calls the two."""
    if record.tuned:
        return "tuned", "as given"
    return ("policy", "rule") if record.subject == "policy" else ("this rule", "your rule")


def _difference(own: dict[str, Any], sides: tuple[str, str], verdicts: dict[str, str]) -> list[str]:
    lower = sides[0] if own["high"] < 0 else sides[1] if own["low"] > 0 else "not clear"
    figures = [figure(own["policy"]), figure(own["rule"]), figure(own["difference"], 3)]
    ends = f"{figure(own['low'], 3)} to {figure(own['high'], 3)}"
    return [own["label"], *figures, ends, lower, verdicts.get(own["label"], "")]


def _row(record: Record, own: dict[str, Any], units: Units) -> list[str]:
    if own["upper"] is None:
        upper = f"none, since {WITHHELD[own['withheld']]}"
    else:
        upper = f"{figure(own['upper'])} ({own['bound']})"
    name = own["label"] if own["kind"] == "chance" else units.label(own["label"], own["cost"])
    figures = figure(own["limit"]), VERDICTS[own["verdict"]], figure(own["value"])
    return [name, *figures, upper, figure(record.worst(own["cost"]))]


def _tail(record: Record, own: dict[str, Any], units: Units) -> Tail | None:
    if (stored := record.law(own["cost"])) is None:
        return None
    law, value = law_of(stored), own["value"]
    label = units.label(f"{own['cost'] or 'C'} of an episode", own["cost"])
    rest: tuple[Any, ...] = label, _rules_law(record, own["cost"]), _sides(record)
    if own["kind"] == "cvar":
        inside = law.reached - law.probabilities <= 1 - own["alpha"] + 1e-12
        return Tail(*law, own["alpha"], float(law.values[inside][0]), value, own["limit"], *rest)
    if own["kind"] == "chance":
        level = 1 - max(own["limit"], LEAST_SHARE)
        return Chance(*law, level, own["above"], own["above"], None, *rest)
    mean = value if own["kind"] == "mean" else float(law.values @ law.probabilities)
    return Mean(*law, 0.95, mean, mean, own["limit"] if own["kind"] == "mean" else None, label)


def _rules_law(record: Record, cost: str | None) -> Any:
    """A comparison keeps the distribution of the headline's cost."""
    stored = _comparison(record).get("distribution")
    return law_of(stored) if stored and cost == record.headline_cost else None
