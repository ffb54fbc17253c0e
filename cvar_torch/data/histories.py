"""From a file's series to what each application samples: an earlier part and a later part.

With `holdout=None` the file is read whole, as for a decision, and one sample is enough.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cvar_torch import checks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.data.dates import HOUR, Dates
from cvar_torch.data.options import FileOptions, Source
from cvar_torch.data.periods import PERIODS as PERIODS
from cvar_torch.data.periods import (
    finest_period,
    holes,
    number_periods,
    rows_in_a_month,
    unlikely_runs,
    usual_period,
)
from cvar_torch.data.reading import LARGEST_VALUE
from cvar_torch.data.series import Series, date_range, read_series
from cvar_torch.data.sheet import key, some
from cvar_torch.data.timing import usual_step
from cvar_torch.errors import InputError

UNITS = ("price", "percent", "fraction")
FEWEST_SAMPLES = 5
"""A part of a file is sampled only if it offers this many different draws."""

Samples = tuple[Floats, Indices]
"""A part's samples, and the last row of each within the part."""


@dataclass(frozen=True, eq=False)
class History:
    """Samples as `[sample, ...]`. `later` shares no row of the file with `earlier`."""

    earlier: Floats
    later: Floats | None
    report: list[str]
    names: list[str]
    rows_per_step: int = 1
    earlier_dates: Dates | None = None
    """The date of each sample's last row."""
    later_dates: Dates | None = None
    unit: str | None = None
    """`unit` and `period` are those that were given or inferred."""
    period: Any = None
    claims: tuple[Floats, Indices] | None = None
    """Each single claim, and its sample's place among the earlier and then the later ones."""


def read_returns(
    path: Source,
    column: Any,
    unit: str | None,
    period: int | None,
    holdout: float | None,
    **options: Unpack[FileOptions],
) -> History:
    """Each asset's return over every run of `period` rows, as `[sample, asset]`."""
    role = "prices" if unit in (None, "price") else "returns"
    series = read_series(path, column, role=role, **options)
    values, dates = series.values, series.dates
    unit = unit or _unit(series)
    if unit == "price":
        for row in np.flatnonzero((values <= 0).any(axis=1))[:1]:
            name = series.names[values[row].argmin()]
            series.fail(
                row,
                f"the price of {name!r} is not positive. For returns, say env.unit=percent or "
                f"fraction; if it marks a missing price, env.missing={values[row].min():g}.",
            )
        with np.errstate(over="ignore"):  # Such a gain is refused below.
            returns = np.minimum(values[1:] / values[:-1] - 1, LARGEST_VALUE)
        dates = None if dates is None else dates[1:]
    else:
        returns = values / np.where(series.percent, 1, 100 if unit == "percent" else 1)
        for row in np.flatnonzero((returns < -1).any(axis=1))[:1]:
            series.fail(row, f"a return is below -100% with env.unit={unit}.")
    rows = period or rows_in_a_month(dates)
    growth = np.log(np.maximum(1 + returns, 1e-9))
    stretch = _stretches(series, rows)
    opens, closes = (stretch[:-1], stretch[1:]) if unit == "price" else (stretch, stretch)

    def compound(part: slice) -> Samples:
        running = np.cumsum(np.vstack([np.zeros(len(series.names)), growth[part]]), axis=0)
        result: Floats = np.expm1(np.minimum(running[rows:] - running[:-rows], 100))
        whole = np.flatnonzero(opens[part][: len(result)] == closes[part][rows - 1 :])
        if holdout is None and len(result) and len(result) - 1 not in whole:
            raise InputError(f"The last step's rows of {series.file} have a gap. Fill it in.")
        if result[whole].max(initial=0) > 100:
            raise InputError(
                f"{series.file}, read with env.unit={unit}, has an asset gain more than 10,000% "
                "in one step. Check env.unit and env.column."
            )
        return result[whole], whole + rows - 1

    read_as = "prices" if unit == "price" else f"returns (env.unit={unit})"
    note = f"Values are {read_as}. A step spans {rows} row{'s' * (rows > 1)} (env.period)."
    shorter = len(returns) - (0 if holdout is None else FEWEST_SAMPLES - 1)
    skipped = [line for line in series.report if line.startswith("Only rows")]
    advice = (
        f"Say env.period={shorter}"
        if shorter >= 1
        else "Name fewer assets"
        if skipped
        else "Check env.column"
    )
    history = _split(series, dates, len(returns), holdout, compound, note, advice)
    return replace(history, rows_per_step=rows, unit=unit, period=rows)


