"""Which runs trace the trade-off between cost and risk, and which starts from which."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cvar_torch import checks
from cvar_torch.errors import InputError

Run = TypeVar("Run")
USUAL_POINTS, MOST_POINTS = 4, 100
WARM_PATIENCE = 0.4
"""`Settings.patience` for a point that starts from its neighbour, and so has less to learn."""
NARROWEST = 1e-3
"""Ends whose CVaRs differ by less than this share leave nothing to choose."""


class Point(NamedTuple):
    """One run to train."""

    place: int
    kind: str
    limit: float | None = None


def checked_points(points: Any) -> int | list[float]:
    """How many limits to train, or the limits themselves."""
    if isinstance(points, Sequence | np.ndarray) and not isinstance(points, str):
        if len(points) == 0:
            raise InputError("points is empty. Give limits, as in points=[20,22], or their number.")
        return sorted({checks.number("each of points", limit) for limit in points})
    return checks.integer("points", points, most=MOST_POINTS)


def limits_between(least: float, neutral: float, count: int) -> list[float]:
    """Evenly spaced limits strictly between two CVaRs, with no more digits than they need."""
    if neutral - least <= NARROWEST * max(abs(least), abs(neutral)):
        return []
    step = (neutral - least) / (count + 1)
    digits = -math.floor(math.log10(step / 5))
    return [float(round(least + step * place, digits)) for place in range(1, count + 1)]


def trace_frontier(
    train: Callable[[Point, Run | None], Run],
    cvar: Callable[[Run], float],
    points: int | list[float],
) -> list[Run]:
    """The runs by their places. `train` is given a point, and the run to start it from."""
    count = points if isinstance(points, int) else len(points)
    neutral = train(Point(count + 1, "none"), None)
    least = train(Point(0, "least"), None)
    if isinstance(points, int):
        points = limits_between(cvar(least), cvar(neutral), count)
    runs = [neutral]
    for place, limit in reversed(list(enumerate(points, 1))):
        runs.append(train(Point(place, "cvar", limit), runs[-1]))
    return [least, *reversed(runs)]
