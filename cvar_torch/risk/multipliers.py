"""Rules for the Lagrange multiplier lambda."""

import math

from cvar_torch import checks
from cvar_torch.risk.state import Scalar, Stateful

LARGEST_ERROR = 2.0


class Multiplier(Stateful):
    """Holds lambda, in units of G per unit of C."""

    value = Scalar()

    def start(self, unit: float) -> None:
        """Learn a typical ratio of the spread of G to that of C, before the first step."""

    def rescale(self, unit: float) -> None:
        """Learn a better such ratio, between steps."""

    def step(
        self, violation: float, step_size: float, unit: float = 1.0, trust: float = 1.0
    ) -> float:
        """Update lambda from `violation` = psi - K and return it.

        `unit` is a large violation. `trust`, up to 1, is how far this one can be taken by itself.
        """
        raise NotImplementedError

    @property
    def saturated(self) -> bool:
        """Whether lambda has reached its maximum."""
        raise NotImplementedError


class DualAscent(Multiplier):
    """The paper's rule: lambda <- clip(lambda + beta (psi - K), 0, maximum)."""

    def __init__(self, initial: float = 0.0, maximum: float = 1000.0) -> None:
        super().__init__()
        self.maximum = checks.number("multiplier.maximum", maximum, above=0)
        self.value = checks.number("multiplier.initial", initial, least=0, most=self.maximum)

    def step(
        self, violation: float, step_size: float, unit: float = 1.0, trust: float = 1.0
    ) -> float:
        """One projected ascent step."""
        self.value = value = min(max(self.value + step_size * violation, 0.0), self.maximum)
        return value

    @property
    def saturated(self) -> bool:
        """Whether lambda has reached its maximum."""
        return self.value >= self.maximum


class DampedMultiplier(Multiplier):
    """PI control of log lambda, which has no unit and damps the cycles of dual ascent.

        smooth <- smooth + trust ((psi - K) / unit - smooth)
        e <- clip(smooth, -2, 2)
        drift <- drift + beta (sign(e) - drift) / 2
        integral <- clip(integral + beta (e + persistence drift^3))
        lambda <- exp(clip(integral + proportional e)) - minimum

    `drift` counts only while e has its sign: it speeds lambda up when a small error will not go.
    `initial`, `minimum` and `maximum` are relative to the ratio given to `start`. The clips are
    to [log minimum, log maximum], so lambda is exactly 0 when the limit does not bind.
    """

    integral = Scalar()
    smooth = Scalar()
    drift = Scalar()
    ratio = Scalar(1.0)

    def __init__(
        self,
        proportional: float = 1.0,
        initial: float = 0.3,
        minimum: float = 1e-3,
        maximum: float = 1e3,
        persistence: float = 0.3,
    ) -> None:
        super().__init__()
        self.proportional = checks.number("multiplier.proportional", proportional, least=0)
        self.persistence = checks.number("multiplier.persistence", persistence, least=0)
        minimum = checks.number("multiplier.minimum", minimum, above=0)
        maximum = checks.number("multiplier.maximum", maximum, above=minimum)
        initial = checks.number("multiplier.initial", initial, least=minimum, most=maximum)
        self._range = {"initial": initial, "minimum": minimum, "maximum": maximum}
        self.floor, self.ceiling = math.log(minimum), math.log(maximum)
        self.integral = math.log(initial)
        self.value = self._multiplier(self.integral)

    @property
    def settings(self) -> dict[str, float]:
        """The arguments that it was built with."""
        return {"proportional": self.proportional, "persistence": self.persistence, **self._range}

    def start(self, unit: float) -> None:
        """Set the unit of lambda."""
        self.ratio = unit
        self.value = self._multiplier(self.integral)

    def rescale(self, unit: float) -> None:
        """Change the unit of lambda, and lambda with it."""
        self.value, self.ratio = self.value * unit / self.ratio, unit

    def step(
        self, violation: float, step_size: float, unit: float = 1.0, trust: float = 1.0
    ) -> float:
        """One controller step."""
        self.smooth += trust * (violation / unit - self.smooth)
        self.smooth = min(max(self.smooth, -2 * LARGEST_ERROR), 2 * LARGEST_ERROR)
        error = min(max(self.smooth, -LARGEST_ERROR), LARGEST_ERROR)
        self.drift += min(step_size / 2, 1.0) * (math.copysign(error != 0, error) - self.drift)
        push = error + (self.persistence * self.drift**3 if self.drift * error > 0 else 0.0)
        self.integral = integral = self._clip(self.integral + step_size * push)
        self.value = value = self._multiplier(integral + self.proportional * error)
        return value

    @property
    def saturated(self) -> bool:
        """Whether the integral term has reached its maximum."""
        return self.integral >= self.ceiling

    def _clip(self, logarithm: float) -> float:
        return min(max(logarithm, self.floor), self.ceiling)

    def _multiplier(self, logarithm: float) -> float:
        return self.ratio * (math.exp(self._clip(logarithm)) - math.exp(self.floor))
