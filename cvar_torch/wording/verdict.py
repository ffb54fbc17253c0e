"""The verdict, its figures, and what would decide it."""

from collections.abc import Iterable
from typing import Any

from cvar_torch.wording.terms import Objective

Record = dict[str, Any]

WITHHELD = {
    "capped episodes": "what a capped episode would still have cost is unknown",
    "failed episodes": "what a failed episode would have cost is unknown",
    "thin tail": "too few episodes fell in the tail",
    "heavy tail": "the tail is so heavy that a sample would miss much of it",
    "dependent episodes": "the episodes are not independent draws",
    "replay differs": "a plain loop does not do what was judged",
}
ASSUMED = {
    "no rare gain": "With no floor known, this assumes no gain that is too rare to be sampled.",
    "no refund": "This assumes that no capped episode would have earned any of its cost back.",
}
CLEAR_ERRORS = 2.0
"""An estimate this many standard errors from a limit is probably on the right side of it."""
KINDS = {
    "asymptotic": "asymptotic: it rests on a large sample, not on a cap on C",
    "finite-sample": "valid at every sample size",
}


def listing(items: Iterable[str]) -> str:
    """`a, b and c`."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def is_listed(result: Record) -> bool:
    """Whether the request was a list of limits."""
    return bool(result.get("risk") == "limits")


def judged_limits(result: Record) -> list[Record]:
    """The verdict on each limit. A result from before there were several has one, on CVaR."""
    if "limits" in result or result["limit"] is None:
        return list(result.get("limits", ()))
    figures = {
        "value": result["cvar"],
        "upper": result["cvar_upper"],
        "lower": result["cvar_lower"],
    }
    shared = {name: result[name] for name in ("limit", "bound", "verdict")}
    return [{"kind": "cvar", "label": "CVaR", "withheld": _withheld(result), **figures, **shared}]


def verdict_lines(result: Record, simulated: bool) -> list[str]:
    """The verdict, then the estimates and bounds, which are indented, then what follows."""
    limits, listed = judged_limits(result), is_listed(result)
    objective = Objective.of(result.get("review"))
    lines = [
        _several(result, limits) if listed else _single(result, limits),
        f"  {objective.name.capitalize():<16}{objective.sign * result['expected_cost']:.6g} "
        f"(standard error {result['expected_cost_error']:.2g})",
        *(map(_limit_line, limits) if listed else _figures(result)),
        f"  From {result['verdict_episodes']:,} fresh episodes{_sampled(result)}.",
    ]
    if not listed:
        lines += [f"On the mean: {_word(x)}. {_claim(x, 'the mean risk cost')}" for x in limits[1:]]
    if result.get("afresh"):
        lines.append(f"The verdict starts afresh, since {result['afresh']}.")
    lines += [_missed(own, len(limits) > 1) for own in limits if own.get("missed")]
    lines += _remedies(result, limits)
    if result.get("failed") or result.get("failures"):
        lines.append(
            f"{result['capped']:,} episodes failed or reached the step cap, and count with their "
            f"costs so far. {result['failed']:,} failed in the verdict."
        )
    elif result["capped"]:
        lines.append(
            f"{result['capped']:,} episodes reached the step cap without ending, "
            f"{result['verdict_capped']:,} of them in the verdict. They count with their costs so "
            "far. If the task never ends, give env.horizon. Raise env.max_steps if episodes can "
            "be that long."
        )
    return _with_history(result, lines) if simulated else lines


def _word(judged: Record) -> str:
    return str(judged["verdict"]).replace("_", " ")


def _single(result: Record, limits: list[Record]) -> str:
    if not limits:
        return "There is no limit to judge against."
    deciding = next(own for own in limits if own["verdict"] == result["verdict"])
    total = deciding.get("total")
    name = "CVaR" if deciding is limits[0] else f"the mean {total or 'risk cost'}"
    name += f" of the {total}" if total and deciding is limits[0] else ""
    return f"Verdict: {_word(result)}. {_claim(deciding, name)}"


def _several(result: Record, limits: list[Record]) -> str:
    deciding = [own for own in limits if own["verdict"] == result["verdict"]]
    if result["verdict"] == "met" and len(limits) > 1:
        return f"Verdict: met. With 95% confidence, all {len(limits)} limits are kept."
    return f"Verdict: {_word(result)}. {' '.join(_claim(own, own['label']) for own in deciding)}"


def _claim(own: Record, name: str) -> str:
    limit = own["limit"]
    if own["verdict"] == "met":
        return f"With 95% confidence, {name} is within the limit of {limit:g}."
    if own["verdict"] == "not_met":
        assumed = f" {ASSUMED[own['assumes']]}" if own.get("assumes") else ""
        return (
            f"With 95% confidence, {name} is at least {own['lower']:.6g}, "
            f"above the limit of {limit:g}.{assumed}"
        )
    return f"These episodes do not show which side of {limit:g} {name} is on."


def _withheld(result: Record) -> str | None:
    guess = "capped episodes" if result["verdict_capped"] else "thin tail"
    return None if result["cvar_upper"] is not None else result.get("withheld", guess)


def _figures(result: Record) -> list[str]:
    if reason := _withheld(result):
        bound = f"none, since {WITHHELD[reason]}"
    else:
        bound = f"{result['cvar_upper']:.6g} (95%, {KINDS[result['bound']]})"
    return [
        f"  Mean risk cost  {result['mean_risk']:.6g}",
        f"  VaR             {result['var']:.6g}",
        f"  CVaR            {result['cvar']:.6g} at alpha {result['alpha']:g}",
        f"  Upper bound     {bound}",
    ]


def _limit_line(own: Record) -> str:
    if own["upper"] is None:
        bound = f"no upper bound, since {WITHHELD[own['withheld']]}"
    else:
        bound = f"at most {own['upper']:.6g} (95%, {own['bound']})"
    return f"  {own['label']} is {own['value']:.6g}, {bound}. Limit {own['limit']:g}: {_word(own)}."


def _missed(own: Record, named: bool) -> str:
    chance, loss = own["missed"]
    limit = f"the limit on {own['label']}" if named else "the limit"
    return (
        f"With no cap, a loss as rare as 1 in {1 / chance:,.0f} episodes may have been missed. "
        f"It would break {limit} if it were over about {float(f'{loss:.3g}'):,g}."
    )


def _forecast(own: Record, it: str) -> str:
    """The side is foretold only if the estimate is clearly on it."""
    about, error = (
        f"About {own['more_episodes']:,} more episodes would decide {it}",
        own.get("error"),
    )
    gap = own["value"] - own["limit"]
    if error is not None and abs(gap) < CLEAR_ERRORS * error:
        return f"{about} if the estimate holds, but it is too near the limit to say which way."
    return f"{about}, probably as not met." if gap > 0 else f"{about}."


def _remedies(result: Record, limits: list[Record]) -> list[str]:
    """What would decide each limit that is open, unless another is broken anyway."""
    listed = is_listed(result)
    if result.get("dependence"):
        return [f"There is no bound, and the estimates may be far off. {result['dependence']}"]
    if result.get("mismatch"):
        return [f"There is no bound, and the estimates may be far off. {result['mismatch']}"]
    if listed and result["verdict"] == "not_met":
        return []
    lines, cap = [], "the limit a cap" if listed else "risk.cap"
    for own in (own for own in limits if own["verdict"] == "undecided"):
        it = own["label"] if len(limits) > 1 else "it"
        more, over = own.get("more_episodes"), own["value"] > own["limit"]
        if own["withheld"] == "capped episodes":
            lines.append(f"More episodes cannot show {it} met while any reaches the step cap.")
        elif own["withheld"] == "failed episodes":
            lines.append(f"More episodes cannot show {it} met. Mend what makes episodes fail.")
        elif own["withheld"] == "heavy tail" and not over:
            lines.append(
                f"The tail's shape may be as large as {own['tail_shape']:.2f}, where 0.5 means an "
                f"infinite variance. To decide {it}, give {cap}, if the cost has a largest value, "
                "or run many more episodes, in case the tail ends further out."
            )
        elif more is not None:
            sooner = own["withheld"] and not over and own.get("deciding_cap") is None
            lines.append(_forecast(own, it) + f" Giving {cap} may do so sooner." * bool(sooner))
        elif "more_episodes" in own:
            finite = own["bound"] == "finite-sample" and own["kind"] != "chance"
            lines.append(
                f"No number of episodes in sight would decide {it}. Train with a limit a little "
                f"lower and judge against this one{', or give a lower cap' if finite else ''}."
            )
        if (most := own.get("deciding_cap")) is not None:
            lines.append(
                f"A cap would decide {it}: if the cost can never exceed {most:g}, give {cap}, and "
                "these episodes show it met."
            )
    return lines


def _with_history(result: Record, lines: list[str]) -> list[str]:
    """A simulator's verdict, which never leads where data beyond the simulator says more."""
    review, later = result.get("review") or {}, result["held_out"]
    *held_out, caution = _held_out_lines(result)
    narrowed = lines[0].replace("Verdict:", "Verdict on the simulator alone:")
    simulated = [narrowed, *lines[1:], caution]
    if review.get("headline"):
        return [review["headline"], *review["lines"], *simulated]
    if later is not None and result["limit"] is not None and later["cvar"] > result["limit"]:
        return [*held_out, *simulated, *review.get("lines", ())]
    return [*lines, *review.get("lines", ()), *held_out, caution]


def _held_out_lines(result: Record) -> list[str]:
    later, limit = result["held_out"], result["limit"]
    lines = []
    if later is not None:
        side = "" if limit is None else "above" if later["cvar"] > limit else "within"
        lines.append(
            "On the held-out later part of the data, which training never saw: expected cost "
            f"{later['expected_cost']:.6g}, CVaR {later['cvar']:.6g}"
            + (f", {side} the limit." if side else ".")
        )
    return [*lines, "The bound covers the simulator, not the future."]


def _sampled(result: Record) -> str:
    if result["sampling"] != "plain":
        return f", importance sampled by the {result['sampling']}"
    if result["importance"] is not None:
        return f", sampled plainly, since the {result['importance']} gained nothing here"
    return ""
