"""What a model passes to `decide` and returns, in the forms that Gymnasium uses."""

import math
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium import spaces

from cvar_torch.envs.gym import DEFAULT_KEY
from cvar_torch.envs.masks import MASK

ARRAYS = (spaces.Box, spaces.MultiBinary, spaces.MultiDiscrete)


class RunningTotals:
    """Turns an episode's totals so far into each step's costs. Bad ones raise `ValueError`."""

    def __init__(self) -> None:
        self.cost = self._cost_taken = 0.0
        self.risk_costs: dict[str, float] = {}
        self._taken: dict[str, float] = {}
        self._named: bool | None = None

    def note(self, cost: Any, risk_cost: Any) -> None:
        """New totals. One that is left out stays as it was."""
        if cost is not None:
            self.cost = _number("cost", cost)
        if risk_cost is None:
            return
        named = isinstance(risk_cost, Mapping)
        if self._named not in (None, named):
            raise ValueError("risk_cost must be always a number, or always a dict")
        self._named = named
        for name, total in risk_cost.items() if named else [(DEFAULT_KEY, risk_cost)]:
            if not isinstance(name, str) or name == MASK:
                raise ValueError(f"{name!r} cannot be the name of a risk cost")
            self.risk_costs[name] = _number(f"risk_cost[{name!r}]" if named else "risk_cost", total)

    def finish(self, returned: Any) -> None:
        """The function's return value, which must leave nothing out."""
        listed = isinstance(returned, tuple | list) or np.ndim(returned) == 1
        if not listed or len(returned) != 2 or any(total is None for total in returned):
            raise ValueError("it must end with `return cost, risk_cost`, the episode's two totals")
        self.note(*returned)
        if self._named and (missing := set(self.risk_costs) - set(returned[1])):
            raise ValueError(f"the total of {min(missing)!r} is missing")

    def take(self) -> tuple[float, dict[str, float]]:
        """What the cost and each risk cost have gained since the last call."""
        gains = {name: now - self._taken.get(name, 0.0) for name, now in self.risk_costs.items()}
        gain, self._cost_taken = self.cost - self._cost_taken, self.cost
        self._taken = dict(self.risk_costs)
        return gain, gains


def member(space: spaces.Space[Any], given: Any, what: str = "the observation") -> Any:
    """A copy of an observation, with arrays for its lists. A wrong shape raises `ValueError`."""
    if isinstance(space, (*ARRAYS, spaces.Discrete)):
        try:
            array = np.array(given)
        except ValueError:
            array = np.array(None)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{what} must be made of numbers, not {given!r:.80}")
        if array.shape != space.shape:
            raise ValueError(f"{what} has shape {array.shape}, and its space has {space.shape}")
        assert space.dtype is not None
        if space.dtype.kind == "f":
            return array.astype(space.dtype, copy=False)
        with np.errstate(invalid="ignore"):
            whole = array.astype(space.dtype)
        array = whole if np.array_equal(whole, array) else array  # No value is lost unseen.
        return array.item() if isinstance(space, spaces.Discrete) else array
    if isinstance(space, spaces.Dict):
        if not isinstance(given, Mapping) or set(given) != set(space.spaces):
            raise ValueError(f"{what} must be a dict of {', '.join(space)}, not {given!r:.80}")
        return {key: member(part, given[key], f"{what}'s {key!r}") for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        if not isinstance(given, tuple | list | np.ndarray) or len(given) != len(space):
            raise ValueError(f"{what} must have {len(space)} parts, not be {given!r:.80}")
        return tuple(member(x, given[i], f"part {i} of {what}") for i, x in enumerate(space))
    return deepcopy(given)


def placeholder(space: spaces.Space[Any]) -> Any:
    """The member nearest to all ones, which a rule can divide by and a mask allows."""
    if isinstance(space, spaces.Dict):
        return {key: placeholder(part) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(placeholder, space))
    if isinstance(space, spaces.Discrete):
        return int(np.clip(1, space.start, space.start + space.n - 1))
    if isinstance(space, spaces.MultiDiscrete):
        return np.clip(1, space.start, space.start + space.nvec - 1).astype(space.dtype)
    if isinstance(space, spaces.Box):
        return np.asarray(np.clip(np.ones(space.shape, space.dtype), space.low, space.high))
    if isinstance(space, spaces.MultiBinary):
        return np.ones(space.shape, space.dtype)
    seeded = deepcopy(space)
    seeded.seed(0)
    return seeded.sample()


def _number(what: str, value: Any) -> float:
    try:
        number = float(value if type(value) in (int, float) else np.asarray(value).item())
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if isinstance(value, str | bytes) or not math.isfinite(number):
        raise ValueError(f"{what} must be one finite number, not {value!r:.80}")
    return number
