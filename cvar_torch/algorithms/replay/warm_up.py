"""A ceiling on the price of risk, which lifts as the run goes on.

At the full price an untrained policy learns to keep still before it has learned the task, and
stays so. At no price it learns a way that has nothing in common with a safe one.
"""

import numpy as np
from numpy.typing import NDArray

FIRST_PRICE = 1.5
"""At first a step that carries risk is charged at most this many times a usual step's G."""
UNTIL = 0.8
"""The share of the run after which there is no ceiling."""


def overpricing(
    price: float, costs: NDArray[np.floating], risks: NDArray[np.floating], lateness: float
) -> float:
    """How many times too high a `price` for each unit of risk is, given the stored steps; or 1.

    The yardstick moves from the steps that carry risk to all steps, so the ceiling on a rare risk
    lifts sooner.
    """
    gone = (lateness / UNTIL) ** 2
    if gone >= 1 or not (costs.any() and risks.any()):
        return 1.0
    cost, sizes = np.abs(costs).mean(dtype=np.float64), np.abs(risks, dtype=np.float64)
    carried = np.average(sizes, weights=sizes)
    risk = carried ** (1 - gone) * sizes.mean() ** gone
    return max(float((1 - gone) * price * risk / (FIRST_PRICE * cost)), 1.0)
