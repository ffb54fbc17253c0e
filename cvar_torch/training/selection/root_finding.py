"""Where a rising function on [0, 1], seen through noise, crosses zero."""

import math
from itertools import accumulate, takewhile
from typing import NamedTuple

import numpy as np

ROUGHNESS = 1.5
"""Off its trend, the function's change over a distance d has a variance like d to this power."""
CLEARANCE = 0.15
"""After a clear reading, the next keeps this share of the gap from those on either side."""


class NoisyValue(NamedTuple):
    """A noisy value of the function, with its standard error and its sample's size."""

    place: float
    value: float
    error: float
    size: int = 1

    @property
    def clear(self) -> bool:
        """Whether its sign is beyond doubt."""
        return abs(self.value) >= 3 * self.error


class RootFinder:
    """False position on smoothed readings."""

    def __init__(self, readings: list[NoisyValue]) -> None:
        self.known = readings
        self.taken: list[NoisyValue] = []

    def add(self, reading: NoisyValue) -> None:
        """Take in a reading, and forget the doubtful ones that it far outweighs."""
        # By size, since a sample that misses a rare tail also understates its error.
        self.taken = [old for old in self.taken if old.clear or 6 * old.size > reading.size]
        self.taken.append(reading)

    def next_place(self) -> float:
        """Where to look next. Plain false position would stall on a curved function."""
        low, high, share = self._bracket()
        if self.taken and self.taken[-1].clear:
            share = min(max(share, CLEARANCE), 1 - CLEARANCE)
        elif self._stuck_above():
            share = min(share, max(1 - 4 * (1 - share), 0.5))
        return low.place + share * (high.place - low.place)

    def answer(self) -> float:
        """The crossing, erring low: between readings the function may be far from straight."""
        low, high, share = self._bracket()
        if low.clear and high.clear:
            share = 0.0
        elif share < 0.5:
            share /= 2
        return low.place + share * (high.place - low.place)

    @property
    def reached(self) -> bool:
        """Whether the function gets down to zero, as far as the best reading can tell."""
        _, values, errors, _ = zip(*self.profile(), strict=True)
        return bool(min(values) <= min(errors))

    def profile(self) -> list[NoisyValue]:
        """The readings in order of place, smoothed by kriging, which pools near ones."""
        places, values, errors, _ = np.array(sorted(self.known + self.taken)).T
        size = max(np.ptp(values), errors.max(), 1e-300)
        noise = (errors / size) ** 2 + 1e-12
        covariance = np.diag(noise) - np.abs(places[:, None] - places) ** ROUGHNESS / 2
        # The level is free, and the slope is of the order of `size`.
        covariance += 100 + np.outer(places, places)
        detrended = values - values.mean() - size * (places - places.mean()) / 2
        values = values - noise * np.linalg.solve(covariance, detrended)
        return [NoisyValue(*row) for row in np.stack([places, values, errors], 1).tolist()]

    def _stuck_above(self) -> bool:
        """Whether the latest readings, though doubtful one by one, are together above zero."""
        doubtful = takewhile(lambda reading: not reading.clear, reversed(self.taken))
        sums = accumulate(reading.value / reading.error for reading in doubtful)
        return any(total > 2 * math.sqrt(count) for count, total in enumerate(sums, 1))

    def _bracket(self) -> tuple[NoisyValue, NoisyValue, float]:
        """The smoothed readings around the last zero, and the zero's share of the way between."""
        readings = self.profile()
        below = [index for index, reading in enumerate(readings) if reading.value <= 0]
        if not below or below[-1] == len(readings) - 1:
            nearest = readings[-1] if below else min(readings, key=lambda reading: reading.value)
            return nearest, nearest, 0.0
        low, high = readings[below[-1]], readings[below[-1] + 1]
        return low, high, low.value / (low.value - high.value)
