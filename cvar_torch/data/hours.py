"""The time of day where it is not in the date: clocks, ranges, numbered slots, or columns."""

import re
from array import array
from typing import NamedTuple

import numpy as np

from cvar_torch.arrays import Indices
from cvar_torch.data.dates import DAY, HOUR, Dates, clock
from cvar_torch.data.numbers import is_missing, whole_numbers
from cvar_torch.data.sheet import Sheet, encode, key, words

SLOTS_A_DAY = (24, 48, 96, 288)
CHANGE_MONTHS = (3, 4, 9, 10, 11)
"""The months in which clocks go forward or back, in either hemisphere."""

HOUR_WORDS = {"hour", "hours", "hr", "he", "stunde", "heure", "hora", "ora", "uur", "godzina"}
_SLOT_WORDS = {"period", "periodo", "interval", "slot", "block", "quarter", "sp"}
_RANGE = re.compile(
    r"(\d\d?)(?:[:.](\d\d)(?::00)?)?\s*h?\s*[ab]?\s*[-\u2013]\s*\d\d?(?:[:.]\d\d)*\D{0,7}", re.I
)
_DOTTED = re.compile(r"[0-2]\d\.[0-5][05]")
_SLOT = re.compile(r"(\D{0,20}?)[ ._]?(\d{1,3})(?:\.0|[:.]00)?(\D{0,20}|\s?\(\w+\))")
"""A number in any dress, so that one whose letters were lost in the wrong encoding counts too."""


class TimeOfDay(NamedTuple):
    """Seconds after midnight for each row, and the columns that gave them."""

    seconds: Indices
    columns: list[int]
    starts: bool
    """Whether these are known to be the starts of intervals."""


def clock_column(sheet: Sheet, columns: list[int]) -> TimeOfDay | None:
    """The first of some columns that holds times like 13:30, or ranges like 13 - 14."""
    for column in columns:
        first = sheet.columns[column][0]
        if _seconds(first) is None and not _DOTTED.fullmatch(first):
            continue
        distinct, codes = encode(sheet.columns[column])
        if all(map(_DOTTED.fullmatch, distinct)) and min(distinct).startswith("0"):
            distinct = [cell.replace(".", ":") for cell in distinct]
        times = list(map(_seconds, distinct))
        if None in times and ":" in distinct[0] and 2 * times.count(None) < len(times):
            bad = times.index(None)
            row = int(np.argmax(codes == bad))
            sheet.fail(sheet.lines[row], f"{distinct[bad]!r} is not a time of day.")
        if None not in times:
            return TimeOfDay(np.array(times)[codes], [column], bool(_RANGE.fullmatch(distinct[0])))
    return None


def slot_column(sheet: Sheet, columns: list[int], days: Dates, sure: bool) -> TimeOfDay | None:
    """The first of some columns that numbers the hours of each day, or equal parts of them."""
    for column in columns:
        name = words(sheet.header[column])
        hourly = bool(name & HOUR_WORDS) or key(sheet.header[column]).startswith("hour")
        named = sure or hourly or bool(name & _SLOT_WORDS)
        if (slots := _slots(sheet.columns[column], named)) is None:
            continue
        if (seconds := _packed_clock(slots, sure or hourly or "time" in name)) is not None:
            return TimeOfDay(seconds, [column], False)
        count = _slots_a_day(slots, days, named)
        if count is None:
            continue
        first, length = min(1, int(slots.min())), DAY // count
        sheet.notes.append(
            f"{sheet.header[column]!r} numbers a day's {count} parts: {first} starts at midnight."
        )
        seconds = _on_the_clock(sheet, (slots - first) * length, days, length)
        found = TimeOfDay(seconds, [column], True)
        return _with_minutes(sheet, found, columns) if length == HOUR else found
    return None


def stack_days(sheet: Sheet, unnamed: list[int], named: list[int]) -> int | None:
    """Give each hour a row, if each has a column, and then the new column of values' place.

    `unnamed` are columns of numbers with no header, which are hours if there are as many.
    If the user has `named` just one of the columns, they are taken to be series and not hours.
    """
    if len(unnamed) in SLOTS_A_DAY:
        for slot, column in enumerate(unnamed, 1):
            sheet.header[column] = f"slot {slot}"
    columns = _columns_of_hours(sheet.header)
    if not columns or (len(named) == 1 and named[0] in columns):
        return None
    others = [i for i in range(len(sheet.header)) if i not in columns]
    # A spare column for the hour that repeats in autumn is empty on every other day.
    cells = [(row, i) for row in range(len(sheet.lines)) for i in columns]
    filled = [(row, i) for row, i in cells if not is_missing(sheet.columns[i][row])]
    if not filled:
        return None
    first, last = sheet.header[columns[0]], sheet.header[columns[-1]]
    empty = f", {len(cells) - len(filled):,} of them empty" * (len(filled) < len(cells))
    sheet.notes.append(
        f"Each row is a day: {len(cells):,} cells from {first!r} to {last!r}{empty}."
    )
    sheet.columns = [
        *([sheet.columns[i][row] for row, _ in filled] for i in others),
        [sheet.header[i] for _, i in filled],
        [sheet.columns[i][row] for row, i in filled],
    ]
    label = "hour" if len(columns) <= 26 else "interval"
    sheet.header = [*(sheet.header[i] for i in others), label, f"{first} to {last}"]
    sheet.levels = [()] * len(sheet.header)
    sheet.lines = array("q", (sheet.lines[row] for row, _ in filled))
    return len(sheet.header) - 1


