"""Pictures of what a policy does."""

from collections import Counter
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.totals import PRESENT
from cvar_torch.reporting.behaviour import STEP, Decisions, StateMap
from cvar_torch.reporting.canvas import MUTED, OTHER, PALETTE, Chart, chart, legend, percent
from cvar_torch.reporting.labels import Signals
from cvar_torch.reporting.text import figure, plain

BINS = 16
RARE = 0.01
"""A level that holds less than this share of a state's visits is drawn pale."""
MOST_LINES = 4
MOST_FEATURES = 256


def state_chart(states: StateMap) -> Chart:
    """One row for each state: the mix of actions at each amount spent."""
    draw = partial(_draw_states, states)
    height = 1.0 + max(0.27 * len(states.states), 0.7)
    return chart(f"Actions by state and by {states.against}", draw, span=6, height=height)


def decision_charts(decisions: Decisions) -> list[Chart]:
    """The action against time, `spent`, and the observed numbers that it follows most."""
    signals = _main_signals(decisions.signals)
    step, spent = decisions.step.astype(np.float64), decisions.spent
    crowded = len(signals.names) > MOST_LINES
    height = 3.6 if crowded else 2.9
    charts = [chart("Over the episode", partial(_draw_against, signals, step, "step"), 3, height)]
    sums = {decisions.spent_name: spent} | decisions.more_spent
    against = [
        (f"By {name}", x, name + " so far" * (PRESENT not in name))
        for name, x in sums.items()
        if np.ptp(x) > 0
    ]
    lead, room = int(signals.values.var(0).round(12).argmax()), max(3 - len(against), 1)
    planes = [(STEP, step), *((label, x) for _, x, label in against)][0 if np.ptp(step) else 1 :]
    if len(planes) > 1:  # With several sums, how they act together says more than the step.
        across, up = planes[1:3] if len(planes) > 2 else planes
        both = f"{across[0]} and {up[0]}".replace(" so far", "")
        draw = partial(_draw_map, signals, lead, across, up)
        charts.append(chart(f"By {both}: {signals.names[lead]}", draw, 3, height))
    columns = np.argsort(-decisions.observation.std(0), kind="stable")[:MOST_FEATURES]
    varying = [column for column in columns if np.ptp(decisions.observation[:, column]) > 0]
    varying.sort(key=lambda column: -_explained(signals.values, decisions.observation[:, column]))
    for column in varying[:room]:
        name = decisions.features[column]
        against.append((f"By {name}", decisions.observation[:, column], name))
    span = 2 if len(against) == 3 and len(charts) == 2 and not crowded else 3
    for title, x, label in against:
        draw = partial(_draw_against, signals, x, label)
        charts.append(chart(title, draw, span, height))
    return charts


