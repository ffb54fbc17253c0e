"""E[G] + the sum over the limits of lambda (statistic - K)."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from cvar_torch import ranks
from cvar_torch.arrays import Floats
from cvar_torch.errors import NumericalError
from cvar_torch.lagrangian.constraint import Constraint, Modules
from cvar_torch.lagrangian.forecast import Forecast
from cvar_torch.lagrangian.remedies import Remedies
from cvar_torch.limits import Payoff, Payoffs, Risk
from cvar_torch.limits.charges import Charges
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.pool import Pool
from cvar_torch.risk.scales import Scales
from cvar_torch.risk.state import Stateful
from cvar_torch.schedules import Clock

LONGEST_STRIDE = 8
"""Where a batch takes many ticks of the clock, a measured lambda moves by up to so many."""


class Objective(NamedTuple):
    """The loss is `cost * G + risk . payoffs - entropy * H - barrier * B`, over episodes.

    H is the policy's entropy at each step, and B its mean log-probability of the allowed actions.
    The gradient of H vanishes as a softmax saturates; that of B does not, so it acts as a floor.
    """

    cost: float
    risk: float | tuple[float, ...]
    """The weight on each limit's payoff; a number if there is one."""
    entropy: float
    barrier: float = 0.0

    @property
    def weights(self) -> Floats:
        """The weights on G and on each payoff."""
        risk = self.risk
        return np.array((self.cost, *risk) if isinstance(risk, tuple) else (self.cost, risk), float)


