"""Tests of whether a series of costs could be independent draws from one distribution.

Each compares a sum with Bennett's bound on its tail, so rare costs raise no false alarm where a
normal approximation would.
"""

import math

import numpy as np
from scipy import fft, special

from cvar_torch.arrays import Floats

FALSE_ALARM = 1e-3
"""The most that all tests on one sample may err together."""
FEWEST = 32
TAIL = 0.1
"""The largest values are also tested by themselves, up to this share of the series."""
RESOLUTION = 1e-5
"""Values within this share of the mean size tie, since rounding may follow the batch's size."""

DRIFT, SERIAL = "drift", "serial"


def find_dependence(series: Floats, rate: float = FALSE_ALARM) -> str | None:
    """`DRIFT`, `SERIAL` or None, for `[episodes, costs]` in the order in which they began."""
    if len(series) < FEWEST:
        return None
    scores = [each for column in series.T for each in _scores(column)]
    for name, surprise in ((DRIFT, _drift), (SERIAL, _serial)):
        if any(surprise(each) > math.log(2 * len(scores) / rate) for each in scores):
            return name
    return None


def _scores(values: Floats) -> list[Floats]:
    """The ranks and the indicator of the tail, each with mean 0 and variance 1."""
    middle = np.partition(values, len(values) // 2)[len(values) // 2]
    rounded = np.round((values - middle) / (RESOLUTION * np.abs(values).mean() or 1.0))
    _, group, sizes = np.unique(rounded, return_inverse=True, return_counts=True)
    if len(sizes) == 1:
        return []
    starts = np.cumsum(sizes) - sizes
    found = [(starts + sizes / 2)[group]]
    tail = starts[group] >= (1 - TAIL) * len(values)
    if len(starts) > 2 and tail.any():
        found.append(tail.astype(float))
    return [(each - each.mean()) / each.std() for each in found]


def _bennett(total: Floats, variance: Floats | float, reach: float) -> Floats:
    """Minus the log of a bound on the chance of such a sum of terms that are at most `reach`."""
    ratio = reach * np.maximum(total, 0) / variance
    return np.asarray(variance / reach**2 * (special.xlog1py(1 + ratio, ratio) - ratio))


def _drift(scores: Floats) -> float:
    """The surprise of the most unusual stretch, among all lengths and places."""
    count, sums = len(scores), np.append(0.0, np.cumsum(scores))
    widths = count >> np.arange(1, count.bit_length() - 3)
    found = 0.0
    for width in widths.tolist():
        starts = np.append(np.arange(0, count - width, width // 4), count - width)
        totals = sums[starts + width] - sums[starts]
        variance = width * (1 - (width - 1) / count)  # Serfling's, for draws without replacement.
        sides = (totals.max(), scores.max()), (-totals.min(), -scores.min())
        surprise = max(float(_bennett(total, variance, reach)) for total, reach in sides)
        found = max(found, surprise - math.log(2 * len(starts) * len(widths)))
    return found


def _serial(scores: Floats) -> float:
    """The surprise of the largest likeness between episodes a fixed distance apart."""
    count = len(scores)
    lags = np.arange(1, 3 * count // 4)
    size = fft.next_fast_len(2 * count, real=True)  # Padded, so that no lag wraps round.
    products = fft.irfft(np.abs(fft.rfft(scores, size)) ** 2, size)[lags]
    shares = 0.5 / (lags * (lags + 1.0)) + 0.5 / len(lags)
    surprise = _bennett(products, (count - lags).astype(float), float(np.abs(scores).max()) ** 2)
    return float((surprise + np.log(shares)).max())
