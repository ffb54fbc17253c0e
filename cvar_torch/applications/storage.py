"""A battery that trades hourly power, with a limit on the CVaR of the loss."""

import math
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Unpack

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
from cvar_torch.applications.decisions import (
    Decision,
    Position,
    distribution_at,
    in_order,
    last_date,
)
from cvar_torch.applications.forms import LOGIT_GAIN, Form
from cvar_torch.applications.model import SimpleRule
from cvar_torch.arrays import Floats
from cvar_torch.data.histories import History, read_hourly_prices
from cvar_torch.data.options import FileOptions, Source, check_options
from cvar_torch.envs.simulator import Transition
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.seeds import derive, seeded

# The built-in price is LEVEL * exp(shape(hour) + x), where x is a Gaussian autoregression.
LEVEL, PERSISTENCE, SHOCK = 60.0, 0.9, 0.17
HOURS = torch.arange(24) * (2 * math.pi / 24)
SHAPE = 0.12 * torch.cos(HOURS - HOURS[17]) + 0.12 * torch.cos(2 * (HOURS - HOURS[20]))
CLOCK = torch.stack([HOURS.sin(), HOURS.cos(), (2 * HOURS).sin(), (2 * HOURS).cos()], dim=1)

DISCHARGE, HOLD, CHARGE = range(3)
MOVES = ("discharge", "hold", "charge")
THRESHOLD_SHARES = np.linspace(0.02, 0.98, 13)
"""The quantiles of the price at which a simple rule may have its thresholds."""


