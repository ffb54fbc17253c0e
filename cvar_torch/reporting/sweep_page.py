"""The page about a sweep."""

import json
from collections import Counter
from typing import Any

from cvar_torch import exact
from cvar_torch.cli.build import environment_of
from cvar_torch.envs.table import Table
from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.reporting.frontier_charts import Frontier, Series, frontier_charts
from cvar_torch.reporting.page import Card, Listing, Page, Section
from cvar_torch.reporting.records import VERDICTS, Record
from cvar_torch.reporting.text import figure
from cvar_torch.storage.run_folder import RunFolder

ALONG = ("risk.limit", "seed")
"""Runs that differ only in these make one series."""


def sweep_page(folder: RunFolder, solve: bool | None) -> Page:
    """A frontier for each problem in the sweep, and every run's figures."""
    records, left_out = [], []
    for run in folder.runs():
        try:
            records.append(Record.of(run))
        except CvarTorchError as error:
            left_out.append([run.path.name, str(error)])
    if not records:
        raise InputError(f"{folder} holds no finished run. {left_out[0][1]}")
    problems: dict[str, list[Record]] = {}
    for record in records:
        data = [file["sha256"] for file in record.manifest["data"].values()]
        key = json.dumps([record.config["env"], data, record.result["alpha"]], default=str)
        problems.setdefault(key, []).append(record)
    sections = [_problem(runs, records, solve) for runs in problems.values()]
    if left_out:
        sections.append(Section("Runs that are left out", tables=[Listing(left_out)]))

    limited = [record for record in records if record.result["limit"] is not None]
    count = Counter(record.result["verdict"] for record in limited)
    tally = ", ".join(f"{count[key]} {words}" for key, words in VERDICTS.items() if count[key])
    lines = [f"Verdicts: {tally}. Each has 95% confidence on its own."] if limited else []
    if left_out:
        lines.append(f"Left out, and listed at the end: {len(left_out)} more.")
    worst = [verdict for verdict in ("not_met", "undecided", "met") if count[verdict]]
    met = f"{count['met']} of {len(limited)} runs met their limit"
    return Page(
        title=", ".join(dict.fromkeys(record.result["environment"] for record in records)),
        subtitle=f"The runs in the folder {folder}",
        verdict=worst[0] if worst else "",
        headline=met if limited else "There is no limit to judge against",
        lines=lines,
        cards=_cards(records) if len(problems) == 1 else [],
        sections=sections,
    )


def _cards(records: list[Record]) -> list[Card]:
    def span(key: str) -> str:
        values = [record.result[key] for record in records if record.result[key] is not None]
        ends = [figure(end(values), 4) for end in (min, max)] if values else ["none"]
        return " to ".join(dict.fromkeys(ends))

    return [
        Card("Limits", span("limit")),
        Card(f"CVaR at {records[0].result['alpha']:g}", span("cvar")),
        Card("Expected cost", span("expected_cost")),
        Card("Episodes in all", f"{sum(record.result['episodes'] for record in records):,}"),
    ]


def _problem(runs: list[Record], sweep: list[Record], solve: bool | None) -> Section:
    """The runs that share an environment and an alpha."""
    first = runs[0].result
    runs = sorted(runs, key=lambda run: (run.result["limit"] is None, run.result["limit"] or 0))
    within = _varying(runs)
    series: Series = {}
    for run in runs:
        series.setdefault(_name(run, within) or "trained policies", []).append(run)
    frontier, note = _exact_frontier(runs, solve)
    headings = ["Run", "Limit", "Verdict", "Expected cost", "CVaR", "Upper bound"]
    headings += ["Optimum", "Gap"] * (frontier is not None) + ["Seed", *within]
    rows = []
    for run in runs:
        result = run.result
        row = [run.folder.path.name, figure(result["limit"]), run.verdict]
        row += [figure(result[key]) for key in ("expected_cost", "cvar", "cvar_upper")]
        if frontier is not None:
            best = frontier.cost_at(result["limit"])
            cost = run.exact.get("expected_cost", result["expected_cost"])
            row.append("infeasible" if best is None else figure(best))
            row.append(f"{(cost - best) / abs(best):.2%}" if best else "n/a")
        rows.append([*row, str(result["seed"]), *(_typed(run).get(key, "") for key in within)])
    between = [key for key in _varying(sweep) if key not in within]
    bars = "Bars show the 95% interval of the cost and the upper bound on CVaR."
    return Section(
        _name(runs[0], between) or "Cost against risk",
        [f"{bars} {note}"],
        frontier_charts(series, frontier, first["alpha"]),
        [Listing(rows, tuple(headings))],
    )


def _exact_frontier(runs: list[Record], solve: bool | None) -> tuple[Frontier | None, str]:
    """The frontier of a table, and a sentence about it or its absence."""
    if solve is False or not (solve or any(run.on_table for run in runs)):
        return None, ""
    alpha = runs[0].result["alpha"]
    asked = [run.result["limit"] for run in runs if run.result["limit"] is not None]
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
