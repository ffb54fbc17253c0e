"""The page about a sweep."""

import math
from collections import Counter
from typing import Any

from cvar_torch import exact
from cvar_torch.cli.build import environment_of
from cvar_torch.envs.table import Table
from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.reporting.frontier_charts import Frontier, Series, frontier_charts
from cvar_torch.reporting.page import Card, Listing, Page, Section
from cvar_torch.reporting.records import RAN_OUT, VERDICTS, Record
from cvar_torch.reporting.text import cost_words, figure
from cvar_torch.reporting.units import COST, Units
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.wording.verdict import is_listed

ALONG = ("risk.limit", "limits", "seed")
"""Runs that differ only in these make one series."""


def sweep_page(folder: RunFolder, solve: bool | None, units: Units) -> Page:
    """A frontier for each problem in the sweep, and every run's figures."""
    records, left_out = [], []
    for run in folder.runs():
        try:
            records.append(Record.of(run))
        except CvarTorchError as error:
            left_out.append([run.path.name, str(error)])
    if not records:
        raise InputError(f"{folder} holds no finished run. {left_out[0][1]}")
    problems: dict[Any, list[Record]] = {}
    for record in records:
        key = record.problem, record.headline_cost, record.result["alpha"]
        problems.setdefault(key, []).append(record)
    sections = [_problem(runs, records, solve, units) for runs in problems.values()]
    if left_out:
        sections.append(Section("Runs that are left out", tables=[Listing(left_out)]))

    limited = [record for record in records if record.limits]
    count = Counter(record.result["verdict"] for record in limited)
    tally = ", ".join(f"{count[key]} {words}" for key, words in VERDICTS.items() if count[key])
    lines = [f"Verdicts: {tally}. Each has 95% confidence on its own."] if limited else []
    flags: dict[str, list[str]] = {}
    for record in records:
        for flag in record.flags:
            flags.setdefault(flag, []).append(record.folder.path.name)
    lines += [f"{flag.capitalize()}: run {', '.join(names)}." for flag, names in flags.items()]
    if left_out:
        lines.append(f"Left out, and listed at the end: {len(left_out)} more.")
    worst = [verdict for verdict in ("not_met", "undecided", "met") if count[verdict]]
    met = f"{count['met']} of {len(limited)} runs met their limit"
    return Page(
        title=", ".join(dict.fromkeys(record.result["environment"] for record in records)),
        subtitle=f"The runs in the folder {folder}, the latest of {max(r.when for r in records)}.",
        verdict=worst[0] if worst else "",
        headline=met if limited else "There is no limit to judge against",
        lines=lines,
        cards=_cards(records, units) if len(problems) == 1 else [],
        sections=sections,
        flags=[f"{flag} in {len(names)} of {len(records)}" for flag, names in flags.items()],
    )


def _cards(records: list[Record], units: Units) -> list[Card]:
    objective = records[0].objective

    def span(key: str, sign: int = 1) -> str:
        values = [sign * record.result[key] for record in records if record.result[key] is not None]
        ends = [figure(end(values), 4) for end in (min, max)] if values else ["none"]
        return " to ".join(dict.fromkeys(ends))

    unit, episodes = (
        units.of(records[0].headline_cost),
        (r.result.get("episodes", 0) for r in records),
    )
    return [
        Card("Limits", span("limit"), unit=unit),
        Card(_statistic(records[0]), span("cvar"), unit=unit),
        Card(
            objective.name.capitalize(), span("expected_cost", objective.sign), unit=units.of(COST)
        ),
        Card("Episodes in all", f"{sum(episodes):,}"),
    ]


def _statistic(record: Record) -> str:
    cost = record.headline_cost
    return f"CVaR at {record.result['alpha']:g}" + (f" of {cost_words(cost)}" if cost else "")


def _place(run: Record) -> float:
    """From the least risky request to the most."""
    limit: float | None = run.result["limit"]
    return (-math.inf if run.result["risk"] == "least" else math.inf) if limit is None else limit


