"""Dates that are written as plain numbers: a year, a month and a day in columns, or a count."""

import re
from datetime import date
from itertools import takewhile

import numpy as np

from cvar_torch.arrays import Indices
from cvar_torch.data.columns import called_date
from cvar_torch.data.dates import Dates, full_year, is_compact_date, is_date, month_number
from cvar_torch.data.layout import DATE_NAME
from cvar_torch.data.numbers import parse_number, whole_numbers
from cvar_torch.data.sheet import Sheet, encode, key, words
from cvar_torch.frames import cell_text

YEAR_WORDS = {
    "year",
    "yr",
    "yyyy",
    "jahr",
    "annee",
    "ano",
    "anno",
    "jaar",
    "ar",
    "rok",
    "ay",
    "uwy",
}
MONTH_WORDS = {"month", "mo", "mm", "monat", "mois", "mes", "mese", "maand"}
DAY_WORDS = {"day", "dd", "tag", "jour", "dia", "giorno", "dag"}
QUARTER_WORDS = {"quarter", "qtr", "q", "quartal", "trimestre"}
_ID_WORDS = {"id", "no", "nr", "num", "number"}
_YEAR_DOT_MONTH = re.compile(r"((?:1[89]|2[01])\d\d)[.,](\d\d?)")
FIRST_YEAR, LAST_YEAR = 1800, 2199


def holds_dates(sheet: Sheet, column: int) -> bool:
    """Whether a column of numbers is one of whole dates, such as 20240131 or Unix times."""
    distinct = list(dict.fromkeys(sheet.columns[column]))
    if all(map(is_compact_date, distinct)):
        return True
    if len(distinct[0]) <= 4 or not all(is_date(cell, bare=True) for cell in distinct):
        return False
    if DATE_NAME.search(key(sheet.header[column])):
        return True
    values = whole_numbers(distinct)
    if column > 0 or values is None or len(values) < 3 or values.min() < 1e8:
        return False
    steps = np.diff(values)
    return bool(((steps > 0).all() or (steps < 0).all()) and np.median(np.abs(steps)) % 60 == 0)


def is_named_date(sheet: Sheet, column: int) -> bool:
    """Whether both a column's name and its cells show that it holds dates."""
    cells = filter(None, dict.fromkeys(sheet.columns[column]))
    return called_date(sheet.header[column]) and all(is_date(cell, bare=True) for cell in cells)


def undressed(sheet: Sheet, column: int) -> list[str]:
    """A column of dates in numbers, without the format of an amount, as in 20,240,131.0."""
    cells = sheet.columns[column]
    if called_date(sheet.header[column]):
        for mark in ("point", "comma"):
            values = [parse_number(cell, mark) for cell in cells]
            if all(value and value >= FIRST_YEAR for value in values):
                dressed = not all(re.fullmatch(r"[0-9]+([.,][0-9]*[1-9][0-9]*)?", x) for x in cells)
                return list(map(cell_text, values)) if dressed else cells
    return cells


def dotted_months(cells: list[str]) -> list[str] | None:
    """Months like 2000.09 as 2000-09. Beside that one, 2000.1 is October with its zero lost."""
    found = list(takewhile(bool, map(_YEAR_DOT_MONTH.fullmatch, cells)))
    if len(found) < max(len(cells), 3):
        return None
    parts = [match.groups() for match in found if match]
    padded = any(month.startswith("0") for _, month in parts)
    months = [int(month.ljust(2, "0") if padded else month) for _, month in parts]
    if min(months) < 1 or max(months) > 12 or not (padded or 10 in months):
        return None
    return [f"{year}-{month:02}" for (year, _), month in zip(parts, months, strict=True)]


def year_column(sheet: Sheet, columns: list[int], any_order: bool) -> int | None:
    """The first column that is called the year, or that runs through years."""
    for column in columns:
        if (values := whole_numbers(sheet.columns[column])) is None:
            continue
        years = values.min() >= FIRST_YEAR and values.max() <= LAST_YEAR
        name = sheet.header[column]
        if years and (words(name) & YEAR_WORDS or DATE_NAME.search(key(name))):
            return column
        past = years and values.max() <= date.today().year + 1 and not words(name) & _ID_WORDS
        if past and _dense(values) and (_sorted(values) or (any_order and _repeated(values))):
            return column
        if (
            key(name) in YEAR_WORDS - {"ar"}
            and values.max() < 10_000
            and (any_order or _dense(values))
        ):
            return column
    return None


