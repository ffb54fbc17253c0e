"""Count a model from real steps, plan on it, and let real episodes correct it."""

import math
from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np
import torch

from cvar_torch import checks, ranks
from cvar_torch.algorithms.base import Step
from cvar_torch.algorithms.model import design
from cvar_torch.algorithms.model.batches import count_batch
from cvar_torch.algorithms.model.cells import Cells
from cvar_torch.algorithms.model.counts import Counts
from cvar_torch.algorithms.model.coverage import Coverage
from cvar_torch.algorithms.model.influence import influences
from cvar_torch.algorithms.model.model import Chances, Model
from cvar_torch.algorithms.model.placement import Placement
from cvar_torch.algorithms.model.stages import GROWTH, REFINE, Stages
from cvar_torch.algorithms.planning import Planning
from cvar_torch.algorithms.ppo import PPO
from cvar_torch.algorithms.steering import BudgetLeft, PlannedVerdict
from cvar_torch.algorithms.support import Need, Support
from cvar_torch.arrays import Indices
from cvar_torch.lagrangian.margins import MARGIN_COST, cost_size
from cvar_torch.limits import Risk
from cvar_torch.policies import NetworkFactory, Planned, Policy, Spec
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.state import Scalar
from cvar_torch.sampling.base import Episodes, Pace, Sampler
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.seeds import derive
from cvar_torch.verdict import known_cap

PLAN_SHARE, DOUBTED_PLAN_SHARE = 0.3, 0.9
"""The plan's own episodes have this share of an iteration's steps; more if the model is wrong."""
LATE = 0.4
"""Past this share of the budget any plan may be the last, and has margins."""
REFUTED, MISJUDGED = 4.0, 0.03
"""A model is given up if, beyond this many standard errors, it is off by this share of E[G]."""
FEWEST_EPISODES = 30
"""Fewer episodes refute no model, unless they never end."""
FEWEST_TRIES = 100
"""With fewer steps for each pair, a plan is off because it favours what was lucky. More steps
mend that, and another learner would not."""
FRESH_SHARE = 0.3
"""The model-free learner starts from the plan, with this share of random actions."""
UNLIKELY = 1e-12
"""The least probability of an action, which matters only if a mask rules out the others."""


