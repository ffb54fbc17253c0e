"""PPO under limits on whole episodes."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cvar_torch import checks, ranks
from cvar_torch.algorithms.base import Step
from cvar_torch.algorithms.batch import FEWEST_EPISODES, SHORTEST, GrowingBatches
from cvar_torch.algorithms.decisions import Decisions, StepDecisions, decisions_of
from cvar_torch.algorithms.experience import (
    Experience,
    assign_credit,
    collect,
    exploring_starts,
    fit_baseline,
    priced,
)
from cvar_torch.algorithms.loss_scale import LossScale
from cvar_torch.algorithms.novelty import Novelty
from cvar_torch.algorithms.partial_episodes import PartialEpisodes
from cvar_torch.algorithms.support import Support
from cvar_torch.baselines import Critic
from cvar_torch.baselines.shared_noise import less_shared
from cvar_torch.policies import MLP, Gaussian, NetworkFactory, Policy, Spec
from cvar_torch.policies.mlp import spread_kinks
from cvar_torch.risk.multipliers import DampedMultiplier, Multiplier
from cvar_torch.sampling.base import Credit, Episodes, Pace, Sampler
from cvar_torch.sampling.gym.sampler import GymSampler
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.sampling.steps.trace import StepCredit
from cvar_torch.schedules import Decay
from cvar_torch.seeds import derive, seeded

__path__: list[str] = []  # It was a package, whose modules `compat` still finds.

FEWEST_STEPS = 768
"""An update learns from at least this many steps, however small the budget is."""
MINIBATCH_STEPS, MOST_MINIBATCHES, TABLE_MINIBATCHES = 256, 8, 4
EPOCHS, PASSES = (4, 10), 400
"""A batch gets as many epochs, within this range, as make about so many passes in the whole run."""
FEWEST_PARTS = 4
"""An update on a part sees one stretch of the episodes' time, so a few more updates do not pay."""
HORIZON = 35
"""Credit looks this many steps ahead, and further by the root of a larger batch's size."""
LAST_SPREADS = {"amounts": 0.2, "box": 0.07}
"""A bump that is narrower than its options stops trying its neighbours. A Gaussian can go on."""
GROUP, NOVELTY = 2, 0.3
COUNTDOWN = 4
"""These features cover the last 16 steps. Further out, the one for the step will do."""
LAST_CRITIC_STEP = 0.2
"""The critic's step size falls to this share of its first."""
LEAST_SPREAD = 150
"""A Gaussian's learned spread stays above this many step sizes.

One step of Adam would otherwise carry the mean past the clip, and the policy would only wander.
"""
SHRINKAGE = 2.0
"""A tabular policy's own terms for levels and phases decay at this times the temperature.

Adam takes full steps on the noise of a few visits, and PPO takes many of them from each batch.
"""


