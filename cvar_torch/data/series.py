"""Reading columns of numbers, oldest first, from a file that may be dated."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from cvar_torch import checks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.data.dates import Dates, read_dates
from cvar_torch.data.layout import read_layout
from cvar_torch.data.numbers import is_missing, read_numbers
from cvar_torch.data.sheet import Sheet, key, some
from cvar_torch.errors import InputError

MISSING_CODES = (-999.0, -999.9, -999.99, -9999.0, -99999.0)
LARGEST_VALUE = 1e15

_LABEL = re.compile(r"(claim|policy|row)?(id|no|nr|number|index)|unnamed\d*|year|month|day")
_HOUR = re.compile(r"hour(ending)?|he|stunde|heure|hora")


@dataclass(frozen=True, eq=False)
class Series:
    """Complete rows of the chosen columns, oldest first."""

    names: list[str]
    values: Floats
    """`[row, column]`."""
    dates: Dates | None
    """Each row's time on the local clock."""
    lines: Indices
    percent: list[bool]
    """Which columns had percent signs in their cells, and so are fractions already."""
    file: str
    report: list[str]
    """What was read, as lines for the user."""

    def fail(self, row: Any, message: str) -> NoReturn:
        """Refuse the file because of one row."""
        raise InputError(f"{self.file}, line {self.lines[row]}: {message}")


def read_series(
    path: str | Path,
    column: Any = None,
    *,
    choose: Callable[[list[str]], list[str]] | None = None,
    missing: Iterable[float] = MISSING_CODES,
    date_column: Any = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Series:
    """Read `column`: a name, a part of one that no other has, or a position from 1.

    Given `choose`, `column` may be a list, and `choose` picks from the columns of numbers when
    none is named. Without it, exactly one column is read.
    """
    if dayfirst is not None:
        checks.flag("env.dayfirst", dayfirst)
    sheet = Sheet(path, encoding)
    kinds = read_layout(sheet)
    chosen = _columns(sheet, kinds, column, choose)
    names = [sheet.header[i] for i in chosen]
    values = read_numbers(sheet, chosen, decimal, gaps=True).T
    values[np.isin(values, list(missing))] = np.nan
    for row in np.flatnonzero((np.abs(values) > LARGEST_VALUE).any(axis=1))[:1]:
        sheet.fail(sheet.lines[row], f"a value is beyond ±{LARGEST_VALUE:g}. Use a larger unit.")

    order, dates, span = np.arange(len(values)), None, "no dates, so taken as oldest first"
    if date_column is not None or "date" in kinds:
        named = date_column is not None
        when = _find(sheet, "env.date_column", date_column) if named else kinds.index("date")
        dates, instants = read_dates(sheet, _stamps(sheet, when), dayfirst)
        moves = np.diff(instants).astype(np.int64)
        if (moves < 0).sum() > (moves > 0).sum():
            order = order[::-1]
        order = order[np.argsort(instants[order], kind="stable")]
    complete = np.isnan(values).sum(axis=1) == 0
    for row in np.flatnonzero(~complete):
        sheet.skip("with a missing value", sheet.lines[row])
    order = order[complete[order]]
    if len(order) == 0:
        raise InputError(f"{sheet.name} has no row with values for {some(names)}. See env.column.")
    if dates is not None:
        dates = dates[order]
        span = f"{date_range(dates)} by {sheet.header[when]!r}"
    read = f"Read {sheet.name}: {some([repr(n) for n in names], 10)}; {len(order):,} rows, {span}."
    return Series(
        names,
        values[order],
        dates,
        np.array(sheet.lines)[order],
        [any("%" in cell for cell in sheet.columns[i]) for i in chosen],
        sheet.name,
        [read, *sheet.report()],
    )


def date_range(dates: Dates) -> str:
    """The first and last days."""
    return f"{dates[0].astype('datetime64[D]')} to {dates[-1].astype('datetime64[D]')}"


def _columns(
    sheet: Sheet, kinds: list[str], column: Any, choose: Callable[[list[str]], list[str]] | None
) -> list[int]:
    if column is not None:
        several = isinstance(column, Iterable) and not isinstance(column, str)
        chosen = [_find(sheet, "env.column", name) for name in (column if several else [column])]
    else:
        chosen = [i for i, kind in enumerate(kinds) if kind == "number" and not _is_label(sheet, i)]
        if choose and chosen:
            picked = choose([sheet.header[i] for i in chosen])
            chosen = [i for i in chosen if sheet.header[i] in picked]
    if not chosen or (len(chosen) > 1 and not choose):
        raise InputError(
            f"Which column of {sheet.name}? Say env.column=NAME, with a part of its name or its "
            f"number. {_listing(sheet)}"
        )
    return chosen


def _is_label(sheet: Sheet, column: int) -> bool:
    """Whether a column of numbers is empty, or only counts or labels the rows."""
    cells, name = sheet.columns[column], key(sheet.header[column])
    if _LABEL.fullmatch(name) or _HOUR.fullmatch(name) or all(map(is_missing, cells)):
        return True
    cells = [cell.removesuffix(".0") for cell in cells]
    if len(sheet.header) == 1 or not all(c.isdecimal() and len(c) < 10 for c in cells):
        return False
    counts = sorted(map(int, cells))
    in_turn = counts[0] <= 1 and counts == list(range(counts[0], counts[0] + len(counts)))
    return (column == 0 and in_turn) or (name == f"column{column + 1}" and (in_turn or column == 0))


def _find(sheet: Sheet, option: str, name: Any) -> int:
    header, wanted = sheet.header, key(name)
    matches = (
        [i for i, cell in enumerate(header) if cell == str(name)]
        or [i for i, cell in enumerate(header) if wanted and key(cell) == wanted]
        or [i for i in range(len(header)) if str(i + 1) == str(name)]
        or [i for i, cell in enumerate(header) if wanted and wanted in key(cell)]
    )
    if len(matches) != 1:
        fits = f"fits {len(matches)} columns" if matches else "fits no column"
        raise InputError(f"{option}={name} {fits} of {sheet.name}. {_listing(sheet)}")
    return matches[0]


def _listing(sheet: Sheet) -> str:
    return f"Its columns: {some([f'{i} {n!r}' for i, n in enumerate(sheet.header, 1)], 30)}."


def _stamps(sheet: Sheet, when: int) -> list[str]:
    """The date cells, joined to the time of day if that has a column of its own."""
    days = sheet.columns[when]
    if not any(":" in day for day in days):
        for name, cells in zip(sheet.header, sheet.columns, strict=True):
            if all(re.match(r"\d\d?:\d\d", cell) for cell in cells):
                return [f"{day} {cell}" for day, cell in zip(days, cells, strict=True)]
            if _HOUR.fullmatch(key(name)) and all(re.fullmatch(r"\d\d?", c) for c in cells):
                first = min(1, *map(int, cells))
                return [f"{d} {int(c) - first}:00" for d, c in zip(days, cells, strict=True)]
    return days
