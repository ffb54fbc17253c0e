"""A column for each asset and a row for each time, from a wide layout or a long one."""

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.data import columns, repeats
from cvar_torch.data.numbers import read_numbers
from cvar_torch.data.quotes import pick_assets
from cvar_torch.data.reading import LARGEST_VALUE, Reading, Values
from cvar_torch.data.sheet import Sheet, encode, some
from cvar_torch.data.text import check_size
from cvar_torch.data.timing import Times
from cvar_torch.data.wording import setting
from cvar_torch.errors import InputError

LEAP = 20
"""Prices that move this many times further where a name changes are of different assets."""


def asset_values(reading: Reading) -> Values:
    """The assets' values, in the order of the sheet's rows."""
    sheet, times, by = reading.sheet, reading.times, reading.name_column
    codes = (
        np.arange(len(sheet.lines)) if times is None else repeats.time_codes(times.stamps.instants)
    )
    if by is None and reading.options.get("name_column") is None:
        naming = reading.naming_columns(codes) or _names_by_leaps(reading)
        by = max(naming, key=lambda i: len(set(sheet.columns[i])), default=None)
    if by is not None and times is not None:
        return _from_long(reading, times, by)
    if by is not None and len(set(sheet.columns[by])) > 1:
        raise InputError(
            f"{sheet.name} has an asset for each {sheet.header[by]!r}, but no dates by which to "
            f"match their rows. Pick one, as in {setting('where', sheet.columns[by][0])}."
        )
    chosen, names = _asset_columns(reading, reading.order)
    if times is not None and reading.options.get("date_column") is None:
        for column in (i for i in range(min(chosen), max(chosen)) if reading.kinds[i] == "date"):
            _check_same_dates(sheet, times.columns[0], column)
    return reading.merged(reading.values(chosen, names), codes)


def _check_same_dates(sheet: Sheet, first: int, other: int) -> None:
    """Refuse to match by row the assets that each have their own column of dates."""
    for line, one, own in zip(sheet.lines, sheet.columns[first], sheet.columns[other], strict=True):
        if own and own != one:
            sheet.fail(
                line,
                f"the assets have their own dates, {one} and {own}. Give them one column of "
                f"dates, or say env.date_column={first + 1} to match them by row all the same.",
            )


def _from_long(reading: Reading, times: Times, by: int) -> Values:
    sheet = reading.sheet
    names, asset = encode(sheet.columns[by])
    if "" in names:
        sheet.fail(sheet.lines[sheet.columns[by].index("")], f"{sheet.header[by]} is empty.")
    time = repeats.time_codes(times.stamps.instants)
    day = repeats.time_codes(times.stamps.local.astype("datetime64[D]"))
    if day.max() < time.max() and not repeats.excess(day * len(names) + asset):
        sheet.notes.append("The assets' rows are matched by their day, whatever the time.")
        time = day
    codes = repeats.time_codes(time * len(names) + asset)
    if further := reading.naming_columns(codes):
        raise repeats.which_rows(sheet, further, reading.allowed)
    reading.used.add(by)
    longest = reading.order[asset[reading.order] == np.bincount(asset).argmax()]
    chosen, _ = _asset_columns(reading, longest)
    if len(chosen) != 1:
        raise reading.which_column(chosen)
    long = reading.merged(reading.values(chosen, names), codes)
    check_size(sheet.name, rows=int(time.max()) + 1, columns=len(names))
    known = ~np.isnan(long.values[:, 0])
    wide = np.full((time.max() + 1, len(names)), np.nan)
    wide[time[long.rows[known]], asset[long.rows[known]]] = long.values[known, 0]
    sheet.notes.append(
        f"Each {sheet.header[by]!r} is an asset (env.name_column), with its values in "
        f"{sheet.header[chosen[0]]!r} and a row for each time."
    )
    asked = [columns.values_like(names, name) for name in reading.wanted]
    keep = list(dict.fromkeys(names.index(min(like)) for like in asked if like))
    if not keep:
        keep, reasons = _pick(reading, names, wide)
        left = [f"{names[i]!r} ({why})" for i, why in reasons.items() if i not in keep]
        sheet.notes += [f"Not assets: {some(left, 30)}."] * bool(left)
    first = np.unique(time, return_index=True)[1]
    return Values([names[i] for i in keep], wide[:, keep], first, long.percent * len(keep))


