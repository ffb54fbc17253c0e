"""Dates as people write them. A column has one order of day and month, which it must show."""

import re
import unicodedata
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from cvar_torch.data.sheet import Sheet

Dates = NDArray[np.datetime64]

_STAMP = re.compile(r"(.*?)(?:[T\s,]+(\d{1,2}:\d\d.*?))?(?: - .*)?", re.DOTALL)
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?\s*(.*)", re.I)
_ZONE = re.compile(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?|\(?[A-Za-z/]{0,9}\)?")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. 年]\s?|M)(\d\d?)(?:[-/. 月]\s?(\d\d?))?[.日月]?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/.]((?:19|20)\d\d)")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
_MONTHS = (
    "jan january januar janner janv janvier ene enero gen gennaio",
    "feb february februar fev fevr fevrier febrero febbraio",
    "mar march marz mrz mars marzo",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio",
    "jun june juni juin junio giu giugno",
    "jul july juli juil juillet julio lug luglio",
    "aug august aout ago agosto",
    "sep sept september septembre septiembre set settembre",
    "oct october okt oktober octobre octubre ott ottobre",
    "nov november novembre noviembre",
    "dec december dez dezember decembre dic diciembre dicembre",
)


class _Names(parser.parserinfo):
    MONTHS = [tuple(names.split()) for names in _MONTHS]  # noqa: RUF012

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified else _full_year(year)


def is_date(cell: str, bare: bool = False) -> bool:
    """Whether a cell is shaped like a date. With `bare`, digits alone count, as in 202401."""
    day = _split(cell)[0]
    if re.fullmatch(r"\d+([.,]\d+)?", day):
        return day != cell or (bare and _bare_day(day) is not None)
    shapes = (_YEAR_FIRST, _YEAR_LAST, _MONTH_YEAR, _QUARTER)
    return any(shape.fullmatch(day) for shape in shapes) or _worded_day(day) is not None


def is_compact_date(cell: str) -> bool:
    """Whether a cell is shaped like 202401 or 20240131."""
    return _COMPACT.fullmatch(cell) is not None


def read_dates(sheet: Sheet, cells: list[str], dayfirst: bool | None) -> tuple[Dates, Dates]:
    """Each cell's time on the local clock, and in UTC where it gives an offset."""
    days, clocks = zip(*map(_split, cells), strict=True)
    calendar = _calendar(sheet, days, dayfirst)
    known = {}
    for clock in dict.fromkeys(clocks):
        if (seconds := _clock(clock)) is None:
            sheet.fail(sheet.lines[clocks.index(clock)], f"{clock!r} is not a time of day.")
        known[clock] = seconds
    time, offset = np.array([known[clock] for clock in clocks], dtype="timedelta64[s]").T
    stamps = {day: np.datetime64(value, "s") for day, value in calendar.items()}
    local = np.array([stamps[day] for day in days]) + time
    return local, local - offset


def _split(cell: str) -> tuple[str, str]:
    stamp = _STAMP.fullmatch(cell[:100].lstrip("'"))
    return (stamp[1], stamp[2] or "") if stamp else (cell, "")


def _calendar(sheet: Sheet, days: tuple[str, ...], dayfirst: bool | None) -> dict[str, datetime]:
    """The date of each distinct day, under the one order of fields that fits them all."""
    distinct = list(dict.fromkeys(days))
    orders = ["dmy", "mdy"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    short = [d for d in distinct if (parts := _YEAR_LAST.fullmatch(d)) and len(parts[3]) == 2]
    readings, stops = [], []
    for order in orders + ["ymd"] * bool(short and dayfirst is None):
        reading = {}
        for day in distinct:
            if (value := _day(day, order)) is None:
                stops.append(days.index(day))
                break
            reading[day] = value
        else:
            readings.append(reading)
    if not readings:
        order = "" if dayfirst is None else f" with env.dayfirst={str(dayfirst).lower()}"
        sheet.fail(
            sheet.lines[max(stops)], f"{days[max(stops)]!r} is not a date like the others{order}."
        )
    if short:
        # Only the rows' order can show which field is the year, and that no century is crossed.
        readings = [reading for reading in readings if _in_order(list(reading.values()))]
        if not readings:
            sheet.fail(
                sheet.lines[days.index(short[0])],
                f"the year of {short[0]!r} is unclear. Write years with four digits.",
            )
    for day in distinct:
        if (one := readings[0][day]) != (other := readings[-1][day]):
            sheet.fail(
                sheet.lines[days.index(day)],
                f"{day!r} could be {one:%d %B %Y} or {other:%d %B %Y}. "
                "Say env.dayfirst=true or env.dayfirst=false.",
            )
    return readings[0]


def _in_order(values: list[datetime]) -> bool:
    return len({a < b for a, b in pairwise(values) if a != b}) <= 1


def _day(text: str, order: str) -> datetime | None:
    try:
        if parts := _YEAR_FIRST.fullmatch(text):
            return datetime(int(parts[1]), int(parts[2]), int(parts[3] or 1))
        if parts := _YEAR_LAST.fullmatch(text):
            field = dict(zip(order, map(int, parts.groups()), strict=True))
            return datetime(_full_year(field["y"]), field["m"], field["d"])
        if parts := _MONTH_YEAR.fullmatch(text):
            return datetime(int(parts[2]), int(parts[1]), 1)
        if parts := _QUARTER.fullmatch(text):
            return datetime(int(parts[1]), 3 * int(parts[2]) - 2, 1)
    except ValueError:
        return None
    return _bare_day(text) or _worded_day(text)


def _full_year(year: int) -> int:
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
    for seconds in (value, value / 1000):
        if 1e8 <= seconds < 5e9:
            return datetime(1970, 1, 1) + timedelta(seconds=seconds)
    return None


@lru_cache(maxsize=4096)
def _worded_day(text: str) -> datetime | None:
    """A date with its month in words. Jan-24 is a month, not a day."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    words, figures = re.findall("[a-z]+", plain), re.findall(r"\d+", plain)
    if len(figures) not in (1, 2) or not any(map(_NAMES.month, words)):
        return None
    plain = re.sub(r"[.\-/]|\bde\b", " ", plain)
    if len(figures) == 1:
        plain = "1 " + plain.replace(figures[0], str(_full_year(int(figures[0]))))
    try:
        return parser.parse(plain, _NAMES, dayfirst=len(figures[0]) < 4, ignoretz=True)
    except (ValueError, OverflowError):
        return None


def _clock(text: str) -> tuple[int, int] | None:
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
    offset = 3600 * int(zone[2] or 0) + 60 * int(zone[3] or 0)
    return 3600 * hour + 60 * minute + second, -offset if zone[1] == "-" else offset


_NAMES = _Names()
