"""Choosing each period's retention, with a limit on the CVaR of retained losses."""

from functools import cached_property
from typing import Any, Unpack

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
    in_order,
    last_date,
)
from cvar_torch.applications.forms import Form
from cvar_torch.applications.model import SimpleRule
from cvar_torch.data.histories import PERIODS, History, read_claims
from cvar_torch.data.options import FileOptions, Source, check_options
from cvar_torch.envs.simulator import Transition
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy


class Reinsurance(Application):
    """Stop-loss cover, bought anew each period: the insurer pays its claims up to the retention.

    The cost is the premium plus the retained claims, and the risk cost is the retained claims.
    The premium is the expected ceded claims, loaded. An action `u` sets the retention to
    `2 u / (1 - u)` mean periods, so 0 cedes everything and 1 buys no cover. The policy sees the
    last period's claims. `conf/env/reinsurance.yaml` explains the arguments.
    """

    noise_size = 1
    differentiable = True
    observation_names = ("log(1 + last claims over their mean)",)
    action_names = ("retention over (retention + twice the mean claims)",)

    def __init__(
        self,
        path: Source | None = None,
        *,
        horizon: int = 12,
        loading: float = 0.5,
        tail_index: float = 2.5,
        column: Any = None,
        period: str | None = None,
        block: int = 3,
        holdout: float = 0.2,
        dependence: str | None = None,
        margin: bool | float = False,
        discount: float = 1.0,
        **file_options: Unpack[FileOptions],
    ) -> None:
        self.horizon = checks.integer("env.horizon", horizon, most=10_000)
        self.loading = checks.number("env.loading", loading, least=0, most=1000)
        self.tail_index = checks.number("env.tail_index", tail_index, above=1, most=1000)
        block = min(checks.integer("env.block", block), self.horizon)
        check_options(path, file_options)
        require_file(path, column=column, period=period)
        self.mean = 1.0
        self.lines = (f"Built-in claims: Pareto with mean 1 and tail index {self.tail_index:g}.",)
        if path is not None:
            period = None if period is None else checks.choice("env.period", period, PERIODS)
            history = read_claims(path, column, period, holdout, **file_options)
            self.use(history, lambda claims: Bootstrap(claims, claims, block))
            self.mean, period = float(history.earlier.mean()), history.period
            self.priced_on = torch.tensor(np.sort(history.earlier), dtype=torch.float32)
            above = np.append(np.cumsum(np.sort(history.earlier)[::-1])[::-1], 0.0)
            self.total_above = torch.tensor(above, dtype=torch.float32)
        self.lines += (
            f"{self.horizon} periods of stop-loss cover, loaded by {self.loading:.0%}. "
            "The cost is premiums plus retained claims; the risk cost is retained claims.",
        )
        self.observation_space = Box(0.0, np.inf, (1,))
        self.action_space = Box(0.0, 1.0, (1,))
        self.path, self.reading = path, {"column": column, "period": period, **file_options}
        self.settle(dependence, margin, discount)

    def reset(self, noise: Tensor) -> Tensor:
        """Columns: position in the history, and the last period's claims."""
        return torch.cat([torch.zeros_like(noise), torch.full_like(noise, self.mean)], dim=1)

    def observe(self, state: Tensor, t: int) -> Tensor:
        """The last claims on a log scale. The position would give the future away."""
        return (state[:, 1:] / self.mean).log1p()

    def retention(self, action: Tensor) -> Tensor:
        """The most that an action leaves the insurer to pay in one period."""
        return 2 * self.mean * action[:, 0] / (1 - action[:, 0]).clamp(min=1e-12)

    def premium(self, retention: Tensor) -> Tensor:
        """(1 + loading) E[(claims - retention)+], under the model or the training part."""
        if self.history is None:
            ceded = (1 + retention / (self.tail_index - 1)) ** (1 - self.tail_index)
        else:
            count = len(self.priced_on)
            below = torch.searchsorted(self.priced_on.to(retention), retention.detach())
            ceded = (self.total_above.to(retention)[below] - (count - below) * retention) / count
        return (1 + self.loading) * ceded

    def step(self, state: Tensor, action: Tensor, noise: Tensor, t: int) -> Transition:
        """Buy cover, then meet one period's claims."""
        position, retention = state[:, 0], self.retention(action)
        if self.history is None:
            rarity = -torch.special.log_ndtr(-noise[:, 0])
            claims = (self.tail_index - 1) * (rarity / self.tail_index).expm1()
        else:
            claims, position = self.history.draw(position, noise[:, 0], t)
        retained = torch.minimum(claims, retention)
        state = torch.stack([position, claims], dim=1)
        return Transition(state, self.premium(retention) + retained, retained)

    def constant_retention(self, retention: float) -> Rule:
        """The rule that keeps the same retention, which may be infinite."""
        action = 1 - 2 * self.mean / (retention + 2 * self.mean)
        return lambda observation, t: torch.full_like(observation, action)

    def constant(self, action: Tensor) -> SimpleRule:
        """A constant retention."""
        retention = float(self.retention(action[None])) if action[0] < 1 else np.inf
        words = f"a constant retention of {retention:.4g}" if action[0] < 1 else "no cover"
        return SimpleRule(words, self.constant_retention(retention))

    def forms(self) -> list[Form]:
        """A constant retention; moved by what is retained, by the last claims, or by both."""
        last = [[(0, 0, 0.3)]]
        return [
            Form("rule", "nothing that it sees"),
            Form("position", "the claims retained so far and the step", (), (1, 2), 16),
            Form("trend", "the last period's claims", last),
            Form("all", "all that it sees", last, (0, 1, 2), 16),
        ]

    def read(self, data: Source, options: dict[str, Any]) -> History:
        """See `Application.read`."""
        return read_claims(data, holdout=None, **options)

    def decision(
        self, policy: Policy, latest: History | None, position: Position, **held: Any
    ) -> Decision:
        """The next period's retention and its premium. `loss` is the claims retained so far."""
        checks.number("loss, the claims retained so far,", position.loss, least=0)
        state, lines = self.reset(torch.zeros(1, 1)), []
        if latest is not None and self.source is not None:
            in_order(latest, self.source.names)
        if position.step > 0:
            if latest is None:
                raise InputError(
                    "The policy needs the last claims. Give them, as in env.path=FILE."
                )
            state[0, 1] = claims = float(latest.earlier[-1])
            lines.append(f"The last {latest.period}'s claims are {claims:.6g}, taken as complete.")
        action = central_action(policy, self.observe(state, position.step), position)
        retention = self.retention(action).float()
        if action[0, 0] >= 1:
            values = {"retention": None, "premium": 0.0}
            return Decision(values, ["Buy no cover.", *lines], last_date(latest))
        amounts = {"retention": float(retention), "premium": max(float(self.premium(retention)), 0)}
        line = "Retention: {retention:.6g}, for a premium of {premium:.6g}.".format(**amounts)
        return Decision(amounts, [line, *lines], last_date(latest))

    @cached_property
    def default_limit(self) -> float | None:
        """Halfway from the expected claims to their CVaR at 0.95 without cover."""
        _, bold = play(self, self.constant_retention(np.inf), 50_000)
        return halfway_limit(self.mean * self.horizon, bold)
