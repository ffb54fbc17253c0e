"""The calendar periods into which dated rows are gathered."""

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.data.dates import Dates

PERIODS = ("row", "day", "week", "month", "quarter", "year")
FEWEST_WEEKS = 5
"""As few dates as this may share a weekday by chance."""


def rows_in_a_month(dates: Dates | None) -> int:
    """A month's rows, or 1 for a file of less than two years."""
    if dates is None or (days := _days_apart(dates).sum()) < 730:
        return 1
    return max(round(30.44 * (len(dates) - 1) / days), 1)


def number_periods(dates: Dates, period: str) -> tuple[np.datetime64, Indices]:
    """The first period, and the number of each date's period from there."""
    code = {"day": "D", "week": "7D", "month": "M", "quarter": "3M", "year": "Y"}[period]
    starts = dates.astype(f"datetime64[{code}]")
    return starts.min(), (starts - starts.min()).astype(np.int64)


def finest_period(dates: Dates) -> str:
    """The finest period that the dates can tell, as when each is the first day of a year."""
    days = np.unique(dates.astype("datetime64[D]"))
    months = days.astype("datetime64[M]")
    ends = ((days + 1).astype("datetime64[M]") != months).all()
    firsts = (days == days.astype("datetime64[Y]")).all()
    if len(days) > (1 if firsts else 2) and (ends or np.ptp(days - months) == np.timedelta64(0)):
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
