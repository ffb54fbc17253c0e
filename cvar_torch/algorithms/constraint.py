"""One limit as training holds it: its estimators, its multiplier and its units."""

from cvar_torch.algorithms.steering import Target
from cvar_torch.limits import Limit, Payoff
from cvar_torch.risk.estimators import CVaREstimator, VaREstimator
from cvar_torch.risk.multipliers import Multiplier
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.scales import RiskScales
from cvar_torch.risk.state import Scalar, Stateful


class Constraint(Stateful):
    """xi, psi and lambda for one limit."""

    aim = Scalar()
    """See `Target.aim`."""
    unsearched = False
    """See `Target.unsearched`."""

    def __init__(
        self,
        limit: Limit,
        var: VaREstimator,
        cvar: CVaREstimator,
        multiplier: Multiplier,
        pilot: Outcomes,
        cost_spread: float,
    ) -> None:
        """`pilot` is a sample of the initial policy, whose G has `cost_spread`."""
        super().__init__()
        self.limit, self.var, self.cvar, self.multiplier = limit, var, cvar, multiplier
        self.scales = RiskScales()
        self.scales.start(limit.moments(pilot)[0], limit.unit(pilot))
        self.restart_multiplier(cost_spread)
        var.xi, cvar.psi = pilot.column(limit.column).var(limit.level), limit.measure(pilot)
        self.aim = limit.bound

    @property
    def payoff(self) -> Payoff:
        """The limit's payoff at the present xi."""
        return self.limit.payoff(self.var.xi)

    @property
    def violation(self) -> float:
        """How far the estimate is over the aim."""
        return self.cvar.psi - self.aim

    def restart_multiplier(self, cost_spread: float) -> None:
        """Give lambda its unit and its first value, for a G with `cost_spread`."""
        ratio = cost_spread / self.scales.first_spread
        self.multiplier.start(ratio)
        if self.limit.price is not None:
            self.multiplier.value = self.limit.price * ratio

    def follow(self, target: Target) -> None:
        """Take the loop's target."""
        self.aim, self.var.low, self.var.high, self.unsearched = target

    def step_var(self, outcomes: Outcomes, level: float, step_size: float) -> None:
        """Move xi towards the cost's quantile at `level`."""
        own = outcomes.column(self.limit.column)
        self.var.step(own, level, step_size, self.scales.first_spread)

    def step_cvar(self, outcomes: Outcomes, step_size: float) -> tuple[float, float]:
        """Move psi towards the episodes' statistic at xi. Returns that, and its variance."""
        v, variance = self.limit.at(outcomes, self.var.xi)
        self.cvar.step(v, step_size)
        return v, variance

    def step_scales(self, outcomes: Outcomes, rate: float) -> None:
        """Follow the size of the cost, and of a violation."""
        limit, scales = self.limit, self.scales
        mean, spread = limit.moments(outcomes)
        size = limit.large_violation(self.cvar.psi, self.var.xi, self.aim, scales.first_spread)
        scales.update(mean, spread if outcomes.count > 1 else None, size, rate)

    def step_lambda(self, step_size: float, trust: float) -> None:
        """Move lambda up if psi is over the aim, and down if it is under."""
        if self.limit.price is None:
            self.multiplier.step(self.violation, step_size, self.scales.violation, trust)