def in_change_month(times: Dates) -> np.ndarray:
    """Whether each time is in a month in which clocks are changed."""
    return np.isin(times.astype("datetime64[M]").astype(np.int64) % 12 + 1, CHANGE_MONTHS)


def _seconds(cell: str) -> int | None:
    if (span := _RANGE.fullmatch(cell)) and int(span[1]) <= 24:
        return HOUR * int(span[1]) + 60 * int(span[2] or 0)
    if twelve := re.fullmatch(r"(\d\d?) ?([ap]m)", cell, re.I):
        cell = f"{twelve[1]}:00 {twelve[2]}"
    time = clock(re.split(r"\s+[-\u2013]\s+", cell)[0]) if cell else None
    return time and time[0]


def _slots(cells: list[str], named: bool) -> Indices | None:
    """A column of whole numbers, perhaps dressed as H01, 1h or 2A."""
    if (values := whole_numbers(cells)) is not None or not _SLOT.fullmatch(cells[0]):
        return values
    distinct, codes = encode(cells)
    parts = [part for cell in distinct if (part := _SLOT.fullmatch(cell))]
    prefixes = {key(part[1]) for part in parts}
    if len(parts) < len(distinct) or not (named or prefixes <= {"", "h", *HOUR_WORDS}):
        return None
    return np.array([int(part[2]) for part in parts])[codes]


def _packed_clock(values: Indices, named: bool) -> Indices | None:
    """Seconds from times written as 1330 or 133000: so named, or evenly spaced round the day."""
    if values.max() <= 2400:
        values = values * 100
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    if not 3 <= hours.max() <= 24 or max(minutes.max(), seconds.max()) >= 60:
        return None
    times: Indices = hours * HOUR + minutes * 60 + seconds
    steps = np.diff(np.unique(times))
    return (
        times if named or (len(steps) >= 23 and hours.max() >= 23 and not np.ptp(steps)) else None
    )


def _slots_a_day(slots: Indices, days: Dates, named: bool) -> int | None:
    """How many parts a day has, if the numbers run through them. One day may have an hour more."""
    distinct = np.unique(slots)
    span = int(distinct[-1]) + (distinct[0] == 0)
    for count in SLOTS_A_DAY:
        if span <= count + count // 24:
            full = distinct[0] <= 1 and len(distinct) == span >= count
            late = np.unique(days[slots - min(1, distinct[0]) >= count])
            plausible = in_change_month(late).all() and len(late) <= len(np.unique(days)) // 100 + 1
            return (
                count
                if plausible and (full or (named and (count == 24 or 2 * len(distinct) > count)))
                else None
            )
    return None


def _on_the_clock(sheet: Sheet, elapsed: Indices, days: Dates, length: int) -> Indices:
    """From the time since midnight to the clock, on the days that are an hour short or long."""
    dates, day = np.unique(days, return_inverse=True)
    end, seen = np.zeros(len(dates), np.int64), np.unique(day * 2 * DAY + elapsed) // (2 * DAY)
    np.maximum.at(end, day, elapsed + length)
    unbroken = np.bincount(seen) * length == end
    sunday = (dates.astype("datetime64[D]").astype(np.int64) + 4) % 7 == 0
    long, short = end > DAY, (end == DAY - HOUR) & unbroken & in_change_month(dates) & sunday
    if long.any() or short.any():
        changed = ", ".join(str(date)[:10] for date in dates[long | short][:5])
        sheet.notes.append(f"The clocks are taken to change at 02:00 on {changed}.")
    return (
        elapsed
        + HOUR * (short[day] & (elapsed >= 2 * HOUR))
        - HOUR * (long[day] & (elapsed >= 3 * HOUR))
    )


def _with_minutes(sheet: Sheet, hours: TimeOfDay, columns: list[int]) -> TimeOfDay:
    """Add the next column, if it holds minutes or numbers the parts of each hour."""
    column = hours.columns[0] + 1
    if column not in columns or (values := whole_numbers(sheet.columns[column])) is None:
        return hours
    distinct, part = np.unique(values, return_inverse=True)
    count = len(distinct)
    named = words(sheet.header[column]) & _SLOT_WORDS
    numbered = named and count in (2, 4, 6, 12) and distinct.tolist() == list(range(1, count + 1))
    if count > 1 and (numbered or distinct.tolist() == [60 * i / count for i in range(count)]):
        return TimeOfDay(hours.seconds + part * (HOUR // count), [*hours.columns, column], True)
    return hours


def _columns_of_hours(header: list[str]) -> list[int]:
    """The columns whose names run through the times of a whole day."""
    clocks = {i: time for i, name in enumerate(header) if (time := _seconds(name)) is not None}
    if len(set(clocks.values())) >= 23:
        return list(clocks)
    families: dict[str, dict[int, int]] = {}
    for i, name in enumerate(header):
        if (slot := _SLOT.fullmatch(name)) and slot[1] != "column":
            families.setdefault(key(slot[1]), {})[i] = int(slot[2])
    for slots in families.values():
        numbers = sorted(set(slots.values()))
        whole = any(count <= len(numbers) <= count + count // 24 for count in SLOTS_A_DAY)
        if whole and numbers[0] <= 1 and numbers[-1] - numbers[0] < len(numbers):
            return list(slots)
    return []
