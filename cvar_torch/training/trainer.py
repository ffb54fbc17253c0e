"""The one loop that drives every algorithm."""

import copy
import math
from dataclasses import asdict, replace
from enum import Enum
from functools import partial
from typing import Any

import torch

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
from cvar_torch.training.budget import Sizes, Work, share_out, share_used, training_part
from cvar_torch.training.controller import Controller
from cvar_torch.training.evaluation import Evaluator, State
from cvar_torch.training.judging import Judge, OpenVerdict
from cvar_torch.training.pilot import Pilot
from cvar_torch.training.restarts import LAST_RESTART, Stall
from cvar_torch.training.result import Result
from cvar_torch.training.selection import FEWEST_EPISODES, Choice, Selector, better_of
from cvar_torch.training.settings import Settings
from cvar_torch.training.setup import choose_algorithm, first_policy, named, warn_of_idle_settings
from cvar_torch.verdict import ample, check_outcomes

SHIFT_SHARE = 0.1
"""The shift learns from about this many episodes for each one that trains the policy."""
SHIFT_EPISODES = 400
CLONE_SHARPNESS = 0.999
"""The sharpness at which a clone acts as its rule does."""
FEWEST_SELECTING = 200
"""Selection needs this many tail episodes. With fewer, training itself aims inside the limits."""
FEWEST_MEASURED = 100
"""With no limit, a verdict wants at least this many episodes."""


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
        start = settings.warm_start
        if start is not None and (resumed or start.spec.seen_costs):
            risk = risk.after(start.spec.costs)
        if sampler.costs != risk.costs:
            sampler.choose_costs(risk.costs)
        self.sampler, self.risk, self.settings = sampler, risk, settings
        self.start = sampler.start(risk, needs_network=settings.network is None and start is None)
        """What the environment asked training to begin with."""
        self.obeyed = risk = risk.inside_by(self.start.margins)
        """What training and selection keep to. The verdict judges `self.risk`."""
        self.work = Work()
        device = torch.device(settings.device)
        piloting = Pilot(
            sampler, settings.budget.paced(sampler.allowance), self.work, settings.seed, device
        )
        persistence = partial(piloting.persistence, named(sampler.spec, sampler.costs))
        algorithm, self.reason = choose_algorithm(sampler, risk, settings, persistence)
        self.pace = algorithm.pace(sampler)
        self.budget = piloting.budget = piloting.budget.or_default(self.pace)
        chosen = replace(settings, network=settings.network or self.start.network)
        policy, pilot = first_policy(piloting, algorithm, chosen, risk, resumed)
        self.cloned = settings.teacher is not None and not isinstance(algorithm, Planning)
        policy.spec = replace(policy.spec, masked=all(ranks.gather(bool(sampler.always_masked))))
        self.work.add_checks(sampler.allowance)
        importance = settings.importance
        self.shift = None if importance is None else importance.build(sampler, policy, risk)
        self.pilot, self.attempt = pilot, 0
        """`attempt` counts the restarts and hand-overs."""
        self.began: float | None = None
        """The share of the budget that was spent before this attempt's first iteration."""
        self._begin(algorithm, policy)
        warn_of_idle_settings(algorithm, settings)
        self.training_budget = training_part(self.budget, self.pace, pilot.length, risk.needs_costs)
        if (start is not None or self.cloned) and not resumed:
            sharpness = (
                policy.sharpness.new_tensor(CLONE_SHARPNESS) if start is None else start.sharpness
            )
            given = {"sharpness": sharpness.to(policy.sharpness)}
            self.controller.snapshots.warm_start = copy.deepcopy(policy.state_dict() | given)
        self.open_verdict: OpenVerdict | None = None
        self._caps = [
            (limit, cap)
            for limit in risk.judged
            for cap in (limit.cap, sampler.stated_cap(limit.column))
            if cap is not None
        ]
        self._check_caps(pilot)
        self.shift_credit = float(3 * SHIFT_EPISODES)
        self.stage, self.stopped = "training", False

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
        if (verdict := self.open_verdict) is None:
            policy, choice = self._train(monitor)
            converged, least_risky = self.converged, choice is not None and choice.least_risky
            assessment = self._judge(monitor).begin(policy, *self._plan(choice))
        else:
            policy, converged, least_risky = self.algorithm.snapshot(), True, verdict.least_risky
            policy.load_state_dict(verdict.policy)
            assessment = self._judge(monitor).go_on(policy, verdict)
        if converged and assessment.evidence and (verdict or assessment.more_episodes):
            state = policy.state_dict()
            self.open_verdict = OpenVerdict(state, assessment.evidence, self.budget, least_risky)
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
            least_risky=least_risky,
            algorithm=self.algorithm.name,
            reason=self.reason,
            stopped=self.stopped,
            review=self.sampler.review(policy, self.risk, assessment.outcomes, self.settings.seed),
        )

    def iterate(self) -> Step:
        """One iteration of the algorithm, and whatever follows from it."""
        algorithm, work, budget = self.algorithm, self.work, self.training_budget
        self._follow_with_shift()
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
        term, most = algorithm.clock.term, work.episodes_left(budget, self._length, False) + 1
        step = algorithm.iterate(steering, most)
        self._check_caps(step.outcomes)
        work.add(step.outcomes)
        work.add_own(algorithm.extra_episodes)
        work.iterations += 1
        work.tick(agree=self.budget.seconds is not None)
        self.shift_credit += SHIFT_SHARE * step.outcomes.count
        terms = algorithm.clock.term - term
        self.controller.advance(step.outcomes, terms, self.progress, self._sizes)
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
            "shift_credit": self.shift_credit,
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
        self.shift_credit, self.cloned = state["shift_credit"], state["cloned"]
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
        """Hand over if the algorithm asks to, or draw a policy that is stuck outside anew."""
        algorithm, policy = self.algorithm, self.algorithm.policy
        if isinstance(algorithm, Planning):
            if (successor := algorithm.successor()) is not None:
                self.take_up(self.attempt + 1, *successor, None)
        elif self.attempt < algorithm.restarts and self.controller.phase == "converge":
            in_time = self.progress < LAST_RESTART and isinstance(self.sampler, StepSampler)
            if self.stall.found(algorithm.lagrangian) and in_time:
                with seeded(algorithm.batch_seed("restart")):
                    fresh = Policy(policy.spec, policy.factory)
                    algorithm.initialise(fresh)
                policy.network.load_state_dict(fresh.network.state_dict())
                self.take_up(self.attempt + 1, algorithm.name, self.reason, None)

    @property
    def _length(self) -> float:
        return self.algorithm.lagrangian.scales.length

    def _check_caps(self, outcomes: Outcomes) -> Outcomes:
        for limit, cap in self._caps:
            check_outcomes(self.sampler, limit, outcomes, cap)
        return outcomes

    def _follow_with_shift(self) -> None:
        """Spend what the shift is owed, once that is enough episodes to learn from."""
        algorithm, shift = self.algorithm, self.shift
        if shift is None:
            return
        fewest = max(min(SHIFT_EPISODES, int(self.pace.batch_steps / self._length)), 25)
        if self.shift_credit >= fewest and self.work.iterations % 4 == 0:
            left = self.work.episodes_left(self.training_budget, self._length, timed=False)
            count = int(min(self.shift_credit, 10 * fewest, left / 4))
            seed = algorithm.batch_seed("shift")
            seen = shift.adapt(self.sampler, algorithm.policy, self.risk.alpha, count, seed)
            self.work.add(self._check_caps(seen))
            self.shift_credit = 0.0

    def _train(self, monitor: Monitor) -> tuple[Policy, Choice | None]:
        """Train and select, and again if selection finds nothing good while there is room."""
        while True:
            self.stage = "training"
            while not self.converged and self.progress < 1 and not self.stopped:
                self.stopped = bool(ranks.largest(int(monitor.step(self, self.iterate()) is STOP)))
            monitor.pause(self)
            self.stage, policy, sizes = "selecting", self.algorithm.snapshot(), self._sizes()
            if isinstance(self.algorithm, Planning) or not self.settings.select:
                return policy, None
            if sizes.selection < FEWEST_EPISODES:
                policy.load_state_dict(self._by_training(policy, sizes, monitor))
                return policy, None
            choice = self._select(policy, sizes, monitor)
            policy.load_state_dict(choice.state)
            good = choice.inside and not self.controller.disappoints(choice.cost)
            # Another selection and the verdict must both still fit into the budget.
            room = self.progress < 1 and self._sizes().verdict >= sizes.verdict // 2
            if (
                good
                or self.stopped
                or not room
                or not self.controller.go_on(inwards=not choice.inside)
            ):
                return policy, choice

    def _select(self, policy: Policy, sizes: Sizes, monitor: Monitor) -> Choice:
        candidates = self.controller.snapshots.candidates(self.controller.block)
        return Selector(self._evaluator(policy, sizes, monitor)).choose(candidates)

    def _by_training(self, policy: Policy, sizes: Sizes, monitor: Monitor) -> State:
        """The snapshot that training's own episodes speak for, or a warm start that is better."""
        trained, start = self.controller.best_trained(), self.controller.snapshots.warm_start
        if start is None or sizes.selection:  # With a mere handful there is nothing to spare.
            return trained
        return better_of(self._evaluator(policy, sizes, monitor), trained, start)

    def _evaluator(self, policy: Policy, sizes: Sizes, monitor: Monitor) -> Evaluator:
        def count(outcomes: Outcomes) -> Outcomes:
            monitor.poll(self)
            return self.work.add(self._check_caps(outcomes))

        seed = derive(self.settings.seed, "select", self.work.iterations)
        shift, constraints = self.shift and self.shift.in_use, self.algorithm.constraints
        return Evaluator(self.sampler, policy, self.obeyed, sizes, seed, shift, count, constraints)

    def _plan(self, choice: Choice | None) -> tuple[float, float, Outcomes | None]:
        """The episodes that the verdict wants, their length, and some of much the same policy."""
        wanted, like = self._wanted(), None if choice is None else choice.outcomes
        if isinstance(self.algorithm, Planning):
            wanted, like = self.algorithm.verdict(self.left)
        return wanted, self._latest_length if like is None else like.length, like

    def _judge(self, monitor: Monitor) -> Judge:
        self.stage = "judging"
        seed, shift = derive(self.settings.seed, "judge"), copy.deepcopy(self.shift)
        poll = partial(monitor.poll, self)
        return Judge(self.sampler, self.risk, self.budget, self.work, seed, shift, poll)

    @property
    def _latest_length(self) -> float:
        """The cheapest snapshot counts too, since selection turns to it after a poor last block."""
        block, kept = self.controller.latest, self.controller.snapshots.kept
        cheapest = min((each for each, _ in kept), key=lambda each: each.cost, default=block)
        return max(block.length, cheapest.length) if block.episodes else self._length

    def _wanted(self) -> float:
        """The size of a verdict whose margin costs next to nothing, as far as the pace allows."""
        most = self.pace.verdict_steps / max(self._latest_length, 4.0)
        fewest = ample(self.risk) if self.risk.needs_costs else FEWEST_MEASURED
        return min(max(self.controller.wanted_episodes(), most / 200, fewest), most)

    def _sizes(self) -> Sizes:
        """What selection and the verdict get, of the budget that training will leave."""
        left = self.work.episodes_left(self.budget, self._latest_length)
        if not self.controller.finished and math.isfinite(left):
            left -= min(self.work.episodes_left(self.training_budget, self._latest_length), left)
        rarities = [limit.rarity for limit in self.obeyed.limits if limit.limit is not None]
        optional = self.algorithm.ends_at_aim and isinstance(self.sampler, StepSampler)
        fewest = FEWEST_SELECTING * max(rarities, default=0.0) if optional else 0.0
        return share_out(self._wanted(), left, fewest)
