"""Dates as people write them. A column has one order of day and month, which it must show."""

import re
import unicodedata
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from cvar_torch.data.sheet import Sheet, encode

Dates = NDArray[np.datetime64]

HOUR, DAY = 3600, 86_400
MOST_OFFSETS = 3
"""A column with more offsets than this, such as 13:00-14:00, holds ranges and not time zones."""

_RANGE = re.compile(r"\s+[-\u2013]\s+|/(?=\d{4}-\d\d-)")
_TIME = re.compile(r"[T\s,_]\s*(?=\d\d?[:h]\d\d)")
_BARE_HOUR = re.compile(
    r"(\d+[-/.]\d\d?[-/.]\d+)[T ]+(\d\d?)(?:\.(\d\d)(?:\.\d\d)?)?(-\d\d?|[h*])?"
)
_COMPACT_TIME = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[T:]?([0-2]\d)([0-5]\d)?([0-5]\d)?Z?")
_WEEKDAY = re.compile(
    r"^[^\W\d]{2,10}\.?,? (?=\d+[-/.]\d+[-/.]\d)|(?:(?<=\d\d)|(?<=日)) ?\([^\W\d]{1,3}\)$"
)
_WEEK = re.compile(r"(\d{4})-?W(\d\d)")
_CLOCK = re.compile(r"(\d\d?)[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?\s*(.*)", re.I)
_ZONE = re.compile(r"(?:(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?)?\s*[(\[]?[A-Za-z/_]{0,30}[)\]]?\*?")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. 年]\s?|M)(\d\d?)(?:[-/. 月]\s?(\d\d?))?[.日月]?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/.]((?:19|20)\d\d)")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
_MONTHS = (
    "jan january januar janner janv janvier ene enero gen gennaio januari janeiro sty",
    "feb february februar fev fevr fevrier febrero febbraio februari fevereiro lut",
    "mar march marz mrz mars marzo mrt maart marco",
    "apr april avr avril abr abril aprile kwi",
    "may mai mayo mag maggio mei maj maio",
    "jun june juni juin junio giu giugno junho cze",
    "jul july juli juil juillet julio lug luglio julho lip",
    "aug august aout ago agosto augustus augusti sie",
    "sep sept september septembre septiembre set settembre setembro wrz",
    "oct october okt oktober octobre octubre ott ottobre out outubro paz",
    "nov november novembre noviembre novembro lis",
    "dec december dez dezember decembre dic diciembre dicembre des dezembro gru",
)


class _Names(parser.parserinfo):
    MONTHS = [tuple(names.split()) for names in _MONTHS]  # noqa: RUF012

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified else full_year(year)


class Stamps(NamedTuple):
    """Times on the local clock, and in UTC where they give an offset."""

    local: Dates
    instants: Dates
    ranges: bool = False
    """Whether each was written as an interval, of which this is the start."""
    closing: bool = False
    """Whether midnight is written 24:00 and never 00:00, as only an interval's end is."""


def is_date(cell: str, bare: bool = False) -> bool:
    """Whether a cell is shaped like a date. With `bare`, digits alone count, as in 202401."""
    day, time = _split(cell)
    for end in _RANGE.split(cell, maxsplit=1)[1:]:
        if len(cell) > 100 or not (end.isdecimal() or clock(end) or is_date(end)):
            return False
    return _is_day(day, bare or (bool(time) and not cell.isdecimal())) and clock(time) is not None


def is_compact_date(cell: str) -> bool:
    """Whether a cell is shaped like 202401, 20240131 or 202401311430."""
    return bool(_COMPACT.fullmatch(cell) or _COMPACT_TIME.fullmatch(cell))


def month_number(cell: str) -> int | None:
    """The month that a word names."""
    month: int | None = _NAMES.month(_plain(cell).rstrip("."))
    return month


