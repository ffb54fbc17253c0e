"""A limit on the probability that a sum passes a value."""

from dataclasses import dataclass

from cvar_torch import checks
from cvar_torch.arrays import Floats
from cvar_torch.errors import InputError
from cvar_torch.limits.base import Limit
from cvar_torch.limits.payoff import Payoff
from cvar_torch.risk.bounds import effective_above, least_chance
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.ties import slack

LEAST_CHANCE = 1e-4
"""Training sizes its steps and batches for a limit of at least this."""
NEAR_ZERO = 1e-12
"""A sum may pass any `above` by this much and still count as equal to it."""


@dataclass(frozen=True, kw_only=True)
class ChanceLimit(Limit):
    """P(C > above)."""

    above: float | None = None

    kind = "chance"

    def checked(self, key: str) -> Limit:
        """See `Limit.checked`."""
        if self.above is None:
            raise InputError(
                f"{key}.above is not set. A chance limit is on the probability that the sum is "
                "over it, as in {kind:chance,above:12,limit:0.03}."
            )
        checks.number(f"{key}.above", self.above)
        super().checked(key)
        checks.number(f"{key}.limit, a probability,", self.limit, least=0, most=1)
        return self

    @property
    def label(self) -> str:
        """See `Limit.label`."""
        return f"P({self.cost_name} > {self.above:g})"

    @property
    def edge(self) -> float:
        """The sums above this count."""
        assert self.above is not None
        return self.above + max(slack(self.above), NEAR_ZERO)

    @property
    def level(self) -> float:
        """One less the limit."""
        return 1 - 1 / self.rarity

    @property
    def rarity(self) -> float:
        """One over the limit."""
        return 1 / min(max(self.bound, LEAST_CHANCE), 0.5)

    def payoff(self, xi: float) -> Payoff:
        """[C > above]."""
        return Payoff(self.column, self.edge, 0.0, 1.0)

    def at(self, outcomes: Outcomes, xi: float) -> tuple[float, float]:
        """The probability, and the variance of one episode's weighted indicator."""
        own = outcomes.column(self.column)
        over = own.values > self.edge
        chance = float(own.weights[over].sum()) / own.count
        return chance, max(float(own.squared_weights[over].sum()) / own.count - chance**2, 0.0)

    def last_decisive(self, outcomes: Outcomes) -> float:
        """`above`."""
        return self.edge

    def pivot(self, outcomes: Outcomes) -> float:
        """`above`."""
        return self.edge

    def scores(self, sums: Floats, xi: float) -> tuple[float, Floats]:
        """The indicator, which needs no cap."""
        return 0.0, (sums > self.edge).astype(float)

    def informative(self, outcomes: Outcomes, weighted: bool) -> float:
        """Those over `above`, or the others if they are fewer."""
        over = effective_above(outcomes.column(self.column), self.edge)
        return min(over, outcomes.count - over)

    def exact_lower(self, outcomes: Outcomes, error_rate: float) -> float:
        """From the number of episodes over `above`."""
        return least_chance(self.measure(outcomes) * outcomes.count, outcomes.count, error_rate)

    def unit(self, pilot: Outcomes) -> float:
        """The limit, or a share of the untrained policy's probability if that is more."""
        return max(1 / self.rarity, self.measure(pilot) / 4)

    def moments(self, outcomes: Outcomes) -> tuple[float, float]:
        """Those of the indicator."""
        chance, variance = self.at(outcomes, self.edge)
        return chance, variance**0.5

    def large_violation(self, psi: float, xi: float, aim: float, unit: float) -> float:
        """The size of the probability that there is, and of that which the limit allows."""
        return (psi + 1 / self.rarity) / 2
