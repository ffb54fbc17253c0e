"""Argument checks whose messages name the setting and what it allows."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from cvar_torch.errors import InputError


def number(
    key: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
) -> float:
    """`value` as a finite float within the given ends."""
    ends = {"above": above, "at least": least, "below": below, "at most": most}
    is_real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (
        is_real
        and (above is None or value > above)
        and (least is None or value >= least)
        and (below is None or value < below)
        and (most is None or value <= most)
    ):
        allowed = " and".join(f" {word} {end:g}" for word, end in ends.items() if end is not None)
        raise InputError(f"{key} must be a finite number{allowed}, not {value!r}.")
    return float(value)


def integer(key: str, value: Any, *, least: int = 1, most: int = 2**62) -> int:
    """`value` as a whole number; 1e6 counts as one."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        allowed = f"from {least} to {most:,}" if most < 2**62 else f"of at least {least}"
        raise InputError(f"{key} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def flag(key: str, value: Any) -> bool:
    """`value` as a boolean."""
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return value


def choice(key: str, value: Any, options: Collection[str]) -> str:
    """`value` as one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{key} must be one of {', '.join(options)}, not {value!r}.")
    return value
