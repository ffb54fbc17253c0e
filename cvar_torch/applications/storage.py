"""A battery that trades hourly power, with a limit on the CVaR of the loss."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from torch import Tensor

from cvar_torch import checks
from cvar_torch.applications.base import (
    Application,
    Bootstrap,
    Rule,
    halfway_limit,
    play,
    require_file,
)
from cvar_torch.data.histories import read_hourly_prices
from cvar_torch.envs.simulator import Transition

# The built-in price is LEVEL * exp(shape(hour) + x), where x is a Gaussian autoregression.
LEVEL, PERSISTENCE, SHOCK = 60.0, 0.9, 0.17
HOURS = torch.arange(24) * (2 * math.pi / 24)
SHAPE = 0.12 * torch.cos(HOURS - HOURS[17]) + 0.12 * torch.cos(2 * (HOURS - HOURS[20]))
CLOCK = torch.stack([HOURS.sin(), HOURS.cos(), (2 * HOURS).sin(), (2 * HOURS).cos()], dim=1)

DISCHARGE, HOLD, CHARGE = range(3)


class Storage(Application):
    """Starts and ends empty, and commits to each hour's trade before it sees that hour's price.

    Both costs are the loss. Stored energy is valued at the latest price along the way, so the
    steps' costs sum to the cash lost. The policy sees the charge, the last price, the mean price
    so far and the time of day. `conf/env/storage.yaml` explains the arguments.
    """

    noise_size = 1

    def __init__(
        self,
        path: str | Path | None = None,
        *,
        horizon: int = 24,
        capacity: float = 4.0,
        power: float = 1.0,
        efficiency: float = 0.9,
        wear: float = 0.0,
        column: Any = None,
        holdout: float = 0.2,
        date_column: Any = None,
        dayfirst: bool | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.horizon = checks.integer("env.horizon", horizon, least=2, most=1_000)
        self.capacity = checks.number("env.capacity", capacity, above=0, most=1e9)
        self.power = checks.number("env.power", power, above=0, most=1e9)
        self.one_way = math.sqrt(checks.number("env.efficiency", efficiency, above=0, most=1))
        self.wear = checks.number("env.wear", wear, least=0, most=1e15)
        form: dict[str, Any] = {"date_column": date_column, "dayfirst": dayfirst}
        form |= {"encoding": encoding, "decimal": decimal}
        require_file(path, column=column, **form)
        self.lines = (f"Built-in prices: lognormal and mean-reverting, round {LEVEL:g} a MWh.",)
        if path is not None:
            history = read_hourly_prices(path, column, self.horizon + 1, holdout, **form)
            # A battery loses most where prices fall.
            self.use(history, lambda runs: Bootstrap(runs, runs[:, 1] - runs[:, 2:].mean(1)))
        self.lines += (
            f"{self.horizon} hours with {self.capacity:g} MWh, {self.power:g} MW and a round trip "
            f"of {efficiency:.0%}. Cost and risk cost are both the loss: below 0 is a profit.",
        )
        self.observation_space = Box(-np.inf, np.inf, (3 + CLOCK.shape[1],))
        self.action_space = Discrete(3)

    def reset(self, noise: Tensor) -> Tensor:
        """Columns: the price's source (x, or a run of history), hour, charge, last, mean price."""
        empty = torch.zeros_like(noise[:, 0])
        if self.history is None:
            source, hour = noise[:, 0] * (-SHOCK / math.sqrt(1 - PERSISTENCE**2)), empty
            price = LEVEL * (source + float(SHAPE[-1])).exp()
        else:
            source = self.history.start(noise[:, 0])
            hour, price = self.history.samples.to(noise.device)[source, :2].unbind(1)
            hour = hour + 1
        return torch.stack([source.float(), hour, empty, price, price], dim=1)

    def observe(self, state: Tensor, t: int) -> Tensor:
        """Everything but the source, which would give the future away."""
        clock = CLOCK.to(state.device)[(state[:, 1].long() + t) % 24]
        return torch.cat([state[:, 2:], clock], dim=1)

    def step(self, state: Tensor, action: Tensor, noise: Tensor, t: int) -> Transition:
        """Move as much energy in or out as the power, the capacity and ending empty allow."""
        source, hour, charge, last, mean = state.unbind(1)
        if self.history is None:
            source = PERSISTENCE * source - SHOCK * noise[:, 0]
            price = LEVEL * (source + float(SHAPE[t % 24])).exp()
        else:
            price = self.history.samples.to(noise.device)[source.long(), t + 2]
        room = min(self.capacity, self.power * (self.horizon - t - 1))
        after = (charge + self.power * (action - HOLD)).clamp(0, room)
        stored, released = (after - charge).relu(), (charge - after).relu()
        paid = price * (stored / self.one_way - released * self.one_way) + self.wear * released
        loss = paid + self.one_way * (charge * last - after * price)
        state = torch.stack([source, hour, after, price, mean + (price - mean) / (t + 2)], dim=1)
        return Transition(state, loss, loss)

    def thresholds(self, low: float, high: float) -> Rule:
        """The rule that charges after a price below `low` and sells after one above `high`."""
        return lambda seen, t: HOLD + (seen[:, 1] < low).long() - (seen[:, 1] > high).long()

    def price_quantiles(self, shares: Any) -> list[float]:
        """Quantiles of the price at the start of an episode."""
        noise = torch.special.ndtri((torch.arange(2000)[:, None] + 0.5) / 2000)
        return [float(q) for q in np.quantile(self.reset(noise)[:, 3].numpy(), shares)]

    @cached_property
    def default_limit(self) -> float | None:
        """A quarter of the CVaR at 0.95 of the best of some thresholds. Idling has a CVaR of 0."""
        prices = self.price_quantiles([0.2, 0.4, 0.6, 0.8])
        pairs = [(low, high) for low in prices for high in prices if low <= high]
        _, bold = min(play(self, self.thresholds(*pair), 4000) for pair in pairs)
        return halfway_limit(0.0, bold / 2)