class Storage(Application):
    """Starts and ends empty, and commits to each hour's trade before it sees that hour's price.

    Both costs are the loss. Stored energy is valued at the latest price along the way, so the
    steps' costs sum to the cash lost. The policy sees the charge, the last price, the mean price
    so far and the time of day. `conf/env/storage.yaml` explains the arguments.
    """

    noise_size = 1
    differentiable = graded_actions = True
    observation_names = (
        "charge in MWh",
        "last price",
        "mean price since the hour before the first",
        *(f"{wave}({n} pi hour / 24)" for n in (2, 4) for wave in ("sin", "cos")),
    )
    action_names = MOVES
    held = ("charge",)
    gain, risk_name = ("profit", ""), "loss"

    def __init__(
        self,
        path: Source | None = None,
        *,
        horizon: int = 24,
        capacity: float = 4.0,
        power: float = 1.0,
        efficiency: float = 0.9,
        wear: float = 0.0,
        column: Any = None,
        holdout: float = 0.2,
        dependence: str | None = None,
        margin: bool | float = False,
        discount: float = 1.0,
        **file_options: Unpack[FileOptions],
    ) -> None:
        self.horizon = checks.integer("env.horizon", horizon, least=2, most=1_000)
        self.capacity = checks.number("env.capacity", capacity, above=0, most=1e9)
        self.power = checks.number("env.power", power, above=0, most=1e9)
        self.one_way = math.sqrt(checks.number("env.efficiency", efficiency, above=0, most=1))
        self.wear = checks.number("env.wear", wear, least=0, most=1e15)
        check_options(path, file_options)
        require_file(path, column=column)
        self.lines = (f"Built-in prices: lognormal and mean-reverting, round {LEVEL:g} a MWh.",)
        if path is not None:
            history = read_hourly_prices(path, column, self.horizon + 1, holdout, **file_options)
            self.use(history, self._bootstrap)
        self.lines += (
            f"{self.horizon} hours with {self.capacity:g} MWh, {self.power:g} MW and a round trip "
            f"of {efficiency:.0%}. The risk cost is the loss, which is minus the profit.",
        )
        self.observation_space = Box(-np.inf, np.inf, (3 + CLOCK.shape[1],))
        self.action_space = Discrete(3)
        self.path, self.reading = path, {"column": column, **file_options}
        self.settle(dependence, margin, discount)

    def _bootstrap(self, runs: Floats) -> Bootstrap:
        """A battery loses most where prices fall."""
        return Bootstrap(runs, runs[:, 1] - runs[:, 2:].mean(1), steps=self.horizon)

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
        after = self.charge_after(charge, action, t)
        stored, released = (after - charge).relu(), (charge - after).relu()
        paid = price * (stored / self.one_way - released * self.one_way) + self.wear * released
        loss = paid + self.one_way * (charge * last - after * price)
        state = torch.stack([source, hour, after, price, mean + (price - mean) / (t + 2)], dim=1)
        return Transition(state, loss, loss)

    def charge_after(self, charge: Tensor, action: Tensor, t: int) -> Tensor:
        """The charge at the end of step `t`."""
        room = min(self.capacity, self.power * (self.horizon - t - 1))
        return (charge + self.power * (action - HOLD)).clamp(0, room)

    def thresholds(self, low: float, high: float) -> Rule:
        """The rule that charges after a price below `low` and sells after one above `high`."""
        return lambda seen, t: HOLD + (seen[:, 1] < low).long() - (seen[:, 1] > high).long()

    def price_quantiles(self, shares: Any) -> list[float]:
        """Quantiles of the price at the start of an episode."""
        noise = torch.special.ndtri((torch.arange(2000)[:, None] + 0.5) / 2000)
        return [float(q) for q in np.quantile(self.reset(noise)[:, 3].numpy(), shares)]

    def listed_rules(self) -> list[SimpleRule]:
        """Idling, and every pair of thresholds from a grid."""
        pairs = combinations_with_replacement(self.price_quantiles(THRESHOLD_SHARES), 2)
        words = "charging after a price below {:.4g} and selling after one above {:.4g}"
        idle = SimpleRule("to stay idle", self.thresholds(-math.inf, math.inf))
        return [idle, *(SimpleRule(words.format(*pair), self.thresholds(*pair)) for pair in pairs)]

    def forms(self) -> list[Form]:
        """Price thresholds; thresholds that move linearly with the other inputs; or a network."""
        inputs = range(len(self.observation_names) + 2)
        links = [[(source, move, 1.0)] for source in inputs for move in (DISCHARGE, CHARGE)]
        price = links[2:4]
        linear = [*price, *links[:2], *links[4:]]
        return [
            Form("rule", "the last price alone", price),
            Form("linear", "all that it sees, linearly", linear),
            Form("all", "all that it sees", linear, list(inputs), 32),
        ]

    def relaxed(self, output: Tensor) -> Tensor:
        """The mean move: a share of the power, where the policy would draw all of it or none."""
        chances = (LOGIT_GAIN * output.T).softmax(0)
        return HOLD + chances[CHARGE] - chances[DISCHARGE]

    def read(self, data: Source, options: dict[str, Any]) -> History:
        """See `Application.read`. A sample is one hour of the day, and its price."""
        return read_hourly_prices(data, hours=1, holdout=None, **options)

    def decision(
        self, policy: Policy, latest: History | None, position: Position, **held: Any
    ) -> Decision:
        """The move for the hour after the last price, from a `charge` in MWh.

        `loss` is the cash paid less the cash received, with wear. Under a discount it is `spent`.
        """
        t, most = position.step, min(self.capacity, self.power * position.step)
        charge = checks.number(f"charge after {t} steps", held.get("charge", 0), least=0, most=most)
        hour, prices = self._episode_so_far(latest, t)
        state = torch.tensor([[0, (hour - t) % 24, charge, prices[-1], prices.mean()]])
        spent = position.loss - (self.discount == 1) * self.one_way * charge * float(prices[-1])
        distribution = distribution_at(
            policy, self.observe(state, t), position._replace(loss=spent)
        )
        chances = distribution.log_prob(torch.arange(len(MOVES))).exp()
        as_of = last_date(latest, "m")
        with seeded(derive(position.seed, as_of or "", t)):
            action = distribution.sample()
        after = float(self.charge_after(state[:, 2].double(), action, t))
        change = round(after - charge, 9)
        bought = change / self.one_way if change > 0 else change * self.one_way
        move = MOVES[HOLD + int(np.sign(change))]
        trade = f"{'buy' if bought > 0 else 'sell'} {abs(bought):.4g} MWh" if change else "no trade"
        odds = dict(zip(MOVES, chances.tolist(), strict=True))
        lines = [
            f"For the hour from {hour:02}:00, {move}: {trade}, for a charge of {after:.4g} MWh.",
            f"The policy's chances: {', '.join(f'{name} {p:.1%}' for name, p in odds.items())}.",
        ]
        values = {"move": move, "hour": hour, "buy": bought, "charge": after, "chances": odds}
        return Decision(values, lines, as_of)

    def _episode_so_far(self, latest: History | None, t: int) -> tuple[int, Floats]:
        """The next hour of the day, and the prices since the hour before the episode's first."""
        if latest is None:
            raise InputError("The policy needs the last prices. Give them, as in env.path=FILE.")
        if self.source is not None:
            in_order(latest, self.source.names)
        hours, prices = latest.earlier[-(t + 1) :].T
        dates = latest.earlier_dates
        unbroken = dates is None or dates[-1] - dates[-len(prices)] == np.timedelta64(t, "h")
        if len(prices) <= t or not unbroken:
            raise InputError(f"At step {t} the data must end with {t + 1} hours and no gap.")
        hour = int(hours[-1] + 1) % 24
        if self.source is None and hour != t % 24:
            raise InputError(
                f"The built-in prices' episodes begin at midnight, so the hour from {hour:02}:00 "
                f"is step {hour}, not {t}."
            )
        return hour, prices

    @cached_property
    def default_limit(self) -> float | None:
        """A quarter of the CVaR at 0.95 of the best of some thresholds. Idling has a CVaR of 0."""
        prices = self.price_quantiles([0.2, 0.4, 0.6, 0.8])
        pairs = [(low, high) for low in prices for high in prices if low <= high]
        _, bold = min(play(self, self.thresholds(*pair), 4000) for pair in pairs)
        return halfway_limit(0.0, bold / 2)
