"""The one loop that drives every algorithm."""

import copy
import math
from dataclasses import asdict
from enum import Enum
from functools import partial
from typing import Any

from cvar_torch import ranks
from cvar_torch.algorithms import ALGORITHMS, Algorithm, Step
from cvar_torch.algorithms.steering import Steering
from cvar_torch.compat import checkpoints
from cvar_torch.limits import Risk
from cvar_torch.policies import Levels, Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler
from cvar_torch.seeds import derive, seeded
from cvar_torch.training.budget import Sizes, Spending, Work, share_used, training_part, without
from cvar_torch.training.courses import course_for
from cvar_torch.training.courses.base import Attempt
from cvar_torch.training.courses.restarts import Stall
from cvar_torch.training.judging import Judge, OpenVerdict, cap_check
from cvar_torch.training.preparation.algorithm import warn_of_idle_settings
from cvar_torch.training.preparation.prepare import Preparation
from cvar_torch.training.result import Result
from cvar_torch.training.selection.evaluation import Evaluator
from cvar_torch.training.selection.selector import Choice
from cvar_torch.training.settings import Settings
from cvar_torch.training.shift_schedule import ShiftSchedule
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
        self.course.snapshots.warm_start = None if resumed else ready.warm_start()
        self._check_caps = cap_check(sampler, self.obeyed)
        self._check_caps(self.pilot)

    @property
    def spending(self) -> Spending:
        """The work so far, beside the budgets."""
        return Spending(self.work, self.budget, self.training_budget, self.pace, self.risk)

    @property
    def progress(self) -> float:
        """The share of the training budget that is spent. Most runs converge well before 1."""
        return share_used(self.work, self.training_budget)

    @property
    def converged(self) -> bool:
        """Whether training has nothing more to gain."""
        return self.course.finished(self.spending)

    def run(self, monitor: Monitor | None = None) -> Result:
        """Train to the end."""
        monitor = monitor or Monitor()
        if verdict := self.open_verdict:
            choice = Choice(verdict.policy, least_risky=verdict.least_risky)
        else:
            choice = self._train(monitor)
        policy, converged = self.algorithm.snapshot(), verdict is not None or self.converged
        policy.load_state_dict(choice.state)
        if self.settings.deterministic:
            policy.sharpen(1.0)
        assessment = self._judge(policy, choice, monitor)
        evidence = assessment.evidence
        if converged and evidence and (verdict or assessment.more_episodes):
            self.open_verdict = OpenVerdict(choice.state, evidence, self.budget, choice.least_risky)
            monitor.pause(self)
        self.work.tick()
        last = self.course.latest.limits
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
            untrained=choice.untrained or not self.work.iterations,
            review=self.sampler.review(policy, self.risk, assessment.outcomes, self.settings.seed),
        )

    def iterate(self) -> Step:
        """One iteration of the algorithm, and whatever follows from it."""
        algorithm, work, budget = self.algorithm, self.work, self.training_budget
        spending = self.spending
        if (seen := self.shifting.adapt(algorithm, work, budget)) is not None:
            self._count(seen)
        used = share_used(work, without(budget, "iterations"))
        self.began = used if self.began is None else self.began
        steering = Steering(
            tuple(map(self.course.target, range(len(algorithm.constraints)))),
            budget.episodes or math.inf,
            budget.steps or math.inf,
            max(used - self.began, 0.0) / max(1 - self.began, 1e-9),
            spending.left,
            self.course.exploring,
            self.cloned and not self.attempt,
        )
        time, length = algorithm.clock.time, algorithm.lagrangian.scales.length
        left = work.episodes_left(self.overtime_budget if used >= 1 else budget, length, False)
        step = algorithm.iterate(steering, left + 1)
        self._count(step.outcomes)
        work.add_own(algorithm.extra_episodes)
        work.iterations += 1
        work.tick(agree=self.budget.seconds is not None)
        self.shifting.earn(step.outcomes)
        self.course.advance(step.outcomes, algorithm.clock.time - time, spending)
        if (attempt := self.course.next_attempt(self.attempt, spending)) is not None:
            self._start_anew(attempt)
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
            "stall": asdict(self.course.stall),
            "controller": self.course.state_dict(),
            "work": self.work.totals(),
            "shift_credit": self.shifting.credit,
            "warm_start": self.course.snapshots.warm_start,
            "open_verdict": self.open_verdict and self.open_verdict.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go back to a saved point of a run with the same settings. The budget may differ."""
        state, policy = checkpoints.migrated(state, self), self.algorithm.policy
        policy.spec = policy.spec.with_levels([Levels(*each) for each in state["levels"]])
        self.pilot = Outcomes.from_state(state["pilot"])
        self.take_up(*state["attempt"])
        self.algorithm.load_state_dict(state["algorithm"])
        self.course.load_state_dict(state["controller"])
        self.course.stall, self.work = Stall(**state["stall"]), Work(**state["work"])
        self.shifting.credit, self.cloned = state["shift_credit"], state["cloned"]
        self.course.snapshots.warm_start = state.get("warm_start")
        verdict = state.get("open_verdict")
        self.open_verdict = None if verdict is None else OpenVerdict.from_state(verdict)

    def take_up(self, attempt: int, name: str, reason: str, began: float | None) -> None:
        """Go to the start of an attempt by the named algorithm, with the policy as it is."""
        self.reason, self.began = reason, began
        if attempt != self.attempt:
            own, kept = name == self.algorithm.name, self.course.snapshots
            self.attempt = attempt
            self._begin(self._unstarted if own else ALGORITHMS[name](), self.algorithm.policy)
            self.course.snapshots.inherit(kept)

    def _begin(self, algorithm: Algorithm, policy: Policy) -> None:
        settings, pilot, risk = self.settings, self.pilot, self.obeyed
        self.algorithm, self._unstarted = algorithm, copy.deepcopy(algorithm)
        seed = derive(settings.seed, "attempt", self.attempt) if self.attempt else settings.seed
        algorithm.start(self.sampler, policy, risk, settings.parts, pilot, seed, self.shift)
        self.course = course_for(algorithm, settings, pilot)

    def _start_anew(self, attempt: Attempt) -> None:
        """Hand the policy over to another algorithm, or draw its weights again."""
        algorithm, policy = self.algorithm, self.algorithm.policy
        if attempt.reason is None:
            with seeded(algorithm.batch_seed("restart")):
                fresh = Policy(policy.spec, policy.factory)
                algorithm.initialise(fresh)
            policy.network.load_state_dict(fresh.network.state_dict())
        self.take_up(self.attempt + 1, attempt.algorithm, attempt.reason or self.reason, None)

    def _train(self, monitor: Monitor) -> Choice:
        """Train and choose, and again if the choice is poor while there is room."""
        while True:
            self.stage = "training"
            while not self.converged and self._has_time and not self.stopped:
                self.stopped = bool(ranks.largest(int(monitor.step(self, self.iterate()) is STOP)))
            monitor.pause(self)
            self.stage, sizes = "selecting", self.course.sizes(self.spending)
            choice = self.course.choose(partial(self._evaluator, sizes, monitor))
            # Another selection and the verdict must both still fit into the budget.
            fits = self.course.sizes(self.spending).verdict >= sizes.verdict // 2
            if self.stopped or self.progress >= 1 or not fits or not self.course.train_on(choice):
                return choice

    def _evaluator(self, sizes: Sizes, monitor: Monitor) -> Evaluator:
        def count(outcomes: Outcomes) -> Outcomes:
            monitor.poll(self)
            return self._count(outcomes)

        policy, constraints = self.algorithm.snapshot(), self.algorithm.constraints
        seed = derive(self.settings.seed, "select", self.work.iterations)
        shift = self.shift and self.shift.in_use
        return Evaluator(self.sampler, policy, self.obeyed, sizes, seed, shift, count, constraints)

    def _judge(self, policy: Policy, choice: Choice, monitor: Monitor) -> Assessment:
        self.stage = "judging"
        seed, shift = derive(self.settings.seed, "judge"), copy.deepcopy(self.shift)
        poll = partial(monitor.poll, self)
        judge = Judge(self.sampler, self.risk, self.budget, self.work, seed, shift, poll)
        if self.open_verdict is not None:
            return judge.go_on(policy, self.open_verdict)
        return judge.begin(policy, *self.course.verdict_size(choice, self.spending))

    def _count(self, outcomes: Outcomes) -> Outcomes:
        self._check_caps(outcomes)
        return self.work.add(outcomes)

    @property
    def _has_time(self) -> bool:
        """With no selection to bring a policy inside, training goes on while it is outside."""
        if self.progress < 1:
            return True
        overtime = share_used(self.work, self.overtime_budget) < 1 and self.course.outside
        return overtime and not self.course.sizes(self.spending).selection
