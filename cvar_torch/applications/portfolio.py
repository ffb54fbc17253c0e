"""Rebalancing among assets and cash, with a limit on the CVaR of the loss."""

import copy
import math
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np
import torch
from gymnasium.spaces import Box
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
    central_action,
    check_spacing,
    in_order,
    last_date,
)
from cvar_torch.applications.forms import Form
from cvar_torch.applications.holdings import (
    caps_by_name,
    holdings_by_name,
    mix_in_words,
    rebalancing,
)
from cvar_torch.applications.model import Baseline, Constants, SimpleRule
from cvar_torch.arrays import Floats
from cvar_torch.data.histories import UNITS, History, read_returns
from cvar_torch.data.options import FileOptions, Source, check_options
from cvar_torch.envs.simulator import Transition
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy

# The built-in market is lognormal, with these yearly figures and monthly steps.
ASSETS = ("bonds", "equities", "emerging markets")
DRIFT = (0.02, 0.07, 0.10)
VOLATILITY = (0.05, 0.15, 0.25)
CORRELATION = ((1.0, 0.1, 0.1), (0.1, 1.0, 0.7), (0.1, 0.7, 1.0))

TRIED_ASSETS = 4
LEAST_SCORES = 0.01
"""Scores that add up to less share the rest equally, so the weights have a bounded slope."""


