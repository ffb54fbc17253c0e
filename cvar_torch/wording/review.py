"""A review in plain words."""

from typing import Any

from cvar_torch.wording.verdict import listing

Record = dict[str, Any]

BASES = {
    "history": "from the whole history, allowing for its length and for what fitting flatters",
    "held_out": "from the held-out part alone, since this policy was not cross-validated on the "
    "rest",
    "as_it_is": "from this history as it is, which flatters a policy that was fitted to it",
}
PARTS = {"training": "Training part", "held_out": "Held-out part"}
ACTORS = {"policy": "this policy", "rule": "the best simple rule"}


def worded(record: Record) -> Record:
    """The record with a `headline` if it has an honest figure, and indented `lines` of figures."""
    if record["honest"] is None:
        rule = _figures(record, record["training"]["rule"])
        line = f"  The best simple rule, {record['rule']}, has {rule}."
        return record | {"outlook": None, "headline": None, "lines": [line]}
    outlook, headline = _outlook(record)
    honest = record["honest"]
    lines = [f"  {capital(BASES[honest['basis']])}:"]
    for place, statistic in enumerate(record["statistics"]):
        value, low, high = (honest[key][place] for key in ("value", "low", "high"))
        ends = "too little data for an interval" if low is None else f"95%: {low:.3g} to {high:.3g}"
        lines.append(f"  {capital(statistic['name']):<16}{value:.3g} ({ends})")
    lines += [
        *_table(record),
        f"  The best simple rule is {record['rule']}.",
        *(f"  {line}" for line in dependence_lines(record)),
    ]
    return record | {"outlook": outlook, "headline": headline, "lines": lines}


def _outlook(record: Record) -> tuple[str, str]:
    """The worst that the history says of any limit, as a word and as a sentence."""
    honest, later = record["honest"], record["held_out"]
    limited = [(place, s) for place, s in enumerate(record["statistics"]) if s["limit"] is not None]
    figures = _figures(record, honest["value"])
    start = f"{'On this history' if honest['basis'] == 'as_it_is' else 'To be expected'}: {figures}"
    for place, statistic in limited:
        if later is not None and later["policy"][place] > statistic["limit"]:
            return "over", (
                f"{start}. The held-out part is over the limit: its {statistic['name']} is "
                f"{later['policy'][place]:.3g}, against {statistic['limit']:g}."
            )
    advice = " env.margin=true trains further inside it." * (honest["basis"] == "history")
    for place, statistic in limited:
        if honest["value"][place] > statistic["limit"]:
            return "over", f"{start}. That is over the limit of {statistic['limit']:g}.{advice}"
    for place, statistic in limited:
        if honest["high"][place] is None or honest["high"][place] > statistic["limit"]:
            return "unsure", (
                f"{start}. The history is too short to show that the limit of "
                f"{statistic['limit']:g} is kept.{advice}"
            )
    if not limited:
        return "unlimited", f"{start}."
    return "within", f"{start}. The whole interval is within the limit."


def _table(record: Record) -> list[str]:
    """The policy and the rule on each part."""
    rows = [["", *(capital(statistic["name"]) for statistic in record["statistics"])]]
    for key in PARTS:
        if (part := record[key]) is not None:
            rows.append([part_title(record, key)])
            for actor, name in ACTORS.items():
                rows.append([f"  {name}", *(f"{value:.4g}" for value in part[actor])])
    widths = [24, *(max(len(title), 10) + 2 for title in rows[0][1:])]
    cells = (row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:])) for row in rows)
    return [f"  {line}" for line in cells]


def part_title(record: Record, key: str) -> str:
    """One of `PARTS`, with its dates."""
    if record["honest"] is None:
        return "The model"
    dates = record[key]["dates"]
    return PARTS[key] + ("" if dates is None else ", {} to {}".format(*dates))


def dependence_lines(record: Record) -> list[str]:
    """What the policy depends on, and why."""
    dependence = record["dependence"]
    if dependence is None:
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
    names = ["cost", *(statistic["name"] for statistic in record["statistics"][1:])]
    return listing(f"a {name} of {value:.3g}" for name, value in zip(names, values, strict=True))


def capital(words: str) -> str:
    """The words with a capital first letter, and the rest as they are."""
    return words[0].upper() + words[1:]