def read_hourly_prices(
    path: Source, column: Any, hours: int, holdout: float | None, **options: Unpack[FileOptions]
) -> History:
    """Every run of `hours` hours with no gap, as rows of its first hour of the day, then prices."""
    series = read_series(path, column, role="hours", **options)
    prices, dates = series.values[:, 0], None
    clock, note = series.rows, "Each row is taken as an hour, from midnight."
    if series.dates is not None:
        if (step := usual_step(series.dates)) > HOUR:
            raise InputError(
                f"The prices in {series.file} are {step / HOUR:g} hours apart, and a battery needs "
                "one for each hour. If a column holds the time of day, say "
                "env.date_column=[DATE,TIME]."
            )
        dates, hour = np.unique(series.dates.astype("datetime64[h]"), return_inverse=True)
        prices, clock = np.bincount(hour, prices) / np.bincount(hour), dates.astype(np.int64)
        gaps = int((np.diff(clock) > 1).sum())
        note = f"{len(clock):,} hours, each the mean of its rows. Gaps, never crossed: {gaps:,}."

    def runs(part: slice) -> Samples:
        if len(clock[part]) < hours:
            return np.empty((0, hours + 1)), np.arange(0)
        times, windows = (sliding_window_view(x[part], hours) for x in (clock, prices))
        every: Floats = np.column_stack([times[:, 0] % 24, windows]).astype(float)
        whole = np.flatnonzero(times[:, -1] - times[:, 0] < hours)
        return every[whole], whole + hours - 1

    longest = np.diff(np.flatnonzero(np.diff(clock, prepend=-np.inf, append=np.inf) > 1)).max()
    advice = f"An episode needs {hours} hours in a row, and the longest run has {longest:,}"
    if holdout is not None and (horizon := longest - FEWEST_SAMPLES) >= 2:
        advice += f". Say env.horizon={horizon}"
    return _split(series, dates, len(prices), holdout, runs, note, advice)


def read_claims(
    path: Source,
    column: Any,
    period: str | None,
    holdout: float | None,
    **options: Unpack[FileOptions],
) -> History:
    """The total of the claims in each period, as `[sample]`."""
    role = "values" if period == "row" else "claims"  # Rows need no question about years.
    series = read_series(path, column, role=role, **options)
    totals, dates = series.values[:, 0], series.dates
    for row in np.flatnonzero(totals < 0)[:1]:
        series.fail(row, f"the claim {totals[row]:g} is negative. Give claims net of recoveries.")
    if (
        dates is None
        and len(totals) > 3
        and totals[-1]
        and abs(totals[:-1].sum() / totals[-1] - 1) < 1e-6
    ):
        totals, line = totals[:-1], f"{series.row_word} {series.lines[-1]}"
        series.report.append(
            f"The last value ({line}) is the sum of the others, so it is left out."
        )
    possible = (
        ["row"] if dates is None else ["row", *PERIODS[PERIODS.index(finest_period(dates)) :]]
    )
    period = period or ("row" if dates is None else usual_period(dates))
    if dates is None and period != "row":
        raise InputError(
            f"env.period={period} needs dates, and {series.file} shows none. "
            "Name them with env.date_column, or say env.period=row."
        )
    if period not in possible:
        raise InputError(
            f"env.period={period} is finer than the dates of {series.file}, which give only the "
            f"{possible[1]}. Say env.period={' or '.join(possible[1:])}, or env.period=row."
        )
    counts = {
        p: len(totals) if dates is None or p == "row" else number_periods(dates, p)[1].max() + 1
        for p in possible
    }
    enough = [p for p in reversed(possible) if counts[p] >= FEWEST_SAMPLES]
    advice = f"Say env.period={enough[0]}" if enough else f"It has {len(totals)} claims"
    claims, place = totals, np.arange(len(totals))
    if dates is not None and period != "row":
        first, place = number_periods(dates, period)
        dates = first + np.arange(place.max() + 1)
        kept = _recorded(series, dates, np.bincount(place), options.get("gaps"))
        dates, place = dates[kept], np.searchsorted(kept, place)
        totals = np.bincount(place, claims).astype(float)
    note = f"A step is the total of one {period} (env.period), of which there are {len(totals):,}."
    if empty := int((totals == 0).sum()):
        note += f" {empty:,} have no claims."

    def periods(part: slice) -> Samples:
        return totals[part], np.arange(len(totals[part]))

    history = _split(series, dates, len(totals), holdout, periods, note, advice)
    if holdout is not None and not history.earlier.any():
        raise InputError(f"Every claim in the training part of {series.file} is 0.")
    return replace(history, period=period, claims=(claims, place))


