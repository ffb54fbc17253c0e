"""What the defaults add to the paper's four updates. Each can be set, or switched off."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.lagrangian.constraint import Constraint
from cvar_torch.risk.scales import Scales
from cvar_torch.schedules import Clock

LEAD = 2.0
"""`WarmUp.urgency` expects a statistic to move on by this many times its recent change."""


@dataclass(frozen=True)
class Exploration:
    """An entropy bonus that is sized by what a step's cost varies by, so it has no unit."""

    risk_share: float = 0.1
    """A large lambda would swamp a bonus sized by G alone, so this share of the risk counts."""
    short_episode: float = 16.0
    """Longer episodes pay no more in all to explore than one of this many steps."""
    continuous_share: float = 0.25
    """A Gaussian pays for its entropy in every dimension, and has no saturation to fear."""

    def temperature(
        self,
        schedule: float,
        scales: Scales,
        constraints: Sequence[Constraint],
        multipliers: Sequence[float],
    ) -> float:
        """The weight on a step's entropy, in units of G."""
        scale = scales.slow_spread
        for constraint, multiplier in zip(constraints, multipliers, strict=True):
            spread = min(constraint.scales.violation, constraint.scales.spread)
            scale = max(scale, self.risk_share * multiplier * spread)
        steps = math.sqrt(scales.length * max(scales.length / self.short_episode, 1.0))
        return schedule * scale / steps


@dataclass(frozen=True)
class ExploringStarts:
    """Trains the routes that the policy does not take, where episodes can begin anywhere."""

    share: float = 0.25
    """This many episodes for each ordinary one. They move theta, but no estimate."""


@dataclass(frozen=True)
class WarmUp:
    """Discounts and slows lambda early on.

    An untrained policy is outside because it is untrained. Pricing that above G teaches it to
    avoid the risk at any cost, and winds lambda up. The allowance grows as the run goes on.
    Where lambda's unit is measured, it only waits for a policy that is on its way.
    """

    price: float = 0.15
    """A violation may be priced at this many spreads of G, divided by `Clock.warm_up_decay`."""

    def overpricing(self, constraint: Constraint, scales: Scales, clock: Clock) -> float:
        """How many times too high lambda prices the violation for this early, or 1."""
        if constraint.balanced:
            return 1.0
        # Once G hardly varies, its spread is no yardstick: any price would look too high.
        settled = 2 * scales.cost_spread < scales.first_cost_spread
        if not constraint.unsearched or (settled and constraint.scales.mean <= constraint.aim):
            return 1.0
        price = constraint.multiplier.value * constraint.violation / scales.cost_spread
        return max(price * clock.warm_up_decay / self.price, 1.0)

    def urgency(self, constraint: Constraint) -> float:
        """The share of the violation that the policy is not about to close by itself.

        A lambda with a measured unit moves by that share alone, from either side of the aim.
        """
        if not constraint.violation:
            return 1.0
        change = (constraint.cvar.psi - constraint.earlier) * LEAD * WarmUp.price / self.price
        return min(max(1 + change / constraint.violation, 0.0), 1.0)


@dataclass(frozen=True)
class ThinnerTail:
    """Tracks xi at a higher level than alpha while the policy is inside the limit or exploring.

    Otherwise every overshoot of lambda drags xi down, where it tends to stay.
    """

    early: float = 0.7
    """At first the tail is thinner by this share."""
    least: float = 0.25
    """Room inside the limit thins the tail to no less than this share."""

    def level(self, constraint: Constraint, clock: Clock) -> float:
        """The level whose quantile xi follows."""
        limit, xi = constraint.limit, constraint.var.xi
        if not (constraint.unsearched and constraint.multiplier.value > 0 and xi < limit.bound):
            return limit.level
        used = min(max((constraint.cvar.psi - xi) / (limit.bound - xi), self.least), 1.0)
        return 1 - (1 - limit.level) * used * (1 - self.early * clock.warm_up_share)


@dataclass(frozen=True)
class Smoothing:
    """Pools batches whose tails are too small to go by."""

    tail: float = 15.0
    """A batch with this many tail episodes is taken by itself."""


@dataclass(frozen=True)
class StallCharge:
    """Charges an episode that reaches the step cap, so that stalling never pays."""

    factor: float = 2.0
    """The charge on G, in units of the pilot's largest."""

    def charges(self, scales: Scales, constraints: Sequence[Constraint]) -> list[float]:
        """On G, and on each payoff."""
        on_cost = self.factor * scales.largest_cost + scales.first_cost_spread
        rare = [c.scales.first_spread * (c.limit.rarity / c.limit.weight) for c in constraints]
        return [on_cost, *rare]


@dataclass(frozen=True)
class Remedies:
    """The remedies in use. One that is None is off."""

    exploration: Exploration | None = Exploration()
    exploring_starts: ExploringStarts | None = ExploringStarts()
    warm_up: WarmUp | None = WarmUp()
    thinner_tail: ThinnerTail | None = ThinnerTail()
    smoothing: Smoothing | None = Smoothing()
    stall_charge: StallCharge | None = StallCharge()

    @staticmethod
    def idle(constraints: Sequence[Constraint], pooled: bool) -> dict[str, str]:
        """By its key, why each remedy cannot act on limits that have been through an iteration."""
        unsearched = any(constraint.unsearched for constraint in constraints)
        where = (
            "it acts only on a limit on a tail, in a run with training.select=true and "
            "training.search=false"
        )
        idle = {} if pooled else {"remedies.smoothing": "only the default var and cvar are pooled"}
        if not unsearched:
            idle["remedies.thinner_tail"] = where
            if not any(constraint.balanced for constraint in constraints):
                idle["remedies.warm_up"] = f"here {where}"
        return idle

    @staticmethod
    def of(settings: Mapping[str, Any]) -> "Remedies":
        """The defaults, but for remedies given as False or with settings of their own."""
        chosen = dict(vars(Remedies()))
        for name, given in settings.items():
            remedy = chosen[checks.choice("Each key of remedies", name, chosen)]
            if isinstance(given, Mapping):
                chosen[name] = _with_settings(f"remedies.{name}", remedy, given)
            elif given is not None and not checks.flag(f"remedies.{name}", given):
                chosen[name] = None
        return Remedies(**chosen)


def _with_settings(key: str, remedy: Any, given: Mapping[str, Any]) -> Any:
    known = [field.name for field in fields(remedy)]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"{key}.{unknown[0]} is not a setting. {key} has {', '.join(known)}.")
    most = 1 if isinstance(remedy, ThinnerTail) else None
    values = {name: value for name, value in given.items() if value is not None}
    checked = {n: checks.number(f"{key}.{n}", x, above=0, most=most) for n, x in values.items()}
    return replace(remedy, **checked)
