"""Which columns of a file of prices are assets, and which only say more about one of them.

A day's open, high, low and close, a previous close, a change and a volume each show in the
numbers, whatever they are called. Names are used too, where the numbers bear them out.
"""

import re
from itertools import permutations
from typing import NamedTuple

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.data.sheet import key, words

NEIGHBOURS = 24
"""Quotes of one asset are looked for among this many columns of the next higher level."""
NEARLY_ALL = 0.97
"""The share of rows in which a relation must hold. Published quotes have their slips."""
NARROW, WIDE = 6, 40
"""A day's range is about 2.3 times its move. Up to WIDE, it needs other signs of being one."""
CLEARLY_CLOSER = 0.75
"""One distance is clearly the smaller if it is at most this share of another."""
CALM_MOVE = 0.05
"""A volume moves by more than this share from row to row."""
RANDOM_WALK = 0.6
"""A price moves less than this share as far in one row as in five, and a volume more."""
FEWEST_SHARES = 10_000
"""A market value is at least this many times its price."""
FEWEST_ROWS = 20
"""With fewer rows, a relation must be closer or exact to count."""
MOST_COMPARED = 200
"""Changes and adjusted prices are compared with every other column up to this many."""

_EARLIER = {"prev", "previous", "pre", "prior", "last"}


class Assets(NamedTuple):
    """The columns to use, why each of the others is left out, and a doubt if there is one."""

    columns: list[int]
    reasons: dict[int, str]
    doubt: str | None = None


def pick_assets(names: list[str], values: Floats, returns: bool = False) -> Assets:
    """Choose among columns of `values`, which are `[row, column]`, oldest first, NaN if missing.

    With `returns`, a column of returns is preferred to the prices that it comes from.
    """
    series, every = list(values.T), range(len(names))
    changes = _changes(series)
    if returns and changes:
        return Assets(list(changes), {i: "not returns" for i in every if i not in changes})
    reasons = {i: f"the change in {names[j]!r}" for i, j in changes.items()}
    if not (closes := _named_closes(names, series)):
        closes = []
        for low, high, inside in _ranges(series):
            if (close := _close(series, low, high, inside)) is None:
                between = ", ".join(repr(names[i]) for i in inside)
                doubt = (
                    f"{names[high]!r} and {names[low]!r} look like the high and low of {between}"
                )
                return Assets(inside, reasons, doubt)
            closes.append(_adjusted(series, close))
    if closes:
        others = {i: "not the close" for i in every if i not in closes}
        return Assets(sorted(closes), others)
    reasons |= {i: f"it repeats the previous {names[j]!r}" for i, j in _lagging(series).items()}
    reasons |= {i: "a volume" for i in every if _is_volume(names[i], series, i)}
    reasons |= {} if returns else _beside_prices(names, series)
    adjusted = {re.sub("adj(usted)?", "", key(name)) for name in names if "adj" in key(name)}
    reasons |= {
        i: "not adjusted" for i in every if "close" in key(names[i]) and key(names[i]) in adjusted
    }
    return Assets([i for i in every if i not in reasons] or list(every), reasons)


