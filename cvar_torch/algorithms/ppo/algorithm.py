"""PPO under limits on whole episodes."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from cvar_torch import checks, ranks
from cvar_torch.algorithms.base import Step
from cvar_torch.algorithms.mini_batch import FEWEST_EPISODES, SHORTEST, MiniBatch
from cvar_torch.algorithms.parts import Parts
from cvar_torch.algorithms.ppo.cutting import Cutter
from cvar_torch.algorithms.ppo.novelty import Novelty
from cvar_torch.algorithms.ppo.pacing import (
    MOST_MINIBATCHES,
    TICKS,
    minibatches_in,
    tick_due,
    update_steps,
)
from cvar_torch.algorithms.ppo.stall import Stall
from cvar_torch.algorithms.remedies import ThinnerTail
from cvar_torch.arrays import Floats
from cvar_torch.baselines import Critic
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.policies.mlp import Perceptron
from cvar_torch.risk.multipliers import DampedMultiplier
from cvar_torch.risk.state import Scalar
from cvar_torch.sampling.base import Credit, Episodes, Objective, Pace, Sampler
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.sampling.steps.trace import StepCredit
from cvar_torch.schedules import Decay
from cvar_torch.seeds import derive, seeded

SHRINKAGE = 2.0
"""A tabular policy's own terms for levels and phases decay at this times the temperature.