def read_dates(sheet: Sheet, cells: list[str], dayfirst: bool | None) -> Stamps:
    """The time in each cell."""
    distinct, row_code = encode(cells)
    days, times = map(list, zip(*map(_split, distinct), strict=True))
    (days, day_code), (times, time_code) = encode(days), encode(times)
    day_code, time_code = day_code[row_code], time_code[row_code]
    first_rows = np.unique(day_code, return_index=True)[1]
    calendar = _calendar(sheet, dict(zip(days, first_rows.tolist(), strict=True)), dayfirst)
    clocks = list(map(clock, times))
    if None in clocks:
        row = int(np.argmax(time_code == clocks.index(None)))
        sheet.fail(sheet.lines[row], f"{times[time_code[row]]!r} is not a time of day.")
    seconds, offsets = np.array(clocks).T
    hour_ranges = len(set(offsets)) > MOST_OFFSETS
    midnights = np.array([calendar[day] for day in days], "datetime64[s]")
    local = midnights[day_code] + seconds[time_code].astype("timedelta64[s]")
    instants = local if hour_ranges else local - offsets[time_code].astype("timedelta64[s]")
    ranges = hour_ranges or bool(_RANGE.search(cells[0]) or re.search(r" \d\d?-\d\d?$", cells[0]))
    return Stamps(local, instants, ranges, bool(DAY in seconds and 0 not in seconds))


def _split(cell: str) -> tuple[str, str]:
    """A cell's day and its time of day. Of a range, those of its start."""
    start = _RANGE.split(cell[:100].lstrip("'"), maxsplit=1)[0]
    if not (start[:1].isdecimal() and start[-1:].isdecimal()):
        start = _WEEKDAY.sub("", start)
    if len(parts := _TIME.split(start, maxsplit=1)) == 2:
        return parts[0].rstrip(", "), parts[1]
    if found := _BARE_HOUR.fullmatch(start) or _COMPACT_TIME.fullmatch(start):
        return found[1], f"{found[2]}:{found[3] or '00'}"
    return start, ""


@lru_cache(maxsize=4096)
def _is_day(day: str, bare: bool) -> bool:
    if re.fullmatch(r"\d+([.,]\d+)?", day):
        return bare and _bare_day(day) is not None
    shapes = (_YEAR_FIRST, _YEAR_LAST, _MONTH_YEAR, _QUARTER, _WEEK)
    return any(shape.fullmatch(day) for shape in shapes) or _worded_day(day) is not None