class Portfolio(Application):
    """Starts in cash, and neither borrows nor sells short. Both costs are the fall in wealth.

    An action is the share of wealth to invest and then, given several assets, a score for each:
    the investment is split in proportion to the scores. Under caps, a score is the share of its
    asset's cap to take, and scores are scaled down only if they ask for more than all the wealth.
    The policy sees wealth as a multiple of the first, the weights held and the last step's returns.
    `conf/env/portfolio.yaml` explains the arguments.
    """

    differentiable = True
    held = ("holdings", "wealth")
    risk_name = "loss"
    caps: Tensor | None = None

    def __init__(
        self,
        path: Source | None = None,
        *,
        horizon: int = 12,
        wealth: float = 100.0,
        fee: float = 0.001,
        cash_rate: float = 0.0,
        max_weight: Any = None,
        column: Any = None,
        unit: str | None = None,
        period: int | None = None,
        block: int = 3,
        holdout: float = 0.2,
        dependence: str | None = None,
        margin: bool | float = False,
        discount: float = 1.0,
        **file_options: Unpack[FileOptions],
    ) -> None:
        self.horizon = checks.integer("env.horizon", horizon, most=10_000)
        self.wealth = checks.number("env.wealth", wealth, above=0, most=1e15)
        self.fee = checks.number("env.fee", fee, least=0, below=0.5)
        self.cash_rate = checks.number("env.cash_rate", cash_rate, above=-1, below=1)
        block = min(checks.integer("env.block", block), self.horizon)
        check_options(path, file_options)
        require_file(path, column=column, unit=unit, period=period)
        if path is None:
            self.assets, self.noise_size = list(ASSETS), len(ASSETS)
            spread = torch.tensor(VOLATILITY) / 12**0.5
            self.log_mean = torch.tensor(DRIFT) / 12 - spread**2 / 2
            self.loading = -torch.linalg.cholesky(torch.tensor(CORRELATION)).T * spread
            self.lines = (f"Built-in market: monthly lognormal returns of {', '.join(ASSETS)}.",)
        else:
            unit = None if unit is None else checks.choice("env.unit", unit, UNITS)
            period = None if period is None else checks.integer("env.period", period)
            history = read_returns(path, column, unit, period, holdout, **file_options)
            self.assets, self.noise_size = history.names, 1
            unit, period = history.unit, history.period
            self.use(history, lambda r: Bootstrap(r, -r.mean(1), block, history.rows_per_step))
        self.lines += (
            f"{self.horizon} steps from a wealth of {self.wealth:g} in cash; trades cost "
            f"{100 * self.fee:g}%. The risk cost is the loss of wealth, which is minus the return.",
        )
        self.gain = ("return", "%") if self.wealth == 100 else ("gain", "")
        if max_weight is not None:
            self.caps = torch.tensor(caps_by_name(max_weight, self.assets))
            capped = [
                f"{name} {cap:.4g}"
                for name, cap in zip(self.assets, self.caps.tolist(), strict=True)
            ]
            each = ", ".join(capped) if len(self.caps.unique()) > 1 else f"{self.caps[0]:.4g} each"
            self.lines += (f"Every trade keeps the weights within their caps: {each}.",)
        count = len(self.assets)
        self.observation_space = Box(-np.inf, np.inf, (1 + 2 * count,))
        self.action_space = Box(0.0, 1.0, (1 + count if count > 1 else 1,))
        self.observation_names = [
            "wealth over the first",
            *(f"weight of {asset}" for asset in self.assets),
            *(f"last return of {asset}" for asset in self.assets),
        ]
        scores = [f"score of {asset}" for asset in self.assets]
        self.action_names = ["share invested", *scores * (count > 1)]
        self.path = path
        self.reading = {"column": column, "unit": unit, "period": period, **file_options}
        self.settle(dependence, margin, discount)

    def reset(self, noise: Tensor) -> Tensor:
        """Columns: position in the history, wealth, weights, last returns."""
        state = noise.new_zeros(len(noise), 2 + 2 * len(self.assets))
        state[:, 1] = 1.0
        return state

    def observe(self, state: Tensor, t: int) -> Tensor:
        """Everything but the position, which would give the future away."""
        return state[:, 1:]

    def weights(self, action: Tensor) -> Tensor:
        """The share of wealth that an action puts in each asset."""
        if self.caps is not None:
            wanted = action[:, -len(self.assets) :] * self.caps.to(action)
            share = action[:, :1] if len(self.assets) > 1 else 1
            return wanted * (share / wanted.sum(1, keepdim=True).clamp(min=1))
        if len(self.assets) == 1:
            return action
        scores = action[:, 1:]
        scores = scores + (LEAST_SCORES - scores.sum(1, keepdim=True)).relu() / len(self.assets)
        return scores * (action[:, :1] / scores.sum(1, keepdim=True))

    def step(self, state: Tensor, action: Tensor, noise: Tensor, t: int) -> Transition:
        """Trade, then earn one period's returns. Fees are paid at the period's end."""
        position, wealth, held = state[:, 0], state[:, 1], state[:, 2 : 2 + len(self.assets)]
        if self.history is None:
            returns = torch.addmm(self.log_mean.to(noise), noise, self.loading.to(noise)).expm1()
        else:
            returns, position = self.history.draw(position, noise[:, 0], t)
        weights = self.weights(action)
        gains = weights * (returns - self.cash_rate) - self.fee * (weights - held).abs()
        rate = (gains.sum(1) + self.cash_rate).clamp(min=-0.999999)
        held = weights * (1 + returns) / (1 + rate[:, None])
        loss = -self.wealth * wealth * rate
        state = torch.column_stack([position, wealth * (1 + rate), held, returns])
        return Transition(state, loss, loss)

    def action_for(self, weights: Tensor) -> Tensor:
        """The action that gives some weights."""
        share = weights.sum(0, keepdim=True)
        if self.caps is None:
            scores = weights / weights.max().clamp(min=1e-12) if len(weights) > 1 else weights
        else:
            scores, share = weights / self.caps.to(weights).clamp(min=1e-12), share.clamp(min=1)
        return torch.cat([share, scores]) if len(weights) > 1 else scores

    def constant_mix(self, weights: Any) -> Rule:
        """The rule that rebalances to the same weights at every step, or to a cap that is lower."""
        mix = torch.as_tensor(weights, dtype=torch.float32)
        action = self.action_for(mix if self.caps is None else mix.minimum(self.caps.float()))
        return lambda observation, t: action.expand(len(observation), -1)

    def constant(self, action: Tensor) -> SimpleRule:
        """A constant mix."""
        rule = self.constant_mix(self.weights(action[None])[0])
        return SimpleRule(f"a constant mix of {self.in_words(action)}", rule)

    def in_words(self, action: Tensor) -> str:
        """The weights by name."""
        return mix_in_words(self.assets, self.weights(action[None])[0].numpy())

    def constants(self) -> Constants:
        """The weights. Cash, the boldest mix, equal weights and the best assets are tried."""
        count = len(self.assets)
        most = np.ones(count) if self.caps is None else self.caps.numpy()
        singles = np.eye(count)[self._by_mean[:TRIED_ASSETS]]
        starts = np.vstack([np.zeros(count), self._boldest, np.full(count, 1 / count), singles])
        return Constants(self.action_for, most, starts.clip(max=most), shares=True)

    def baselines(self) -> list[Baseline]:
        """Equal weights, and the asset with the best mean in the training part."""
        count, best, free = len(self.assets), self._by_mean[0], self.unrestricted()
        mixes = [("single", f"best asset alone: {self.assets[best]}", np.eye(count)[best])]
        mixes += [("equal", "equal weights", np.full(count, 1 / count))] * (count > 1)
        most = self.constants().most + 1e-9
        return [
            Baseline(
                key, name + " (over the cap)" * bool((mix > most).any()), free.constant_mix(mix)
            )
            for key, name, mix in reversed(mixes)
        ]

    def unrestricted(self) -> Self:
        """The portfolio without caps."""
        other = copy.copy(self)
        other.caps = None
        return other

    def remedies(self) -> list[str]:
        """See `Application.remedies`."""
        cap = math.ceil(max(20 / len(self.assets), 2)) / 10
        spread = f"env.max_weight={cap:g}, which spreads the weights"
        return super().remedies() + [spread] * (self.caps is None and cap < 1)

    @property
    def _by_mean(self) -> list[int]:
        """The assets, from the best mean return down."""
        means = torch.tensor(DRIFT) if self.history is None else self.history.samples.mean(0)
        return means.argsort(descending=True, stable=True).tolist()

    @property
    def _boldest(self) -> Floats:
        """The mix with the best mean: each asset in turn, as far as its cap allows."""
        mix = np.zeros(len(self.assets))
        for asset in self._by_mean:
            mix[asset] = min(1 if self.caps is None else float(self.caps[asset]), 1 - mix.sum())
        return mix.clip(min=0)

    def forms(self) -> list[Form]:
        """A constant mix; moved by the loss, by last returns alike or one by one; or by all."""
        count = len(self.assets)
        returns, spent = range(1 + count, 1 + 2 * count), 1 + 2 * count
        timing = [(source, 0, count**-0.5) for source in returns]
        tilts = [(source, 1 + asset, 1.0) for asset, source in enumerate(returns) if count > 1]
        trend = [link for link in (timing, tilts) if link]
        each = [[entry] for entry in timing + tilts]
        position = [spent, spent + 1]
        return [
            Form("rule", "nothing that it sees"),
            Form("position", "the loss so far and the step", (), position, 16),
            Form("trend", "the last returns, with one momentum or reversion for all assets", trend),
            *[Form("returns", "the last return of each asset in its own way", each)] * (count > 1),
            Form("all", "all that it sees", trend, [*range(spent), *position], 16),
        ]

    def read(self, data: Source, options: dict[str, Any]) -> History:
        """See `Application.read`."""
        return read_returns(data, holdout=None, **options)

    def decision(
        self, policy: Policy, latest: History | None, position: Position, **held: Any
    ) -> Decision:
        """The weights, and the trades from `holdings`: values by name, with `cash` among them.

        `wealth` is the present one in the run's units. It is needed only under a discount.
        """
        wealth = self._wealth_now(position, held.get("wealth"))
        values = holdings_by_name(held.get("holdings"), self.assets, wealth, position.step)
        total, returns = float(values.sum()), np.zeros(len(self.assets))
        if latest is not None:
            order = in_order(latest, self.assets)
            check_spacing(latest, self.source)
            # The policy was judged on episodes that begin with no last returns.
            returns = latest.earlier[-1, order] * (position.step > 0)
        elif position.step > 0:
            raise InputError("The policy needs the last returns. Give them, as in env.path=FILE.")
        seen = np.concatenate([[wealth / self.wealth], values[:-1] / total, returns])
        weights = self.weights(central_action(policy, torch.tensor(seen)[None], position))[0]
        return rebalancing(self.assets, weights.numpy(), values, last_date(latest))

    def _wealth_now(self, position: Position, wealth: float | None) -> float:
        if wealth is not None:
            return checks.number("wealth", wealth, above=0)
        if self.discount < 1 and position.step > 0:
            raise InputError(
                "A discounted loss does not give the wealth. Give it, as in wealth=95."
            )
        key = f"loss, in the units of a first wealth of {self.wealth:g},"
        return self.wealth - checks.number(key, position.loss, below=self.wealth)

    @cached_property
    def default_limit(self) -> float | None:
        """Halfway from the CVaR at 0.95 of cash to that of the mix with the best mean."""
        mixes = 0 * self._boldest, self._boldest
        return halfway_limit(*(play(self, self.constant_mix(mix))[1] for mix in mixes))
