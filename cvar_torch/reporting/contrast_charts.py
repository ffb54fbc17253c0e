"""A policy and a rule on one chart, at the same decisions."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from cvar_torch.arrays import Floats
from cvar_torch.reporting.canvas import BLUE, GREEN, OTHER, PALETTE, Chart, chart, legend, percent
from cvar_torch.reporting.conditions import Feature
from cvar_torch.reporting.contrast import Part
from cvar_torch.reporting.policy_charts import BINS, bin_edges, bins_of
from cvar_torch.reporting.text import plain

MOST_OPTIONS, MOST_STATES = 3, 12
FEWEST = 5
"""A point needs this many decisions, if any has them."""


def contrast_charts(part: Part, features: Sequence[Feature], subject: str) -> list[Chart]:
    """One part of the action against each feature."""
    charts, ordered = [], sum(not feature.labels for feature in features)
    for feature in sorted(features, key=lambda each: not each.labels):
        title = f"{plain(part.name, 40)}, by {plain(feature.name, 40)}"
        if feature.labels:
            height = 1.0 + 0.42 * min(len(feature.levels), MOST_STATES)
            title += ", where they differ most" * (len(feature.levels) > MOST_STATES)
            charts.append(chart(title, partial(_draw_states, part, feature, subject), 6, height))
        else:
            draw = partial(_draw_against, part, feature, subject)
            charts.append(chart(title, draw, 2 if ordered == 3 else 3, 2.8))
    return charts


def _series(part: Part, subject: str) -> list[tuple[str, Floats, str, str]]:
    """Each line's name, values, colour and style. Of choices, those most often in dispute."""
    sides = (subject, part.ours, BLUE, "-"), ("your rule", part.theirs, GREEN, "--")
    if not part.options:
        return list(sides)
    rows = part.differs if part.differs.any() else slice(None)
    disputed = np.bincount(np.append(part.ours[rows], part.theirs[rows]).astype(np.int64))
    most = 1 if len(part.options) == 2 else min(MOST_OPTIONS, int(np.count_nonzero(disputed)))
    shown = np.sort(np.argsort(disputed, kind="stable")[-most:])
    return [
        (f"{who}: {plain(part.options[x], 20)}", 1.0 * (values == x), own if most > 1 else hue, ls)
        for x, own in zip(shown, PALETTE, strict=False)
        for who, values, hue, ls in sides
    ]


def _draw_against(part: Part, feature: Feature, subject: str, axes: Axes) -> None:
    index = bins_of(feature.values, bin_edges(feature.values, BINS))
    count = np.bincount(index)
    kept = count >= min(FEWEST, count.max())
    entries: list[tuple[Artist, str]] = []
    x = np.bincount(index, feature.values)[kept] / count[kept]
    for name, values, colour, style in _series(part, subject):
        y = np.bincount(index, values)[kept] / count[kept]
        (line,) = axes.plot(x, y, color=colour, ls=style, marker="o" * (style == "-"), ms=3)
        entries.append((line, name))
    if part.options:
        axes.set_ylim(-0.04, 1.04)
        axes.yaxis.set_major_formatter(percent)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=feature.whole, min_n_ticks=1))
    unit = "share of decisions" if part.options else f"mean {plain(part.name, 26)}"
    axes.set(xlabel=plain(feature.name, 44), ylabel=unit)
    legend(axes, entries)


def _draw_states(part: Part, feature: Feature, subject: str, axes: Axes) -> None:
    """Two bars for each state."""
    visits = np.bincount(feature.codes)
    order = np.lexsort((-visits, -np.bincount(feature.codes, part.differs)))
    states = np.sort(order[:MOST_STATES])
    shown, y = np.isin(feature.codes, states), np.arange(len(states))
    used = np.append(part.ours[shown], part.theirs[shown]).astype(np.int64)
    counts = np.bincount(used) if part.options else np.zeros(0)
    common = np.sort(np.argsort(-counts, kind="stable")[: len(PALETTE)])
    colours = dict(zip(common[counts[common] > 0], PALETTE, strict=False))
    for who, values, at in ((subject, part.ours, y - 0.2), ("your rule", part.theirs, y + 0.2)):
        left = np.zeros(len(states))
        for option, colour in colours.items() if part.options else [(None, BLUE)]:
            amounts = values if option is None else values == option
            width = (np.bincount(feature.codes, amounts) / visits)[states]
            axes.barh(at[width != 0], width[width != 0], 0.36, left[width != 0], color=colour)
            left += width
        if part.options:
            axes.barh(at, 1 - left, 0.36, left, color=OTHER)
        for height in at:
            axes.text(1.01, height, who, transform=axes.get_yaxis_transform(), va="center")
    axes.set_yticks(y, [plain(feature.labels[int(x)], 28) for x in feature.levels[states]])
    axes.set(ylim=(len(states) - 0.5, -0.5), xlabel=f"mean {plain(part.name, 40)}")
    axes.grid(False)
    if part.options:
        axes.set(xlim=(0, 1), xlabel="share of decisions")
        axes.xaxis.set_major_formatter(percent)
        named = {c: part.options[x] for x, c in colours.items()}
        named |= {OTHER: "others"} if np.count_nonzero(counts) > len(colours) else {}
        legend(axes, [(Patch(color=colour), name) for colour, name in named.items()], room=0.7)
