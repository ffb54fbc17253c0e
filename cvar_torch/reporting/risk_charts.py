"""The distribution of the risk cost, with VaR, CVaR and the limit marked."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from cvar_torch.arrays import Floats
from cvar_torch.envs.table import common_step
from cvar_torch.reporting.canvas import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    PALE,
    RED,
    Chart,
    chart,
    legend,
    log_scale,
    percent,
)
from cvar_torch.reporting.text import figure, tail_share

BARS = 48
RISK_COST = "risk cost of an episode, C"


@dataclass(frozen=True)
class Tail:
    """Ascending values of C, their probabilities, and the marks to put on them."""

    values: Floats
    probabilities: Floats
    alpha: float
    var: float
    cvar: float
    limit: float | None

    @property
    def reached(self) -> Floats:
        """P(C >= value)."""
        return np.cumsum(self.probabilities[::-1])[::-1]

    @property
    def worst(self) -> Floats:
        """The part of each probability that lies in the tail. An atom at VaR is split."""
        return (1 - self.alpha - (self.reached - self.probabilities)).clip(0, self.probabilities)

    def span(self) -> tuple[float, float]:
        """The range to show: all but the outermost of the mass, and the limit if it is near."""
        low = self.values[np.searchsorted(np.cumsum(self.probabilities), 0.0005)]
        high = max(self.values[self.reached >= (1 - self.alpha) / 50][-1], self.cvar)
        low, room = min(low, self.var), 2 * ((high - low) or abs(high) or 1.0)
        if self.limit is not None and low - room <= self.limit <= high + room:
            low, high = min(low, self.limit), max(high, self.limit)
        return float(low), float(high)


def tail_charts(tail: Tail) -> list[Chart]:
    """A histogram, and the same mass on a log scale, where the tail can be seen."""
    return [
        chart("Distribution of the risk cost", partial(_draw_histogram, tail)),
        chart("The tail: chance of exceeding each value", partial(_draw_survival, tail)),
    ]


def _edges(tail: Tail) -> Floats:
    """Values on a grid get bars of a whole number of its steps, so that none looks doubled."""
    low, high = tail.span()
    step = common_step(tail.values - tail.values[0]) if len(tail.values) > 1 else None
    width = ((high - low) or abs(high) or 1.0) / BARS
    if step is None:
        start = low - width / 2
    else:
        start = tail.values[0] + step * (np.floor((low - tail.values[0]) / step + 1e-9) - 0.5)
        if step < 6 * width:
            width = step * np.ceil(width / step)
        else:
            start = low - width / 2
    edges: Floats = start + width * np.arange(int((high - start) / width) + 2)
    return edges


def _draw_histogram(tail: Tail, axes: Axes) -> None:
    edges = _edges(tail)
    worst, everything = (
        np.histogram(tail.values, edges, weights=weights)[0]
        for weights in (tail.worst, tail.probabilities)
    )
    middle, width, used = (edges[1:] + edges[:-1]) / 2, 0.9 * (edges[1] - edges[0]), everything > 0
    axes.bar(middle[used], everything[used], width, color=PALE)
    axes.bar(middle[used], worst[used], width, color=ORANGE)
    if len(edges) <= 3:  # C is all but constant, and one bar would fill the chart.
        axes.set_xlim(edges[0] - 10 * width, edges[-1] + 10 * width)
    axes.yaxis.set_major_formatter(percent)
    beyond = tail.probabilities[tail.values > edges[-1]].sum()
    rest = f" ({100 * beyond:.2g}% lie further right)" if beyond else ""
    axes.set(xlabel=RISK_COST + rest, ylabel="share of episodes")
    _mark(tail, axes, (Patch(color=ORANGE), f"worst {tail_share(tail.alpha)}"))


def _draw_survival(tail: Tail, axes: Axes) -> None:
    share, reached = 1 - tail.alpha, tail.reached
    floor = float(np.clip(reached[-1] / 2, share / 200, share / 4))
    shown = (reached - tail.probabilities <= 5 * share) & (reached >= floor)
    x, above = tail.values[shown], np.maximum(reached - tail.probabilities, floor / 2)[shown]
    axes.step(np.append(x[0], x), np.append(reached[shown][0], above), where="post", color=BLUE)
    level = axes.axhline(1 - tail.alpha, color=ORANGE, linewidth=1.2)
    log_scale(axes, percent)
    axes.set(ylim=(floor, 1.3), xlabel=RISK_COST, ylabel="chance, log scale")
    _mark(tail, axes, (level, tail_share(tail.alpha)))


def _mark(tail: Tail, axes: Axes, first: tuple[Artist, str]) -> None:
    entries = [
        first,
        (axes.axvline(tail.var, color=MUTED, ls=":"), f"VaR {figure(tail.var, 4)}"),
        (axes.axvline(tail.cvar, color=INK), f"CVaR {figure(tail.cvar, 4)}"),
    ]
    if tail.limit is not None:
        low, high = tail.span()
        if low <= tail.limit <= high:
            line = axes.axvline(tail.limit, color=RED, ls="--")
            entries.append((line, f"limit {figure(tail.limit, 4)}"))
        else:
            entries.append((Patch(color="none"), f"limit {figure(tail.limit, 4)}, off scale"))
    legend(axes, entries)
