"""A review in plain words."""

from copy import deepcopy
from typing import Any

from cvar_torch.wording.terms import Objective
from cvar_torch.wording.training import no_update_lines
from cvar_torch.wording.verdict import listing, verdict_lines

Record = dict[str, Any]

BASES = {
    "history": "from the whole history, allowing for its length and for what fitting flatters",
    "held_out": "from the held-out part alone, since this policy was not cross-validated on the "
    "rest",
    "as_it_is": "from this history as it is, which flatters a policy that was fitted to it",
}
PARTS = {"training": "Training part", "held_out": "Held-out part"}
ACTORS = {"policy": "this policy", "rule": "the best simple rule"}
MARGIN_REMEDY = "env.margin=true, which keeps inside the limit by the history's own error"


def worded(record: Record) -> Record:
    """The record with a `headline` if it has an honest figure, and indented `lines` of figures."""
    told = as_told(record)
    about = [f"The best simple rule is {record['rule']}.", *policy_lines(record)]
    lines = [*_table(told), *(f"  {line}" for line in about)]
    if record["honest"] is None:
        return record | {"outlook": None, "headline": None, "lines": lines}
    outlook, headline = _outlook(told)
    honest, width = told["honest"], max(len(x["name"]) for x in told["statistics"]) + 2
    expected = [f"  {capital(BASES[honest['basis']])}:"]
    for place, statistic in enumerate(told["statistics"]):
        value, low, high = (honest[key][place] for key in ("value", "low", "high"))
        ends = (
            "too little data for an interval"
            if low is None
            else f"95%: {amount(low, 3)} to {amount(high, 3)}"
        )
        expected.append(f"  {capital(statistic['name']):<{width}}{amount(value, 3)} ({ends})")
    advice = _next_step(record) if outlook == "over" else []
    lines = [*expected, *lines, *record.get("cautions", ()), *advice]
    return record | {"outlook": outlook, "headline": headline, "advice": advice, "lines": lines}


def as_told(record: Record) -> Record:
    """The record for showing, in which the cost has become the gain that its users speak of."""
    objective, told = Objective.of(record), deepcopy(record)
    told["statistics"][0]["name"] = objective.name
    if objective.sign < 0:
        for part in filter(None, (told[key] for key in (*PARTS, "honest"))):
            for values in (part[key] for key in set(part) - {"dates", "basis"}):
                values[0] = None if values[0] is None else 0.0 - values[0]
        if honest := told["honest"]:
            honest["low"][0], honest["high"][0] = honest["high"][0], honest["low"][0]
    return told


def actors(record: Record) -> dict[str, str]:
    """The policy, the rule and the baselines: the name for each key of a part's figures."""
    return ACTORS | dict(record.get("baselines", {}))


def policy_lines(record: Record) -> list[str]:
    """What the policy does first, and what it depends on."""
    opening = [f"The policy begins with {record.get('opening')}."] * bool(record.get("opening"))
    return [*dependence_lines(record), *opening]


def run_warnings(result: Record) -> list[str]:
    """What a run's summary warned of, for someone who is about to act on its policy."""
    review, lines = result.get("review") or {}, no_update_lines(result)
    if review.get("outlook") in ("over", "unsure"):
        lines += [review["headline"], *review.get("advice", ())]
    elif not review and (later := result.get("held_out")) and result["limit"] is not None:
        over = f"The held-out CVaR is {later['cvar']:.3g}, over the limit of {result['limit']:g}."
        lines += [over] * (later["cvar"] > result["limit"])
    if result["verdict"] != "met" and (result.get("limits") or result["limit"] is not None):
        lines.append(verdict_lines(result, simulated=False)[0])
    if result.get("selected") and not (result.get("converged") or result.get("stopped")):
        lines.append("The budget ran out before training converged.")
    return lines


def amount(value: float, digits: int = 4) -> str:
    """A figure to some significant digits, and a large one in full, as money is written."""
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e15 else f"{value:,.{digits}g}"


def _limited(record: Record) -> list[tuple[int, Record]]:
    return [(place, s) for place, s in enumerate(record["statistics"]) if s["limit"] is not None]