Adam takes full steps on the noise of a few visits, and PPO takes many of them from each batch.
"""
TABLE_MINIBATCHES = 4
LAST_RESTART = 0.7
"""With more than this share of the budget used, too little is left for a new start."""


class PPO(MiniBatch):
    """Several clipped updates from each stretch of steps, for simulators whose steps are dear.

    An iteration is a batch of whole episodes, which alone move xi, psi and lambda. If they are
    long, the policy is also updated while they run.
    """

    name = "ppo_cvar"
    block = 16
    fewest_iterations = 260

    restarted = Scalar()
    began = Scalar()
    """The share of the budget that was used at the latest start."""

    def __init__(
        self,
        batch: float | None = None,
        growth: float = 0.2,
        average_power: float = 1.0,
        epochs: int = 4,
        minibatches: int | None = None,
        clip: float = 0.2,
        part_steps: int | None = None,
        novelty: float = 0.3,
        restarts: int = 2,
    ) -> None:
        super().__init__(batch, growth, average_power)
        self.epochs = checks.integer("algorithm.epochs", epochs)
        self.minibatches = _optional("algorithm.minibatches", minibatches)
        self.clip = checks.number("algorithm.clip", clip, above=0, below=1)
        self.part_steps = _optional("algorithm.part_steps", part_steps)
        self.novelty = checks.number("algorithm.novelty", novelty, least=0)
        self.restarts = checks.integer("algorithm.restarts", restarts, least=0)
        self.visits, self.stall = Novelty(self.novelty), Stall()
        self.register_load_state_dict_pre_hook(_fill_in)

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """See `Algorithm.decays`."""
        return super().decays(sampler) | {
            "gamma": Decay(0.001, 0.6, 50),
            "beta": Decay(0.1, 0.7, 100),
            "entropy": Decay(0.3, 1.5, 25),
        }

    def pace(self, sampler: Sampler) -> Pace:
        """An update costs several of PG-CVaR-mB's, and needs fewer episodes."""
        pace = sampler.pace._replace(trials=False)
        return pace._replace(steps=pace.steps * 3 // 10, batch_steps=pace.batch_steps * 3 // 4)

    def initialise(self, policy: Policy) -> None:
        """See `Perceptron.spread_kinks`."""
        _spread_kinks(policy)

    def start(
        self,
        sampler: Sampler,
        policy: Policy,
        risk: Risk,
        parts: Parts,
        *arguments: Any,
        **options: Any,
    ) -> None:
        """See `Algorithm.start`."""
        super().start(sampler, policy, risk, parts, *arguments, **options)
        self._stepwise = isinstance(sampler, StepSampler)
        given = self.batch, parts.zeta1, parts.zeta2, parts.gamma, parts.beta, parts.entropy
        self._paced = all(setting is None for setting in given)
        if self._stepwise and self.remedies.thinner_tail == ThinnerTail():
            # It holds xi at K, where any excess is a full violation, and lambda runs away.
            self.remedies = replace(self.remedies, thinner_tail=None)
        if isinstance(self.baseline, Critic):
            wanted = self.minibatches or MOST_MINIBATCHES
            self.baseline.minibatches = max(wanted, Critic.minibatches)
        with seeded(derive(self.seed, "critic")):
            _spread_kinks(self.baseline)
        self._at_start = copy.deepcopy((self.get_extra_state(), parts.multiplier))

    # How much is sampled between updates, and how fast the schedules run.

    def update_steps(self) -> float:
        """The steps that an update should learn from: fewer on a small budget, and more later."""
        assert self.growth is not None
        usual = self.pace(self.sampler).batch_steps * self.tail_factor()
        grown = usual * (self.iterations + 1) ** self.growth
        return update_steps(grown, self.steering, self.scales.length)

    def batch_size(self, most_episodes: float) -> int:
        """The episodes that hold one update's steps, but no fewer than can run side by side."""
        if self.batch is not None or not self._stepwise:
            return super().batch_size(most_episodes)
        size = max(self.update_steps() / max(self.scales.length, SHORTEST), FEWEST_EPISODES)
        return max(int(min(math.ceil(size), most_episodes)), ranks.size())

    @property
    def clock(self) -> int:
        """How far the schedules have gone."""
        return self.timescales["entropy"].scheduler.last_epoch

    def ticks(self) -> int:
        """More than one if the schedules lag behind the budget, unless the user set the pace."""
        due = tick_due(self.steering.used, self.began)
        return max(due - self.clock, 1) if self._paced else 1

    # One iteration.

    def step(self, most_episodes: float = math.inf) -> Step:
        """See `MiniBatch.step`. A policy that is stuck outside a limit is then drawn anew."""
        if self._stepwise and isinstance(self.baseline, Critic):
            self.baseline.lateness = min(self.clock / TICKS, 1.0)
        # Where iterations are few, a block of them would average over most of the learning.
        self.average.total *= math.exp((1 - self.ticks()) / self.block)
        step = super().step(most_episodes)
        self.visits.note(any(each.violation > 0 for each in self.constraints))
        self.stall.add(self.constraints, self.scales.cost_spread)
        allowed = self._stepwise and self._paced and self.restarted < self.restarts
        if self.stall.found(self.clock) and allowed and self.steering.used < LAST_RESTART:
            self.restart()
        return step

    def restart(self) -> None:
        """Begin again, with schedules that fit the rest of the budget. Snapshots are kept."""
        schedules, multiplier = copy.deepcopy(self._at_start)
        with seeded(self.batch_seed("restart")):
            fresh = Policy(self.policy.spec, self.policy.factory)
            self.initialise(fresh)
            self.baseline.start_for(self.sampler, self.policy, len(self.tracked))
            _spread_kinks(self.baseline)
        self.policy.network.load_state_dict(fresh.network.state_dict())
        for each in self.constraints:
            if each.limit.price is None:
                new = copy.deepcopy(multiplier) or DampedMultiplier()
                new.start(self.scales.first_cost_spread / each.scales.first_spread)
                each.multiplier.load_state_dict(new.state_dict())
        self.set_extra_state(schedules)
        self.average.restart()
        self.stall = Stall()
        self.restarted, self.began = self.restarted + 1, self.steering.used

    def chunks(self, count: int, seed: int) -> Iterator[Episodes]:
        """See `MiniBatch.chunks`. The first one's trace holds only what no update has used."""
        self._parts: list[torch.Tensor | None] = []
        if (steps := self._part_size(count)) is None:
            yield from super().chunks(count, seed)
            return
        assert isinstance(self.sampler, StepSampler)
        objective, penalty = self.objective(count), self.penalty()
        cutter = Cutter(steps, lambda part: self._learn_from_part(part, objective, penalty, seed))
        for episodes in self.sampler.sample(self.policy, count, seed, True, watcher=cutter):
            cutter.stop()
            yield episodes

    def begin_batch(self) -> None:
        """See `MiniBatch.begin_batch`."""
        self._credits: list[Credit] = []

    def take(self, credit: Credit, objective: Objective, seed: int, first: bool) -> None:
        """Keep a chunk for the epochs."""
        self._credits.append(credit)
        if first:
            self.baseline.learn(credit, self.memory, seed, self.epochs)
            if isinstance(credit, StepCredit) and self.constraints:
                self.visits.add_to(credit, objective, self.clock / TICKS, seed)

    def end_batch(self, objective: Objective, seed: int) -> tuple[float, float]:
        """Take `epochs * minibatches` clipped steps."""
        credits, self._credits = self._credits, []
        minibatches = self.minibatches or TABLE_MINIBATCHES
        if self.minibatches is None and self._stepwise:
            rows = sum(len(each.trace) for each in credits if isinstance(each, StepCredit))
            minibatches = minibatches_in(ranks.largest(rows) * ranks.size())
        passes = [c.clipped(objective, self.clip, self.epochs, minibatches, seed) for c in credits]
        for _ in range(self.epochs * minibatches):
            self.clear_gradients()
            entropies = [next(updates) for updates in passes]
            norm = self.step_theta()
        steps = self.size_of("gamma") * self.epochs * minibatches
        self.policy.shrink(math.exp(-SHRINKAGE * self.size_of("entropy") * steps))
        return entropies[0], norm

    def normalise_by(self, observations: torch.Tensor | None) -> None:
        """Take in the parts' observations too."""
        seen = [part for part in (*self._parts, observations) if part is not None]
        super().normalise_by(torch.cat(seen) if seen else None)

    def _part_size(self, count: int) -> float | None:
        """This process's steps in a part; None if the batch is not cut.

        A part needs values to end on, and a likelihood ratio needs the whole episode.
        """
        if not self._stepwise or not isinstance(self.baseline, Critic) or self.shift_in_use():
            return None
        if self.part_steps is not None:
            return self.part_steps / ranks.size()
        steps = count * self.scales.length
        parts = round(steps / self.update_steps())
        return steps / parts / ranks.size() if parts > 1 and self.batch is None else None

    def _learn_from_part(
        self, part: Episodes, objective: Objective, penalty: Floats, seed: int
    ) -> None:
        self._parts.append(self.observations(part))
        seed = derive(seed, "part", len(self._parts))
        self.take(self.baseline.credit(part, self.threshold(), penalty), objective, seed, True)
        self.end_batch(objective, seed)


def _optional(key: str, count: int | None) -> int | None:
    return None if count is None else checks.integer(key, count)


def _spread_kinks(module: nn.Module) -> None:
    for part in module.modules():
        if isinstance(part, Perceptron):
            part.spread_kinks()


def _fill_in(ppo: PPO, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A state of format 1 knows nothing of exploration, which then starts afresh."""
    for key, value in ppo.state_dict().items():
        if key.startswith(("visits.", "stall.", "restarted_", "began_")):
            state.setdefault(prefix + key, value)
