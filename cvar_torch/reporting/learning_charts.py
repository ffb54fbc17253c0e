"""Learning curves, from the scalars that training logged."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from cvar_torch.arrays import Floats
from cvar_torch.reporting.canvas import BLUE, GREEN, INK, RED, Chart, chart, legend, log_scale
from cvar_torch.reporting.records import Record
from cvar_torch.storage.events import read_scalars
from cvar_torch.wording.verdict import is_listed

MOST_POINTS = 200
SMALL = {
    "estimates/lambda": "Lagrange multiplier",
    "policy/entropy": "Policy entropy",
    "batch/size": "Episodes in a batch",
}

Curve = list[tuple[int, float]]


class Level(NamedTuple):
    """A value to compare a curve with."""

    name: str
    value: float | None
    colour: str
    style: str


def learning_charts(record: Record) -> list[Chart]:
    """The cost and the limited risk against iterations, then the learner's own state."""
    curves, result = read_scalars(record.folder.path), record.result
    objective = record.objective
    if "cost/mean" in curves:
        curves["cost/mean"] = [(at, objective.sign * cost) for at, cost in curves["cost/mean"]]
    by_mean = result["risk"] == "mean"
    risk_tag, risk, returned = (
        ("risk/mean", "Mean risk cost", result["mean_risk"])
        if by_mean
        else ("risk/cvar", "CVaR of the risk cost", result["cvar"])
    )
    panels = {
        "cost/mean": (
            objective.name.capitalize(),
            Level("returned policy", objective.sign * result["expected_cost"], INK, ":"),
            Level("exact optimum", record.exact.get("optimum"), GREEN, "--"),
        ),
        risk_tag: (
            risk,
            Level("returned policy", returned, INK, ":"),
            Level("limit", result["limit"], RED, "--"),
        ),
    }
    small = dict(SMALL)
    if is_listed(result):
        del panels[risk_tag], small["estimates/lambda"]
        for place, own in enumerate(record.limits):
            stem = f"limit_{place}_{own['kind']}_{own['cost'] or 'C'}"
            ours = Level("returned policy", own["value"], INK, ":")
            panels[f"{stem}/value"] = own["label"], ours, Level("limit", own["limit"], RED, "--")
            small[f"{stem}/lambda"] = f"Multiplier of {own['label']}"
    charts = [
        chart(title, partial(_draw, curves[tag], levels), height=2.5, salt=tag)
        for tag, (title, *levels) in panels.items()
        if tag in curves
    ]
    return charts + [
        chart(title, partial(_draw, curves[tag], []), span=2, height=1.9, salt=tag)
        for tag, title in small.items()
        if tag in curves
    ]


def search_charts(record: Record) -> list[Chart]:
    """The cost, the risk and each parameter of a search's centre, against generations."""
    curves, result = read_scalars(record.folder.path), record.result
    tuned, limit = partial(Level, "tuned", colour=INK, style=":"), result["limit"]
    panels: dict[str, tuple[Any, ...]] = {
        "cost/mean": ("Expected cost", tuned(result["expected_cost"])),
        "risk/cvar": ("CVaR", tuned(result["cvar"]), Level("limit", limit, RED, "--")),
        **{f"parameters/{name}": (name, tuned(x)) for name, x in result["parameters"].items()},
    }
    draw = partial(_draw, words=("in the search", "generation"))
    return [
        chart(title, partial(draw, curves[tag], levels), height=2.2, salt=tag)
        for tag, (title, *levels) in panels.items()
        if tag in curves
    ]


def _draw(
    curve: Curve,
    levels: list[Level],
    axes: Axes,
    words: tuple[str, str] = ("in training", "iteration"),
) -> None:
    points = np.array(curve, np.float64)
    points = points[np.isfinite(points[:, 1])]
    if len(points) > MOST_POINTS:
        points = np.array([part.mean(0) for part in np.array_split(points, MOST_POINTS)])
    x, y = points.T
    (line,) = axes.plot(x, y, color=BLUE, linewidth=1.3, marker="o" if len(y) < 4 else "")
    entries: list[tuple[Artist, str]] = [(line, words[0])]
    for name, value, colour, style in levels:
        if value is not None:
            entries.append((axes.axhline(value, color=colour, ls=style, lw=1.2), name))
    if levels:
        legend(axes, entries)
        _trim_start(axes, y, [level.value for level in levels if level.value is not None])
    elif len(y) and y.max() > 100 * y.min() > 0:
        log_scale(axes, "{:g}".format)
    axes.set_xlabel(words[1])
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    if x.max(initial=0) >= 10_000:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _trim_start(axes: Axes, y: Floats, marks: list[float]) -> None:
    """Let a very poor start run off the top, rather than flatten the rest of the curve."""
    later = np.append(y[len(y) // 5 :], marks)
    low, spread = min(later.min(), y.min(initial=np.inf)), np.ptp(later)
    if spread > 0 and y.max(initial=low) > later.max() + 4 * spread:
        axes.set_ylim(low - 0.2 * spread, later.max() + 3 * spread)