def may_be_years(cells: list[str]) -> bool:
    """Whether a column runs in order through numbers such as 72, 72, 73."""
    values = whole_numbers(cells)
    if values is None or values.max() > 99 or len(np.unique(values)) < 3:
        return False
    if values.max() <= 12 and not any(re.match(r"0\d", cell) for cell in cells):
        return False  # Classes and zones are numbered so.
    years = _years(values)
    return _dense(years) and _sorted(years) and _repeated(years)


def calendar_columns(sheet: Sheet, year: int, columns: list[int]) -> list[int]:
    """The year's column, then those of the month and the day: by name, or by their order."""
    parts = [year]
    for names, most in ((MONTH_WORDS | QUARTER_WORDS, 12), (DAY_WORDS, 31)):
        fits = {i: _part(sheet, i) for i in columns if i not in parts}
        fits = {i: v for i, v in fits.items() if v is not None and v.min() >= 1 and v.max() <= most}
        named = [i for i in fits if words(sheet.header[i]) & names]
        named.sort(key=lambda i: bool(words(sheet.header[i]) & QUARTER_WORDS))
        beside = [i for i in (parts[-1] + 1, parts[-1] - 1) if i in fits]
        ordered = [i for i in beside if _sorted(_counted(sheet, [*parts, i]))]
        if not (found := named or ordered):
            break
        parts.append(found[0])
    if len(parts) == 2 and not words(sheet.header[parts[1]]) & (MONTH_WORDS | QUARTER_WORDS):
        months = _part(sheet, parts[1])
        return parts if months is not None and months.max() > 6 else parts[:1]
    return parts


def read_calendar(sheet: Sheet, parts: list[int]) -> Dates:
    """Dates from columns of the year and perhaps the month and the day."""
    values = [_part(sheet, column) for column in parts]
    for column, numbers, what in zip(parts, values, ("year", "month", "day"), strict=False):
        if numbers is None:
            cells = sheet.columns[column]
            row = next((i for i, cell in enumerate(cells) if whole_numbers([cell]) is None), 0)
            sheet.fail(sheet.lines[row], f"{cells[row]!r} is not the number of a {what}.")
    ones = np.ones(len(sheet.lines), np.int64)
    year, month, day = [*(v for v in values if v is not None), ones, ones][:3]
    if len(parts) > 1 and words(sheet.header[parts[1]]) & QUARTER_WORDS and month.max() <= 4:
        month = 3 * month - 2
    if (full := _years(year)) is not year:
        first = f"{year[full.argmin()]:02} as {full.min()}"
        sheet.notes.append(f"{sheet.header[parts[0]]!r} is taken to hold years: {first}.")
    months = ((np.minimum(full, 10_000) - 1970) * 12 + np.minimum(month, 13) - 1).astype("M8[M]")
    dates = months.astype("datetime64[D]") + (np.minimum(day, 32) - 1)
    wrong = (dates.astype("M8[M]") != months) | (month < 1) | (month > 12) | (full > 9999)
    for row in np.flatnonzero(wrong)[:1]:
        sheet.fail(sheet.lines[row], f"{year[row]}-{month[row]}-{day[row]} is not a date.")
    result: Dates = dates.astype("datetime64[s]")
    return result


def _part(sheet: Sheet, column: int) -> Indices | None:
    """A column of whole numbers, or of months' names."""
    cells = sheet.columns[column]
    if month_number(cells[0]) is None:
        return whole_numbers(cells)
    distinct, codes = encode(cells)
    months = list(map(month_number, distinct))
    return None if None in months else np.array(months)[codes]


def _counted(sheet: Sheet, parts: list[int]) -> Indices:
    total = np.zeros(len(sheet.lines), np.int64)
    for values in (_part(sheet, column) for column in parts):
        total = 100 * total + (0 if values is None else values)
    return total


def _years(values: Indices) -> Indices:
    """Two-digit years in full, in the way that keeps them closest together."""
    if values.max() > 99:
        return values
    recent = np.array([full_year(year) for year in range(100)])[values]
    return (
        recent if np.ptp(recent) < np.ptp(values) or np.ptp(recent - values) == 0 else 1900 + values
    )


def _dense(values: Indices) -> bool:
    return bool(2 * len(np.unique(values)) > np.ptp(values))


def _sorted(values: Indices) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _repeated(values: Indices) -> bool:
    return 2 * len(np.unique(values)) <= len(values)
