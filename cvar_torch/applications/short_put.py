"""A short put: the smallest simulator whose noise can be shifted."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import torch
from gymnasium.spaces import Discrete
from torch import Tensor

from cvar_torch import checks
from cvar_torch.envs.simulator import Simulator, Transition
from cvar_torch.errors import InputError


class ShortPut(Simulator):
    """Sell European puts at the Black-Scholes price and hold them to maturity, in one step.

    Both costs are the loss at maturity: the payoff less the premium with its interest. The action
    picks how many puts to sell from `positions`. Selling pays on average only if the stock's
    `drift` is above the rate. The defaults are the example of Bardou, Frikha and Pages (2009).
    """

    horizon = 1
    noise_size = 1

    def __init__(
        self,
        strike: float = 110.0,
        spot: float = 100.0,
        volatility: float = 0.2,
        rate: float = 0.05,
        years: float = 1.0,
        drift: float | None = None,
        positions: Sequence[float] = (1.0,),
    ) -> None:
        self.strike = checks.number("env.strike", strike, above=0)
        spot = checks.number("env.spot", spot, above=0)
        years = checks.number("env.years", years, above=0)
        rate = checks.number("env.rate", rate)
        drift = rate if drift is None else checks.number("env.drift", drift)
        if isinstance(positions, str) or not isinstance(positions, Sequence) or not positions:
            raise InputError(f"env.positions must be a list like [0,0.5,1], not {positions!r}.")
        self.positions = [checks.number("each of env.positions", x, least=0) for x in positions]
        self.deviation = checks.number("env.volatility", volatility, above=0) * math.sqrt(years)
        self.median = spot * math.exp(drift * years - self.deviation**2 / 2)

        forward, below = spot * math.exp(rate * years), NormalDist().cdf
        d = math.log(self.strike / forward) / self.deviation + self.deviation / 2
        self.proceeds = self.strike * below(d) - forward * below(d - self.deviation)
        self.risk_cap = max(self.positions) * (self.strike - self.proceeds)
        self.observation_space, self.action_space = Discrete(1), Discrete(len(self.positions))

    def reset(self, noise: Tensor) -> Tensor:
        """The one state."""
        return noise.new_zeros(len(noise))

    def step(self, state: Tensor, action: Tensor, noise: Tensor, t: int) -> Transition:
        """Sell, and settle at maturity."""
        price = self.median * torch.exp(self.deviation * noise[:, 0].double())
        payoff = (self.strike - price).clamp(min=0)
        loss = price.new_tensor(self.positions)[action] * (payoff - self.proceeds)
        return Transition(state, loss, loss)