def _problem(runs: list[Record], sweep: list[Record], solve: bool | None, units: Units) -> Section:
    """The runs that share an environment and the CVaR that they lead with."""
    runs = sorted(runs, key=_place)
    within = _varying(runs)
    series: Series = {}
    for run in runs:
        # The two ends of a frontier lie on its curve, though they have another kind of risk.
        keys = [key for key in within if key != "risk" or run.limits]
        series.setdefault(_name(run, keys) or "trained policies", []).append(run)
    frontier, note = _exact_frontier(runs, solve)
    listed = solve is not False and any(is_listed(run.result) and run.exact for run in runs)
    solved = frontier is not None or listed
    free = [run.result["expected_cost"] for run in runs if run.result["risk"] == "none"]
    cheapest = frontier.cost_at(None) if frontier else min(free, default=None)
    objective = runs[0].objective
    headings = [
        "Run",
        "Limit",
        "Verdict",
        "Training",
        objective.name.capitalize(),
        "CVaR",
        "Upper bound",
    ]
    headings += ["What the limit costs"] * (cheapest is not None) + ["Optimum", "Gap"] * solved
    rows = []
    for run in runs:
        result, cost = run.result, run.exact.get("expected_cost", run.result["expected_cost"])
        ending = RAN_OUT if run.ran_out else "converged" if result.get("converged") else "n/a"
        row = [run.folder.path.name, run.request, run.verdict, ending]
        row += map(
            figure, (objective.sign * result["expected_cost"], result["cvar"], result["cvar_upper"])
        )
        row += [] if cheapest is None else [figure(cost - cheapest, 3)]
        row += _against_optimum(run, cost, frontier) if solved else []
        rows.append([*row, str(result["seed"]), *(_typed(run).get(key, "") for key in within)])
    between = [key for key in _varying(sweep) if key not in within]
    bars = f"Bars show the 95% interval of the {objective.noun} and the upper bound on CVaR."
    risk = units.label(_statistic(runs[0]), runs[0].headline_cost)
    return Section(
        _name(runs[0], between) or f"{objective.noun.capitalize()} against risk",
        [f"{bars} {note}"],
        frontier_charts(series, frontier, risk, units.label(objective.name, COST)),
        [Listing(rows, (*headings, "Seed", *within))],
    )


def _against_optimum(run: Record, cost: float, frontier: Frontier | None) -> list[str]:
    """The least cost under the run's request, and its gap."""
    if frontier is None:
        best, feasible = run.exact.get("optimum"), run.exact.get("feasible") is not False
    else:
        least = run.result["risk"] == "least"
        best = frontier.cost_at(max(_asked(run) or 0, frontier.limits[0]) if least else _asked(run))
        feasible = best is not None
    gap = f"{(cost - best) / abs(best):.2%}" if best else "n/a"
    return [figure(best) if feasible else "infeasible", gap]


def _asked(run: Record) -> float | None:
    """Where a run is held against the frontier: `risk=least` at the CVaR that it reached."""
    if run.result["risk"] == "least":
        return float(run.exact.get("cvar") or run.result["cvar"])
    return None if run.result["limit"] is None else float(run.result["limit"])


def _exact_frontier(runs: list[Record], solve: bool | None) -> tuple[Frontier | None, str]:
    """The frontier of a table, and a sentence about it or its absence."""
    if solve is False or not (solve or any(run.on_table for run in runs)):
        return None, ""
    if any(is_listed(run.result) for run in runs):
        return None, "With a list of limits, each run is held against its own optimum."
    alpha = runs[0].result["alpha"]
    asked = [limit for limit in map(_asked, runs) if limit is not None]
    try:
        table = environment_of(runs[0].folder)
        if not isinstance(table, Table):
            return None, "Only a table has an exact frontier."
        neutral = max(run.result["cvar"] for run in runs)
        if not solve and not exact.is_quick(table, alpha, max([*asked, neutral])):
            return None, "The table is too large to solve in seconds; exact=true solves it."
        frontier = Frontier.of(table, alpha, asked)
    except CvarTorchError as error:
        return None, f"There is no exact frontier. {error}"
    rounded = ", with risk costs rounded up" if frontier.rounded else ""
    return frontier, f"The least CVaR of any policy is {figure(frontier.limits[0])}{rounded}."


def _typed(record: Record) -> dict[str, Any]:
    pairs = (override.lstrip("+").partition("=") for override in record.manifest["overrides"])
    return {key: value for key, _, value in pairs if key not in ALONG}


def _varying(records: list[Record]) -> list[str]:
    """The settings that these runs were given different values of."""
    typed = [_typed(record) for record in records]
    keys = dict.fromkeys(key for settings in typed for key in settings)
    return [key for key in keys if len({settings.get(key) for settings in typed}) > 1]


def _name(record: Record, keys: list[str]) -> str:
    typed = _typed(record)
    return ", ".join(f"{key}={typed[key]}" for key in keys if key in typed)
