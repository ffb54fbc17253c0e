"""The worst episodes: how their costs built up, and at which steps."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cvar_torch.policies import Spec
from cvar_torch.recordings import naming
from cvar_torch.recordings.picking import Path
from cvar_torch.reporting.canvas import BLUE, ORANGE, RED, chart, legend
from cvar_torch.reporting.labels import step_in_words
from cvar_torch.reporting.page import Listing, Section
from cvar_torch.reporting.replaying import Replay
from cvar_torch.reporting.text import cost_words, figure, plain
from cvar_torch.reporting.units import COST, Units
from cvar_torch.wording.review import capital
from cvar_torch.wording.terms import Objective

DEAREST_STEPS, MOST_NUMBERS, MOST_POINTS = 3, 3, 400


def episode_section(replay: Replay, units: Units, objective: Objective) -> list[Section]:
    """Nothing, if no episode took a step."""
    picker, spec = replay.picker, replay.spec
    if picker is None or spec is None or not picker.seen:
        return []
    section = Section("The worst episodes")
    section.lines.append(
        f"The worst of {picker.seen:,} episodes that were run for this page, beside typical ones. "
        "evaluate with save_episodes=5 writes such episodes step by step."
    )
    for column in picker.columns:
        cost, worst = replay.costs[column], picker.worst(column)
        name, span = cost_words(cost), 3 if len(picker.columns) % 2 == 0 else 6
        draw = partial(_draw, worst, picker.typical, column, units.label(name, cost))
        section.charts.append(chart(f"How {name} builds up", draw, span, height=2.4))
        rows = [_row(spec, path, column, replay.env, objective.sign) for path in worst]
        headings = (
            units.label(capital(name), cost),
            units.label(objective.noun.capitalize(), COST),
            "Steps",
        )
        section.tables.append(Listing(rows, (*headings, "The steps that added most")))
    return [section]


def _row(spec: Spec, path: Path, column: int, env: Any, sign: int) -> list[str]:
    added = path.risk_costs[:, column]
    seen, done = naming.observed(spec, path), naming.done(spec, path)
    dearest = np.sort(np.argsort(-added, kind="stable")[:DEAREST_STEPS])

    def taken(t: int) -> str:
        own = step_in_words(env, path.observation[t], path.action[t])
        return own or f"{_words(seen, t)}{_words(done, t)}".rstrip(", ")

    steps = [f"+{figure(added[t], 3)} at step {t} ({taken(t)})" for t in dearest if added[t] > 0]
    totals = figure(added.sum()), figure(sign * path.cost.sum())
    return [*totals, f"{len(added):,}" + ", capped" * path.capped, "; ".join(steps) or "none"]


def _words(columns: naming.Columns, step: int) -> str:
    """Long vectors are left to the CSV file."""

    def shown(name: str, value: Any) -> str:
        return plain(value, 28) if isinstance(value, str) else f"{name} {figure(float(value), 3)}"

    short = columns if len(columns) <= MOST_NUMBERS else []
    return "".join(f"{shown(name, values[step])}, " for name, values in short)


def _draw(worst: list[Path], typical: list[Path], column: int, label: str, axes: Axes) -> None:
    entries: list[Any] = []
    groups = (
        ("typical", typical, BLUE),
        ("next worst", worst[1:], ORANGE),
        ("worst", worst[:1], RED),
    )
    for name, paths, colour in groups:
        for place, path in enumerate(paths):
            total = np.append(0, path.risk_costs[:, column].cumsum())
            steps = np.unique(np.linspace(0, len(total) - 1, MOST_POINTS).round().astype(int))
            (line,) = axes.plot(steps, total[steps], color=colour, linewidth=1.2)
            axes.plot(steps[-1], total[-1], "o", color=colour, markersize=3.5)
            entries += [(line, name)] * (place == 0)
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    axes.set(xlabel="steps taken", ylabel=plain(label, 34))
    legend(axes, entries[::-1])
