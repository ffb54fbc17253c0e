"""What the algorithms share: their parts, and the four updates that a step is made of."""

import copy
import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from cvar_torch import checks, ranks
from cvar_torch.adam import Adam
from cvar_torch.algorithms.parts import Parts
from cvar_torch.arrays import Floats
from cvar_torch.baselines import Critic
from cvar_torch.errors import InputError, NumericalError
from cvar_torch.importance import Shift
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.estimators import BatchCVaR, CVaREstimator, PooledVaR, VaREstimator
from cvar_torch.risk.multipliers import DampedMultiplier
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.scales import Scales
from cvar_torch.risk.state import Scalar, Stateful
from cvar_torch.sampling.base import Episodes, Objective, Pace, Sampler
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.schedules import (
    Decay,
    Timescale,
    restore_timescales,
    save_timescales,
    unmet_conditions,
)
from cvar_torch.seeds import derive, seeded

LEAN, LEAN_TEMPERATURE = 0.7, 0.03
"""A leaning xi tracks a tail up to this much thinner, while the temperature is above this."""
EARLY_PRICE = 0.15
"""A violation may be priced at this many spreads of G, divided by the temperature."""
CONTINUOUS_ENTROPY = 0.25
"""A Gaussian pays for its entropy in every dimension, and has no saturation to fear."""
SHORT_EPISODE = 16
TRUSTED_TAIL = 15
NORMALISER_ROWS = 2048


class Step(NamedTuple):
    """What one iteration saw."""

    outcomes: Outcomes
    v: float
    """The batch's mean of the limited quantity: v(xi, C), or C for a limit on the mean."""
    v_variance: float
    entropy: float
    gradient_norm: float