class ModelBased(Planning):
    """For `Discrete` observations and actions. It places its policy without selection.

    If real episodes refute the model, `ppo_cvar` goes on from the plan.
    """

    name = "model_cvar"
    support = Support(
        tables=False,
        importance=False,
        needs=(
            Need("`Discrete` observations and actions, up to 250,000 pairs", design.uncountable),
            Need("its own tabular policy", design.unwritable),
        ),
        ignores=(
            *("baseline", "optimizer", "multiplier", "gamma", "beta", "entropy"),
            *("training.floor", "training.normalise", "training.search", "training.select"),
            *("training.tolerance", "training.patience", "remedies.exploration"),
            *("remedies.exploring_starts", "remedies.warm_up", "remedies.thinner_tail"),
            *("remedies.smoothing", "remedies.stall_charge"),
        ),
    )
    block = 16

    step_spread = Scalar()
    """The standard deviation of one step's share of the Lagrangian."""
    dead_end = Scalar()
    """The largest |G| so far."""

    def __init__(self, caution: float = 1.0, hand_over: bool = True) -> None:
        """A pair that was tried n times is planned to cost `caution * step_spread / n` more."""
        super().__init__()
        self.caution = checks.number("algorithm.caution", caution, least=0)
        self.hand_over = checks.flag("algorithm.hand_over", hand_over)
        self._unstated: int | None = None
        self.register_state_dict_post_hook(ModelBased._save)
        self.register_load_state_dict_pre_hook(ModelBased._load)

    def pace(self, sampler: Sampler) -> Pace:
        """That of the algorithm that it may hand over to."""
        return PPO().pace(sampler)

    def design(
        self,
        spec: Spec,
        network: NetworkFactory | None,
        sampler: Sampler,
        risk: Risk,
        pilot: Episodes,
    ) -> tuple[Spec, NetworkFactory | None]:
        """A table of logits, with the levels and phases that a plan needs."""
        if sampler.spec.horizon is None:
            self._unstated = design.unstated_limit(pilot)
            spec = replace(spec, horizon=self._unstated or spec.horizon)
        return design.designed(spec, sampler, risk, pilot), network or Planned

    def start(self, sampler: Sampler, policy: Policy, *arguments: Any, **options: Any) -> None:
        """See `Algorithm.start`."""
        super().start(sampler, policy, *arguments, **options)
        spec, risk = policy.spec, self.risk
        own = (sampler.spec.horizon or self._unstated) if spec.horizon else None
        time_limit = spec.horizon if spec.discount == 1 else own
        self.counts = Counts(spec.observation_size, spec.actions, len(spec.costs), time_limit)
        caps = [known_cap(sampler, policy, risk.judged, limit.column) for limit in risk.limits]
        self.placement = Placement(
            risk.limits, caps, Cells(spec, time_limit), 2 * sampler.pace.verdict_steps
        )
        self.stages, self.influences = Stages(), np.ones(self.counts.allowed.size + 1)

    def finished(self, left: BudgetLeft) -> bool:
        """Whether the next batch's steps are worth more to the verdict, or little to either."""
        placement, growth = self.placement, GROWTH[REFINE]
        if not self.stages.ripe:
            return False
        steps = growth * self.counts.steps
        now = placement.verdict_episodes(left)
        then = placement.verdict_episodes(left.less(steps, steps / placement.length))
        loss = placement.loss(now)
        if loss - placement.loss(now, math.inf) <= MARGIN_COST * placement.cost_size:
            return True
        return placement.loss(then, 1 + growth) >= loss

    def verdict(self, left: BudgetLeft) -> PlannedVerdict:
        """See `Planning.verdict`."""
        return PlannedVerdict(self.placement.verdict_episodes(left), self.placement.real)

    def successor(self) -> tuple[str, str] | None:
        """`ppo_cvar` if the model is off by more than a correction can mend, from a looser plan."""
        placement = self.placement
        real, misjudged = placement.real, placement.audit.beyond(REFUTED)[0]
        counted = self.counts.steps >= FEWEST_TRIES * self.stages.pairs
        telling = real is not None and ((counted and real.count >= FEWEST_EPISODES) or real.capped)
        if not (self.hand_over and telling and misjudged > MISJUDGED * placement.cost_size):
            return None
        chances = _read(self.policy)
        _write(self.policy, (1 - FRESH_SHARE) * chances + FRESH_SHARE / chances.shape[-1])
        return PPO.name, f"real episodes refuted the model of {self.name}"

    def step(self, most_episodes: float = math.inf) -> Step:
        """Run the plan and check the model against it; explore; count both; and plan anew."""
        stages, before = self.stages, self.steering.left
        steps, episodes = stages.size(self.counts, before)
        episodes, own = min(episodes, most_episodes), None
        if stages.now == REFINE:
            share = DOUBTED_PLAN_SHARE if self.placement.audit.doubted else PLAN_SHARE
            own = self._run(self.policy, None, share * steps, 0.8 * episodes)
            self._learn_from(own)
            steps, episodes = (1 - share) * steps, episodes - own.count
        watcher = Coverage(self.counts, self.influences, self.policy.spec, steps / ranks.size())
        explored = self._run(watcher.policy.to(self.policy.device), watcher, steps, episodes)
        both = Outcomes.pool([own, explored]) if own else explored
        left = before.less(both.steps, both.count)
        stages.advance(self.counts, before, left)
        self.dead_end = max(self.dead_end, both.largest_cost)
        if stages.now == REFINE or stages.iterations == 1:
            self._plan(self._model(own), left)
        step = self._estimate(own or explored)
        if own and ranks.rank() == 0:
            self.extra_episodes.append(explored)
        return step

    def _save(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        state[prefix + "model"] = {
            "counts": self.counts.state_dict(),
            "placement": self.placement.state_dict(),
            "stages": asdict(self.stages),
            "influences": torch.tensor(self.influences),
        }

    def _load(self, saved: dict[str, Any], prefix: str, *_: Any) -> None:
        state = saved.pop(prefix + "model")
        self.counts.load_state_dict(state["counts"])
        self.placement.load_state_dict(state["placement"])
        self.stages, self.influences = Stages(**state["stages"]), state["influences"].cpu().numpy()

    def _run(
        self, policy: Policy, watcher: Coverage | None, steps: float, episodes: float
    ) -> Outcomes:
        seed = derive(self.seed, "explore" if watcher else "batch", self.stages.iterations)
        sampler = cast(StepSampler, self.sampler)
        return count_batch(sampler, policy, watcher, self.counts, steps, episodes, seed)

    def _learn_from(self, batch: Outcomes) -> None:
        """Check the model against the plan's episodes, and take from them what it does not tell."""
        placement, model, variance = self.placement, self._model(batch), batch.cost_variance
        placement.check(model, model.feasible(_read(self.policy, model.seen)), batch)
        each = zip(self.risk.limits, placement.prices, placement.out_of_reach, strict=True)
        for limit, price, out_of_reach in each:
            if not out_of_reach:
                variance += (price * limit.deviation(batch)) ** 2
            uncovered = limit.bound > model.cells.thresholds(limit)[-1]
            if limit.has_threshold and (out_of_reach or uncovered):
                grid = self.sampler.grid(limit.column)
                self.policy.spec = design.refocused(self.policy.spec, limit, batch, grid)
        self.step_spread = math.sqrt(variance / batch.length)

    def _model(self, batch: Outcomes | None) -> Model:
        """The model as it stands. A `batch` of the plan tells the size of a typical G."""
        size = abs(self.placement.figures[0]) or self.lagrangian.scales.cost_spread
        if batch is not None:
            size = cost_size(batch.mean_cost, math.sqrt(batch.cost_variance)) or size
        cells = Cells(self.policy.spec, self.counts.time_limit)
        model = Model(self.counts, cells, float(size), self.dead_end)
        model.penalty = self.caution * self.step_spread / model.counts.tried.ravel().clip(1)
        return model

    def _plan(self, model: Model, left: BudgetLeft) -> None:
        units = [model.cells.unit(c.limit) or c.scales.first_spread for c in self.constraints]
        turn, placement = self.stages.iterations, self.placement
        may_be_last, seed = self.stages.ripe or left.used > LATE, derive(self.seed, "models", turn)
        plan, rivals = placement.plan(model, units, left if may_be_last else None, turn, seed)
        chances = model.mixed(plan.parts)
        placement.adopt(model, chances)
        _write(self.policy, model.widened(chances))
        if self.stages.now == REFINE:
            solution = model.best(self.risk.limits, plan.xis, plan.model_prices)
            policies = [*plan.parts, *((1 / len(rivals), choice) for choice in rivals)]
            self.influences = influences(model, solution, policies)

    def _estimate(self, batch: Outcomes) -> Step:
        """Keep the estimates that are logged."""
        each = zip(self.constraints, self.placement.xis, self.placement.prices, strict=True)
        self.step_var(batch)
        for constraint, xi, price in each:
            constraint.multiplier.value = price
            if constraint.limit.has_threshold:
                constraint.var.xi = xi
        v, variance = self.step_cvar(batch)
        self.lagrangian.follow(batch, self.averaging_rate)
        return Step(batch, v, variance, 0.0, 0.0)


def _read(policy: Policy, states: Indices | slice = slice(None)) -> Chances:
    """`[phases, states, cells, actions]`."""
    plan = cast(Planned, policy.network).plan.view(*Cells(policy.spec, None).shape, -1)
    return plan[:, states].softmax(-1).float().cpu().numpy()


def _write(policy: Policy, chances: Chances) -> None:
    plan = cast(Planned, policy.network).plan
    plan.copy_(torch.from_numpy(np.log(chances.clip(UNLIKELY))).view(plan.shape))
