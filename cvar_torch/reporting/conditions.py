"""A shallow classification tree (CART, by Gini impurity), whose leaves read as conditions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.reporting.text import figure, plain

DEPTH = 3
LEAST_GAIN = 0.02
"""A branch is pruned unless it removes this share of the whole sample's impurity."""
CHANCE = 16.0
"""A split must gain this many rows' impurity, which noise seldom does: it is like a chi-square."""
MOST_NAMES = 6


@dataclass(frozen=True)
class Feature:
    """Something that was true at each decision."""

    name: str
    values: Floats
    codes: Indices
    """Each value's place in `levels`."""
    levels: Floats
    """Round thresholds, in order. A value is at most its own level, and above the one before."""
    whole: bool
    labels: Sequence[str] = ()
    """The name of each value, if they have no order."""

    @staticmethod
    def of(name: str, values: Floats, labels: Sequence[str] = ()) -> "Feature":
        """Thresholds lie 100 to 1,000 to the spread of the values."""
        whole = bool((values == values.round()).all())
        spread = np.ptp(np.quantile(values, [0.05, 0.95])) or np.ptp(values) or 1.0
        grid = 1.0 if labels else max(10.0 ** (math.floor(math.log10(spread)) - 2), whole)
        # In single precision 0.1 is a little more than 0.1.
        cells = np.ceil(values / grid - 1e-3 * (not whole))
        levels, codes = np.unique(cells, return_inverse=True)
        return Feature(name, values, codes, levels * grid, whole and grid == 1, labels)

    def words(self, kept: Indices) -> str:
        """The condition that holds at some levels, which are adjacent if they have an order."""
        name, top = plain(self.name, 60), len(self.levels) - 1
        if self.labels:
            others = np.setdiff1d(np.arange(top + 1), kept)
            denied = len(others) < len(kept) > MOST_NAMES
            places = self.levels[others if denied else kept]
            names = [plain(self.labels[int(place)], 28) for place in places]
            if len(names) > MOST_NAMES:
                names[MOST_NAMES - 1 :] = [f"{len(names) - MOST_NAMES + 1:,} more"]
            listed = " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
            return f"{name} is {'not ' * denied}{listed}"
        first, last = kept[0], kept[-1]
        low, high = (figure(self.levels[x], 9) for x in (first - (not self.whole), last))
        if self.whole and first == last:
            return f"{name} is {high}"
        if first == 0:
            return f"{name} ≤ {high}"
        if last == top:
            return f"{name} {'≥' if self.whole else '>'} {low}"
        return f"{name} is {low} to {high}" if self.whole else f"{low} < {name} ≤ {high}"


class Leaf(NamedTuple):
    """The rows at which some conditions all hold."""

    rows: Indices
    conditions: dict[int, Indices]
    """By a feature's place, the levels that it may have."""

    def words(self, features: Sequence[Feature]) -> str:
        """Empty if there is no condition."""
        return " and ".join(features[x].words(kept) for x, kept in self.conditions.items())


def leaves(features: Sequence[Feature], kinds: Indices) -> list[Leaf]:
    """Divide the rows so that each leaf holds mostly one of the `kinds`, which count from 0."""
    least = LEAST_GAIN * _impurity(np.bincount(kinds))

    def grow(node: Leaf, depth: int) -> list[Leaf]:
        own = _impurity(np.bincount(kinds[node.rows]))
        if depth == DEPTH or own <= least:
            return [node]
        splits = [split(feature, kinds, node.rows) for feature in features]
        place = max(range(len(splits)), key=lambda x: splits[x][0], default=None)
        if place is None or splits[place][0] <= 0:
            return [node]
        feature, left, found = features[place], splits[place][1], []
        codes = feature.codes[node.rows]
        before = node.conditions.get(place, np.arange(len(feature.levels)))
        for kept in (np.intersect1d(before, left), np.setdiff1d(before, left)):
            kept = np.intersect1d(kept, codes) if feature.labels else kept
            child = Leaf(node.rows[np.isin(codes, kept)], node.conditions | {place: kept})
            found += grow(child, depth + 1)
        gain = own - sum(_impurity(np.bincount(kinds[leaf.rows])) for leaf in found)
        return found if gain > least * (len(found) - 1) else [node]

    return grow(Leaf(np.arange(len(kinds)), {}), 0)


def split(feature: Feature, kinds: Indices, rows: Indices) -> tuple[float, Indices]:
    """The gain of a feature's best split, or 0 if it may be chance, and one side's levels."""
    width, size = int(kinds.max()) + 1, len(feature.levels)
    cells = feature.codes[rows] * width + kinds[rows]
    counts = np.bincount(cells, minlength=size * width).reshape(size, width)
    seen, total = np.flatnonzero(counts.sum(1)), counts.sum(0)
    best, own = (0.0, seen), _impurity(total)
    if len(seen) < 2:
        return best
    orders, chance = [seen], CHANCE
    if feature.labels:  # Each name is free to go to either side, so noise gains more.
        shares = counts[seen] / counts[seen].sum(1, keepdims=True)
        orders, chance = [seen[np.argsort(x, kind="stable")] for x in shares.T], CHANCE + len(seen)
    for order in orders:
        left = counts[order].cumsum(0)[:-1]
        gains = own - (_impurity(left) + _impurity(total - left))
        if gains[cut := int(gains.argmax())] > max(best[0], chance * own / len(rows)):
            best = gains[cut], order[: cut + 1] if feature.labels else np.arange(order[cut] + 1)
    return best


def _impurity(counts: Indices) -> Floats:
    """Gini's, times the number of rows. The kinds lie along the last axis."""
    rows = counts.sum(-1)
    return np.asarray(rows - np.square(counts).sum(-1) / rows)