def _outlook(record: Record) -> tuple[str, str]:
    """The worst that the history says of any limit, as a word and as a sentence."""
    honest, later, limited = record["honest"], record["held_out"], _limited(record)
    figures = _figures(record, honest["value"])
    start = f"{'On this history' if honest['basis'] == 'as_it_is' else 'To be expected'}: {figures}"
    for place, statistic in limited:
        if later is not None and later["policy"][place] > statistic["limit"]:
            return "over", (
                f"{start}. The held-out part is over the limit: its {statistic['name']} is "
                f"{amount(later['policy'][place], 3)}, against {amount(statistic['limit'], 6)}."
            )
    for place, statistic in limited:
        if honest["value"][place] > statistic["limit"]:
            return "over", f"{start}. That is over the limit of {amount(statistic['limit'], 6)}."
    helps = honest["basis"] == "history" and MARGIN_REMEDY in record.get("remedies", ())
    advice = " env.margin=true trains further inside it." * helps
    for place, statistic in limited:
        if honest["high"][place] is None or honest["high"][place] > statistic["limit"]:
            return "unsure", (
                f"{start}. The history is too short to show that the limit of "
                f"{amount(statistic['limit'], 6)} is kept.{advice}"
            )
    if not limited:
        return "unlimited", f"{start}."
    return "within", f"{start}. The whole interval is within the limit."


def _next_step(record: Record) -> list[str]:
    """How to come within a limit that the history puts the policy over."""
    honest, later = record["honest"], record["held_out"] or record["training"]
    steps = list(record.get("remedies", ()))
    if honest["basis"] != "history" or None in honest["high"]:
        steps = [step for step in steps if step != MARGIN_REMEDY]
    for place, statistic in _limited(record):
        limit, fitted = statistic["limit"], record["training"]["policy"][place]
        if (worst := max(honest["value"][place], later["policy"][place])) > limit:
            # Risk is near enough in proportion to its limit only over a short way.
            near = 0 < worst < 2 * min(limit, fitted)
            about = f", about {amount(min(limit, fitted) * limit / worst, 3)}," if near else ""
            steps.append(f"a lower limit{about} on its {statistic['name']}")
    others = f" You could also try {'; or '.join(steps[1:])}." * (len(steps) > 1)
    return [f"Next step: train again with {steps[0]}.{others}"]


def _table(record: Record) -> list[str]:
    """The policy, the rule and the baselines on each part."""
    rows = [["", *(capital(statistic["name"]) for statistic in record["statistics"])]]
    for key in PARTS:
        if (part := record[key]) is not None:
            rows.append([part_title(record, key)])
            for actor, name in actors(record).items():
                rows.append([f"  {name}", *map(amount, part[actor])])
    names = max(len(row[0]) for row in rows if len(row) > 1)
    widths = [max(names, 24), *(max(len(title), 13) + 2 for title in rows[0][1:])]
    cells = (row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:])) for row in rows)
    return [f"  {line}".rstrip() for line in cells]


def part_title(record: Record, key: str) -> str:
    """One of `PARTS`, with its dates."""
    if record["honest"] is None:
        return "The model"
    dates = record[key]["dates"]
    return PARTS[key] + ("" if dates is None else ", {} to {}".format(*dates))


def dependence_lines(record: Record) -> list[str]:
    """What the policy depends on, and why."""
    dependence = record["dependence"]
    if dependence is None or len(dependence["forms"]) == 1:
        return []
    rule, *richer = dependence["forms"]
    if dependence["chosen"] == rule["name"]:
        if any(map(_is_sure, richer)):
            return ["The policy is of the same form, as env.dependence asks."]
        return [
            "The policy is of the same form: no richer one gained on dates it was not fitted to."
        ]
    chosen = next(form for form in richer if form["name"] == dependence["chosen"])
    sure = "is more than chance" if _is_sure(chosen) else "may be chance"
    return [
        f"The policy depends on {chosen['words']}. On dates it was not fitted to, that form gained "
        f"{chosen['gain']:.3g}, which {sure}."
    ]


def _is_sure(form: Record) -> bool:
    return form["needed"] is not None and form["gain"] > form["needed"]


def _figures(record: Record, values: list[float]) -> str:
    objective, (first, *rest) = Objective.of(record), (amount(value, 3) for value in values)
    risks = (
        f"a {x['name']} of {value}" for x, value in zip(record["statistics"][1:], rest, strict=True)
    )
    return listing([f"a {objective.noun} of {first}{objective.mark}", *risks])


def capital(words: str) -> str:
    """The words with a capital first letter, and the rest as they are."""
    return words[0].upper() + words[1:]
