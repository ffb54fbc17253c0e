"""The units of the costs, where the environment or the user states them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.errors import InputError
from cvar_torch.limits import Series

COST, RISK_COST = "cost", "risk_cost"


@dataclass(frozen=True)
class Units:
    """By a cost's name. G is `cost`, and the risk cost with no name `risk_cost`."""

    known: Mapping[str, str]

    @staticmethod
    def given(units: Any) -> "Units":
        """From the setting `units`: one word for every cost, or a word for each by name."""
        if units is None or isinstance(units, str):
            return Units({} if units is None else {"": units})
        if not isinstance(units, Mapping) or not all(isinstance(x, str) for x in units.values()):
            raise InputError(
                "units must be a word, as in units=EUR, or one for each cost, as in "
                f"units={{cost:EUR,risk_cost:minutes}}, not {units!r}."
            )
        return Units({str(name): unit for name, unit in units.items()})

    def beside(self, env: Any) -> "Units":
        """These, and for other costs those of an environment."""
        stated = getattr(env, "units", None)
        if isinstance(env, Portfolio) and env.wealth == 100:
            stated = "% of wealth"
        if "" in self.known or not isinstance(stated, str | Mapping):
            return self
        own = {"": stated} if isinstance(stated, str) else stated
        return Units({**own, **self.known})

    def of(self, cost: str | None) -> str:
        """A cost's unit; empty if it is not known."""
        return str(self.known.get(Series.named(cost).cost or RISK_COST, self.known.get("", "")))

    def label(self, words: str, cost: str | None) -> str:
        """`words`, with the unit of a cost in brackets."""
        return f"{words} ({self.of(cost)})" if self.of(cost) else words
