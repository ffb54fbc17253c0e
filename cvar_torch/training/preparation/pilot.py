"""The episodes before there is a policy, which show the sizes of the costs and the actions."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from cvar_torch import ranks
from cvar_torch.arrays import Floats
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.limits import Risk
from cvar_torch.policies import Inputs, Policy, Spec
from cvar_torch.policies.amounts import FIRST_SPREAD, Amounts
from cvar_torch.policies.switch import rest_of, switch_logit
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Episodes, Sampler, pool_ranks
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.seeds import derive
from cvar_torch.training.budget import Budget, Work
from cvar_torch.training.preparation.action_scales import (
    USUAL_TRIALS,
    RangeSearch,
    Score,
    amounts,
    in_order,
    nominal_scales,
)
from cvar_torch.training.preparation.fixed_costs import RUNGS, has_fixed_cost, in_batches
from cvar_torch.training.preparation.lengths import fitted

FIRST_EPISODES = 8
PILOT_SHARE, RANGE_SHARE = 0.02, 0.05
"""The most of the budget that goes to the pilot, and to finding the actions' scale."""
TRIAL_STEPS = 200
"""A constant action is tried for about this many steps, or for one episode if that is longer."""


class Uninformed(nn.Module):
    """Acts at random, around the actions' scale if that is known."""

    def __init__(self, spec: Spec, spread: float = FIRST_SPREAD) -> None:
        super().__init__()
        self.spec, self.spread = spec, spread
        self.amounts = Amounts(spec, spread) if spec.amounts else None

    def forward(self, inputs: Inputs) -> Any:
        """The same at every point."""
        zeros = torch.zeros(len(inputs), self.spec.actions, device=inputs.spent.device)
        amounts = self._at(zeros)
        return (switch_logit(zeros), amounts) if self.spec.switch else amounts

    def _at(self, zeros: torch.Tensor) -> torch.distributions.Distribution | torch.Tensor:
        if self.spec.continuous:
            scaled = [scale is not None for scale in self.spec.action_scales] or [True]
            spread = torch.where(zeros.new_tensor(scaled) > 0, self.spread, FIRST_SPREAD)
            return torch.distributions.Normal(zeros, spread)
        return zeros if self.amounts is None else self.amounts(zeros[:, : self.amounts.inputs])


