"""Rows that share a time: several series in a long layout, a clock change, or plain copies."""

import numpy as np

from cvar_torch import checks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.data.columns import name_for
from cvar_torch.data.dates import DAY, HOUR, Dates
from cvar_torch.data.hours import in_change_month
from cvar_torch.data.numbers import whole_numbers
from cvar_torch.data.sheet import Sheet, encode, some
from cvar_torch.data.wording import setting
from cvar_torch.errors import InputError

LATEST_CHANGE = 4
"""Clocks go back no later than this hour of the night."""


def time_codes(times: Dates | Indices) -> Indices:
    """A number for each row, which rows share if and only if they share a time."""
    return np.unique(times, return_inverse=True)[1]


def excess(codes: Indices) -> int:
    """How many rows repeat an earlier one's code."""
    return len(codes) - len(np.unique(codes))


def apart_from_clock_change(local: Dates, codes: Indices) -> Indices:
    """The codes, with new ones for the second pass through an hour when the clocks go back."""
    _, first, place, count = np.unique(codes, True, True, True)
    seconds = local.astype(np.int64)
    repeated = np.unique(seconds[count[place] > 1])
    seasons = np.split(repeated, np.flatnonzero(np.diff(repeated) > 300 * DAY) + 1)
    brief = [time for times in seasons if len(times) and np.ptp(times) < HOUR for time in times]
    night = (seconds // HOUR + 1) % 24 <= LATEST_CHANGE + 1
    twice = (count[place] == 2) & night & in_change_month(local) & np.isin(seconds, brief)
    second = twice & (first[place] != np.arange(len(codes)))
    return np.where(second, codes.max() + 1 + place, codes)


def naming_columns(sheet: Sheet, kinds: list[str], free: list[int], codes: Indices) -> list[int]:
    """The columns that tell apart the rows of each time, the most telling first."""
    if not excess(codes):
        return []
    most = int(np.bincount(codes).max())
    options = {}
    for column in free:
        distinct, cells = encode(sheet.columns[column])
        if kinds[column] == "number":
            fits = len(distinct) <= 2 * most and whole_numbers(distinct) is not None
            fits = fits and 2 * len(distinct) <= len(cells)
        else:
            fits = kinds[column] == "text" or 2 * len(distinct) <= len(cells)
        if fits and len(distinct) > 1:
            options[column] = cells
    found = []
    while options and (left := excess(codes)):
        split = {i: time_codes(codes * (cells.max() + 1) + cells) for i, cells in options.items()}
        rank = {i: (excess(split[i]), kinds[i] != "text", options[i].max()) for i in options}
        best = min(rank, key=rank.__getitem__)
        if 2 * rank[best][0] > left + (left > 2) * left // 2 or rank[best][0] == left:
            break
        found.append(best)
        codes = split[best]
        del options[best]
    return found


def which_rows(sheet: Sheet, columns: list[int], so_far: dict[int, list[object]]) -> InputError:
    """The question of which series of a long layout is meant."""
    choice = [(i, value) for i, values in so_far.items() if i not in columns for value in values]
    choice += [(i, sheet.columns[i][0]) for i in columns]
    example = setting("where", ",".join(f"{name_for(sheet, i)}={value}" for i, value in choice))
    series = (list(dict.fromkeys(sheet.columns[i])) for i in columns)
    by = " and by ".join(
        f"{sheet.header[i]!r} ({len(values):,} values: {some(values, 30)})"
        for i, values in zip(columns, series, strict=True)
    )
    return InputError(
        f"{sheet.name} has several rows for each time, which differ by {by}. "
        f"Pick one, as in {example}."
    )


def merge(sheet: Sheet, rows: Indices, codes: Indices, values: Floats, how: str | None) -> Indices:
    """One of `rows` for each code, in the file's order. With `mean`, its values are replaced."""
    if how is not None:
        checks.choice("env.repeats", how, ("mean", "first", "last"))
    rows = rows[::-1] if how == "last" else rows
    _, first, group, count = np.unique(codes[rows], True, True, True)
    kept, extra = rows[first], rows[first[group] != np.arange(len(rows))]
    same = (values[rows] == values[kept[group]]) | np.isnan(values[rows] + values[kept[group]])
    differs = np.flatnonzero(~same.all(axis=1))
    if len(differs) and how is None:
        sheet.fail(
            sheet.lines[rows[differs[0]]],
            f"the time is on {sheet.row_word} {sheet.lines[kept[group[differs[0]]]]} too, with "
            "another value, and no column tells them apart. If one holds the time of day, say "
            "env.date_column=[DATE,TIME]. Otherwise say env.repeats=mean, first or last.",
        )
    if how == "mean":
        sums = [np.bincount(group, column) for column in values[rows].T]
        values[kept] = np.column_stack(sums) / count[:, None]
    reason = f"repeating a time (env.repeats={how})" if len(differs) else "repeating another"
    for row in extra:
        sheet.skip(reason, sheet.lines[row])
    return np.sort(kept)
