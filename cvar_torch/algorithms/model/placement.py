"""Placing a policy as near the limits as the model's errors and the verdict's allow."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cvar_torch.algorithms.model.audit import Audit
from cvar_torch.algorithms.model.bootstrap import ModelErrors, model_errors
from cvar_torch.algorithms.model.cells import Cells
from cvar_torch.algorithms.model.hidden_state import reveals_hidden_state
from cvar_torch.algorithms.model.kernels import Choices
from cvar_torch.algorithms.model.model import Chances, Model
from cvar_torch.algorithms.model.planner import Goal, Plan, Planner
from cvar_torch.algorithms.steering import BudgetLeft
from cvar_torch.arrays import Floats
from cvar_torch.lagrangian.margins import MARGIN_COST, episodes_for_cost, margin
from cvar_torch.limits import Limit
from cvar_torch.risk.outcomes import Outcomes

SAFETY = 2.0
"""The margin beyond the verdict's bound, in standard errors of the model and verdict together."""
AMPLE_TAIL = 250
"""A verdict is large enough for the rarest tail to hold this many episodes."""
VERDICT_SHARE = 0.97
"""Of the steps that are left, since the length of its episodes is uncertain."""
MOST_PRICE, LEAST_RISK_PRICE = 1e4, 300.0
"""The highest lambda, and that of a CVaR that is minimised, in typical Gs for a limit's unit."""
ERROR_MEMORY = 0.4
"""The share of the errors that is carried over from the plan before."""
WORK = 6e7
"""About how many updates of a row in a cell go to the search over xi, and as many to resampling."""


