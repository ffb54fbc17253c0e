"""Reading columns of numbers, oldest first, from a source that may be dated."""

from dataclasses import dataclass
from typing import Any, NoReturn, Unpack

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.data import repeats
from cvar_torch.data.assets import asset_values
from cvar_torch.data.dates import DAY, HOUR, Dates, Stamps
from cvar_torch.data.hours import SLOTS_A_DAY
from cvar_torch.data.options import FileOptions, Source, check_options
from cvar_torch.data.reading import Reading, Values
from cvar_torch.data.sheet import some
from cvar_torch.data.timing import SECOND, Times, interval_starts, usual_step
from cvar_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class Series:
    """Complete rows of the chosen columns, oldest first."""

    names: list[str]
    values: Floats
    """`[row, column]`."""
    dates: Dates | None
    """Each row's time on the local clock."""
    rows: Indices
    """Each row's place among the source's rows of data, incomplete ones included."""
    lines: Indices
    percent: list[bool]
    """Which columns had percent signs in their cells, and so are fractions already."""
    file: str
    report: list[str]
    """What was read, as lines for the user."""
    row_word: str = "line"

    def fail(self, row: Any, message: str) -> NoReturn:
        """Refuse the file because of one row."""
        raise InputError(f"{self.file}, {self.row_word} {self.lines[row]}: {message}")


def read_series(
    path: Source, column: Any = None, *, role: str = "values", **options: Unpack[FileOptions]
) -> Series:
    """Read `column`: a name, a part of one that no other has, or a position from 1.

    The `role` says what the rows are. For `prices` or `returns` of assets, `column` may be a list
    and each time has one row. For `hours` there is one column, and times start intervals. The
    rows of `claims` or of plain `values` may share a time.
    """
    check_options(path, options)
    if options.get("gaps") is not None and role not in ("claims", "values"):
        raise InputError("env.gaps is for claims. No step crosses a gap in prices or returns.")
    reading = Reading(path, column, role, options)
    sheet = reading.sheet
    if reading.assets:
        found = asset_values(reading)
    elif role == "hours" and reading.times is not None:
        found = _hourly_values(reading, reading.times)
    else:
        found = reading.single_values()
    rows, times = found.rows, reading.times
    complete = ~np.isnan(found.values).any(axis=1)
    for row in rows[~complete]:
        sheet.skip("with a missing value", sheet.lines[row])
    if not complete.any():
        counts = (~np.isnan(found.values)).sum(axis=0)
        fewest = some([f"{found.names[i]!r} {counts[i]:,}" for i in np.argsort(counts)])
        raise InputError(
            f"{sheet.name} has no row with a value for each series. Their numbers of values, "
            f"fewest first: {fewest}. Name others with env.column."
        )
    order, dates, span = np.flatnonzero(complete), None, "no dates, so taken as oldest first"
    if times is not None:
        order = order[np.argsort(np.argsort(reading.order)[rows[order]])]
        dates = times.stamps.local[rows[order]]
        span = (
            f"{date_range(dates)} by {' and '.join(repr(sheet.header[i]) for i in times.columns)}"
        )
    if len(found.names) > 1 and not complete.all():
        absent = np.isnan(found.values).sum(axis=0)
        worst = [f"{found.names[i]} {absent[i]:,}" for i in np.argsort(-absent) if absent[i]]
        sheet.notes.append(
            f"Only rows with every asset are used; see env.column (missing: {some(worst)})."
        )
    names = some([repr(name) for name in found.names], 30)
    read = f"Read {sheet.name}: {names}; {len(order):,} rows, {span}."
    return Series(
        found.names,
        found.values[order],
        dates,
        rows[order],
        np.array(sheet.lines)[rows[order]],
        found.percent,
        sheet.name,
        [read, *reading.account(), *sheet.report()],
        sheet.row_word,
    )


def date_range(dates: Dates) -> str:
    """The first and last days."""
    return f"{dates[0].astype('datetime64[D]')} to {dates[-1].astype('datetime64[D]')}"


def _hourly_values(reading: Reading, times: Times) -> Values:
    """One series, with one value for each interval and its start as the time."""
    sheet = reading.sheet
    times = reading.times = interval_starts(sheet, times, reading.options.get("stamps"))
    plain = repeats.time_codes(times.stamps.instants)
    codes = repeats.apart_from_clock_change(times.stamps.local, plain)
    if names := reading.naming_columns(codes):
        raise repeats.which_rows(sheet, names, reading.allowed)
    if (counted := _by_order(times.stamps.local)) is not None:
        sheet.notes.append("There is no time of day, so a day's rows divide it evenly, in order.")
        reading.times = Times(Stamps(counted, counted), times.columns)
        return reading.single_values()
    if (step := usual_step(times.stamps.local)) > HOUR and not repeats.excess(codes):
        apart = f"{step / DAY:g} days" if step > DAY else f"{step / HOUR:g} hours"
        raise InputError(
            f"The rows of {sheet.name} are {apart} apart, and a battery needs a price for each "
            "hour. If each hour has a column, head those 1 to 24 and leave env.column out."
        )
    found = reading.merged(reading.single_values(), codes)
    known = found.rows[~np.isnan(found.values[:, 0])]
    if repeats.excess(repeats.time_codes(times.stamps.local[known])):
        sheet.notes.append("An hour comes twice where the clocks go back; both passes are used.")
    return found


def _by_order(days: Dates) -> Dates | None:
    """Times for rows that have only their day, if the days ascend and each has a full count."""
    _, first, day, count = np.unique(days, True, True, True)
    if (days.astype(np.int64) % DAY).any() or (np.diff(day) < 0).any():
        return None
    if count.min() != count.max() or count[0] not in SLOTS_A_DAY:
        return None
    times: Dates = days + (np.arange(len(days)) - first[day]) * (DAY // count[0]) * SECOND
    return times