class PPO(GrowingBatches):
    """Several clipped updates from each stretch of steps, for simulators whose steps are dear.

    An iteration is a batch of whole episodes, which alone move xi, psi and lambda. If they are
    long, the policy is also updated while they run.
    """

    name = "ppo_cvar"
    # A thinner tail holds xi at K, where any excess is a full violation, and lambda runs away.
    support = Support(ignores=("remedies.thinner_tail",))
    betas = (0.9, 0.99)
    ends_at_aim = learns_switch = True
    fewest_iterations, paced, block = 280, True, 20

    def __init__(
        self,
        batch: float | None = None,
        growth: float = 0.2,
        average_power: float = 1.0,
        epochs: int | None = None,
        minibatches: int | None = None,
        clip: float = 0.2,
        part_steps: int | None = None,
        novelty: float | None = None,
        restarts: int = 2,
        group: int = GROUP,
    ) -> None:
        """See `conf/algorithm/ppo_cvar.yaml`."""
        super().__init__(batch, growth, average_power)
        self.epochs = _optional("algorithm.epochs", epochs) or EPOCHS[0]
        self._fits_epochs = epochs is None
        self.minibatches = _optional("algorithm.minibatches", minibatches)
        self.clip = checks.number("algorithm.clip", clip, above=0, below=1)
        self.part_steps = _optional("algorithm.part_steps", part_steps)
        self.novelty = novelty and checks.number("algorithm.novelty", novelty, least=0)
        self.restarts = checks.integer("algorithm.restarts", restarts, least=0)
        self.group = checks.integer("algorithm.group", group)

    def step(self, most_episodes: float = math.inf) -> Step:
        """One batch, many updates of theta, and one of each estimate."""
        batch = self._collect(self.batch_size(most_episodes))
        self.step_var(batch.outcomes)
        credit = assign_credit(self, batch.first, exploring_starts(self, batch))
        entropy, norm = self._learn(credit, partial(priced, self, batch))
        v, variance = self.step_cvar(batch.outcomes)
        self.step_multipliers(batch.outcomes)
        self.visits.note(any(each.violation > each.scales.spread for each in self.constraints))
        self.finish_iteration()
        return Step(batch.outcomes, v, variance, entropy, norm)

    def update(self, chunks: list[Decisions]) -> tuple[float, float]:
        """Take `epochs` passes over the minibatches. Returns the entropy and gradient's norm."""
        self._updates += 1
        seed = derive(self.batch_seed(), "update", self._updates)
        if isinstance(chunks[0], StepDecisions) and self.constraints:
            self.visits.add_to(chunks[0], self.clock.progress, seed)
        count, rng = self.minibatches or self._minibatches(chunks), np.random.default_rng(seed)
        dealt = list(zip(*(chunk.minibatches(count, rng) for chunk in chunks), strict=True))
        with torch.no_grad():
            old = [[each.scores().log_probability.detach() for each in mini] for mini in dealt]
        by_steps = isinstance(chunks[0], StepDecisions)
        size = self.loss_scale.of(chunks, self.averaging_rate) if by_steps else 1.0
        for _ in range(self.epochs):
            for place in rng.permutation(count):
                self.clear_gradients()
                for decisions, before in zip(dealt[place], old[place], strict=True):
                    (self.loss(decisions, before) / size).backward()
                if isinstance(self.policy.network, Gaussian) and self.narrows():
                    self.policy.network.spread.grad = None
                norm = self.step_theta()
        moved = self.clock.size("gamma") * self.epochs * count
        self.policy.shrink(math.exp(-SHRINKAGE * self.clock.size("entropy") * moved))
        if not self.narrows() and moved > 0:
            for part in self.policy.modules():
                if isinstance(part, Gaussian):
                    part.widen_to(LEAST_SPREAD * self.clock.size("gamma"))
        return dealt[0][0].entropy, norm

    def loss(self, decisions: Decisions, old: Tensor) -> Tensor:
        """The clipped surrogate, given the log-probabilities that the decisions were drawn with.

        A large advantage gets a wider clip. One width for all would stop a rare loss from counting
        for more than an ordinary step, and so seek risk.
        """
        log_probability, bonus = decisions.scores()
        ratio, advantage = (log_probability - old).clamp(max=20).exp(), decisions.advantage
        clip = self.clip * (advantage.abs() / decisions.typical).clamp(min=1)
        clipped = ratio.clamp(1 - clip, 1 + clip)
        return torch.maximum(ratio * advantage, clipped * advantage).sum() - bonus

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """See `Algorithm.decays`."""
        # A Gaussian gets only a share of the bonus.
        entropy = Decay(0.6 if sampler.spec.continuous else 0.3, 1.5, 25)
        own = {"gamma": Decay(0.001, 0.7, 50), "beta": Decay(0.08, 1.0, 400), "entropy": entropy}
        if isinstance(sampler, StepSampler):
            own |= {"gamma": Decay(0.0024, 0.95, 45), "beta": Decay(0.033, 1.0, 400)}
        return super().decays(sampler) | own

    def pace(self, sampler: Sampler) -> Pace:
        """An update costs several of PG-CVaR-mB's, and needs fewer episodes."""
        pace = super().pace(sampler)
        return pace._replace(steps=pace.steps * 3 // 10, batch_steps=pace.batch_steps * 3 // 4)

    def usual_multiplier(self) -> Multiplier:
        """A batch has few tail episodes, so it trusts one error less.

        Step by step, lambda's unit is measured, and what lies far below that is as good as 0.
        """
        if isinstance(getattr(self, "sampler", None), StepSampler):
            return DampedMultiplier(proportional=0.5, initial=0.5, minimum=0.04, persistence=0.0)
        return DampedMultiplier(proportional=0.8, initial=0.3, persistence=0.6)

    def design(
        self, spec: Spec, network: NetworkFactory | None, sampler: Sampler, *_: Any
    ) -> tuple[Spec, NetworkFactory | None]:
        """Add a countdown, since an order that would arrive after the end is wasted.

        Amounts are smooth in what is seen, and a smooth network learns them with less noise.
        """
        if isinstance(sampler, StepSampler) and (horizon := sampler.spec.horizon):
            spec = replace(spec, countdown=min(int(math.log2(horizon)), COUNTDOWN))
        if (
            network is None
            and (spec.action_scales or spec.continuous)
            and spec.states is None
            and spec.pixels is None
        ):
            network = partial(Gaussian if spec.continuous else MLP, activation="silu")
        return spec, network

    def narrows(self) -> bool:
        """The built-in Gaussian too, since a learned spread closes on a poor policy."""
        return bool(self.policy.spec.action_scales) or type(self.policy.network) is Gaussian

    def forgets(self) -> bool:
        """Always, since it learns from the present policy's steps alone."""
        return True

    def last_spread(self) -> float:
        """See `Algorithm.last_spread`."""
        return LAST_SPREADS["box" if self.policy.spec.continuous else "amounts"]

    def mirrors(self) -> bool:
        """Whether the episodes of a pair explore in opposite directions. See `Mirror`."""
        spec = self.policy.spec
        ordered = type(self.policy.network) is Gaussian or spec.amounts == len(spec.choices) > 0
        return ordered and self.group % 2 == 0

    def initialise(self, policy: Policy) -> None:
        """See `spread_kinks`. An amount is learned with less noise from a nearly linear start."""
        if not policy.spec.amounts:
            spread_kinks(policy)

    def start(self, *arguments: Any, **options: Any) -> None:
        """See `Algorithm.start`."""
        super().start(*arguments, **options)
        if self.novelty is None:  # Amounts have no distant routes to keep in use.
            self.novelty = 0.0 if self.policy.spec.amounts else NOVELTY
        self.visits, self.loss_scale = Novelty(self.novelty), LossScale()
        if not isinstance(self.sampler, GymSampler) or self.shift is not None:
            if self.group not in (1, GROUP):
                warnings.warn(
                    "algorithm.group has no effect, since only Gymnasium episodes without "
                    "importance sampling share a seed.",
                    stacklevel=2,
                )
            self.group = 1
        if not self.policy.spec.amounts:
            with seeded(derive(self.seed, "critic")):
                spread_kinks(self.baseline)

    def batch_size(self, most_episodes: float) -> int:
        """The episodes that hold one update's steps, but no fewer than can run side by side."""
        if self.batch is not None:
            return super().batch_size(most_episodes)
        size = self.group * math.ceil(max(self._update_episodes(), FEWEST_EPISODES) / self.group)
        return max(int(min(size, most_episodes)), ranks.size())

    def _collect(self, count: int) -> Experience:
        """Run the policy. While long episodes run, it learns from each part of them."""
        self._updates = 0
        if not isinstance(self.sampler, StepSampler):
            return collect(self, count)
        self.epochs = self._fitting_epochs() if self._fits_epochs else self.epochs
        if isinstance(self.baseline, Critic):
            steps = self._update_episodes() * self.lagrangian.scales.length
            self.baseline.horizon = HORIZON * math.sqrt(steps / FEWEST_STEPS)
        mirrored = self.policy.spec if self.mirrors() else None
        learn = partial(self._learn_from_part, count)
        parts = PartialEpisodes(self._part_size(count) / ranks.size(), learn, self.group, mirrored)
        return Experience.of(count, parts.sample(self, count))

    def _learn_from_part(self, count: int, episodes: Episodes) -> None:
        credit = assign_credit(self, episodes)
        self._learn(credit, lambda credit: [decisions_of(credit, self.objective(count))])

    def _learn(
        self, credit: Credit, price: Callable[[Credit], Iterable[Decisions]]
    ) -> tuple[float, float]:
        """Update the critic, the policy and lambda's unit. Returns what `update` does."""
        self._fit_critic(credit)
        if isinstance(credit, StepCredit):
            credit = replace(credit, advantage=less_shared(credit.trace, credit.advantage))
        figures = self.update(list(price(credit)))
        if isinstance(credit, StepCredit):  # Before the update, a rare loss would cut its price.
            self.lagrangian.balance(credit.advantage, self.averaging_rate)
        return figures

    def _fit_critic(self, credit: Credit) -> None:
        if isinstance(self.baseline, Critic) and isinstance(credit, StepCredit):
            self.baseline.slowing = 1 - (1 - LAST_CRITIC_STEP) * self.clock.progress
            self.baseline.minibatches = self.minibatches or _minibatches(len(credit.trace))
        fit_baseline(self, credit, self.epochs)

    def _fitting_epochs(self) -> int:
        """A small budget makes few batches, so each is used for longer."""
        updates = self.steering.total_steps(self.lagrangian.scales.length) / FEWEST_STEPS
        return min(max(round(PASSES / updates), EPOCHS[0]), EPOCHS[1])

    def _update_episodes(self) -> float:
        """What an update should learn from: less on a small budget, and more later."""
        length = self.lagrangian.scales.length
        fitting = self.steering.total_steps(length) / length / self.fewest_iterations
        usual = self.usual_batch() * (self.iterations + 1) ** (self.growth or 0.0)
        return float(min(usual, max(fitting, FEWEST_STEPS / max(length, SHORTEST))))

    def _part_size(self, count: int) -> float:
        """A part needs values to end on, and a likelihood ratio needs the whole episode."""
        if not isinstance(self.baseline, Critic) or (self.shift and self.shift.in_use):
            return math.inf
        parts = 1 if self.batch else round(count / self._update_episodes())
        usual = count * self.lagrangian.scales.length / parts if parts >= FEWEST_PARTS else math.inf
        return self.part_steps or usual

    def _minibatches(self, chunks: list[Decisions]) -> int:
        if not isinstance(chunks[0], StepDecisions):
            return TABLE_MINIBATCHES
        return _minibatches(sum(len(chunk.advantage) for chunk in chunks))


def _minibatches(own_steps: int) -> int:
    steps = ranks.largest(own_steps) * ranks.size()
    return min(max(round(steps / MINIBATCH_STEPS), 1), MOST_MINIBATCHES)


def _optional(key: str, count: int | None) -> int | None:
    return None if count is None else checks.integer(key, count)
