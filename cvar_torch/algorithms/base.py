"""What the algorithms share: their parts, and the four updates that an iteration is made of."""

import copy
import math
import warnings
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from cvar_torch import checks, ranks
from cvar_torch.adam import Adam
from cvar_torch.algorithms.average import IterateAverage
from cvar_torch.algorithms.parts import Parts
from cvar_torch.algorithms.steering import Steering
from cvar_torch.algorithms.support import Support
from cvar_torch.baselines import Critic
from cvar_torch.compat.algorithms import ReleasedAlgorithm
from cvar_torch.errors import InputError, NumericalError
from cvar_torch.importance import Shift
from cvar_torch.lagrangian import Constraint, Lagrangian, Objective
from cvar_torch.limits import Risk
from cvar_torch.policies import NetworkFactory, Policy, Spec
from cvar_torch.risk.estimators import BatchCVaR, BatchVaR, CVaREstimator, VaREstimator
from cvar_torch.risk.multipliers import DampedMultiplier, Multiplier
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.state import Scalar, Stateful
from cvar_torch.sampling.base import Episodes, Pace, Sampler
from cvar_torch.schedules import Clock, Decay, Timescale
from cvar_torch.seeds import derive, seeded

USUAL_DECAYS = {
    "zeta1": Decay(2.0, 0.55, 50),
    "zeta2": Decay(0.7, 0.6, 200),
    "gamma": Decay(0.005, 0.6, 100),
    "beta": Decay(0.1, 0.7, 100),
    "entropy": Decay(0.3, 1.5, 40),
}
FORGETTING = 0.1
"""The share of its observations that a normaliser forgets in each of the first iterations."""
WARM_SPREAD, LAST_SPREAD = 0.5, 0.15
"""The share of a policy's spread that narrowing leaves: to a warm start, and in the end."""
CRITICS_FIRST = 0.08
"""A policy that was cloned from a rule is not updated until the clock's progress reaches this."""


class Step(NamedTuple):
    """What one iteration saw."""

    outcomes: Outcomes
    v: float
    """The batch's value of the first limit's statistic, such as the mean of v(xi, C)."""
    v_variance: float
    entropy: float
    gradient_norm: float


