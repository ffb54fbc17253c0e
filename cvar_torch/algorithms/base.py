"""What the algorithms share: their parts, and the four updates that a step is made of."""

import copy
import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import nn

from cvar_torch import checks, ranks
from cvar_torch.adam import Adam
from cvar_torch.algorithms.constraint import Constraint
from cvar_torch.algorithms.parts import Parts
from cvar_torch.algorithms.remedies import earliness
from cvar_torch.algorithms.steering import Room, Steering, Verdict
from cvar_torch.arrays import Floats
from cvar_torch.baselines import Critic
from cvar_torch.errors import InputError, NumericalError
from cvar_torch.importance import Shift
from cvar_torch.limits import Limit, Payoff, Payoffs, Risk
from cvar_torch.policies import NetworkFactory, Policy, Spec
from cvar_torch.risk.estimators import BatchCVaR, CVaREstimator, PooledVaR, VaREstimator
from cvar_torch.risk.multipliers import DampedMultiplier, Multiplier
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.scales import Scales
from cvar_torch.risk.state import Scalar, Stateful
from cvar_torch.sampling.base import Credit, Episodes, Objective, Pace, Sampler
from cvar_torch.schedules import (
    Decay,
    Timescale,
    restore_timescales,
    save_timescales,
    unmet_conditions,
)
from cvar_torch.seeds import derive, seeded

NORMALISER_ROWS = 2048
DISCRETE_SHARPNESS = (0.05, 0.7)
CONTINUOUS_SHARPNESS = (0.8,)


class Step(NamedTuple):
    """What one iteration saw."""

    outcomes: Outcomes
    v: float
    """The batch's value of the first limit's statistic, such as the mean of v(xi, C)."""
    v_variance: float
    entropy: float
    gradient_norm: float


