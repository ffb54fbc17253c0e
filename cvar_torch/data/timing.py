"""Each row's time: which columns give it, and whether it starts or ends an interval."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cvar_torch import checks
from cvar_torch.data import calendars
from cvar_torch.data.columns import find, name_for, runs_like_time
from cvar_torch.data.dates import DAY, HOUR, Dates, Stamps, is_date, read_dates
from cvar_torch.data.hours import HOUR_WORDS, TimeOfDay, clock_column, slot_column
from cvar_torch.data.numbers import is_missing, is_number, parse_number, whole_numbers
from cvar_torch.data.options import listed
from cvar_torch.data.sheet import Sheet, key, some, words
from cvar_torch.data.wording import setting
from cvar_torch.errors import InputError

SECOND = np.timedelta64(1, "s")
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_END_WORDS = {"end", "ending", "ended", "he", "bis", "ende", "fin", "fine", "to", "until"}
_START_WORDS = {"start", "starting", "begin", "beginning", "hb", "von", "anfang", "debut", "from"}
_LOSS_NAME = re.compile(r"loss|occur|accident|incident|event|schadent?a|schadend|sinistre")
_LATER_NAME = re.compile(r"report|notif|paid|pay|clos|settl|updat")
_UPKEEP_NAME = re.compile(r"updat|modif|export|extract|valuat|asof")
MOST_STRETCH, FEWEST_TO_SPAN = 1.15, 20
"""Losses that start sparsely may span this many times as long as the file's other dates."""


class Times(NamedTuple):
    """The rows' times, and the columns that they were read from."""

    stamps: Stamps
    columns: list[int]


def read_times(
    sheet: Sheet, kinds: list[str], taken: list[int], role: str, given: Any, dayfirst: bool | None
) -> Times | None:
    """The time of each row, if it has one. `taken` are the columns that were named as values."""
    if dayfirst is not None:
        checks.flag("env.dayfirst", dayfirst)
    if given is False or (key(given) == "none" and given and "none" not in map(key, sheet.header)):
        return None
    free = [i for i, kind in enumerate(kinds) if i not in taken and kind != "empty"]
    if role == "hours":
        _fill_down(sheet, kinds)
    for column in (i for i in free if kinds[i] == "number"):
        if kinds.count("number") > 1 and (months := calendars.dotted_months(sheet.columns[column])):
            sheet.columns[column], kinds[column] = months, "date"
    named = [find(sheet, "date_column", name) for name in listed(given)]
    if not (columns := named or _date_columns(sheet, kinds, free, role, dayfirst)):
        for column in free if role not in ("claims", "values") else ():
            _refuse_unread_dates(sheet, column, kinds[column])
        return None
    if _is_years(sheet, columns[0]):
        parts = columns[:3]
        days = calendars.read_calendar(sheet, parts)
        stamps = Stamps(days, days)
    else:
        parts, stamps = columns[:1], read_dates(sheet, sheet.columns[columns[0]], dayfirst)
    wanted = named[len(parts) :]
    midnights = stamps.local.astype("datetime64[D]")
    if (stamps.local != midnights).any() and not wanted:
        return Times(stamps, parts)
    others = wanted or [i for i in free if i not in parts and kinds[i] != "date"]
    time = clock_column(sheet, others)
    repeated = len(np.unique(midnights)) < len(midnights)
    if time is None and (wanted or (repeated and role in ("hours", "prices", "returns"))):
        if role != "hours" and not wanted:  # Numbers that come round each day may name assets.
            others = [i for i in others if words(sheet.header[i]) & {"time", *HOUR_WORDS}]
        time = slot_column(sheet, others, midnights, sure=bool(wanted))
    if time is not None:
        return Times(_joined(midnights, time), parts + time.columns)
    if wanted:
        raise InputError(f"env.date_column: {sheet.header[wanted[0]]!r} holds no times of day.")
    for column in free if repeated and not named and role == "hours" else ():
        finer = len(set(sheet.columns[column])) > len(set(sheet.columns[parts[0]]))
        if kinds[column] == "date" and finer:
            return Times(read_dates(sheet, sheet.columns[column], dayfirst), [column])
    return Times(stamps, parts)