class Lagrangian(Stateful):
    """Holds the limits, and tells every algorithm what steps are charged, and at what prices.

    After each batch, call `step_var`, `step_cvar` and `step_lambda`.
    """

    episodes = math.inf
    """How many training may take in all."""
    warm = False
    """Whether the policy began as a good one. lambda then has no distance to make up."""

    def __init__(
        self,
        risk: Risk,
        pilot: Outcomes,
        modules: Modules,
        remedies: Remedies,
        clock: Clock,
        most_pooled: int,
    ) -> None:
        """`pilot` is a sample of the first policy, which sets the units.

        Batches further back than `most_pooled` are of a policy that has changed too much to pool.
        """
        super().__init__()
        self.remedies, self.most_pooled, self.pooled = remedies, most_pooled, modules.pooled
        self.clock = clock
        self.scales = Scales()
        self.scales.start(pilot)
        self.tracked = [
            Constraint(limit, copy.deepcopy(modules), pilot, self.scales.cost_spread)
            for limit in risk.limits or [risk.headline]
        ]
        """The constraints; with none, the reported CVaR, which is estimated but has no price."""
        self.constraints = self.tracked if risk.limits else []
        if not risk.limits:
            self.tracked[0].multiplier.value = 0.0
        self.by_limit = nn.ModuleList(self.tracked)
        self.forecast, self.recent = Forecast(len(risk.costs)), Pool()
        self._latest: tuple[Outcomes, Pool, Outcomes] | None = None

    # What an algorithm's loss is made of.

    @property
    def payoffs(self) -> Payoffs:
        """Each limit's payoff at its xi. A lone max(C, xi) is given as the number xi."""
        payoffs = [constraint.payoff for constraint in self.tracked]
        return payoffs[0].knot if payoffs == [Payoff(knot=payoffs[0].knot)] else payoffs

    def charges(self) -> Charges:
        """What steps are charged. They use the forecast, if an algorithm keeps it up."""
        return Charges([each.payoff for each in self.tracked], self.forecast.remainder)

    def stall_charges(self) -> Floats:
        """What an episode that reaches the step cap is charged besides, on G and each payoff."""
        if self.remedies.stall_charge is None:
            return np.zeros(1 + len(self.tracked))
        return np.array(self.remedies.stall_charge.charges(self.scales, self.tracked))

    def prices(self) -> Floats:
        """The weights on G and on each payoff, in units of G."""
        each = zip(self._multipliers(), self.tracked, strict=True)
        return np.array([1.0, *(multiplier * c.limit.weight for multiplier, c in each)])

    def temperature(self) -> float:
        """The weight on a step's entropy, in units of G."""
        if (exploration := self.remedies.exploration) is None:
            return 0.0
        schedule = self.clock.size("entropy")
        return exploration.temperature(schedule, self.scales, self.tracked, self._multipliers())

    # The updates.

    def step_var(self, batch: Outcomes) -> None:
        """Move each xi."""
        thinner = self.remedies.thinner_tail
        outcomes = self._with_recent(batch)[1] if self.pooled else batch
        for constraint in self.tracked:
            level = thinner.level(constraint, self.clock) if thinner else constraint.limit.level
            constraint.step_var(outcomes, level, self.clock.size("zeta1"))

    def step_cvar(self, batch: Outcomes) -> None:
        """Move each psi."""
        outcomes = self._with_recent(batch)[1] if self.pooled else batch
        for constraint in self.tracked:
            constraint.step_cvar(batch, outcomes, self.clock.size("zeta2"))

    def step_lambda(self, batch: Outcomes, rate: float) -> None:
        """Move each lambda, after `follow`."""
        self.follow(batch, rate)
        warm_up = self.remedies.warm_up
        for constraint in self.constraints:
            if constraint.balanced:
                ticks = 1 if self.warm else min(self.clock.stride, LONGEST_STRIDE)
                constraint.step_earlier(ticks)
                slowing = ticks * (warm_up.urgency(constraint) if warm_up else 1.0)
            else:
                slowing = max(
                    self._overpricing(constraint) ** -2, (1 - self.clock.warm_up_share) ** 3
                )
            constraint.step_lambda(self.clock.size("beta") * slowing)

    def balance(self, advantage: Floats, rate: float) -> None:
        """Set each lambda's unit from some steps' advantages, `[steps, 1 + limits]`.

        In that unit, a limit's part of the gradient is as large as G's. The costs of an untrained
        policy say little of a trained one's, so the unit keeps up with the policy.
        """
        cost, *risks = np.sqrt(ranks.total(advantage.var(0))).tolist()
        for constraint, risk in zip(self.constraints, risks, strict=False):
            if cost > 0 and risk > 0:
                constraint.balance(cost, risk * constraint.limit.weight, rate)

    def follow(self, batch: Outcomes, rate: float) -> None:
        """Be done with a batch: move the units a share `rate` of the way to its own."""
        self.scales.update(batch, rate)
        self.forecast.update(rate)
        for constraint in self.tracked:
            constraint.step_scales(batch, rate, self.clock.paced and not constraint.balanced)
            if not math.isfinite(constraint.cvar.psi + self.scales.cost_variance):
                raise NumericalError("The costs are too large: their sums or squares overflow.")
        if self.pooled:
            pool, self._latest = self._with_recent(batch)[0], None
            # A batch that stands alone tells the next one nothing, and may be large.
            self.recent = pool if batch.count < self._wanted else Pool()

    def get_extra_state(self) -> Any:
        """The pooled batches."""
        return self.recent.state_dict()

    def set_extra_state(self, state: Any) -> None:
        """Restore them."""
        self.recent = Pool.from_state(state)

    @property
    def _wanted(self) -> float:
        """The episodes that a pool should hold."""
        smoothing = self.remedies.smoothing
        return 0.0 if smoothing is None else smoothing.tail * max(c.rarity for c in self.tracked)

    def _with_recent(self, batch: Outcomes) -> tuple[Pool, Outcomes]:
        if self._latest is None or self._latest[0] is not batch:
            pool = self.recent.moved_on(batch, self._wanted, self.most_pooled)
            self._latest = batch, pool, pool.outcomes
        return self._latest[1:]

    def _multipliers(self) -> list[float]:
        """Each lambda, less its early discount. That is bounded, so lambda wins in the end."""
        tracked = self.tracked
        return [c.multiplier.value / min(self._overpricing(c), c.limit.rarity) for c in tracked]

    def _overpricing(self, constraint: Constraint) -> float:
        warm_up = self.remedies.warm_up
        return 1.0 if warm_up is None else warm_up.overpricing(constraint, self.scales, self.clock)
