"""Finding the columns and the rows that a user names, and the columns that only label rows."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from cvar_torch.data.dates import DAY, HOUR, Dates
from cvar_torch.data.numbers import counts_rows, is_number, whole_numbers
from cvar_torch.data.options import listed
from cvar_torch.data.sheet import Sheet, clean, key, some, words
from cvar_torch.errors import InputError
from cvar_torch.frames import cell_text

_ID = re.compile(r"(claim|policy|row)?(id|no|nr|num|number|index)")
_FRAME_INDEX = re.compile(r"unnamed0?|indexlevel\d+")
_LARGEST = {"year": 9999, "month": 12, "day": 31, "hour": 25, "hourending": 25, "he": 25}
_UNSIGNED = re.compile(r"\d{1,20}([.,]\d+)?")
_DATE_WORDS = {"date", "datum", "fecha"}
_TIME_NAMES = {"time", "timestamp", "datetime", "yearmonth", "yyyymm", "yyyymmdd"}
FEWEST_STEADY = 8
"""Fewer prices than this may rise steadily by chance."""
CONSTANT = "it never changes"
_CONDITIONS = re.compile(r"[,;](?=[^,;=]+=)")


def fitting(sheet: Sheet, name: Any, partly: bool = True) -> list[int]:
    """The columns that have a name, or that position from 1, or else that as part of a name."""
    header, text, wanted = sheet.header, clean(str(name)), key(name)
    return (
        [i for i, cell in enumerate(header) if cell == text]
        or [i for i, cell in enumerate(header) if wanted and key(cell) == wanted]
        or [i for i, parts in enumerate(sheet.levels) if wanted and wanted in map(key, parts)]
        or [i for i in range(len(header)) if str(i + 1) == text]
        or [i for i, cell in enumerate(header) if partly and wanted and wanted in key(cell)]
    )


def find(sheet: Sheet, option: str, name: Any) -> int:
    """The one column that a name fits."""
    if len(matches := fitting(sheet, name)) != 1:
        raise misfit(sheet, option, name, matches)
    return matches[0]


def misfit(sheet: Sheet, option: str, name: Any, matches: list[int]) -> InputError:
    """The refusal of a name that fits no column, or several."""
    fits = f"fits {len(matches)} columns" if matches else "fits no column"
    return InputError(f"env.{option}={name} {fits} of {sheet.name}. {listing(sheet)}")


def listing(sheet: Sheet) -> str:
    """The columns by position and name, for a question."""
    return f"Its columns: {some([f'{i} {n!r}' for i, n in enumerate(sheet.header, 1)], 30)}."


def name_for(sheet: Sheet, column: int) -> str:
    """What to call a column in advice: its name if that can be typed and is its own."""
    name = sheet.header[column]
    plain = sheet.header.count(name) == 1 and re.fullmatch(r"\w[^,;=\n${]{0,59}", name)
    return name if plain and name != "null" else str(column + 1)


def values_like(distinct: Collection[str], value: Any) -> set[str]:
    """The cells that equal a value, if need be without letter case or spacing."""
    text = clean(cell_text(value))
    if text in distinct:
        return {text}
    squeezed = "".join(text.split()).casefold()
    return {
        cell
        for cell in set(distinct)
        if "".join(cell.split()).casefold() == squeezed
        or (text.isdecimal() and re.sub(r"[.,]0$|[.,' ](?=\d{3}\b)", "", cell) == text)
    }


def holding(distinct: Mapping[int, Collection[str]], value: Any) -> int | None:
    """The first of some columns that has a value among its distinct cells."""
    return next((i for i, cells in distinct.items() if values_like(cells, value)), None)


def conditions(sheet: Sheet, where: Any) -> dict[int, list[Any]]:
    """The values that `env.where` allows in each column. A bare value finds its own column."""
    pairs: list[tuple[Any, Any]] = []
    if isinstance(where, Mapping):
        pairs = [(name, value) for name, values in where.items() for value in listed(values)]
    else:
        for part in (part for text in listed(where) for part in _CONDITIONS.split(str(text))):
            name, equals, value = part.partition("=")
            pairs.append((name.strip(), value) if equals else (None, part))
    allowed: dict[int, list[Any]] = {}
    every = dict(enumerate(sheet.columns))
    for name, value in pairs:
        column = holding(every, value) if name is None else find(sheet, "where", name)
        if column is None:
            raise InputError(
                f"env.where={value} is in no cell of {sheet.name}. "
                f"Write env.where=COLUMN=VALUE. {listing(sheet)}"
            )
        allowed.setdefault(column, []).append(value)
    return allowed


def keep_rows(sheet: Sheet, allowed: dict[int, list[Any]]) -> None:
    """Keep the rows that have one of the allowed values in each of those columns."""
    for column, values in allowed.items():
        cells, name, kept = sheet.columns[column], sheet.header[column], set()
        distinct = dict.fromkeys(cells)
        for value in values:
            if not (like := values_like(distinct, value)):
                raise InputError(
                    f"No row of {sheet.name} that is left has {value!r} under {name!r}. "
                    f"Its values: {some(list(distinct), 30)}."
                )
            kept |= like
        rows = [row for row, cell in enumerate(cells) if cell in kept]
        sheet.notes.append(
            f"Rows where {name!r} is {some(sorted(kept), 10)}: {len(rows):,} of {len(cells):,}."
        )
        sheet.keep(rows)


def label(sheet: Sheet, column: int, dates: Dates | None, assets: bool) -> str | None:
    """Why a column of numbers only labels the rows; None if it may hold values."""
    cells, name = sheet.columns[column], key(sheet.header[column])
    if (assets or dates is not None) and runs_like_time(sheet, column):
        return "it runs like a date; see env.date_column"
    if (values := whole_numbers(cells)) is None:
        return None
    unnamed, steps = name == f"column{column + 1}" and not sheet.content.framed, np.diff(values)
    if len(values) > 1 and not steps.any():
        return CONSTANT
    if counts_rows(cells) and (column == 0 or unnamed or len(values) > 20):
        return "it counts the rows"
    steady = (steps > 0).all() or (steps < 0).all()
    called_id = _ID.fullmatch(name) or "id" in words(sheet.header[column])
    if _FRAME_INDEX.fullmatch(name) or (unnamed and column == 0 and steady):
        return "it numbers the rows"
    if called_id and (steady or not assets):
        return "it numbers the rows"
    if dates is not None and len(np.unique(values)) > 2 and _follows_calendar(values, dates):
        return "it is part of the date"
    if values.max() <= _LARGEST.get(name, -1) and not (assets and dates is not None):
        return "it is part of the date"
    return None


def runs_like_time(sheet: Sheet, column: int) -> bool:
    """Whether numbers are called dates, or move steadily through years or a spreadsheet's days."""
    cells = sheet.columns[column]
    if len(cells) < 3 or counts_rows(cells):
        return False
    if called_date(sheet.header[column]):
        return not any(cell.startswith("-") for cell in cells if is_number(cell))
    if not all(map(_UNSIGNED.fullmatch, cells)):
        return False
    values = np.array([float(cell.replace(",", ".")) for cell in cells])
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    if len(cells) < FEWEST_STEADY or steps.min() <= 0:
        return False
    usual = np.median(steps)
    years = values.min() >= 1800 and values.max() < 2200 and usual <= 1
    days = values.min() >= 9_000 and values.max() < 80_000 and not (values % 1).any()
    return bool((years or days) and (np.abs(steps / usual - 1) < 0.15).mean() > 0.7)


def called_date(name: str) -> bool:
    """Whether a column's name says that it holds dates, as `Year to date` does not."""
    dated = words(name) & _DATE_WORDS and not words(name) & {"to", "target"}
    return bool(dated or key(name) in _TIME_NAMES)


def _follows_calendar(values: np.ndarray, dates: Dates) -> bool:
    """Whether whole numbers are the year, quarter, month, day, weekday or hour of each date."""
    seconds, months = dates.astype(np.int64), dates.astype("datetime64[M]")
    days, month = seconds // DAY, months.astype(np.int64)
    day = days - months.astype("datetime64[D]").astype(np.int64)
    parts = (
        month % 12 // 3,
        month % 12,
        day,
        (days + 3) % 7,
        (days + 4) % 7,
        seconds % DAY // HOUR,
    )
    return (values == month // 12 + 1970).all() or any(
        (values == part).all() or (values == part + 1).all() for part in parts
    )