def interval_starts(sheet: Sheet, times: Times, stamps: str | None) -> Times:
    """The times as the starts of their intervals, with a note on how they were taken."""
    if stamps is not None:
        checks.choice("env.stamps", stamps, ("start", "end"))
    if not times.stamps.ranges:
        times = times._replace(stamps=_closing_midnights(sheet, times.stamps))
    local, instants = times.stamps[:2]
    step = usual_step(local)
    if times.stamps.ranges or not 0 < step <= HOUR:
        if stamps is not None:
            sheet.notes.append("env.stamps is not used: the rows show their intervals.")
        return times
    why = f"env.stamps={stamps}"
    if stamps is None:
        stamps, why = _side(sheet, times, step)
        why += f"; env.stamps={'end' if stamps == 'start' else 'start'} says otherwise"
    sheet.notes.append(f"Each time is the {stamps} of its {step / 60:g} minutes ({why}).")
    if stamps == "start":
        return times
    back = ((local - SECOND).astype(np.int64) % step + 1) * SECOND
    return Times(Stamps(local - back, instants - back), times.columns)


def usual_step(times: Dates) -> int:
    """The commonest number of seconds from one time to the next; 0 if there is only one."""
    steps, counts = np.unique(np.diff(np.unique(times)) // SECOND, return_counts=True)
    return int(steps[counts.argmax()]) if len(steps) else 0


def _side(sheet: Sheet, times: Times, step: int) -> tuple[str, str]:
    """Whether times start or end their intervals, and what shows it."""
    name = words(sheet.header[times.columns[-1]])
    if times.stamps.closing:
        return "end", "days run to 24:00"
    if bool(name & _END_WORDS) != bool(name & _START_WORDS):
        return "end" if name & _END_WORDS else "start", "the header says so"
    local, instants = (part.astype(np.int64) for part in times.stamps[:2])
    first, last = local.min() % DAY, local.max() % DAY
    if first == 0 or instants.min() % DAY == 0:
        return "start", "the first is midnight"
    if first == step and (last == 0 or (step < HOUR and last % HOUR != HOUR - step)):
        return "end", "the first is one interval after midnight"
    if step < HOUR and first % HOUR == step and last % HOUR == 0:
        return "end", "only then are the first and last hours whole"
    return "start", "assumed, as nothing shows it"


def _fill_down(sheet: Sheet, kinds: list[str]) -> None:
    """Repeat a date that is written only on its day's first row."""
    if (
        kinds.count("date") == 1
        and (cells := sheet.columns[kinds.index("date")])[0]
        and "" in cells
    ):
        sheet.notes.append("A row without a date takes the date above it.")
        for row in range(1, len(cells)):
            cells[row] = cells[row] or cells[row - 1]


def _closing_midnights(sheet: Sheet, stamps: Stamps) -> Stamps:
    """Move each 00:00 to the next day, if all of them follow their own day's last hour."""
    seconds = stamps.local.astype(np.int64)
    midnight = seconds % DAY == 0
    closes = np.append(False, np.diff(seconds) <= HOUR - DAY) & (
        np.diff(seconds // DAY, prepend=0) == 0
    )
    if not midnight.any() or not closes[midnight].all():
        return stamps
    sheet.notes.append("00:00 comes last in each day, and so is read as 24:00.")
    later = midnight * DAY * SECOND
    return Stamps(stamps.local + later, stamps.instants + later, stamps.ranges, closing=True)


def _refuse_unread_dates(sheet: Sheet, column: int, kind: str) -> None:
    """Rows are not taken as oldest first while a column may say otherwise."""
    cells = sheet.columns[column]
    unread = kind == "text" and len(set(cells)) > 2 and all(map(_YEAR.search, cells))
    if kind == "number" and runs_like_time(sheet, column):
        values = [parse_number(cell.replace(",", "."), "point") or 0 for cell in cells]
        for row in (row for row, cell in enumerate(cells) if not is_number(cell)):
            sheet.fail(sheet.lines[row], f"{cells[row]!r} is not a date like the others.")
        unread = values != sorted(values)
    if unread:
        sheet.fail(
            sheet.lines[0],
            f"{cells[0][:80]!r} looks like a date in a form that is not known. Write dates like "
            "2024-01-31, or say env.date_column=none if the rows are in order, oldest first.",
        )


def _joined(midnights: Dates, time: TimeOfDay) -> Stamps:
    local = midnights.astype("datetime64[s]") + time.seconds * SECOND
    return Stamps(local, local, time.starts, DAY in time.seconds and 0 not in time.seconds)


def _is_years(sheet: Sheet, column: int) -> bool:
    cells = sheet.columns[column]
    if len(cells[0]) > 6 or (values := whole_numbers(cells)) is None:
        return False
    return bool(values.max() < 10_000 and (values.min() < 9_000 or not is_date(cells[0], True)))


def _date_columns(
    sheet: Sheet, kinds: list[str], free: list[int], role: str, dayfirst: bool | None
) -> list[int]:
    """The column of dates that change, or else the columns of year, month and day."""
    numbers = [i for i in free if kinds[i] == "number"]
    if kinds.count("number") > 1:
        for column in numbers:
            # An amount may look like a date, so beside real dates it needs the name too.
            sure = role != "claims" or "date" not in kinds
            dated = sure and calendars.holds_dates(sheet, column)
            if kinds.count("number") > 1 and (dated or calendars.is_named_date(sheet, column)):
                kinds[column] = "date"
    dates = [i for i in free if kinds[i] == "date" and "" not in sheet.columns[i]]
    if any(len(set(sheet.columns[i])) > 1 for i in dates):
        rivals = [i for i in free if kinds[i] == "date" and len(set(sheet.columns[i])) > 1]
        if role == "claims":
            rivals += [i for i in numbers if _other_year(sheet, i, rivals)]
        elif role != "hours":  # Dates among the assets are each asset's own, and checked as such.
            own = range(min(numbers, default=0), max(numbers, default=0))
            rivals = rivals[:1] + [i for i in rivals[1:] if i not in own]
        chosen = _one_of(sheet, rivals, role, dayfirst)
        is_year = kinds[chosen] == "number"
        return calendars.calendar_columns(sheet, chosen, free) if is_year else [chosen]
    if kinds.count("number") > 1:
        year = calendars.year_column(sheet, numbers, any_order=role == "claims")
        if year is not None and not (dates and len(set(sheet.columns[year])) == 1):
            return calendars.calendar_columns(sheet, year, free)
        for column in numbers if role == "claims" else ():
            if calendars.may_be_years(sheet.columns[column]):
                raise InputError(
                    f"Does {sheet.header[column]!r} of {sheet.name} hold years? If so, say "
                    f"{setting('date_column', name_for(sheet, column))}; "
                    "if not, env.date_column=none."
                )
    return dates[:1]


def _other_year(sheet: Sheet, column: int, dates: list[int]) -> bool:
    """Whether a column is called a year, and is not that of any column of dates."""
    years = sheet.columns[column]
    if column in dates or not words(sheet.header[column]) & calendars.YEAR_WORDS:
        return False
    if calendars.year_column(sheet, [column], any_order=True) is None or len(set(years)) == 1:
        return False
    pairs = (zip(years, sheet.columns[i], strict=True) for i in dates)
    return not any(all(year[-2:] in day for year, day in rows) for rows in pairs)


def _one_of(sheet: Sheet, rivals: list[int], role: str, dayfirst: bool | None) -> int:
    """The column of dates that the file shows to be the rows' own; or else the question."""
    if len(rivals) == 1:
        return rivals[0]
    names = {i: sheet.header[i] for i in rivals}
    variety = {i: sum(not is_missing(cell) for cell in set(sheet.columns[i])) for i in rivals}
    if role == "claims":
        losses = [i for i in rivals if _LOSS_NAME.search(key(names[i]))]
        left = [i for i in losses if not _LATER_NAME.search(key(names[i]))] or rivals
    else:  # A price has a time of its own, where a day of export or of expiry is shared by many.
        left = [i for i in rivals if 2 * variety[i] > max(variety.values())]
    starts, ends = ([i for i in left if words(names[i]) & w] for w in (_START_WORDS, _END_WORDS))
    if len(starts) == len(ends) and (role != "claims" or len(left) == 2):
        left = [i for i in left if i not in ends or i in starts]
    if all(_same_times(sheet, left[0], other) for other in left[1:]):
        for other in rivals if role == "claims" else ():
            _refuse_stretched(sheet, left[0], other, dayfirst)
        return left[0]
    which = "the day of each loss" if role == "claims" else "the time of each row"
    examples = [f"{names[i]!r} (such as {sheet.columns[i][0]})" for i in rivals]
    likely = [i for i in left if not _LATER_NAME.search(key(names[i]))] or left
    example = setting("date_column", name_for(sheet, max(likely, key=variety.__getitem__)))
    raise InputError(
        f"{sheet.name} has several columns of dates: {some(examples, 10)}. Which gives {which}? "
        f"Name it, as in {example}."
    )


def _refuse_stretched(sheet: Sheet, loss: int, other: int, dayfirst: bool | None) -> None:
    """A register of what came in during one year holds only stray losses of the years before."""
    if other == loss or _UPKEEP_NAME.search(key(sheet.header[other])):
        return
    (own, unit), (theirs, their_unit) = (_days(sheet, i, dayfirst) for i in (loss, other))
    if min(len(own), len(theirs)) < FEWEST_TO_SPAN:
        return
    offsets, shorter = (own - own.min()).astype(np.int64), np.ptp(theirs).astype(np.int64)
    longer = offsets.max() + unit
    opening = max(longer / 10, unit - 1)
    sparse = (offsets < opening).mean() < opening / longer / 2
    if sparse and longer > MOST_STRETCH * (shorter + their_unit) and own.min() < theirs.min():
        first, second = (setting("date_column", name_for(sheet, i)) for i in (other, loss))
        raise InputError(
            f"{sheet.name} has several columns of dates, which span different times: "
            f"{sheet.header[loss]!r} runs from {own.min()} to {own.max()}, and "
            f"{sheet.header[other]!r} from {theirs.min()} to {theirs.max()}. If it lists the "
            f"claims that came in during the shorter time, say {first}. If it lists every loss of "
            f"the longer, say {second}."
        )


def _days(sheet: Sheet, column: int, dayfirst: bool | None) -> tuple[Dates, int]:
    """The days of a column, if it is well filled, and how many days a cell stands for."""
    cells = [cell for cell in sheet.columns[column] if not is_missing(cell)]
    if len(cells) >= 0.9 * len(sheet.lines):
        if (years := whole_numbers(cells)) is not None and years.max() < 9_000:
            return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]"), 366
        for order in (True, False) if dayfirst is None else (dayfirst,):
            with suppress(InputError):
                return read_dates(sheet, cells, order).local.astype("datetime64[D]"), 1
    return np.array([], "datetime64[D]"), 1


def _same_times(sheet: Sheet, one: int, other: int) -> bool:
    """Whether two columns are never more than a day apart, as the clocks of two zones are."""
    if sheet.columns[one] == sheet.columns[other]:
        return True
    for dayfirst in (True, False):
        with suppress(InputError):
            first, second = (read_dates(sheet, sheet.columns[i], dayfirst) for i in (one, other))
            if np.abs(first.local - second.local).max() <= DAY * SECOND:
                return True
    return False
