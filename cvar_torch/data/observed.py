"""The totals of episodes that really happened: a row for each, and a column for each cost."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.data import columns
from cvar_torch.data.options import FileOptions, Source, check_options
from cvar_torch.data.reading import LARGEST_VALUE, Reading
from cvar_torch.data.records import without_unit
from cvar_torch.data.series import date_range
from cvar_torch.data.sheet import key, some
from cvar_torch.envs.totals import DRAWDOWN, PRESENT, Series
from cvar_torch.errors import InputError
from cvar_torch.frames import is_path

RISK_COST_KEYS = ("riskcost", "totalriskcost", "c", "risk")
COST_KEYS = ("cost", "totalcost", "g")
FEWEST = 2
_NO_GAPS = "Give its true value, since leaving out a bad episode would flatter the verdict."


@dataclass(frozen=True, eq=False)
class ObservedTotals:
    """Episodes, oldest first."""

    name: str
    totals: Floats
    """`[episode, cost]`."""
    costs: Floats | None
    """G, if there is a column for it."""
    report: list[str]
    """What was read, as lines for the user."""


def read_observed(
    source: Source, names: Sequence[str | None], column: Any = None, **options: Unpack[FileOptions]
) -> ObservedTotals:
    """The totals that are called `names`. `column` holds the one with no name, or the only one."""
    check_options(source, options)
    if is_path(source) or not isinstance(source, Iterable | Mapping) or _is_frame(source):
        plain = None
    elif isinstance(source, Set):
        raise InputError("The episodes must be in the order in which they happened, not a set.")
    else:
        source = source if isinstance(source, np.ndarray) else list(source)
        plain = _numbers(source)
    # No limit is on a present drawdown, so the deepest fills its place.
    each = (Series.named(name) for name in names)
    wanted = [Series(DRAWDOWN, x.cost) if x.total == PRESENT else x for x in each]
    distinct = list(dict.fromkeys(wanted))
    if plain is None or column is not None or len(distinct) > 1 or any(options.values()):
        found = _from_columns(Reading(source, column, "values", options), distinct)
    else:
        found = ObservedTotals("the totals", plain[:, None], None, [])
    if len(found.totals) < FEWEST:
        raise InputError(f"A verdict needs at least {FEWEST} episodes, not {len(found.totals)}.")
    totals = found.totals[:, [distinct.index(series) for series in wanted]]
    return ObservedTotals(found.name, totals, found.costs, found.report)


def _is_frame(source: Any) -> bool:
    return isinstance(source, Mapping) or any(
        hasattr(source, x) for x in ("to_frame", "schema", "iloc")
    )


def _numbers(source: Any) -> Floats | None:
    """A flat sequence of numbers; None if it is anything else."""
    try:
        array = np.asarray(source)
    except ValueError:
        return None
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        return None
    values = array.astype(np.float64)
    for row in np.flatnonzero(~(np.abs(values) <= LARGEST_VALUE))[:1]:
        raise InputError(f"The total of episode {row + 1:,} is {values[row]:g}. {_NO_GAPS}")
    return values


def _from_columns(reading: Reading, wanted: list[Series]) -> ObservedTotals:
    sheet = reading.sheet
    if {"episode", "step"} <= set(map(key, sheet.header)):
        raise InputError(f"{sheet.name} has a row for each step. Give one for each episode.")
    given = next((series for series in wanted if series.cost is None), wanted[0])
    chosen = {
        x: [_named(reading, x)] for x in wanted if x.cost and not (x == given and reading.taken)
    }
    if given not in chosen:
        others = {column for own in chosen.values() for column in own}
        chosen[given] = list(dict.fromkeys(reading.taken)) or [_unnamed(reading, given, others)]
    for series in (series for series in wanted if series not in chosen):
        chosen[series] = [_named(reading, series)]
    used = [column for series in wanted for column in chosen[series]]
    if len(set(used)) < len(used):
        totals = some([repr(series.name or "C") for series in wanted])
        raise InputError(f"{sheet.name} needs a column of its own for each of {totals}.")
    values = reading.values(used, [sheet.header[i] for i in used]).values
    for row, place in np.argwhere(np.isnan(values))[:1]:
        sheet.fail(sheet.lines[row], f"{sheet.header[used[place]]} is missing. {_NO_GAPS}")
    sums = [values[:, [used.index(i) for i in chosen[series]]].sum(1) for series in wanted]
    costs, cost = _costs(reading, used), ""
    if costs is not None:
        cost = f"; the cost is {sheet.header[costs[0]]!r}"
    order, span = reading.order, "no dates, so taken as oldest first"
    if reading.times is not None:
        span = date_range(reading.times.stamps.local[order])
    heads = (" + ".join(repr(sheet.header[i]) for i in chosen[series]) for series in wanted)
    roles = ", ".join(f"{x.name or 'C'} is {head}" for x, head in zip(wanted, heads, strict=True))
    read = f"Read {sheet.name}: {len(order):,} episodes, {span}; {roles}{cost}."
    report = [read, *reading.account(), *sheet.report()]
    ordered = None if costs is None else costs[1][order]
    return ObservedTotals(sheet.name, np.column_stack(sums)[order], ordered, report)


def _called(reading: Reading, keys: Sequence[str]) -> list[int]:
    """The columns with the first of these names that any has, whatever its unit."""
    own = [key(without_unit(name)) for name in reading.sheet.header]
    return next(([i for i, x in enumerate(own) if x == k] for k in keys if k in own), [])


def _named(reading: Reading, series: Series) -> int:
    sheet, name = reading.sheet, str(series.name)
    exact = [i for i, cell in enumerate(sheet.header) if cell == name]
    keys = [key(name), key(f"{series.total}{series.cost or ''}"), key(f"total{name}")]
    fits = (
        exact or columns.fitting(sheet, name, False) or _called(reading, [*keys, key(series.cost)])
    )
    if len(fits) != 1:
        raise InputError(
            f"{sheet.name} has {len(fits) or 'no'} columns for {name!r}, which a limit is on. "
            f"{columns.listing(sheet)}"
        )
    return fits[0]


def _unnamed(reading: Reading, series: Series, others: set[int]) -> int:
    """The column that is called the risk cost, or else the only one that could be."""
    keys = [key(series.name), series.total] if series.name else []
    fits = _called(reading, [*keys, *RISK_COST_KEYS])
    if not fits:
        sheet, left = reading.sheet, reading.candidates()
        fits = [i for i in left if i not in sheet.unused and i not in others]
        fits = fits or [i for i, why in sheet.unused.items() if why == columns.CONSTANT]
        fits += [
            i for i, kind in enumerate(reading.kinds) if kind == "empty" and any(sheet.levels[i])
        ]
    if len(fits) != 1:
        raise reading.which_column(fits, "holds each episode's risk cost")
    return fits[0]


def _costs(reading: Reading, used: list[int]) -> tuple[int, Floats] | None:
    """The column of G and its values, if it is there and complete."""
    fits = [i for i in _called(reading, COST_KEYS) if i not in used]
    if len(fits) != 1 or reading.kinds[fits[0]] != "number":
        return None
    try:
        values = reading.values(fits, ["cost"]).values[:, 0]
    except InputError:
        values = np.array([np.nan])
    if np.isnan(values).any():
        reading.used.discard(fits[0])
        reading.sheet.unused[fits[0]] = "some cells have no number"
        return None
    return fits[0], values