class Algorithm(Stateful):
    """Minimises E[G] + sum of lambda (statistic - K) over theta and xi; maximises it over lambda.

    Construct one with its options, then `start` it on a problem. `state_dict` holds all that a
    later step depends on.
    """

    name: ClassVar[str]
    block: ClassVar[int]
    """The fewest iterations that are averaged to judge progress."""
    fewest_iterations: ClassVar[int]
    """Convergence is not declared before this, while the entropy bonus is still large."""
    patience: ClassVar[float] = 4.0
    """While a block's gain is lost in the noise of G, it trains this many times as long."""
    memory: ClassVar[float]
    """The share of the running means that one iteration replaces."""
    betas: ClassVar[tuple[float, float]] = (0.7, 0.99)
    """Adam's. The second must span many tail episodes, or their gradients are scaled away."""
    var_estimator: ClassVar[type[VaREstimator]] = PooledVaR
    cvar_estimator: ClassVar[type[CVaREstimator]] = BatchCVaR

    steering = Steering()
    aside: list[Outcomes]
    """The last iteration's episodes that count as work, but say nothing of the policy."""
    iterations = Scalar()

    def resolve(self, sampler: Sampler, risk: Risk) -> "Algorithm":
        """The algorithm that is to run on a problem: this one, unless it hands over."""
        return self

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """The default schedule of each timescale. gamma's is that of an MLP."""
        raise NotImplementedError

    def pace(self, sampler: Sampler) -> Pace:
        """The default budgets."""
        return sampler.pace._replace(trials=False)

    def design(
        self,
        spec: Spec,
        network: NetworkFactory | None,
        sampler: Sampler,
        risk: Risk,
        pilot: Episodes,
    ) -> tuple[Spec, NetworkFactory | None]:
        """The spec and the network of a new policy, if the usual ones do not suit."""
        return spec, network

    def initialise(self, policy: Policy) -> None:
        """Set the weights of a new policy, if the network's own do not suit."""

    def step(self, most_episodes: float = math.inf) -> Step:
        """One iteration, on at most `most_episodes` episodes."""
        raise NotImplementedError

    def iterate(self, steering: Steering, most_episodes: float = math.inf) -> Step:
        """One `step` under the loop's steering."""
        self.steering, self.aside = steering, []
        for constraint, target in zip(self.constraints, steering.targets, strict=True):
            constraint.follow(target)
        return self.step(most_episodes)

    def start(
        self,
        sampler: Sampler,
        policy: Policy,
        risk: Risk,
        parts: Parts,
        pilot: Outcomes,
        seed: int,
        shift: Shift | None = None,
    ) -> None:
        """Wire the parts. `pilot` is a sample of the initial policy, which sets the units."""
        self.sampler, self.policy, self.risk = sampler, policy, risk
        self.seed, self.shift, self.remedies = seed, shift, parts.remedies
        self.normalise = checks.flag("normalise", parts.normalise)
        self.floor = checks.number("training.floor", parts.floor, least=0)
        self.trained = [parameter for parameter in policy.parameters() if parameter.requires_grad]
        if not self.trained:
            raise InputError("The policy has no parameters to train.")
        self.scales = Scales()
        self.scales.start(pilot)
        self.constraints = [self._constraint(limit, parts, pilot) for limit in risk.limits]
        self.tracked = self.constraints or [self._constraint(risk.headline, parts, pilot)]
        """The constraints; with none, the reported CVaR, which is estimated but has no price."""
        self.by_limit = nn.ModuleList(self.tracked)
        if not self.constraints:
            self.multiplier.value = 0.0
        self.baseline = copy.deepcopy(parts.baseline) or Critic()
        with seeded(derive(seed, "baseline")):
            self.baseline.start_for(sampler, policy, len(self.tracked))

        adam = partial(Adam, betas=self.betas)
        self.optimizer = (parts.optimizer or adam)(self.trained)
        decays = self.decays(sampler)
        scale = decays["gamma"].scale * getattr(policy.network, "step_scale", 1.0)
        decays["gamma"] = decays["gamma"]._replace(scale=scale)
        used = {"zeta1": self.var.uses_step_size, "zeta2": self.cvar.uses_step_size}
        self.timescales = {
            name: Timescale(
                name, decay, getattr(parts, name), self.optimizer if name == "gamma" else None
            )
            for name, decay in decays.items()
            if used.get(name, True)
        }

    # For an algorithm that places its policy inside the limits by itself.

    @property
    def steers_itself(self) -> bool:
        """Whether `finished` ends training, and `snapshot` is judged with no selection."""
        return False

    def finished(self, room: Room) -> bool:
        """Whether training should stop, with `room` left for the verdict."""
        raise NotImplementedError

    def verdict(self, room: Room) -> Verdict:
        """The verdict that the policy needs."""
        raise NotImplementedError

    # The four updates.

    def step_var(self, outcomes: Outcomes) -> None:
        """The xi update."""
        thinner, temperature = self.remedies.thinner_tail, self.size_of("entropy")
        for constraint in self.tracked:
            level = thinner.level(constraint, temperature) if thinner else constraint.limit.level
            constraint.step_var(outcomes, level, self.size_of("zeta1"))

    def step_cvar(self, outcomes: Outcomes) -> tuple[float, float]:
        """The psi update. Returns the first limit's statistic, and its variance over episodes."""
        self.estimates = [each.step_cvar(outcomes, self.size_of("zeta2")) for each in self.tracked]
        return self.estimates[0]

    def step_theta(self) -> float:
        """The theta update, from the gradient that autograd left. Returns its norm."""
        ranks.add_up_gradients(self.policy)
        gradients = [parameter.grad for parameter in self.trained if parameter.grad is not None]
        norm = math.hypot(*(torch.linalg.vector_norm(gradient).item() for gradient in gradients))
        if not math.isfinite(norm):
            raise NumericalError(
                f"The policy's gradient is {norm} at iteration {int(self.iterations) + 1}, with "
                f"lambda {self.multiplier.value:g} and step size {self.size_of('gamma'):g}."
            )
        self.optimizer.step()
        return norm

    def step_lambda(self, outcomes: Outcomes, ticks: int = 1) -> None:
        """The lambda update. It ends the iteration, and moves the schedules on by `ticks`."""
        self.scales.update(outcomes, self.memory)
        for constraint in self.tracked:
            constraint.step_scales(outcomes, self.memory)
            if not math.isfinite(constraint.cvar.psi + self.scales.cost_variance):
                raise NumericalError("The costs are too large: their sums or squares overflow.")
        lateness = 1 - earliness(self.size_of("entropy"))
        for constraint in self.constraints:
            slowing = max(self._overpricing(constraint) ** -2, lateness**3)
            trust = self._trust(constraint, outcomes)
            constraint.step_lambda(self.size_of("beta") * slowing, trust)
        for timescale in [*self.timescales.values()] * ticks:
            timescale.scheduler.step()
        self.iterations += 1

    # What the surrogate loss is made of.

    def credit(self, episodes: Episodes, count: int, penalty: Floats) -> Credit:
        """The baseline's credit, with the exploring starts that go with `count` episodes."""
        starts, payoffs, extra = self.remedies.exploring_starts, self.threshold(), None
        if starts is not None and self.steering.explore and (count := int(starts.share * count)):
            seed = self.batch_seed("starts")
            if others := self.sampler.from_elsewhere(episodes, count, seed, payoffs):
                extra = self.baseline.credit(others, payoffs, penalty)
                self.aside.append(others.outcomes)
        credit = self.baseline.credit(episodes, payoffs, penalty)
        if extra is not None:
            credit.absorb(extra)
        return credit

    def threshold(self) -> Payoffs:
        """Each limit's payoff at its xi. A lone max(C, xi) is given as the number xi."""
        payoffs = [constraint.payoff for constraint in self.tracked]
        return payoffs[0].knot if payoffs == [Payoff(knot=payoffs[0].knot)] else payoffs

    def objective(self, episodes: int) -> Objective:
        """The weights of the Lagrangian, as a mean over `episodes`."""
        tracked, exploration = self.tracked, self.remedies.exploration
        unit = 1 / (episodes * (self.scales.cost_spread if self.normalise else 1.0))
        # The discount is bounded, so that a growing lambda always wins in the end.
        prices = [c.multiplier.value / min(self._overpricing(c), c.limit.rarity) for c in tracked]
        risk = tuple(unit * (x * c.limit.weight) for x, c in zip(prices, tracked, strict=True))
        entropy = temperature = 0.0
        if exploration is not None:
            schedule, continuous = self.size_of("entropy"), self.policy.spec.continuous
            temperature = exploration.temperature(schedule, self.scales, tracked, prices)
            entropy = temperature * (exploration.continuous_share if continuous else 1.0)
        weights = risk[0] if len(risk) == 1 else risk
        return Objective(unit, weights, unit * entropy, unit * temperature * self.floor)

    def penalty(self) -> Floats:
        """What a capped episode is charged on G and on each payoff."""
        if self.remedies.stall_charge is None:
            return np.zeros(1 + len(self.tracked))
        return np.array(self.remedies.stall_charge.charges(self.scales, self.tracked))

    # The rest.

    @property
    def var(self) -> VaREstimator:
        """The first limit's."""
        return self.tracked[0].var

    @property
    def cvar(self) -> CVaREstimator:
        """The first limit's."""
        return self.tracked[0].cvar

    @property
    def multiplier(self) -> Multiplier:
        """The first limit's."""
        return self.tracked[0].multiplier

    def rarity(self, limit: Limit) -> float:
        """`limit.rarity`, less what importance sampling gains on it."""
        followed = self.shift is not None and self.shift.column == limit.column
        return limit.rarity / (max(self.shift.gain, 1.0) if self.shift and followed else 1.0)

    def unmet_conditions(self) -> list[str]:
        """Which of the paper's conditions on step sizes the schedules break."""
        order = [name for name in ("zeta1", "zeta2", "gamma", "beta") if name in self.timescales]
        return unmet_conditions({name: self.timescales[name] for name in order})

    def snapshot(self, restart: bool = False) -> Policy:
        """A copy of the algorithm's output. With `restart`, an average begins anew."""
        return self.policy.copy()

    def sharpnesses(self) -> tuple[float, ...]:
        """The shares of leftover exploration that selection tries removing, mildest first."""
        return CONTINUOUS_SHARPNESS if self.policy.spec.continuous else DISCRETE_SHARPNESS

    def size_of(self, timescale: str) -> float:
        """A timescale's step size; 0 if nothing here uses it."""
        return self.timescales[timescale].step_size if timescale in self.timescales else 0.0

    def batch_seed(self, purpose: str = "batch") -> int:
        """This iteration's seed."""
        return derive(self.seed, purpose, int(self.iterations))

    def shift_in_use(self) -> Shift | None:
        """The proposal to sample from, if any."""
        return None if self.shift is None else self.shift.in_use

    def clear_gradients(self) -> None:
        """Make room for a new gradient. The last one stays until then, for logging."""
        for parameter in self.trained:
            parameter.grad = None

    def observations(self, episodes: Episodes) -> torch.Tensor | None:
        """Some of the episodes' observations, for the policy's normaliser."""
        if self.policy.normaliser is None or episodes.trace is None:
            return None
        return episodes.trace.observations(NORMALISER_ROWS)

    def normalise_by(self, observations: torch.Tensor | None) -> None:
        """Update the normaliser, once the gradient no longer needs the old one."""
        if observations is not None and self.policy.normaliser is not None:
            self.policy.normaliser.update(observations)

    def get_extra_state(self) -> Any:
        """The state of the optimiser and the schedules."""
        return save_timescales(self.timescales)

    def set_extra_state(self, state: Any) -> None:
        """Restore the optimiser and the schedules."""
        restore_timescales(self.timescales, copy.deepcopy(state))

    def _constraint(self, limit: Limit, parts: Parts, pilot: Outcomes) -> Constraint:
        var = copy.deepcopy(parts.var) or self.var_estimator()
        cvar = copy.deepcopy(parts.cvar) or self.cvar_estimator()
        multiplier = copy.deepcopy(parts.multiplier) or DampedMultiplier()
        return Constraint(limit, var, cvar, multiplier, pilot, self.scales.cost_spread)

    def _overpricing(self, constraint: Constraint) -> float:
        if self.remedies.warm_up is None:
            return 1.0
        return self.remedies.warm_up.overpricing(constraint, self.scales, self.size_of("entropy"))

    def _trust(self, constraint: Constraint, outcomes: Outcomes) -> float:
        """A recursive psi is an average already; a batch's is as sure as its tail is large."""
        if self.remedies.smoothing is None or constraint.cvar.uses_step_size:
            return 1.0
        return self.remedies.smoothing.trust(outcomes.count / self.rarity(constraint.limit))