@dataclass
class Pilot:
    """Samples within small shares of a budget, and counts the work."""

    sampler: Sampler
    budget: Budget
    work: Work
    seed: int
    device: torch.device
    resumed: bool = False
    episode_seconds = 0.0
    length = 0.0
    """That of the first episodes."""
    fewest = 1
    _random: tuple[Outcomes, Episodes] | None = None

    def uninformed(self, spec: Spec, spread: float = FIRST_SPREAD) -> Policy:
        """A policy that acts at random."""
        return Policy(spec, partial(Uninformed, spread=spread)).to(self.device)

    def run(
        self,
        scout: Policy,
        share: float = PILOT_SHARE,
        sampler: Sampler | None = None,
        label: str = "pilot",
    ) -> tuple[Outcomes, Episodes]:
        """A policy's outcomes over all processes, and some of this one's episodes, traced."""
        sampler, seed = sampler or self.sampler, derive(self.seed, label)
        seen = [] if self.length else [self._first(scout, sampler)]
        wanted = min(2 * sampler.pace.batch_steps / self.length, self._room(share))
        count = max(int(wanted), self.fewest)
        with seeded_globals(seed):  # A rule may draw from them.
            episodes = next(iter(sampler.sample(scout, count, seed, trace=True)))
        return Outcomes.pool([*seen, self.work.add(pool_ranks([episodes.outcomes]))]), episodes

    def random(self, spec: Spec) -> tuple[Outcomes, Episodes]:
        """`run` of random actions within the bounds. It is sampled once, whoever asks."""
        if self._random is None:
            spec = replace(spec, action_scales=nominal_scales(spec))
            self._random = self.run(self.uninformed(spec), PILOT_SHARE / 2)
        return self._random

    def persistence(self, spec: Spec) -> float:
        """The observations' mean correlation from one step to the next, under random actions."""
        trace = cast(StepTrace, self.random(spec)[1].trace)
        seen = in_order(trace)
        change = np.diff(seen, axis=0)[np.diff(trace.episode[trace.by_episode]) == 0]
        if not len(change) or not (varies := seen.var(0) > 0).any():
            return ranks.gather(0.0)[0]
        ratio = np.square(change).mean(0)[varies] / seen.var(0)[varies]
        return ranks.gather(float(1 - ratio.mean() / 2))[0]

    def scaled_like(self, spec: Spec, rule: Episodes, switchable: bool) -> Spec:
        """The spec with the scales that a rule's actions have, and a switch if one is of use."""
        draw = cast(StepTrace, rule.trace).draw.double().cpu().numpy()
        actions, search = np.concatenate(ranks.gather(draw)), self._range_search(spec)

        def around(actions: Floats) -> Spec:
            scales = search.around(actions)
            return replace(spec, action_scales=scales if any(scales) else ())

        spec, usual = around(actions), rule.outcomes.mean_cost / rule.outcomes.length
        if not (switchable and self._has_fixed_cost(spec, usual)):
            return spec
        acts = (actions.reshape(len(actions), -1) != rest_of(spec) + search.first).any(1)
        return replace(around(actions[acts]) if acts.any() else spec, switch=True)

    def scaled(self, spec: Spec, risk: Risk, switchable: bool) -> tuple[Spec, Outcomes, Episodes]:
        """The spec with the scales of its actions, and `run` of random actions of that scale."""
        plain, search, given = self.random(spec), self._range_search(spec), spec
        if search.searched.any():
            scales = search.scales(partial(self._constant, spec, risk, self.work.episodes))
            spec = replace(spec, action_scales=scales) if any(scales) else spec
        cost = min(search.tried.values(), default=(0.0, plain[0].mean_cost))[1]
        if switchable and self._has_fixed_cost(spec, cost / self.length):
            spec = replace(spec, action_scales=in_batches(spec), switch=True)
        if spec is given:
            return spec, *plain
        self.fewest = max(self.fewest // 2, ranks.size())
        return spec, *self.run(self.uninformed(spec), PILOT_SHARE / 2)

    def _has_fixed_cost(self, spec: Spec, usual: float) -> bool:
        def step_costs(action: Floats) -> Floats:
            scout, seed = self._scout(spec, action), derive(self.seed, "fixed cost")
            episodes = next(iter(self.sampler.sample(scout, ranks.size(), seed, trace=True)))
            self.work.add(pool_ranks([episodes.outcomes]))
            return cast(StepTrace, episodes.trace).cost

        if self._room(PILOT_SHARE) < RUNGS * ranks.size():
            return False
        # The environment may fail on actions that no sane policy takes.
        with suppress(EnvironmentFailure):
            return ranks.gather(has_fixed_cost(spec, step_costs, usual))[0]
        return False

    def _range_search(self, spec: Spec) -> RangeSearch:
        if spec.continuous:
            return RangeSearch(spec)
        return RangeSearch(spec, amounts(cast(StepTrace, self.random(spec)[1].trace)))

    def _first(self, scout: Policy, sampler: Sampler) -> Outcomes:
        """A few episodes, which show how long they are."""
        budget, work, seed = self.budget, self.work, self.seed
        count = max(min(FIRST_EPISODES, (budget.episodes or FIRST_EPISODES * 4) // 4), ranks.size())
        fit = fitted(count, sampler, scout, budget, work, derive(seed, "probe"), not self.resumed)
        count, self.budget, self.episode_seconds = fit
        with seeded_globals(seed):
            first = work.add(sampler.outcomes(scout, count, derive(seed, "first")))
        self.length, self.fewest = first.length, count
        return first

    def _constant(self, spec: Spec, risk: Risk, start: int, action: Floats) -> Score | None:
        """One seed serves all actions, so that their differences are not noise."""
        sampler, work = self.sampler, self.work
        room = self._room(RANGE_SHARE)
        count = max(int(min(TRIAL_STEPS / self.length, room / USUAL_TRIALS)), ranks.size())
        if work.episodes - start + count > room:
            return None
        scout = self._scout(spec, action)
        seen = work.add(sampler.outcomes(scout, count, derive(self.seed, "ladder")))
        limits = [limit for limit in risk.limits if limit.limit is not None]
        over = [max(x.measure(seen) - x.bound, 0.0) / (abs(x.bound) or 1.0) for x in limits]
        score = np.array([sum(over) + 2 * seen.capped, seen.mean_cost], np.float32)
        return float(score[0]), float(score[1])

    def _scout(self, spec: Spec, action: Floats) -> Policy:
        """Takes a constant action, but acts at random in each part that is NaN."""
        scales = tuple(
            None if math.isnan(x) else (x, 1e-3 if spec.choices else 1e-9 * abs(x) or 1e-60)
            for x in action.tolist()
        )
        return self.uninformed(replace(spec, action_scales=scales), 1e-3)

    def _room(self, share: float) -> float:
        """The episodes that a share of the whole budget comes to."""
        return share * Work().episodes_left(self.budget, self.length, timed=False)
