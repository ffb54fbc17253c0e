"""Choosing each period's retention, with a limit on the CVaR of retained losses."""

from collections.abc import Callable
from functools import cached_property, partial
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
from cvar_torch.applications.claims import Claims
from cvar_torch.applications.decisions import (
    Decision,
    Position,
    central_action,
    in_order,
    last_date,
)
from cvar_torch.applications.forms import Form
from cvar_torch.applications.model import Baseline, SimpleRule
from cvar_torch.data.histories import PERIODS, History, read_claims
from cvar_torch.data.options import FileOptions, Source, check_options
from cvar_torch.envs.simulator import Transition
from cvar_torch.envs.totals import PEAK
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.wording.review import amount

COVERS = ("total", "claim")
FEW_CLAIMS, FEW_IN_EFFECT = 20, 10
"""A premium is in doubt if fewer claims reach it, or if it is as noisy as a mean of fewer."""
UNCHOSEN = -1.0


class Reinsurance(Application):
    """Cover above a retention and up to a limit, for each period's total or for each claim.

    The cost is the premium plus the retained claims, and the risk cost is the retained claims.
    The premium is the expected ceded claims, loaded. An action `u` sets the retention to
    `scale * u / (1 - u)`, so 0 retains nothing and 1 buys no cover. The policy sees the last
    period's claims and, if the retention is fixed, the first action, which stays in force.
    `conf/env/reinsurance.yaml` explains the arguments.
    """

    noise_size = 1
    risk_name = "loss"
    differentiable = True
    observation_names: tuple[str, ...] = ("log(1 + last claims over their mean)",)
    action_names = ("retention over (retention + twice the mean claims)",)

    def __init__(
        self,
        path: Source | None = None,
        *,
        horizon: int = 12,
        cover: str = "total",
        cover_limit: float | None = None,
        fixed_retention: bool = False,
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
        self.cover = checks.choice("env.cover", cover, COVERS)
        self.cover_limit = cover_limit
        if cover_limit is not None:
            self.cover_limit = checks.number("env.cover_limit", cover_limit, above=0, most=1e15)
        self.fixed_retention = checks.flag("env.fixed_retention", fixed_retention)
        self.loading = checks.number("env.loading", loading, least=0, most=1000)
        self.tail_index = checks.number("env.tail_index", tail_index, above=1, most=1000)
        block = min(checks.integer("env.block", block), self.horizon)
        check_options(path, file_options)
        require_file(path, column=column, period=period)
        self.mean, self.scale = 1.0, 2.0
        self.claims: Claims | None = None
        self.lines = (
            f"Built-in claims: one a period, Pareto with mean 1 and index {self.tail_index:g}.",
        )
        if path is not None:
            period = None if period is None else checks.choice("env.period", period, PERIODS)
            history = read_claims(path, column, period, holdout, **file_options)
            self.use(history, lambda claims: Bootstrap(claims, claims, block))
            self.mean, period = float(history.earlier.mean()), history.period
            self._price_on(history)
        chosen = "fixed at the start" if self.fixed_retention else "chosen each period"
        self.lines += (
            f"{self.horizon} periods of cover {self._terms} above a retention that is {chosen}, "
            f"loaded by {self.loading:.0%}. "
            "The cost is premiums plus retained claims; the risk cost is retained claims.",
        )
        self.observation_space = Box(0.0, np.inf, (1,))
        if self.fixed_retention:
            self.observation_space = Box(*np.array([[0, UNCHOSEN], [np.inf, 1]], np.float32))
            self.observation_names = (*self.observation_names, "the first action, or -1 before it")
        self.action_space = Box(0.0, 1.0, (1,))
        self.path, self.reading = path, {"column": column, "period": period, **file_options}
        self.settle(dependence, margin, discount)

    def _price_on(self, history: History) -> None:
        """Keep the amounts that the cover applies to. The training part's set the premium."""
        amounts, self.periods, self.scale = history.earlier, len(history.earlier), 2 * self.mean
        if self.cover == "claim":
            assert history.claims is not None
            every, period = history.claims
            self.claims, amounts = (
                Claims(every, period, len(self.whole)),
                every[period < self.periods],
            )
            self.scale = float((amounts**2).sum() / amounts.sum())
            self.action_names = (f"retention over (retention + {self.scale:.9g})",)
            if np.bincount(period).max() == 1:
                self.lines += ("No period has more than one row, so each is taken as one claim.",)
        self.priced_on = Claims(amounts, np.zeros(len(amounts), np.int64), 1)

    @property
    def _terms(self) -> str:
        each = "for each claim" if self.cover == "claim" else "for each period's total"
        return each if self.cover_limit is None else f"of up to {amount(self.cover_limit)} {each}"

    def reset(self, noise: Tensor) -> Tensor:
        """Columns: position in the history, the last period's claims, and any fixed action."""
        first = [0.0, self.mean, *[UNCHOSEN] * self.fixed_retention]
        return noise.new_tensor(first).repeat(len(noise), 1)

    def observe(self, state: Tensor, t: int) -> Tensor:
        """The last claims on a log scale. The position would give the future away."""
        last = (state[:, 1:2] / self.mean).log1p()
        return torch.cat([last, state[:, 2:]], dim=1) if self.fixed_retention else last

    def in_force(self, seen: Tensor, action: Tensor) -> Tensor:
        """The action that counts, given a state or an observation."""
        return (
            torch.where(seen[:, -1:] < 0, action, seen[:, -1:]) if self.fixed_retention else action
        )

    def retention(self, action: Tensor) -> Tensor:
        """What an action leaves the insurer to pay before the cover begins."""
        return self.scale * action[:, 0] / (1 - action[:, 0]).clamp(min=1e-12)

    def ceded(self, excess: Callable[[Tensor], Tensor], retention: Tensor) -> Tensor:
        """What the cover pays, given what the claims have above any amount."""
        if self.cover_limit is None:
            return excess(retention)
        return excess(retention) - excess(retention + self.cover_limit)

    def premium(self, retention: Tensor) -> Tensor:
        """One period's expected ceded claims, under the model or the training part, loaded."""

        def excess(above: Tensor) -> Tensor:
            if self.history is None:
                return (1 + above / (self.tail_index - 1)) ** (1 - self.tail_index)
            return self.priced_on.excess(above) / self.periods

        return (1 + self.loading) * self.ceded(excess, retention)

    def step(self, state: Tensor, action: Tensor, noise: Tensor, t: int) -> Transition:
        """Buy cover, then meet one period's claims."""
        action = self.in_force(state, action)
        position, retention = state[:, 0], self.retention(action)
        if self.history is None:
            rarity = -torch.special.log_ndtr(-noise[:, 0])
            claims = (self.tail_index - 1) * (rarity / self.tail_index).expm1()
        else:
            claims, position = self.history.draw(position, noise[:, 0], t)
        if self.claims is not None and self.history is not None:
            excess = partial(self.claims.excess, period=position.long() + self.history.first)
            retained = (claims - self.ceded(excess, retention)).relu()
        else:
            retained = torch.minimum(claims, retention)
            if self.cover_limit is not None:
                retained = retained + (claims - retention - self.cover_limit).relu()
        state = torch.column_stack([position, claims, *[action] * self.fixed_retention])
        return Transition(state, self.premium(retention) + retained, retained)

    def constant_retention(self, retention: float) -> Rule:
        """The rule that keeps the same retention, which may be infinite."""
        action = 1 - self.scale / (retention + self.scale)
        return lambda observation, t: torch.full_like(observation[:, :1], action)

    def constant(self, action: Tensor) -> SimpleRule:
        """A constant retention."""
        words = self.in_words(action).replace("a retention", "a constant retention")
        return SimpleRule(words, lambda observation, t: action.expand(len(observation), -1))

    def in_words(self, action: Tensor) -> str:
        """The retention in money."""
        retention = float(self.retention(action[None]))
        return f"a retention of {amount(retention)}" if action[0] < 1 else "no cover"

    def baselines(self) -> list[Baseline]:
        """No cover."""
        return [Baseline("uncovered", "no cover", self.constant_retention(np.inf))]

    def cautions(self, action: Tensor) -> list[str]:
        """Say so if the premium rests on a few claims."""
        if self.history is None or action[0] >= 1:
            return []
        retention = float(self.retention(action[None]))
        ceded = (self.priced_on.ascending - retention).clamp(0, self.cover_limit or np.inf)
        count, what = int(ceded.count_nonzero()), "claim" if self.cover == "claim" else "period"
        start = f"The premium at a retention of {amount(retention)}"
        if not count:
            return [
                f"{start} is 0, as no {what} of the training part is that large. "
                "Real cover has a price."
            ]
        error = float(ceded.norm() / ceded.sum())
        if count >= FEW_CLAIMS and error**-2 >= FEW_IN_EFFECT:
            return []
        largest = f"the largest gives {ceded.max() / ceded.sum():.0%} of it"
        few = f"{count} {what}s of the training part, and {largest}"
        return [
            f"{start} rests on only {few if count > 1 else f'one {what} of the training part'}. "
            f"Its standard error is about {error:.0%}, so check it against a quote."
        ]

    def forms(self) -> list[Form]:
        """A constant retention; moved by what is retained, by the last claims, or by both."""
        if self.fixed_retention:
            return [Form("rule", "nothing that it sees")]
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
        if self.fixed_retention:
            position = Position(0, 0.0, position.seed)
            lines.append(f"It is fixed for all {self.horizon} periods.")
        if position.step > 0:
            if latest is None:
                raise InputError(
                    "The policy needs the last claims. Give them, as in env.path=FILE."
                )
            state[0, 1] = claims = float(latest.earlier[-1])
            lines.append(
                f"The last {latest.period}'s claims are {amount(claims, 6)}, taken as complete."
            )
        action = central_action(policy, self.observe(state, position.step), position)
        if action[0, 0] >= 1:
            values = {"retention": None, "premium": 0.0}
            return Decision(values, ["Buy no cover.", *lines], last_date(latest))
        retention = self.retention(action).float()
        amounts = {"retention": float(retention), "premium": max(float(self.premium(retention)), 0)}
        kept, paid = (amount(value, 6) for value in amounts.values())
        period = "period" if self.source is None else self.source.period
        line = f"Retention: {kept}, with cover {self._terms}, for a premium of {paid} a {period}."
        return Decision(amounts, [line, *lines], last_date(latest), self.cautions(action[0]))

    @cached_property
    def default_limit(self) -> float | None:
        """Halfway to the CVaR at 0.95 without cover, from the expected claims or the least CVaR."""
        _, bold = play(self, self.constant_retention(np.inf), 50_000)
        safe = self.mean * (1 if self.totals.series[0].total == PEAK else self.horizon)
        if self.cover_limit is not None:
            safe = max(safe, play(self, self.constant_retention(0.0), 50_000)[1])
        return halfway_limit(safe, bold)