def _draw_states(states: StateMap, axes: Axes) -> None:
    use: Counter[str] = Counter()
    for names, taken in zip(states.actions, states.taken, strict=True):
        use.update(dict(zip(names, taken.sum(0), strict=False)))
    common = {name for name, amount in use.most_common(len(PALETTE)) if amount > 0}
    colours = dict(zip((name for name in use if name in common), PALETTE, strict=False))
    levels = np.flatnonzero(states.taken.sum((0, 2)))
    width = float(np.diff(states.edges).min()) if len(states.edges) > 1 else 1.0
    boxes: dict[tuple[str, bool], list[list[tuple[float, float]]]] = {}
    for row, (names, taken) in enumerate(zip(states.actions, states.taken, strict=True)):
        visits = taken.sum(1)
        for level in np.flatnonzero(visits):
            left, right = states.edges[level], states.edges[level] + width
            ends = row - 0.42 + 0.84 * np.append(0, taken[level].cumsum()) / visits[level]
            for slot in np.flatnonzero(taken[level] > 0.002 * visits[level]):
                key = colours.get(names[slot], OTHER), visits[level] < RARE * visits.sum()
                top, bottom = ends[slot : slot + 2]
                box = [(left, top), (right, top), (right, bottom), (left, bottom)]
                boxes.setdefault(key, []).append(box)
        mix = taken.sum(0) / visits.sum()
        usual = [slot for slot in np.argsort(-mix)[:2] if mix[slot] >= min(0.005, mix.max())]
        words = ", ".join(f"{plain(names[slot], 16)} {mix[slot]:.0%}" for slot in usual)
        place = axes.get_yaxis_transform()
        axes.text(1.075, row, figure(visits.sum(), 2), transform=place, va="center", ha="right")
        axes.text(1.1, row, words, transform=place, va="center")
    for (colour, rare), group in boxes.items():
        alpha = 0.35 if rare else 1.0
        axes.add_collection(PolyCollection(group, facecolors=colour, alpha=alpha, linewidths=0))
    for x, heading, side in ((1.075, "visits", "right"), (1.1, "usual actions", "left")):
        axes.text(x, 1.01, heading, transform=axes.transAxes, color=MUTED, ha=side, va="bottom")
    axes.set_yticks(range(len(states.states)), [plain(name, 28) for name in states.states])
    axes.set_ylim(len(states.states) - 0.5, -0.5)
    axes.set_xlim(states.edges[levels[0]], states.edges[levels[-1]] + width)
    label = STEP if states.against == STEP else f"{plain(states.against, 40)} so far"
    axes.set_xlabel(label if len(levels) > 1 else f"{label}, alike at every decision")
    inside = states.edges[levels[0] : levels[-1] + 1]
    ticks = inside[:: -(-len(inside) // 14)]
    axes.set_xticks(ticks, [figure(tick, 3) for tick in ticks])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    entries: list[tuple[Artist, str]] = [(Patch(color=c), name) for name, c in colours.items()]
    if any(colour == OTHER for colour, _ in boxes):
        entries.append((Patch(color=OTHER), "others"))
    legend(axes, entries, room=0.65)


def _main_signals(signals: Signals) -> Signals:
    """No more series than can be told apart."""
    values, most = signals.values, len(PALETTE) if signals.shares else MOST_LINES
    if len(signals.names) <= most:
        return signals
    size = values.mean(0) if signals.shares else values.std(0)
    kept = np.sort(np.argsort(-size, kind="stable")[:most])
    names, values = [signals.names[column] for column in kept], values[:, kept]
    if signals.shares:
        names, values = [*names, "others"], np.column_stack([values, 1 - values.sum(1)])
    return Signals(names, values, signals.unit, signals.shares)


def bin_edges(x: Floats, most: int) -> Floats:
    """Bins round each of a few values, or else even ones over all but the outer half-percents."""
    values = np.unique(x)
    if len(values) <= 2 * most:
        half = np.diff(values).min() / 2 if len(values) > 1 else 0.5
        middles = (values[1:] + values[:-1]) / 2
        return np.concatenate([[values[0] - half], middles, [values[-1] + half]])
    low, high = np.quantile(x, [0.005, 0.995])
    if high <= low:
        low, high = values[0], values[-1]
    return np.linspace(float(low), float(high), most + 1)


def bins_of(x: Floats, edges: Floats) -> Indices:
    """The outer bins hold everything beyond them."""
    return np.searchsorted(edges[1:-1], x, side="right")


def _explained(values: Floats, x: Floats) -> float:
    """The part of the signals' variance that lies between bins of `x`."""
    index = bins_of(x, bin_edges(x, BINS))
    count = np.maximum(np.bincount(index), 1)
    sums = (np.bincount(index, column - column.mean()) for column in values.T)
    return float(sum((total**2 / count).sum() for total in sums))


def _draw_against(signals: Signals, x: Floats, label: str, axes: Axes) -> None:
    edges = bin_edges(x, BINS)
    index = bins_of(x, edges)
    filled = np.unique(index)
    groups = [signals.values[index == place] for place in filled]
    means, colours = np.array([group.mean(0) for group in groups]), (*PALETTE, OTHER)
    if signals.shares:
        for column, bottom in enumerate((means.cumsum(1) - means).T):
            left, width, colour = edges[filled], np.diff(edges)[filled], colours[column]
            axes.bar(left, means[:, column], width, bottom, align="edge", fc=colour, ec="w", lw=0.4)
        axes.set(xlim=edges[[0, -1]], ylim=(0, 1))
        axes.yaxis.set_major_formatter(percent)
    else:
        middle = (edges[filled] + edges[filled + 1]) / 2
        low, high = np.stack([np.quantile(group, [0.1, 0.9], axis=0) for group in groups], axis=1)
        for column, colour in enumerate(colours[: means.shape[1]]):
            axes.fill_between(middle, low[:, column], high[:, column], fc=colour, alpha=0.18)
            axes.plot(middle, means[:, column], color=colour, marker="o", markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=label == "step", min_n_ticks=1))
    axes.set(xlabel=plain(label, 44), ylabel=signals.unit)
    entries = zip(colours, signals.names, strict=False)
    legend(axes, [(Patch(color=colour), name) for colour, name in entries])


def _draw_map(
    signals: Signals, lead: int, across: tuple[str, Floats], up: tuple[str, Floats], axes: Axes
) -> None:
    (x_label, x), (y_label, y) = across, up
    edges = bin_edges(x, BINS), bin_edges(y, BINS + 4)
    cell = bins_of(y, edges[1]), bins_of(x, edges[0])
    total, count = np.zeros((2, len(edges[1]) - 1, len(edges[0]) - 1))
    np.add.at(total, cell, signals.values[:, lead])
    np.add.at(count, cell, 1)
    mean = np.ma.masked_where(count < min(3, count.max()), total / np.maximum(count, 1))
    mesh = axes.pcolormesh(*edges, mean, cmap="YlGnBu", ec="face", lw=0.3)
    shown = FuncFormatter(percent) if signals.shares else None
    axes.figure.colorbar(mesh, format=shown, label=signals.unit).ax.spines[:].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=x_label == STEP))
    axes.set(xlabel=plain(x_label, 44), ylabel=plain(y_label, 34))
    axes.grid(False)
