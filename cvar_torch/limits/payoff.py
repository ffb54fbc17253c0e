"""The function of an episode's sum whose expectation a limit holds down."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple


class Payoff(NamedTuple):
    """f(x) = slope * max(x, knot) + jump * [x > knot], of the sum in one column.

    A step adds f(after) - f(before), so the steps of an episode add up to f exactly.
    """

    column: int = 0
    knot: float = -math.inf
    slope: float = 1.0
    jump: float = 0.0

    def __call__(self, spent: Any) -> Any:
        """f of an array or a tensor."""
        value = self.slope * spent.clip(min=self.knot)
        return value + self.jump * (spent > self.knot) if self.jump else value

    @property
    def base(self) -> float:
        """f at the knot, or 0 if there is none."""
        return self.slope * self.knot if math.isfinite(self.knot) else 0.0


Payoffs = float | Sequence[Payoff]
"""One payoff for each limit. A number xi stands for max(C, xi) alone."""


def as_payoffs(payoffs: Payoffs) -> Sequence[Payoff]:
    """The list that `payoffs` stands for."""
    return payoffs if isinstance(payoffs, Sequence) else [Payoff(knot=payoffs)]
