"""The calendar periods into which dated rows are gathered."""

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.data.dates import Dates

PERIODS = ("row", "day", "week", "month", "quarter", "year")
FEWEST_WEEKS = 5
"""As few dates as this may share a weekday by chance."""
LONGEST_HOLIDAY = 12
"""In days. A market may close for this long without leaving a hole."""
HOLE_CHANCE = 1e-4
"""A run of periods with no claims is asked about if chance would give one less often than this."""


def holes(dates: Dates) -> NDArray[np.bool_]:
    """Whether rows are missing between each date and the next."""
    days = np.diff(dates) / np.timedelta64(1, "D")
    usual = np.quantile(days, 0.75, method="lower") if len(days) else 0
    return np.asarray(days > max(1.5 * usual, LONGEST_HOLIDAY))


def days_a_row(dates: Dates) -> float:
    """The mean time from one row to the next, apart from holes."""
    return float(np.mean(np.diff(dates)[~holes(dates)] / np.timedelta64(1, "D")))


def unlikely_runs(counts: Indices) -> list[range]:
    """The runs of periods with no rows that are too long for chance, given the other periods."""
    edges = np.flatnonzero(np.diff(counts == 0, prepend=False, append=False)).reshape(-1, 2)
    runs = sorted((range(*ends) for ends in edges), key=len, reverse=True)
    filled, empty = int((counts > 0).sum()), sum(map(len, runs))
    for place, run in enumerate(runs):
        empty -= len(run)
        chance = len(counts) * ((empty + 1) / (empty + filled + 2)) ** len(run)
        # A quiet season comes every year, so a hole must stand out from the next longest too.
        if (
            chance < HOLE_CHANCE
            and place < 3
            and len(run) > 2 * sum(map(len, runs[place + 1 :][:1]))
        ):
            return runs[: place + 1]
    return []


def rows_in_a_month(dates: Dates | None) -> int:
    """A month's rows, or 1 for a file of less than two years."""
    if dates is None or _days_apart(dates).sum() < 730:
        return 1
    return max(round(30.44 / days_a_row(dates)), 1)


def number_periods(dates: Dates, period: str) -> tuple[np.datetime64, Indices]:
    """The first period, and the number of each date's period from there."""
    code = {"day": "D", "week": "7D", "month": "M", "quarter": "3M", "year": "Y"}[period]
    starts = dates.astype(f"datetime64[{code}]")
    return starts.min(), (starts - starts.min()).astype(np.int64)


def finest_period(dates: Dates) -> str:
    """The finest period that the dates can tell, as when each is the first day of a year."""
    days = np.unique(dates.astype("datetime64[D]"))
    months = days.astype("datetime64[M]")
    ends = ((days + np.timedelta64(1, "D")).astype("datetime64[M]") != months).all()
    firsts = (days == days.astype("datetime64[Y]")).all()
    if len(days) > (1 if firsts else 2) and (ends or np.ptp((days - months).astype(np.int64)) == 0):
        apart = np.gcd.reduce(np.diff(months).astype(np.int64))
        return "year" if apart % 12 == 0 else "quarter" if apart % 3 == 0 else "month"
    weekly = len(days) > FEWEST_WEEKS and not (np.diff(days).astype(np.int64) % 7).any()
    return "week" if weekly else "day"


def usual_period(dates: Dates) -> str:
    """A month, unless the file has only one date a quarter or a year."""
    if (grain := finest_period(dates)) in ("quarter", "year"):
        return grain
    closest = _days_apart(dates).min(initial=np.inf)
    return "year" if 360 <= closest < 370 else "quarter" if 88 <= closest < 95 else "month"


def _days_apart(dates: Dates) -> Floats:
    return np.diff(np.unique(dates)) / np.timedelta64(1, "D")