def _stretches(series: Series, rows: int) -> Indices:
    """For each row, the number of holes before it. The series' report tells of them."""
    if series.dates is None:
        breaks, ends = np.diff(series.rows) > 1 + rows // 2, series.lines
    else:
        breaks, ends = holes(series.dates), series.dates.astype("datetime64[D]")
    if found := [f"{ends[row]} to {ends[row + 1]}" for row in np.flatnonzero(breaks)]:
        where = f"{series.row_word}s " * (series.dates is None)
        series.report.append(f"Gaps, which no step crosses: {where}{some(found)}.")
    return np.append(0, np.cumsum(breaks))


def _recorded(series: Series, dates: Dates, counts: Indices, gaps: str | None) -> Indices:
    """The periods in which claims were recorded. Only the user knows that of a long quiet run."""
    if gaps is not None:
        checks.choice("env.gaps", gaps, ("skip", "zero"))
    runs = [] if gaps == "zero" else unlikely_runs(counts)
    spans = some([f"{dates[run[0]]} to {dates[run[-1]]}" for run in runs])
    if runs and gaps is None:
        raise InputError(
            f"{series.file} has no claims from {spans}, which is too long to be chance. If the "
            "records are missing, say env.gaps=skip; if there were no claims, env.gaps=zero."
        )
    series.report.extend([f"Left out as unrecorded (env.gaps): {spans}."] * bool(runs))
    return np.setdiff1d(np.arange(len(counts)), [period for run in runs for period in run])


def _split(
    series: Series,
    dates: Dates | None,
    count: int,
    holdout: float | None,
    samples: Callable[[slice], Samples],
    note: str,
    advice: str,
) -> History:
    """Cut the rows in two first, and only then make samples of each part."""
    share = 0 if holdout is None else checks.number("env.holdout", holdout, least=0, below=1)
    cut = count if dates is None else count - round(share * count)
    (earlier, ends), (later, later_ends) = samples(slice(0, cut)), samples(slice(cut, count))
    report = [*series.report, note]
    if dates is not None and min(len(earlier), len(later)) >= FEWEST_SAMPLES:
        parts = f"Training on {date_range(dates[:cut])}; holding out {date_range(dates[cut:])}."
        history = History(earlier, later, [*report, parts], series.names)
        return replace(history, earlier_dates=dates[ends], later_dates=dates[cut + later_ends])
    if len(later) >= FEWEST_SAMPLES:
        raise InputError(
            f"env.holdout={share:g} leaves {len(earlier)} samples of {series.file} to train on, "
            f"and {FEWEST_SAMPLES} is the least. Lower it."
        )
    earlier, ends = samples(slice(0, count))
    if len(earlier) < (fewest := 1 if holdout is None else FEWEST_SAMPLES):
        raise InputError(
            f"{series.file} gives {len(earlier)} samples, and {fewest} is the least. {note} "
            f"{advice}, or give a longer file."
        )
    if holdout is not None:
        why = "there are no dates" if dates is None else f"env.holdout={share:g} leaves too little"
        report.append(f"Nothing is held out: {why}.")
    return History(earlier, None, report, series.names, 1, None if dates is None else dates[ends])


def _unit(series: Series) -> str:
    """The unit, where the values allow only one."""
    values = series.values
    if len(values) < 2:
        raise InputError(f"{series.file} has only one row of values.")
    # A workbook keeps 1% as 0.01, whatever its header says.
    said = series.row_word == "line" or np.abs(values).max() > 1
    pairs = zip(series.percent, series.names, strict=True)
    if all(signs or (said and "%" in name) for signs, name in pairs):
        return "percent"
    positive = (values > 0).all(axis=0)
    if positive.all() and not any(series.percent) and not re.search("return", key(series.names)):
        # Prices wander. Gross returns are positive too, but keep coming back to 1.
        moves = np.abs(np.diff(np.log(values), axis=0))
        gross = (np.abs(values.mean(axis=0) - 1) < 0.05) & (
            moves.std(axis=0) > values.std(axis=0) / 2
        )
        if not gross.any() and (np.median(moves, axis=0) < 0.25).all():
            return "price"
    elif not positive.any() and -100 <= values.min() < -1:
        return "percent"
    raise InputError(
        f"Does {series.file} hold prices or returns, and is a return of 1% written 1 or 0.01? "
        f"Its values run from {values.min():g} to {values.max():g}. Say env.unit=price, "
        "env.unit=percent or env.unit=fraction, and env.column=... if the columns differ."
    )