class Algorithm(Stateful):
    """Minimises E[G] + lambda (E v(xi, C) - K) over theta and xi, and maximises it over lambda.

    Construct one with its options, then `start` it on a problem. `state_dict` holds all that a
    later step depends on.
    """

    name: ClassVar[str]
    block: ClassVar[int]
    """The fewest iterations that are averaged to judge progress."""
    fewest_iterations: ClassVar[int]
    """Convergence is not declared before this, while the entropy bonus is still large."""
    memory: ClassVar[float]
    """The share of the running means that one iteration replaces."""
    betas: ClassVar[tuple[float, float]] = (0.7, 0.99)
    """Adam's. The second must span many tail episodes, or their gradients are scaled away."""
    var_estimator: ClassVar[type[VaREstimator]] = PooledVaR
    cvar_estimator: ClassVar[type[CVaREstimator]] = BatchCVaR

    room = (math.inf, math.inf)
    """The episodes and the steps that training may spend in all."""
    lean = False
    """Whether xi leans towards the limit, as it should when it is not searched for."""

    iterations = Scalar()
    aim = Scalar()
    """The limit that lambda steers to: K, or a little inside it."""

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """The default schedule of each timescale. gamma's is that of an MLP."""
        raise NotImplementedError

    def pace(self, sampler: Sampler) -> Pace:
        """The default budgets."""
        return sampler.pace

    def step(self, most_episodes: float = math.inf) -> Step:
        """One iteration, on at most `most_episodes` episodes."""
        raise NotImplementedError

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
        self.seed, self.shift = seed, shift
        self.normalise = checks.flag("normalise", parts.normalise)
        self.floor = checks.number("training.floor", parts.floor, least=0)
        self.trained = [parameter for parameter in policy.parameters() if parameter.requires_grad]
        if not self.trained:
            raise InputError("The policy has no parameters to train.")
        self.var = copy.deepcopy(parts.var) or self.var_estimator()
        self.cvar = copy.deepcopy(parts.cvar) or self.cvar_estimator()
        self.multiplier = copy.deepcopy(parts.multiplier) or DampedMultiplier()
        self.baseline = copy.deepcopy(parts.baseline) or Critic()
        self.scales = Scales()
        with seeded(derive(seed, "baseline")):
            self.baseline.start(sampler, policy)
        self.scales.start(pilot)
        self.multiplier.start(self.scales.cost_spread / self.scales.risk_spread)
        self.aim = risk.enforced
        if risk.kind == "none":
            self.multiplier.value = 0.0
        self.var.xi, self.cvar.psi = pilot.var(risk.alpha), risk.measure(pilot)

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

    def unmet_conditions(self) -> list[str]:
        """Which of the paper's conditions on step sizes the schedules break."""
        order = [name for name in ("zeta1", "zeta2", "gamma", "beta") if name in self.timescales]
        return unmet_conditions({name: self.timescales[name] for name in order})

    def snapshot(self, restart: bool = False) -> Policy:
        """A copy of the algorithm's output. With `restart`, an average begins anew."""
        return self.policy.copy()

    def size_of(self, timescale: str) -> float:
        """A timescale's step size; 0 if nothing here uses it."""
        return self.timescales[timescale].step_size if timescale in self.timescales else 0.0

    def batch_seed(self, purpose: str = "batch") -> int:
        """This iteration's seed."""
        return derive(self.seed, purpose, int(self.iterations))

    def shift_in_use(self) -> Shift | None:
        """The proposal to sample from, if any."""
        return None if self.shift is None else self.shift.in_use

    def threshold(self) -> float:
        """The xi in the constraint: a limit on the mean is one on E max(C, -inf)."""
        return -math.inf if self.risk.kind == "mean" else self.var.xi

    def step_var(self, outcomes: Outcomes) -> None:
        """The xi update.

        With `lean`, a policy that is inside the limit is tracked at the higher level at which it
        would be on it. Otherwise every overshoot of lambda drags xi down, where it tends to stay.
        """
        alpha, xi, limit = self.risk.alpha, self.var.xi, self.risk.enforced
        if self.lean and self.multiplier.value > 0 and xi < limit:
            fullness = min(max((self.cvar.psi - xi) / (limit - xi), 0.25), 1.0)
            alpha = 1 - (1 - alpha) * fullness * (1 - LEAN * self._earliness())
        self.var.step(outcomes, alpha, self.size_of("zeta1"), self.scales.risk_spread)

    def step_cvar(self, outcomes: Outcomes) -> tuple[float, float]:
        """The psi update. Returns the mean and variance of v over the episodes."""
        if self.risk.kind == "mean":
            v, variance = outcomes.mean_risk, outcomes.risk_variance
        else:
            xi = self.var.xi
            v = outcomes.v(xi, self.risk.alpha)
            variance = outcomes.excess_variance(xi) * self.risk.slope**2
        self.cvar.step(v, self.size_of("zeta2"))
        return v, variance

    def objective(self, episodes: int) -> Objective:
        """The weights of the Lagrangian G + lambda v(xi, C), as a mean over `episodes`."""
        spread, scales = self.scales.cost_spread, self.scales
        unit = 1 / (episodes * (spread if self.normalise else 1.0))
        # The discount is bounded, so that a growing lambda always wins in the end.
        multiplier = self.multiplier.value / min(self._overpricing(), self.risk.slope)
        # A very large lambda would swamp a bonus that is sized by G alone.
        swing = min(scales.violation, scales.risk_swing)
        stake = max(scales.calm_spread, 0.1 * multiplier * swing)
        # Shared among the steps, so that a long episode pays no more to explore than a short one.
        steps = math.sqrt(scales.length * max(scales.length / SHORT_EPISODE, 1.0))
        temperature = self.size_of("entropy") * stake / steps
        risk = multiplier * self.risk.slope
        entropy = temperature * (CONTINUOUS_ENTROPY if self.policy.spec.continuous else 1.0)
        return Objective(unit, unit * risk, unit * entropy, unit * temperature * self.floor)

    def penalty(self) -> Floats:
        """What a capped episode is charged on G and on C, so that stalling never pays."""
        scales = self.scales
        return np.array([2 * scales.largest_cost + scales.first_cost_spread, scales.risk_spread])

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

    def clear_gradients(self) -> None:
        """Make room for a new gradient. The last one stays until then, for logging."""
        for parameter in self.trained:
            parameter.grad = None

    def step_lambda(self, outcomes: Outcomes) -> None:
        """The lambda update, which ends the iteration."""
        psi, aim, size = self.cvar.psi, self.aim, self.scales.risk_spread
        if self.risk.kind == "cvar":
            xi = self.var.xi
            size = (abs(psi - xi) + abs(self.risk.enforced - xi)) / 2
        elif self.risk.kind == "mean":
            size = min(size, (abs(psi) + abs(aim)) / 2 + 0.1 * size)
        self.scales.update(outcomes, size, self.memory)
        if not math.isfinite(psi + self.scales.cost_variance):
            raise NumericalError("The costs are too large: their sums or squares overflow.")
        if self.risk.kind != "none":
            # A recursive psi is an average already; a batch's is as sure as its tail is large.
            tail = outcomes.count / self.risk.slope * max(self.shift.gain if self.shift else 1, 1)
            trust = 1.0 if self.cvar.uses_step_size else min(tail / TRUSTED_TAIL, 1.0)
            restraint = max(self._overpricing() ** -2, (1 - self._earliness()) ** 3)
            beta = self.size_of("beta") * restraint
            self.multiplier.step(psi - aim, beta, self.scales.violation, trust)
        for timescale in self.timescales.values():
            timescale.scheduler.step()
        self.iterations += 1

    def _overpricing(self) -> float:
        """How many times too high lambda prices the violation for this early in training, or 1.

        An untrained policy is outside because it is untrained. Pricing that above G teaches it to
        avoid C at any cost, and winds lambda up. The allowance grows as the entropy bonus fades.
        """
        scales = self.scales
        # Once G hardly varies, its spread is no yardstick: any price would look too high.
        calm = 2 * scales.cost_spread < scales.first_cost_spread
        if not self.lean or (calm and scales.mean_risk <= self.aim):
            return 1.0
        price = self.multiplier.value * (self.cvar.psi - self.aim) / scales.cost_spread
        return max(price * self.size_of("entropy") / EARLY_PRICE, 1.0)

    def _earliness(self) -> float:
        """Falls from nearly 1 to 0 as the entropy bonus fades."""
        return self.size_of("entropy") / (self.size_of("entropy") + LEAN_TEMPERATURE)

    def observations(self, episodes: Episodes) -> torch.Tensor | None:
        """Some of the episodes' observations, for the policy's normaliser."""
        trace = episodes.trace
        if self.policy.normaliser is None or not isinstance(trace, StepTrace):
            return None
        return trace.observation[:: len(trace) // NORMALISER_ROWS + 1].clone()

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