def _calendar(sheet: Sheet, days: dict[str, int], dayfirst: bool | None) -> dict[str, datetime]:
    """The date of each day, given with its first row, in the one order of fields that fits all."""
    distinct = list(days)
    orders = ["dmy", "mdy"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    short = [d for d in distinct if (parts := _YEAR_LAST.fullmatch(d)) and len(parts[3]) == 2]
    readings: list[dict[str, datetime]] = []
    stops = []
    for order in orders + ["ymd"] * bool(short and not dayfirst):
        if order == "ymd" and readings and dayfirst is False:
            break
        reading = {}
        for day in distinct:
            if (value := _day(day, order)) is None:
                stops.append((days[day], day))
                break
            reading[day] = value
        else:
            readings.append(reading)
    if not readings:
        order = "" if dayfirst is None else f" with env.dayfirst={str(dayfirst).lower()}"
        row, day = max(stops)
        sheet.fail(sheet.lines[row], f"{day!r} is not a date like the others{order}.")
    if short:
        # Only the rows' order can show which field is the year, and that no century is crossed.
        ordered = [reading for reading in readings if _in_order(list(reading.values()))]
        readings = ordered or [r for r in readings if _is_brief(list(r.values()))]
        if not readings:
            sheet.fail(
                sheet.lines[days[short[0]]],
                f"the year of {short[0]!r} is unclear. Write years with four digits.",
            )
    for day in distinct if dayfirst is None else ():
        if (one := readings[0][day]) != (other := readings[-1][day]):
            sheet.fail(
                sheet.lines[days[day]],
                f"{day!r} could be {one:%d %B %Y} or {other:%d %B %Y}. "
                "Say env.dayfirst=true or env.dayfirst=false.",
            )
    return readings[0]


def _in_order(values: list[datetime]) -> bool:
    return len({a < b for a, b in pairwise(values) if a != b}) <= 1


def _is_brief(values: list[datetime]) -> bool:
    """Whether dates in any order lie too close together to have crossed a century."""
    return max(values).year - min(values).year < 50


def _day(text: str, order: str) -> datetime | None:
    try:
        if parts := _YEAR_FIRST.fullmatch(text):
            return datetime(int(parts[1]), int(parts[2]), int(parts[3] or 1))
        if parts := _YEAR_LAST.fullmatch(text):
            field = dict(zip(order, map(int, parts.groups()), strict=True))
            return datetime(full_year(field["y"]), field["m"], field["d"])
        if parts := _MONTH_YEAR.fullmatch(text):
            return datetime(int(parts[2]), int(parts[1]), 1)
        if parts := _QUARTER.fullmatch(text):
            return datetime(int(parts[1]), 3 * int(parts[2]) - 2, 1)
        if parts := _WEEK.fullmatch(text):
            return datetime.fromisocalendar(int(parts[1]), int(parts[2]), 1)
    except ValueError:
        return None
    return _bare_day(text) or _worded_day(text)


def full_year(year: int) -> int:
    """A two-digit year as the latest such year that is not in the future."""
    latest = date.today().year + 1
    return year if year >= 100 else latest - (latest - year) % 100


def _bare_day(text: str) -> datetime | None:
    """A date in digits alone: compact, a year, a spreadsheet's serial day or Unix time."""
    try:
        if parts := _COMPACT.fullmatch(text):
            return datetime(int(parts[1]), int(parts[2]), int(parts[3] or 1))
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    if 1800 <= value < 2200 and value.is_integer():
        return datetime(int(value), 1, 1)
    if 9_000 <= value < 80_000:
        return datetime(1899, 12, 30) + timedelta(minutes=round(value * 1440))
    for seconds in (value, value / 1e3, value / 1e6, value / 1e9):
        if 1e8 <= seconds < 5e9:
            return datetime(1970, 1, 1) + timedelta(seconds=seconds)
    return None


@lru_cache(maxsize=4096)
def _worded_day(text: str) -> datetime | None:
    """A date with its month in words. Jan-24 is a month, not a day."""
    plain = _plain(text)
    words, figures = re.findall("[a-z]+", plain), re.findall(r"\d+", plain)
    if len(figures) not in (1, 2) or not any(map(_NAMES.month, words)):
        return None
    plain = re.sub(r"[.\-/]|\bde\b", " ", plain)
    if len(figures) == 1:
        plain = "1 " + plain.replace(figures[0], str(full_year(int(figures[0]))))
    try:
        return parser.parse(plain, _NAMES, dayfirst=len(figures[0]) < 4, ignoretz=True)
    except (ValueError, OverflowError):
        return None


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()


@lru_cache(maxsize=4096)
def clock(text: str) -> tuple[int, int] | None:
    """Seconds after midnight, and the zone's offset."""
    if not text:
        return 0, 0
    if not (parts := _CLOCK.fullmatch(text)) or not (zone := _ZONE.fullmatch(parts[5])):
        return None
    hour, minute, second = (int(part or 0) for part in parts.groups()[:3])
    if hour > 24 or minute > 59 or second > 60:
        return None
    if parts[4]:
        hour = hour % 12 + 12 * (parts[4].lower() == "p")
    offset = HOUR * int(zone[2] or 0) + 60 * int(zone[3] or 0)
    return HOUR * hour + 60 * minute + second, -offset if zone[1] == "-" else offset


_NAMES = _Names()