def _names_by_leaps(reading: Reading) -> list[int]:
    """The columns of text at whose changes the prices leap, though no two rows share a time."""
    sheet, found = reading.sheet, []
    texts = [i for i, kind in enumerate(reading.kinds) if kind == "text"]
    texts = [i for i in texts if 1 < len(set(sheet.columns[i])) <= len(sheet.lines) / 3]
    for numbers in (reading.taken or reading.candidates())[:1] if texts else ():
        prices = _glance(reading, [numbers])[:, 0]
        rows = reading.order[prices[reading.order] > 0]
        for column in texts if len(rows) > 2 else ():
            logs, name = np.log(prices[rows]), encode(sheet.columns[column])[1][rows]
            own = np.argsort(name, kind="stable")
            within = np.abs(np.diff(logs[own]))[np.diff(name[own]) == 0]
            across = np.abs(np.diff(logs))[np.diff(name) != 0]
            # Many changes of name need less of a leap to rule out chance.
            needed = max(LEAP / np.sqrt(max(len(across), 1)), 4)
            if len(across) and within.any() and np.median(across) > needed * within.mean():
                found.append(column)
    return found


def _glance(reading: Reading, chosen: list[int]) -> Floats:
    """Columns as `[row, column]`, with NaN for whatever is not a usable number."""
    values = read_numbers(reading.sheet, chosen, reading.options.get("decimal"), lenient=True).T
    return np.where(
        np.isin(values, reading.codes) | (np.abs(values) > LARGEST_VALUE), np.nan, values
    )


def _asset_columns(reading: Reading, rows: Indices) -> tuple[list[int], list[str]]:
    """The columns that hold assets, as some rows in order of time show, and their names."""
    sheet, chosen = reading.sheet, []
    for fits in reading.named or [reading.candidates()]:
        if len(fits) > 1:
            values = _glance(reading, fits)
            keep, reasons = _pick(reading, [sheet.header[i] for i in fits], values[rows])
            sheet.unused |= {fits[i]: why for i, why in reasons.items()}
            levels = set.intersection(*(set(sheet.levels[i]) for i in fits))
            if reading.named and len(keep) > 1 and not levels - {""}:
                raise reading.which_column([fits[i] for i in keep])
            fits = [fits[i] for i in keep]
        chosen += [i for i in fits if i not in chosen]
    if not chosen:
        raise reading.which_column([])
    return chosen, _asset_names(sheet, chosen)


def _pick(reading: Reading, names: list[str], values: Floats) -> tuple[list[int], dict[int, str]]:
    keep, reasons, doubt = pick_assets(names, values, reading.role == "returns")
    if doubt:
        raise InputError(
            f"In {reading.sheet.name}, {doubt}, but the close does not show. Name it, as in "
            f"{setting('column', names[keep[-1]])}, or list the assets, as in env.column=[A,B]."
        )
    return keep, reasons


def _asset_names(sheet: Sheet, chosen: list[int]) -> list[str]:
    """The columns' names or, under a header of fields and tickers, their tickers."""
    names, levels = [sheet.header[i] for i in chosen], [sheet.levels[i] for i in chosen]
    if all(len(parts) == 2 and all(parts) for parts in levels):
        for field in (0, 1):
            fields, tickers = {p[field] for p in levels}, [p[1 - field] for p in levels]
            if (
                len(fields) == 1
                and "close" in min(fields).lower()
                and len(set(tickers)) == len(names)
            ):
                return tickers
    if len(set(names)) < len(names):
        return [
            f"{n} ({i + 1})" if names.count(n) > 1 else n
            for n, i in zip(names, chosen, strict=True)
        ]
    return names
