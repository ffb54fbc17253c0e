"""The one loop that drives every algorithm."""

import copy
import math
from dataclasses import asdict, replace
from enum import Enum
from functools import partial
from typing import Any

from cvar_torch import ranks
from cvar_torch.algorithms import ALGORITHMS, Algorithm, Step
from cvar_torch.algorithms.planning import Planning
from cvar_torch.algorithms.steering import BudgetLeft, Steering
from cvar_torch.compat import checkpoints
from cvar_torch.limits import Risk
from cvar_torch.policies import Levels, Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.seeds import derive, seeded
from cvar_torch.training.budget import Sizes, Work, share_used, training_part
from cvar_torch.training.controller import Controller
from cvar_torch.training.evaluation import Evaluator
from cvar_torch.training.judging import Judge, OpenVerdict, cap_check
from cvar_torch.training.preparation import Preparation
from cvar_torch.training.restarts import LAST_RESTART, Stall
from cvar_torch.training.result import Result
from cvar_torch.training.selection import Choice, select
from cvar_torch.training.settings import Settings
from cvar_torch.training.setup import warn_of_idle_settings
from cvar_torch.training.shift_schedule import ShiftSchedule
from cvar_torch.training.sizing import Sizing
from cvar_torch.verdict import Assessment


class Order(Enum):
    """What a monitor's `step` may return."""

    STOP = "stop"


STOP = Order.STOP
"""Ends training. The run is then selected and judged as usual."""


class Monitor:
    """Watches a run. `Trainer.state_dict` may be taken in `step` and `pause`, not in `poll`."""

    def step(self, trainer: "Trainer", step: Step) -> Order | None:
        """After every iteration. Return `STOP` to end training."""

    def pause(self, trainer: "Trainer") -> None:
        """When training stops, and again after a verdict that a resumed run could take further."""

    def poll(self, trainer: "Trainer") -> None:
        """Between the samples of selection and the verdict."""


