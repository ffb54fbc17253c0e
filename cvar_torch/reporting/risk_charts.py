"""The distribution of a risk cost, with its limit and the limited statistic marked."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from cvar_torch.arrays import Floats
from cvar_torch.envs.table import common_step
from cvar_torch.reporting.canvas import (
    BLUE,
    GREEN,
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
from cvar_torch.reporting.text import figure, plain, tail_share

BARS = 48
RISK_COST = "risk cost of an episode, C"
BODY_WIDTHS = 5
"""Where the rest is more than this many times as wide as the tail, the tail gets a close-up."""
LEAST_SHARE = 1e-6

Span = tuple[float, float]


class Law(NamedTuple):
    """Ascending values, and their probabilities."""

    values: Floats
    probabilities: Floats

    @property
    def reached(self) -> Floats:
        """P(C >= value)."""
        return np.cumsum(self.probabilities[::-1])[::-1]


@dataclass(frozen=True)
class Tail:
    """Ascending values of C, their probabilities, and the marks of a limit on its CVaR."""

    values: Floats
    probabilities: Floats
    alpha: float
    var: float
    cvar: float
    limit: float | None
    label: str = RISK_COST
    rule: Law | None = None
    """That of a rule which the policy is compared with."""
    names: tuple[str, str] = ("policy", "rule")

    @property
    def reached(self) -> Floats:
        """P(C >= value)."""
        return Law(self.values, self.probabilities).reached

    @property
    def worst(self) -> Floats:
        """The part of each probability that lies in the tail. An atom at VaR is split."""
        return (1 - self.alpha - (self.reached - self.probabilities)).clip(0, self.probabilities)

    def keys(self) -> tuple[str, str]:
        """What the coloured bars are, and the level in the chart of chances."""
        return f"worst {tail_share(self.alpha)}", tail_share(self.alpha)

    def lines(self) -> list[tuple[str, float, str, str]]:
        """The name, place, colour and style of each upright line but the limit's."""
        return [("VaR", self.var, MUTED, ":"), ("CVaR", self.cvar, INK, "-")]

    def span(self) -> Span:
        """The range to show: all but the outermost of the mass, and the limit if it is near."""
        low = self.values[np.searchsorted(np.cumsum(self.probabilities), 0.0005)]
        return self._with_limit(min(low, self.var), self._high, 2)

    def close_up(self) -> Span | None:
        """The tail with a little of the rest, if `span` would leave it too narrow to read."""
        width = self._high - self.var
        if width <= 0 or self.var - self.span()[0] <= BODY_WIDTHS * width:
            return None
        return self._with_limit(self.var - width, self._high, 1)

    @property
    def _high(self) -> float:
        return max(self.values[self.reached >= (1 - self.alpha) / 50][-1], self.cvar)

    def _with_limit(self, low: float, high: float, widths: float) -> Span:
        room = widths * ((high - low) or abs(high) or 1.0)
        if self.limit is not None and low - room <= self.limit <= high + room:
            low, high = min(low, self.limit), max(high, self.limit)
        return float(low), float(high)


class Chance(Tail):
    """A limit of 1 - `alpha` on the chance of passing `var`."""

    @property
    def worst(self) -> Floats:
        """The probabilities above the threshold."""
        return np.where(self.values > self.var, self.probabilities, 0.0)

    def keys(self) -> tuple[str, str]:
        """See `Tail.keys`."""
        return f"{100 * self.worst.sum():.3g}% above", f"limit {tail_share(self.alpha)}"

    def lines(self) -> list[tuple[str, float, str, str]]:
        """The threshold."""
        return [("threshold", self.var, RED, "--")]


class Mean(Tail):
    """A limit on the mean, which is both `var` and `cvar`."""

    @property
    def worst(self) -> Floats:
        """No part counts more than another."""
        return np.zeros_like(self.probabilities)

    def keys(self) -> tuple[str, str]:
        """There are none."""
        return "", ""

    def lines(self) -> list[tuple[str, float, str, str]]:
        """The mean."""
        return [("mean", self.cvar, INK, "-")]


def tail_charts(tail: Tail, name: str = "the risk cost") -> list[Chart]:
    """A histogram, and the same mass on a log scale, where the tail can be seen."""
    whole, near = partial(_draw_histogram, tail), tail.close_up()
    title, chances = f"Distribution of {name}", "The tail: chance of exceeding each value"
    if isinstance(tail, Mean):
        return [chart(title, whole, span=6, height=2.2)]
    survival = chart(chances, partial(_draw_survival, tail), salt=name)
    if near is None:
        return [chart(title, whole), survival]
    close = chart("The tail, close up", partial(whole, span=near), salt=name)
    return [chart(title, whole, span=6, height=2.0), close, survival]


def _edges(tail: Tail, span: Span) -> Floats:
    """Values on a grid get bars of a whole number of its steps, so that none looks doubled."""
    low, high = span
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


def _draw_histogram(tail: Tail, axes: Axes, span: Span | None = None) -> None:
    edges = _edges(tail, span or tail.span())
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
    outside = {"left": (tail.values < edges[0]) & bool(span), "right": tail.values > edges[-1]}
    shares = {side: tail.probabilities[rows].sum() for side, rows in outside.items()}
    rest = ", ".join(f"{100 * x:.2g}% further {side}" for side, x in shares.items() if x)
    axes.set(xlabel=plain(tail.label, 48) + f" ({rest})" * bool(rest), ylabel="share of episodes")
    key = tail.keys()[0]
    _mark(tail, axes, span or tail.span(), [(Patch(color=ORANGE), key)] if key else [])


def _draw_survival(tail: Tail, axes: Axes) -> None:
    share, near = max(1 - tail.alpha, LEAST_SHARE), tail.close_up()
    floor = float(np.clip(tail.reached[-1] / 2, share / 200, share / 4))

    def curve(law: Law, colour: str) -> Artist:
        beyond = law.reached - law.probabilities
        shown = (beyond <= 5 * share) & (law.reached >= floor)
        x, above = law.values[shown], np.maximum(beyond, floor / 2)[shown]
        y = np.append(law.reached[shown][:1], above)
        return axes.step(np.append(x[:1], x), y, where="post", color=colour)[0]

    ours = curve(Law(tail.values, tail.probabilities), BLUE)
    one, other = tail.names
    entries = [] if tail.rule is None else [(ours, one), (curve(tail.rule, GREEN), other)]
    entries.append((axes.axhline(share, color=ORANGE, linewidth=1.2), tail.keys()[1]))
    log_scale(axes, percent)
    axes.set(ylim=(floor, 1.3), xlabel=plain(tail.label, 48), ylabel="chance, log scale")
    _mark(tail, axes, near or tail.span(), entries)
    if near is not None and tail.rule is None:
        margin = 0.05 * (near[1] - near[0])
        axes.set_xlim(near[0] - margin, max(near[1], axes.dataLim.x1) + margin)


def _mark(tail: Tail, axes: Axes, span: Span, entries: list[tuple[Artist, str]]) -> None:
    for name, place, colour, style in tail.lines():
        entries.append((axes.axvline(place, color=colour, ls=style), f"{name} {figure(place, 4)}"))
    if tail.limit is not None:
        if span[0] <= tail.limit <= span[1]:
            line = axes.axvline(tail.limit, color=RED, ls="--")
            entries.append((line, f"limit {figure(tail.limit, 4)}"))
        else:
            entries.append((Patch(color="none"), f"limit {figure(tail.limit, 4)}, off scale"))
    legend(axes, entries)