class Algorithm(ReleasedAlgorithm, Stateful):
    """Minimises E[G] + sum of lambda (statistic - K) over theta and xi; maximises it over lambda.

    A subclass gives a `name` and a `step`. Construct it with its options, then `start` it on a
    problem. `state_dict` holds all that a later step depends on.
    """

    name: ClassVar[str]
    support: ClassVar[Support] = Support()
    fewest_iterations: int = 500
    """The schedules' duration. Convergence is not declared before its end."""
    paced: ClassVar[bool] = False
    """Whether the schedules hurry to end within a budget of fewer iterations."""
    ends_at_aim: ClassVar[bool] = False
    """Whether its last policy lies at the multiplier's aim, so that a run can go unselected."""
    learns_switch: ClassVar[bool] = False
    """Whether a new policy gets a switch in front of its amounts, if acting has a fixed cost."""
    block: ClassVar[int] = 40
    """The fewest ticks of the clock that are averaged to judge progress."""
    patience: ClassVar[float] = 4.0
    """While a block's gain is lost in the noise of G, it trains this many times as long."""
    averaging_rate: float = 0.3
    """The share of the running means that one iteration replaces."""
    betas: ClassVar[tuple[float, float]] = (0.7, 0.99)
    """Adam's. The second must span many tail episodes, or their gradients are scaled away."""
    var_estimator: ClassVar[type[VaREstimator]] = BatchVaR
    cvar_estimator: ClassVar[type[CVaREstimator]] = BatchCVaR
    average_power: float | None = None
    """The output averages the iterates with weights k ** average_power; None takes the last."""
    restarts = 0
    """How often the loop may start it anew, if it is stuck outside a limit."""
    group = 1
    """This many episodes of a batch share a seed, so fewer of them are independent."""

    steering = Steering()
    iterations = Scalar()

    # What a subclass supplies.

    def step(self, most_episodes: float = math.inf) -> Step:
        """One iteration, on at most `most_episodes` episodes. It ends with `finish_iteration`."""
        raise NotImplementedError

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """The default schedule of each timescale. gamma's is that of an MLP."""
        return dict(USUAL_DECAYS)

    def usual_multiplier(self) -> Multiplier:
        """The default rule for lambda."""
        return DampedMultiplier()

    def pace(self, sampler: Sampler) -> Pace:
        """The default budgets."""
        return sampler.pace._replace(trials=False)

    def ignored(self, sampler: Sampler) -> tuple[str, ...]:
        """The shared settings that have no effect on this problem."""
        return self.support.ignores

    def resolve(self, sampler: Sampler, risk: Risk) -> "Algorithm":
        """This algorithm, unless a test of the problem calls for another."""
        return self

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

    def sharpnesses(self) -> tuple[float, ...]:
        """The shares of leftover exploration that selection tries removing, mildest first."""
        if self.narrows():
            return (1 - self.last_spread() / 3,)
        return (0.8,) if self.policy.spec.continuous else (0.05, 0.7)

    def narrows(self) -> bool:
        """Whether the policy's spread is cut down as the clock runs."""
        return bool(self.policy.spec.amounts)

    def forgets(self) -> bool:
        """Whether the normaliser forgets the first policies' observations."""
        return self.narrows()

    def last_spread(self) -> float:
        """The share of the spread that narrowing leaves in the end."""
        return LAST_SPREAD

    # What the loop calls.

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
        ignored = self.ignored(sampler)
        self.sampler, self.policy, self.risk = sampler, policy, risk
        self.seed, self.shift, self.parts = seed, shift, parts.without(ignored)
        self._unchecked = [key for key in parts.given() if key not in ignored]
        parts = self.parts
        checks.flag("normalise", parts.normalise)
        checks.number("training.floor", parts.floor, least=0)
        self.trained = [parameter for parameter in policy.parameters() if parameter.requires_grad]
        if not self.trained:
            raise InputError("The policy has no parameters to train.")
        self.optimizer = (parts.optimizer or partial(Adam, betas=self.betas))(self.trained)
        modules = parts.modules(self.var_estimator, self.cvar_estimator, self.usual_multiplier())
        used = {"zeta1": modules.var.uses_step_size, "zeta2": modules.cvar.uses_step_size}
        self.clock = self._clock([name for name in used if not used[name]])
        self.lagrangian = Lagrangian(risk, pilot, modules, parts.remedies, self.clock, self.block)
        if "baseline" not in ignored:
            self.baseline = copy.deepcopy(parts.baseline) or Critic()
            with seeded(derive(seed, "baseline")):
                self.baseline.start_for(sampler, policy, len(self.lagrangian.tracked))
        if self.average_power is not None:
            self.average = IterateAverage(policy, self.average_power)
        self.seen: list[Tensor] = []
        """Observations of this iteration, which the policy's normaliser takes in as it ends."""
        self.recalled: list[Tensor] = []
        """States of the policy's memory, likewise."""
        self.extra_episodes: list[Outcomes] = []
        """This process's episodes that count as work, but say nothing of the policy."""

    def iterate(self, steering: Steering, most_episodes: float = math.inf) -> Step:
        """One `step` under the loop's steering."""
        self.steering, self.extra_episodes, shift = steering, [], self.shift
        length = self.lagrangian.scales.length
        self.clock.stride = self.clock.due(steering.used)
        self.lagrangian.episodes = steering.total_steps(length) / length
        self.lagrangian.warm = steering.warm
        for constraint, target in zip(self.constraints, steering.targets, strict=True):
            constraint.follow(target)
            if shift is not None and shift.column == constraint.limit.column:
                constraint.gain = max(shift.gain, 1.0)
        if self.narrows():
            first = WARM_SPREAD if steering.warm else 1.0
            # Unless groups cancel the noise, little is learned under a narrow spread.
            done = self.clock.progress ** (1 if self.group > 1 else 2)
            self.policy.sharpen(1 - first * (self.last_spread() / first) ** done)
        step = self.step(most_episodes)
        if self._unchecked:
            self._warn_of_idle_remedies()
        return step

    def snapshot(self, restart: bool = False) -> Policy:
        """A copy of the algorithm's output. With `restart`, an average begins anew."""
        policy = self.policy.copy()
        if self.average_power is not None:
            self.average.write_to(policy)
            if restart:
                self.average.restart()
        return policy

    # The four updates, and the iteration's end.

    def step_var(self, outcomes: Outcomes) -> None:
        """The xi update."""
        self.lagrangian.step_var(outcomes)

    def step_cvar(self, outcomes: Outcomes) -> tuple[float, float]:
        """The psi update. Returns the first limit's statistic, and its variance over episodes."""
        self.lagrangian.step_cvar(outcomes)
        return self.lagrangian.tracked[0].estimate

    def step_theta(self) -> float:
        """The theta update, from the gradient that autograd left. Returns its norm."""
        ranks.add_up_gradients(self.policy)
        gradients = [parameter.grad for parameter in self.trained if parameter.grad is not None]
        norm = math.hypot(*(torch.linalg.vector_norm(gradient).item() for gradient in gradients))
        if not math.isfinite(norm):
            raise NumericalError(
                f"The policy's gradient is {norm} at iteration {int(self.iterations) + 1}, with "
                f"lambda {self.lagrangian.tracked[0].multiplier.value:g} and step size "
                f"{self.clock.size('gamma'):g}."
            )
        if not (self.steering.warm and self.clock.progress < CRITICS_FIRST):
            self.optimizer.step()
        return norm

    def step_multipliers(self, outcomes: Outcomes) -> None:
        """The lambda update."""
        self.lagrangian.step_lambda(outcomes, self.averaging_rate)

    def finish_iteration(self, ticks: int = 1) -> None:
        """Update the normalisers and the iterates' average, and move the clock on `ticks` times."""
        if self.steering.warm:  # Other units would change what the clone does.
            self.seen, self.recalled = [], []
        # An untrained policy's observations would set the units for good, if they were kept.
        forget = FORGETTING * max(1 - 2 * self.clock.progress, 0) * self.forgets()
        if self.seen and self.policy.normaliser is not None:
            self.policy.normaliser.update(torch.cat(self.seen), forget)
        if self.recalled and (memory := self.policy.memory) is not None:
            memory.normaliser.update(memory.summary(torch.cat(self.recalled)), forget)
        self.seen.clear()
        self.recalled.clear()
        for _ in range(ticks):
            self.clock.tick(self.steering.used)
        self.iterations += 1
        if self.average_power is not None:
            self.average.add(self.policy, int(self.iterations))

    # Help for a subclass.

    def step_lambda(self, outcomes: Outcomes, ticks: int = 1) -> None:
        """`step_multipliers`, and then `finish_iteration`."""
        Algorithm.step_multipliers(self, outcomes)
        Algorithm.finish_iteration(self, ticks)

    @property
    def constraints(self) -> list[Constraint]:
        """The Lagrangian's."""
        return self.lagrangian.constraints

    def objective(self, episodes: int) -> Objective:
        """The weights of the loss, as a mean over `episodes`."""
        lagrangian, parts = self.lagrangian, self.parts
        unit = 1 / (episodes * (lagrangian.scales.cost_spread if parts.normalise else 1.0))
        risk = [unit * price for price in lagrangian.prices().tolist()[1:]]
        entropy = temperature = unit * lagrangian.temperature()
        spec = self.policy.spec
        if (spec.continuous or spec.amounts) and parts.remedies.exploration is not None:
            entropy *= (
                parts.remedies.exploration.continuous_share
                * (1 - self.policy.sharpness.item()) ** 2
            )
        weights = risk[0] if len(risk) == 1 else tuple(risk)
        return Objective(unit, weights, entropy, temperature * parts.floor)

    def batch_seed(self, purpose: str = "batch") -> int:
        """This iteration's seed."""
        return derive(self.seed, purpose, int(self.iterations))

    def clear_gradients(self) -> None:
        """Make room for a new gradient. The last one stays until then, for logging."""
        for parameter in self.trained:
            parameter.grad = None

    def unmet_conditions(self) -> list[str]:
        """Which of the paper's conditions on step sizes and batches are broken."""
        return self.clock.unmet_conditions()

    def get_extra_state(self) -> Any:
        """The state of the clock, which includes the optimiser's."""
        return self.clock.state_dict()

    def set_extra_state(self, state: Any) -> None:
        """Restore it."""
        self.clock.load_state_dict(state)

    def _warn_of_idle_remedies(self) -> None:
        """Whether a remedy acts depends on the loop's targets too, so the first step shows it."""
        idle = self.parts.remedies.idle(self.constraints, self.lagrangian.pooled)
        for key in filter(idle.__contains__, self._unchecked):
            warnings.warn(f"{key} has no effect, since {idle[key]}.", stacklevel=2)
        self._unchecked = []

    def _clock(self, unused: list[str]) -> Clock:
        decays = self.decays(self.sampler)
        scale = decays["gamma"].scale * getattr(self.policy.network, "step_scale", 1.0)
        decays["gamma"] = decays["gamma"]._replace(scale=scale)
        stepped = {"gamma": self.optimizer}
        timescales = {
            name: Timescale(name, decay, getattr(self.parts, name), stepped.get(name))
            for name, decay in decays.items()
            if name not in unused
        }
        return Clock(timescales, self.fewest_iterations, self.paced)