class Trainer:
    """Trains, selects and judges. A run restored by `load_state_dict` equals an unbroken one."""

    def __init__(
        self, sampler: Sampler, risk: Risk, settings: Settings, resumed: bool = False
    ) -> None:
        """With `resumed`, the warm start is a checkpoint's policy, and keeps its shape."""
        ready = Preparation(sampler, risk, settings, resumed)
        self.sampler, self.settings, self.start = sampler, settings, ready.start
        self.risk, self.obeyed, self.pilot = ready.risk, ready.obeyed, ready.pilot
        self.work, self.budget, self.pace = ready.work, ready.budget, ready.pace
        self.training_budget = training_part(
            self.budget, self.pace, self.pilot.length, self.obeyed.needs_costs
        )
        self.overtime_budget = training_part(self.budget, self.pace, self.pilot.length, kept=0.5)
        """A verdict on a policy that is outside would be wasted, so it gives up half its share."""
        self.reason, self.cloned, self.shift = ready.reason, ready.cloned, ready.shift
        self.shifting = ShiftSchedule(self.shift, self.pace.batch_steps)
        self.stage, self.stopped, self.attempt = "training", False, 0
        """`attempt` counts the restarts and hand-overs."""
        self.began: float | None = None
        """The share of the budget that was spent before this attempt's first iteration."""
        self.open_verdict: OpenVerdict | None = None
        self._begin(ready.algorithm, ready.policy)
        warn_of_idle_settings(ready.algorithm, settings)
        self.controller.snapshots.warm_start = None if resumed else ready.warm_start()
        self._check_caps = cap_check(sampler, self.obeyed)
        self._check_caps(self.pilot)

    @property
    def progress(self) -> float:
        """The share of the training budget that is spent. Most runs converge well before 1."""
        return share_used(self.work, self.training_budget)

    @property
    def left(self) -> BudgetLeft:
        """What is left of the whole budget."""
        work, budget = self.work, self.budget
        steps = work.episodes_left(replace(budget, episodes=None), 1.0)
        episodes = (budget.episodes or math.inf) - work.episodes
        return BudgetLeft(steps, max(episodes, 0), share_used(work, budget))

    @property
    def converged(self) -> bool:
        """Whether training has nothing more to gain."""
        if isinstance(self.algorithm, Planning):
            return self.algorithm.finished(self.left)
        return self.controller.finished

    def run(self, monitor: Monitor | None = None) -> Result:
        """Train to the end."""
        monitor = monitor or Monitor()
        if verdict := self.open_verdict:
            choice = Choice(verdict.policy, least_risky=verdict.least_risky)
        else:
            choice = self._train(monitor)
        policy, converged = self.algorithm.snapshot(), verdict is not None or self.converged
        policy.load_state_dict(choice.state)
        assessment = self._judge(policy, choice, monitor)
        evidence = assessment.evidence
        if converged and evidence and (verdict or assessment.more_episodes):
            self.open_verdict = OpenVerdict(choice.state, evidence, self.budget, choice.least_risky)
            monitor.pause(self)
        self.work.tick()
        last = self.controller.latest.limits
        multipliers = tuple(means.multiplier for means in last)
        return Result(
            policy,
            assessment,
            binding=any(means.binding for means in last),
            converged=converged,
            multiplier=multipliers[0] if multipliers else 0.0,
            work=self.work,
            multipliers=multipliers,
            saturated=tuple(means.out_of_reach for means in last),
            least_risky=choice.least_risky,
            algorithm=self.algorithm.name,
            reason=self.reason,
            stopped=self.stopped,
            review=self.sampler.review(policy, self.risk, assessment.outcomes, self.settings.seed),
        )

    def iterate(self) -> Step:
        """One iteration of the algorithm, and whatever follows from it."""
        algorithm, work, budget = self.algorithm, self.work, self.training_budget
        if (seen := self.shifting.adapt(algorithm, work, budget)) is not None:
            self._count(seen)
        used = share_used(work, replace(budget, iterations=None))
        self.began = used if self.began is None else self.began
        steering = Steering(
            self.controller.targets(),
            budget.episodes or math.inf,
            budget.steps or math.inf,
            max(used - self.began, 0.0) / max(1 - self.began, 1e-9),
            self.left,
            self.controller.exploring,
            self.cloned and not self.attempt,
        )
        term, length = algorithm.clock.term, algorithm.lagrangian.scales.length
        left = work.episodes_left(self.overtime_budget if used >= 1 else budget, length, False)
        step = algorithm.iterate(steering, left + 1)
        self._count(step.outcomes)
        work.add_own(algorithm.extra_episodes)
        work.iterations += 1
        work.tick(agree=self.budget.seconds is not None)
        self.shifting.earn(step.outcomes)
        terms = algorithm.clock.term - term
        self.controller.advance(step.outcomes, terms, self.progress, self._sizing.sizes)
        self._change_course()
        return step

    def state_dict(self) -> dict[str, Any]:
        """All that the rest of the run depends on, as tensors and plain values."""
        return {
            "format": checkpoints.FORMAT,
            "algorithm": self.algorithm.state_dict(),
            "attempt": [self.attempt, self.algorithm.name, self.reason, self.began],
            "pilot": self.pilot.state_dict(),
            "levels": [list(levels) for levels in self.algorithm.policy.spec.all_levels],
            "cloned": self.cloned,
            "stall": asdict(self.stall),
            "controller": self.controller.state_dict(),
            "work": self.work.totals(),
            "shift_credit": self.shifting.credit,
            "warm_start": self.controller.snapshots.warm_start,
            "open_verdict": self.open_verdict and self.open_verdict.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go back to a saved point of a run with the same settings. The budget may differ."""
        state, policy = checkpoints.migrated(state, self), self.algorithm.policy
        first, *more = map(Levels._make, state["levels"])
        policy.spec = replace(policy.spec, levels=first, more_levels=tuple(more))
        self.pilot = Outcomes.from_state(state["pilot"])
        self.take_up(*state["attempt"])
        self.algorithm.load_state_dict(state["algorithm"])
        self.controller.load_state_dict(state["controller"])
        self.stall, self.work = Stall(**state["stall"]), Work(**state["work"])
        self.shifting.credit, self.cloned = state["shift_credit"], state["cloned"]
        self.controller.snapshots.warm_start = state.get("warm_start")
        verdict = state.get("open_verdict")
        self.open_verdict = None if verdict is None else OpenVerdict.from_state(verdict)

    def take_up(self, attempt: int, name: str, reason: str, began: float | None) -> None:
        """Go to the start of an attempt by the named algorithm, with the policy as it is."""
        self.reason, self.began = reason, began
        if attempt != self.attempt:
            own, kept = name == self.algorithm.name, self.controller.snapshots
            self.attempt = attempt
            self._begin(self._unstarted if own else ALGORITHMS[name](), self.algorithm.policy)
            self.controller.snapshots.inherit(kept)

    def _begin(self, algorithm: Algorithm, policy: Policy) -> None:
        settings, pilot, risk = self.settings, self.pilot, self.obeyed
        self.algorithm, self._unstarted = algorithm, copy.deepcopy(algorithm)
        seed = derive(settings.seed, "attempt", self.attempt) if self.attempt else settings.seed
        algorithm.start(self.sampler, policy, risk, settings.parts, pilot, seed, self.shift)
        search = self.pace.trials if settings.search is None else settings.search
        self.controller = Controller(
            algorithm, pilot, settings.select, search, settings.tolerance, settings.patience
        )
        self.stall = Stall()

    def _change_course(self) -> None:
        """Hand over if the algorithm asks to, or draw a policy that is stuck outside anew.

        A warm start is never thrown away. Its costs vary so little that a swing looks like a stall.
        """
        algorithm, policy = self.algorithm, self.algorithm.policy
        cold = self.controller.snapshots.warm_start is None
        if isinstance(algorithm, Planning):
            if (successor := algorithm.successor()) is not None:
                self.take_up(self.attempt + 1, *successor, None)
        elif cold and self.attempt < algorithm.restarts and self.controller.phase == "converge":
            in_time = self.progress < LAST_RESTART and isinstance(self.sampler, StepSampler)
            if self.stall.found(algorithm.lagrangian) and in_time:
                with seeded(algorithm.batch_seed("restart")):
                    fresh = Policy(policy.spec, policy.factory)
                    algorithm.initialise(fresh)
                policy.network.load_state_dict(fresh.network.state_dict())
                self.take_up(self.attempt + 1, algorithm.name, self.reason, None)

    def _train(self, monitor: Monitor) -> Choice:
        """Train and select, and again if selection finds nothing good while there is room."""
        while True:
            self.stage = "training"
            while not self.converged and self._has_time and not self.stopped:
                self.stopped = bool(ranks.largest(int(monitor.step(self, self.iterate()) is STOP)))
            monitor.pause(self)
            self.stage, sizes = "selecting", self._sizing.sizes()
            choice = self._select(sizes, monitor)
            good = choice.inside and not self.controller.disappoints(choice.cost)
            # Another selection and the verdict must both still fit into the budget.
            room = self.progress < 1 and self._sizing.sizes().verdict >= sizes.verdict // 2
            if good or self.stopped or not room or not self.controller.go_on(not choice.inside):
                return choice

    def _select(self, sizes: Sizes, monitor: Monitor) -> Choice:
        def count(outcomes: Outcomes) -> Outcomes:
            monitor.poll(self)
            return self._count(outcomes)

        policy = self.algorithm.snapshot()
        if isinstance(self.algorithm, Planning) or not self.settings.select:
            return Choice(policy.state_dict())
        seed = derive(self.settings.seed, "select", self.work.iterations)
        shift, constraints = self.shift and self.shift.in_use, self.algorithm.constraints
        return select(
            self.controller,
            Evaluator(self.sampler, policy, self.obeyed, sizes, seed, shift, count, constraints),
        )

    def _judge(self, policy: Policy, choice: Choice, monitor: Monitor) -> Assessment:
        self.stage = "judging"
        seed, shift = derive(self.settings.seed, "judge"), copy.deepcopy(self.shift)
        poll = partial(monitor.poll, self)
        judge = Judge(self.sampler, self.risk, self.budget, self.work, seed, shift, poll)
        if self.open_verdict is not None:
            return judge.go_on(policy, self.open_verdict)
        wanted, like = self._sizing.wanted, choice.outcomes
        if isinstance(self.algorithm, Planning):
            wanted, like = self.algorithm.verdict(self.left)
        return judge.begin(policy, wanted, (like or self._sizing).length, like)

    def _count(self, outcomes: Outcomes) -> Outcomes:
        self._check_caps(outcomes)
        return self.work.add(outcomes)

    @property
    def _has_time(self) -> bool:
        """With no selection to bring a policy inside, training goes on while it is outside."""
        if self.progress < 1:
            return True
        overtime = share_used(self.work, self.overtime_budget) < 1 and self.controller.outside
        return overtime and not self._sizing.sizes().selection

    @property
    def _sizing(self) -> Sizing:
        budgets = self.budget, self.training_budget
        return Sizing(self.controller, self.risk, self.pace, self.work, *budgets)
