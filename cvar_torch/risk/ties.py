"""When a sum of floats counts as equal to a number that a user typed."""

SINGLE, DOUBLE = 2.0**-21, 1e-9
"""The relative error that is allowed to a sum of single-precision costs, and to any sum."""
WIDEST = 0.004
"""Single precision excuses no more than this, so whole numbers and cents never tie."""


def slack(value: float) -> float:
    """How far a sum may pass `value` and still count as equal to it."""
    return max(min(SINGLE * abs(value), WIDEST), DOUBLE * abs(value))