def _mean(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan


def _gap(one: Floats, other: Floats) -> float:
    return _mean(np.abs(one - other))


def _move(prices: Floats, rows: int = 1) -> float:
    return _gap(prices[rows:], prices[:-rows])


def _at_least(high: Floats, low: Floats) -> bool:
    return _mean(np.where(np.isnan(high + low), np.nan, high >= low)) >= NEARLY_ALL


def _is_price(prices: Floats) -> bool:
    """Whether a column is positive but for a few rows, and does not move by one fixed amount."""
    steps = np.diff(prices)
    uneven = _mean(np.abs(steps - _mean(steps))) > 0.01 * _move(prices)
    return uneven and _at_least(prices, np.full_like(prices, 1e-300))


def _by_level(series: list[Floats], columns: list[int]) -> list[int]:
    return sorted(columns, key=lambda i: _mean(series[i]))


def _named_closes(names: list[str], series: list[Floats]) -> list[int]:
    """The closes, where columns are called high and low and are so."""
    called = [words(name) for name in names]
    highs, lows = ([i for i, w in enumerate(called) if word in w] for word in ("high", "low"))
    if not any(_at_least(series[high], series[low]) for high in highs[:3] for low in lows[:3]):
        return []

    def within(i: int) -> bool:
        ends = zip(highs, lows, strict=False)
        return any(
            _at_least(series[h], series[i]) and _at_least(series[i], series[lo]) for h, lo in ends
        )

    adjusted = [i for i, name in enumerate(names) if re.search("adj(usted)?close", key(name))]
    closes = [i for i, w in enumerate(called) if w & {"close", "closing"}]
    closes = [i for i in closes if not called[i] & _EARLIER or "/" in names[i]]
    if len(closes) > len(highs):
        closes = list(filter(within, closes))
    for word in ("last", "price"):
        plain = (i for i, w in enumerate(called) if word in w and not w & {"high", "low", "open"})
        closes = closes or list(filter(within, plain))
    return adjusted or (closes if len(closes) <= len(highs) else [])


def _ranges(series: list[Floats]) -> list[tuple[int, int, list[int]]]:
    """Each low and high that closely enclose other columns, with those columns."""
    order = _by_level(series, [i for i, column in enumerate(series) if _is_price(column)])
    level, move = ({i: measure(series[i]) for i in order} for measure in (_mean, _move))
    options = []
    for place, low in enumerate(order):
        near = order[place + 1 : place + NEIGHBOURS]
        near = [i for i in near if level[i] - level[low] <= WIDE * min(move[i], move[low])]
        near = [i for i in near if _at_least(series[i], series[low])]
        for end, high in enumerate(near):
            inside = [i for i in near[:end] if _at_least(series[high], series[i])]
            width = (level[high] - level[low]) / min(move[high], move[low])
            enclosed = [series[i] for i in inside]
            if inside and _is_range(series[low], series[high], enclosed, width <= NARROW):
                options.append((len(inside) == 1, width, low, high, inside))
    found, used = [], set[int]()
    for _, _, low, high, inside in sorted(options):
        if used.isdisjoint((low, high, *inside)):
            found.append((low, high, inside))
            used |= {low, high, *inside}
    return found


def _is_range(low: Floats, high: Floats, inside: list[Floats], narrow: bool) -> bool:
    """Assets that merely keep their order neither touch nor start where another ended."""
    spread = high > low
    touches = [min((c == low)[spread].sum(), (c == high)[spread].sum()) for c in inside]
    if max(touches) >= max(2, 0.01 * spread.sum()):
        return True
    if any((one[1:] == other[:-1]).mean() > 0.5 for one, other in permutations(inside, 2)):
        return True
    return narrow and spread.sum() >= (FEWEST_ROWS // 2 if len(inside) > 1 else 3 * FEWEST_ROWS)


def _close(series: list[Floats], low: int, high: int, inside: list[int]) -> int | None:
    """The column inside a range from which the next row starts; None if that is not clear."""
    if len(inside) == 1:
        middle, only = (series[low] + series[high]) / 2, series[inside[0]]
        ahead, behind = _gap(only[:-1], middle[1:]), _gap(only[1:], middle[:-1])
        return inside[0] if ahead < CLEARLY_CLOSER * behind else None
    gaps = {(a, b): _gap(series[a][1:], series[b][:-1]) for a, b in permutations(inside, 2)}
    opening, close = min(gaps, key=gaps.__getitem__)
    closer = CLEARLY_CLOSER ** (1 + (len(series[low]) < FEWEST_ROWS))
    return close if gaps[opening, close] < closer * gaps[close, opening] else None


def _adjusted(series: list[Floats], close: int) -> int:
    """A column that moves as the close does but for a few rises, its dividends; else the close."""
    for column in range(len(series)) if len(series) <= MOST_COMPARED else ():
        both = (series[column] > 0) & (series[close] > 0)
        ratio = np.log(series[column][both]) - np.log(series[close][both])
        if column == close or len(ratio) < FEWEST_ROWS or abs(ratio[-1]) > np.log(2):
            continue
        steps = np.diff(ratio)
        noise = max(float(np.quantile(np.abs(steps), 0.6)), 1e-5)
        if noise < 0.1 * _move(np.log(series[close][both])) and steps.max() > 10 * noise:
            return column
    return close


def _lagging(series: list[Floats]) -> dict[int, int]:
    """The columns that follow another by a row, as a previous close or an open does."""
    order = _by_level(
        series, [i for i, c in enumerate(series) if _move(np.diff(c)) > 1e-9 * _move(c)]
    )
    found = {}
    for place, late in enumerate(order):
        for early in order[max(place - 3, 0) : place + 4]:
            one, other = series[late], series[early]
            behind, beside, move = _gap(one[1:], other[:-1]), _gap(one, other), _move(other)
            wanders = len(one) >= FEWEST_ROWS and move < CLEARLY_CLOSER * _move(other, 5)
            copied = len(one) > 3 and (one[1:] == other[:-1]).mean() > 0.5 and behind < beside / 2
            if copied or (wanders and behind < CLEARLY_CLOSER * min(beside, move)):
                found[late] = early
    return {late: early for late, early in found.items() if found.get(early) != late}


def _beside_prices(names: list[str], series: list[Floats]) -> dict[int, str]:
    """The columns that are mostly 0, as dividends are, or a price times a number of shares."""
    prices = [i for i, column in enumerate(series) if not (column <= 0).any() and _is_price(column)]
    found = {
        i: "mostly 0" for i, column in enumerate(series) if prices and (column == 0).mean() > 0.8
    }
    logs = {i: np.log(series[i]) for i in prices if len(series) <= MOST_COMPARED}
    level = {i: _mean(column) for i, column in logs.items()}
    for price, value in permutations(logs, 2):
        larger = level[value] - level[price] > np.log(FEWEST_SHARES)
        if larger and _move(logs[value] - logs[price]) < 0.2 * _move(logs[price]):
            found[value] = f"a multiple of {names[price]!r}"
    return found


def _changes(series: list[Floats]) -> dict[int, int]:
    """The columns that are another's change or return, in any unit."""
    if len(series) > MOST_COMPARED:
        return {}
    signed = [i for i, column in enumerate(series) if (column < 0).any()]
    found = {}
    for price in (i for i, column in enumerate(series) if signed and not (column <= 0).any()):
        for change in (np.diff(series[price]), np.diff(np.log(series[price]))):
            for column in signed:
                both = np.isfinite(change + series[column][1:])
                pair = change[both], series[column][1:][both]
                if (
                    both.sum() >= 5
                    and min(map(np.std, pair)) > 0
                    and np.corrcoef(*pair)[0, 1] > 0.98
                ):
                    found[column] = price
    return found


def _is_volume(name: str, series: list[Floats], column: int) -> bool:
    """Whether a column is called a volume, or is a count that leaps about beside a price."""
    counts = series[column][np.isfinite(series[column])]
    whole = (counts % 1 == 0).all() and (counts >= 0).all()
    if "volume" in key(name) or (whole and key(name) == "vol"):
        return True
    if len(counts) < FEWEST_ROWS // 2 or counts.min() < 0 or not (whole or np.median(counts) > 1e6):
        return False
    logs = np.log1p(counts)
    move = _move(logs)
    if move < max(CALM_MOVE, RANDOM_WALK * _move(logs, 10 if len(logs) > FEWEST_ROWS else 5)):
        return False
    ceiling = counts.mean() / (10 if move > 5 * CALM_MOVE else 1000)
    prices = (other for other in series if not (other <= 0).any() and _mean(other) < ceiling)
    return any(4 * _move(np.log(other)) < move for other in prices)
