"""The names that released subclasses of `Algorithm` use, for what has moved out of it."""

from importlib import import_module
from operator import attrgetter
from typing import Any

_MOVED = {
    "by_limit": "lagrangian.by_limit",
    "tracked": "lagrangian.tracked",
    "scales": "lagrangian.scales",
    "timescales": "clock.timescales",
    "size_of": "clock.size",
    "penalty": "lagrangian.stall_charges",
    "remedies": "parts.remedies",
    "floor": "parts.floor",
    "normalise": "parts.normalise",
    "aside": "extra_episodes",
}
_OF_FIRST_LIMIT = ("var", "cvar", "multiplier")


class ReleasedAlgorithm:
    """A base of `Algorithm`."""

    step_multipliers: Any
    finish_iteration: Any

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if isinstance(rate := vars(cls).get("memory"), float | int):
            cls.averaging_rate = rate
            del cls.memory
        owner = next((each for each in cls.__mro__ if "step_lambda" in vars(each)), None)
        if owner is not None and not owner.__module__.startswith("cvar_torch."):
            # The built-in steps call its two halves, and must reach the override all the same.
            cls.step_multipliers = lambda self, outcomes: self.step_lambda(outcomes)
            cls.finish_iteration = lambda self, ticks=1: None

    def __getattr__(self, name: str) -> Any:
        if "lagrangian" in vars(self):
            if name in _MOVED:
                return attrgetter(_MOVED[name])(self)
            if name in _OF_FIRST_LIMIT:
                return getattr(self.lagrangian.tracked[0], name)
        return super().__getattr__(name)  # type: ignore[misc]

    @property
    def memory(self) -> float:
        """`averaging_rate`."""
        return self.averaging_rate

    @memory.setter
    def memory(self, rate: float) -> None:
        self.averaging_rate = rate

    @property
    def estimates(self) -> list[tuple[float, float]]:
        """Each constraint's `estimate`."""
        return [constraint.estimate for constraint in self.lagrangian.tracked]

    def threshold(self) -> Any:
        """`Lagrangian.payoffs`."""
        return self.lagrangian.payoffs

    def credit(self, episodes: Any, count: int, penalty: Any) -> Any:
        """`Batch.credit`."""
        return self.baseline.credit(episodes, self.threshold(), penalty)

    def shift_in_use(self) -> Any:
        """`shift.in_use`."""
        return self.shift and self.shift.in_use

    def observations(self, episodes: Any) -> Any:
        """What `Batch` adds to `seen`."""
        if self.policy.normaliser is None or episodes.trace is None:
            return None
        rows = import_module("cvar_torch.algorithms.experience").NORMALISER_ROWS
        return episodes.trace.observations(rows)

    def normalise_by(self, observations: Any) -> None:
        """What `finish_iteration` does with `seen`."""
        if observations is not None and self.policy.normaliser is not None:
            self.policy.normaliser.update(observations)


class ReleasedClock:
    """A base of `Clock`."""

    term = property(attrgetter("time"))
    terms = property(attrgetter("duration"))
    lateness = property(attrgetter("progress"))
    youth = property(attrgetter("warm_up_decay"))
    earliness = property(attrgetter("warm_up_share"))
