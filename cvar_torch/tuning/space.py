"""The settings that are searched, each on an axis whose usual range is 0 to 1."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from cvar_torch import checks
from cvar_torch.arrays import Floats
from cvar_torch.errors import InputError
from cvar_torch.rules.parameters import REQUIRED, Family

ALL = "all"
DIGITS = 4
"""A value has this many digits of its range, or of its own size, so that it can be typed."""
STRETCH, REACH = 3.0, 1000.0
"""With no range, an axis is asinh of the value over `STRETCH`, and ends this many defaults out."""

Values = dict[str, Any]


@dataclass(frozen=True)
class Axis:
    """One parameter."""

    name: str
    low: float
    high: float
    whole: bool
    unit: float | None = None
    """If no range was given, the axis is linear within this of 0, and logarithmic beyond."""

    @staticmethod
    def around(name: str, default: float) -> "Axis":
        """The axis of a parameter with no range."""
        size = abs(default) or 1.0
        whole = isinstance(default, Integral)
        return Axis(name, -REACH * size, REACH * size, whole, max(size / 2, 2.0 * whole))

    def place(self, value: float) -> float:
        """Where a value lies."""
        if self.unit is None:
            return (value - self.low) / (self.high - self.low)
        return math.asinh(value / self.unit) / STRETCH

    def value(self, place: float) -> float:
        """The nearest value that may be tried."""
        place = min(max(place, self.place(self.low)), self.place(self.high))
        if self.unit is None:
            value, size = self.low + place * (self.high - self.low), self.high - self.low
        else:
            value = self.unit * math.sinh(STRETCH * place)
            size = max(abs(value), self.unit)
        if self.whole:
            return round(value)
        rounded = round(value, DIGITS - math.ceil(math.log10(size)))
        return float(min(max(rounded, self.low), self.high)) + 0.0


@dataclass(frozen=True)
class Space:
    """Some axes, and the values that are held fixed."""

    axes: tuple[Axis, ...]
    fixed: Values
    given: Values
    """The rule as it was given. A parameter with no default is in the middle of its range."""

    @staticmethod
    def of(family: Family, parameters: Any) -> "Space":
        """From the user's `parameters`."""
        axes, fixed, defaults = [], {}, family.defaults
        if isinstance(parameters, str) and parameters == ALL:
            axes = [Axis.around(name, x) for name, x in defaults.items() if _is_number(x)]
        elif isinstance(parameters, Mapping):
            family.check(parameters)
            for name, wanted in parameters.items():
                if family.is_range(name, wanted):
                    axes.append(_within(name, wanted, defaults[name]))
                else:
                    fixed[name] = wanted
        else:
            raise InputError(
                f"parameters must be all, or ranges by name like {{level:[10,40]}}, "
                f"not {parameters!r}."
            )
        if not axes:
            why = "parameters has no range" if fixed else f"{family.name} has no numeric default"
            raise InputError(f"There is nothing to tune, since {why}. Give one, as in [10,40].")
        middles = {axis.name: axis.value(0.5) for axis in axes}
        given = {name: defaults[name] for name in middles} | fixed
        given |= {name: x for name, x in middles.items() if not _is_number(given[name])}
        if lacking := [name for name, x in defaults.items() if x is REQUIRED and name not in given]:
            raise InputError(
                f"{family.name} has no default for {lacking[0]}. Give it a value or a range, as in "
                f"parameters={{{lacking[0]}:[0,10]}}."
            )
        return Space(tuple(axes), fixed, given)

    @property
    def start(self) -> Floats:
        """The point nearest to the rule as it was given."""
        return self.clipped(np.array([axis.place(self.given[axis.name]) for axis in self.axes]))

    @property
    def bounds(self) -> Floats:
        """`[axes, 2]`."""
        return np.array([[axis.place(axis.low), axis.place(axis.high)] for axis in self.axes])

    def clipped(self, points: Floats) -> Floats:
        """The nearest points within the ranges."""
        return points.clip(*self.bounds.T)

    def values(self, point: Floats) -> Values:
        """The rule's arguments at a point."""
        pairs = zip(self.axes, point.tolist(), strict=True)
        return {axis.name: axis.value(place) for axis, place in pairs} | self.fixed

    def snapped(self, point: Floats) -> Floats:
        """Where the values of a point lie."""
        pairs = zip(self.axes, point.tolist(), strict=True)
        return np.array([axis.place(axis.value(place)) for axis, place in pairs])

    def holds(self, values: Values) -> bool:
        """Whether some values are within the ranges."""
        return all(axis.low <= values[axis.name] <= axis.high for axis in self.axes)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _within(name: str, ends: Any, default: Any) -> Axis:
    low, high = (checks.number(f"Each end of parameters.{name}", end) for end in ends)
    if low >= high:
        raise InputError(
            f"parameters.{name} must go from a lower value to a higher one, not {list(ends)}. "
            "To hold it fixed, give one value."
        )
    usual = [default] if _is_number(default) else []
    return Axis(name, low, high, all(isinstance(x, Integral) for x in (*ends, *usual)))