class Placement:
    """The latest plan's settings and standing. Figures are E[G], then each limit's statistic."""

    def __init__(
        self, limits: Sequence[Limit], caps: Sequence[float | None], cells: Cells, most_steps: float
    ) -> None:
        """No verdict spends more than `most_steps`."""
        self.limits, self.caps, self.most_steps = limits, caps, most_steps
        self.xis = [limit.bound if math.isfinite(limit.bound) else 0.0 for limit in limits]
        self.prices, self.out_of_reach = [0.0] * len(limits), [False] * len(limits)
        self.figures, self.audit = np.zeros(1 + len(limits)), Audit.empty(1 + len(limits))
        self.by_xi = [Audit.empty(len(cells.thresholds(limit))) for limit in limits]
        """Each statistic's audit at every xi, since a model's faults differ along the tail."""
        self.errors, self.steps = ModelErrors(self.figures, self.figures, 0.0), 0.0
        """The errors are those of a model of this many steps."""
        self.cost_size, self.length = 1.0, 1.0
        self.variances = np.zeros(len(limits))
        """What one episode's variance of each statistic is at least, by the model."""
        self.real: Outcomes | None = None
        """The episodes of the plans so far, which tell how a verdict will go."""

    def plan(
        self, model: Model, units: Sequence[float], left: BudgetLeft | None, turn: int, seed: int
    ) -> tuple[Plan, list[Choices]]:
        """The plan for a verdict within `left`, and its rivals in resampled models.

        With no `left` it has no margins, which early on would lead far from the last plan.
        `units` are typical differences in the statistics.
        """
        self.cost_size, planner = model.cost_size, Planner(model)
        plan = planner.plan(self._goals(units, left), self.xis, self.prices, WORK, turn)
        found, rivals = model_errors(model, self.limits, plan, WORK, seed)
        # Variances and biases fall as one over the steps, so earlier plans' tell of them too.
        kept = ERROR_MEMORY if self.real is not None else 0.0
        fading, self.steps = self.steps / model.counts.steps, model.counts.steps
        blended = kept * fading * np.array(self.errors[:2]) + (1 - kept) * np.array(found[:2])
        self.errors = found._replace(variances=blended[0], biases=blended[1])
        self.variances = np.zeros(len(self.limits))
        for _ in range(2 if left is not None and self.limits else 0):
            # The margins depend on the plan, which may differ much from those that have run.
            forecast = model.follow(model.mixed(plan.parts))[0]
            each = zip(self.limits, plan.xis, strict=True)
            own = [model.least_variance(forecast, limit, xi) for limit, xi in each]
            self.variances = np.maximum(self.variances, own)
            plan = planner.plan(self._goals(units, left), plan.xis, plan.prices, 0.0, turn)
        self.xis, self.prices = list(plan.xis), list(plan.prices)
        limited = np.array([limit.price is None for limit in self.limits], np.bool_)
        self.out_of_reach = (limited & (plan.prices >= planner.mosts)).tolist()
        return plan, rivals

    def adopt(self, model: Model, chances: Chances) -> None:
        """Note the forecast for the policy that carries out the plan."""
        forecast = model.follow(chances)[0]
        self.figures, self.length = model.figures(forecast, self.limits, self.xis), forecast.length

    def check(self, model: Model, chances: Chances, batch: Outcomes) -> None:
        """Compare a policy's batch with the model that has just counted it."""
        each = [limit.at(batch, xi) for limit, xi in zip(self.limits, self.xis, strict=True)]
        real, variances = np.array([(batch.mean_cost, batch.cost_variance), *each]).T
        forecast = model.follow(chances)[0]
        differences = real - model.figures(forecast, self.limits, self.xis)
        # A batch that misses a rare loss understates its own variance.
        least = self.errors.variances * self.steps / batch.steps
        variances = np.maximum(variances / batch.count, least)
        self.audit.suspect = reveals_hidden_state(model.counts.persistence)
        self.audit.add(differences, variances, np.zeros(len(real)), batch.count)
        for limit, audit in zip(self.limits, self.by_xi, strict=True):
            xis = model.cells.thresholds(limit).tolist()
            expected = np.array([model.statistic(forecast, limit, xi) for xi in xis])
            payoffs = [limit.payoff(xi) for xi in xis]
            tails = (expected - [p.base for p in payoffs]) * math.isfinite(payoffs[0].knot)
            real = np.array([limit.at(batch, xi)[0] for xi in xis])
            audit.add(real - expected, np.zeros(len(xis)), tails, batch.count)
        self.real = Outcomes.pool([self.real, batch]) if self.real else batch

    def verdict_episodes(self, left: BudgetLeft) -> int:
        """Enough for margins that cost next to nothing, as far as `left` allows."""
        real = self.real
        length = self.length if real is None else max(real.length, self.length)
        most = max(min(left.episodes, VERDICT_SHARE * min(left.steps, self.most_steps) / length), 2)
        if real is None:
            return int(most)
        rarest = max((1 / (1 - limit.level) for limit in self.limits), default=20.0)
        wanted = max(
            episodes_for_cost(math.sqrt(real.cost_variance), self.cost_size), AMPLE_TAIL * rarest
        )
        while wanted < most and not self._ample(wanted):
            wanted *= 1.5
        return int(min(wanted, most))

    def loss(self, episodes: float, growth: float = 1.0) -> float:
        """What errors and margins cost in E[G], after `growth` times the steps and a verdict."""
        return self.errors.regret / growth + float(self._margins(episodes, growth) @ self.prices)

    def state_dict(self) -> dict[str, Any]:
        """The placement as tensors and plain values."""
        plain = ("xis", "prices", "out_of_reach", "steps", "cost_size", "length")
        return {name: getattr(self, name) for name in plain} | {
            "arrays": [x.tolist() for x in (self.figures, self.variances, *self.errors[:2])],
            "regret": self.errors.regret,
            "audits": [audit.state_dict() for audit in (self.audit, *self.by_xi)],
            "real": None if self.real is None else self.real.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo `state_dict`."""
        state = dict(state)
        self.figures, self.variances, variances, biases = map(np.array, state.pop("arrays"))
        self.errors = ModelErrors(variances, biases, state.pop("regret"))
        self.audit, *self.by_xi = map(Audit.from_state, state.pop("audits"))
        real = state.pop("real")
        vars(self).update(state, real=None if real is None else Outcomes.from_state(real))

    def _ample(self, episodes: float) -> bool:
        """Whether a verdict of this size has margins that cost little, and fit any slack."""
        margins, slack = self._margins(episodes, math.inf), self._bounds - self.figures[1:]
        fits = (np.array(self.prices) > 0) | (2 * margins <= slack)
        return bool(fits.all() and margins @ self.prices <= MARGIN_COST * self.cost_size)

    @property
    def _bounds(self) -> Floats:
        return np.array([limit.bound for limit in self.limits])

    def _margins(self, episodes: float, growth: float = 1.0) -> Floats:
        """How far inside each limit the truth should be aimed."""
        variances = (self.errors.variances + self.audit.errors**2)[1:] / growth
        margins = np.zeros(len(self.limits))
        for place, (limit, cap) in enumerate(zip(self.limits, self.caps, strict=True)):
            if limit.price is None:
                measured = 0.0 if self.real is None else limit.deviation(self.real)
                deviation = max(math.sqrt(self.variances[place]), measured)
                errors = deviation, math.sqrt(variances[place])
                margins[place] = margin(limit, self.real, episodes, *errors, SAFETY, cap).total
        return margins

    def _goals(self, units: Sequence[float], left: BudgetLeft | None) -> list[Goal]:
        aims, goals = self._bounds, []
        if left is not None:
            aims -= self._margins(self.verdict_episodes(left)) + self.errors.biases[1:].clip(min=0)
        for place, (limit, unit) in enumerate(zip(self.limits, units, strict=True)):
            most = (MOST_PRICE if limit.price is None else LEAST_RISK_PRICE) * self.cost_size / unit
            corrections = self.by_xi[place].corrections(self.audit.trust[1 + place])
            goals.append(Goal(limit, float(aims[place]), most, unit, corrections))
        return goals
