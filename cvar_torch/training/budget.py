"""What a run may spend, and what it has spent."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cvar_torch import checks, ranks
from cvar_torch.algorithms.steering import BudgetLeft
from cvar_torch.envs.allowance import Allowance
from cvar_torch.limits import Risk
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Pace
from cvar_torch.verdict import ample

JUDGING_SHARE, MEASURING_SHARE = 0.3, 0.1
"""At most this share of a budget is kept back to select and judge a policy, or if no risk is in
question, to select it and to measure its cost."""
VERDICT_SHARE = 0.55
"""The verdict's part of that. It also gets whatever selection leaves."""
USEFUL_SHARE = 0.7
"""The share of selection's episodes that tell of the policy which it returns."""
FEWEST_MEASURED = 100
"""With no limit, a verdict wants at least this many episodes."""
VERDICT_ROUNDS = 3
"""Seconds are kept back for at least this many batches of episodes."""
SLOW_STEP = 2e-3
"""From this many seconds a step, a usual batch would take much of a short run."""
MISS_RATES = (0.01, 0.055)
"""How often a run may leave too little margin for `met`: when margins are cheap, and when the
budget makes them dear."""


@dataclass(frozen=True)
class Budget:
    """Limits on all the work of a run. With none given, they suit the environment's speed."""

    episodes: int | None = None
    steps: int | None = None
    seconds: float | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        for name in ("episodes", "steps", "iterations"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.integer(f"budget.{name}", value))
        if self.seconds is not None:
            checks.number("budget.seconds", self.seconds, above=0)

    def or_default(self, pace: Pace) -> "Budget":
        """This budget, or the pace's if it sets no limit."""
        if self != Budget():
            return self
        return replace(self, steps=pace.steps, seconds=pace.seconds, iterations=pace.iterations)

    def times(self, share: float) -> "Budget":
        """A share of the episodes, steps and seconds."""
        episodes, steps = (x and max(int(share * x), 1) for x in (self.episodes, self.steps))
        return Budget(episodes, steps, self.seconds and share * self.seconds, self.iterations)

    def paced(self, allowance: Allowance | None) -> "Budget":
        """With the steps that its seconds leave a slow environment, by which batches are sized."""
        if self.seconds is None or allowance is None or not allowance.budgeted:
            return self
        if (each := min(ranks.gather(allowance.step_seconds))) < SLOW_STEP:
            return self
        most = math.ceil(ranks.size() * self.seconds / each)
        return replace(self, steps=min(self.steps or most, most))


@dataclass
class Work:
    """The running totals of a run, over all its processes."""

    episodes: int = 0
    steps: int = 0
    capped: int = 0
    iterations: int = 0
    seconds: float = 0.0
    check_steps: int = 0
    """Those of the steps that checked the environment before training."""
    _clock: float = field(default_factory=time.monotonic, repr=False, compare=False)
    _lap: float = field(default=0.0, repr=False, compare=False)
    """The seconds between the last two ticks. Another iteration would take about as long."""

    def add(self, outcomes: Outcomes) -> Outcomes:
        """Count some episodes, and pass them on."""
        self.episodes += outcomes.count
        self.steps += outcomes.steps
        self.capped += outcomes.capped
        return outcomes

    def add_checks(self, allowance: Allowance | None) -> None:
        """Count what a sampler's checks have billed to this run."""
        steps, seconds = (0, 0.0) if allowance is None else allowance.bill
        self.check_steps = sum(ranks.gather(steps))
        self.steps += self.check_steps
        self.seconds += seconds

    def add_own(self, samples: Sequence[Outcomes]) -> None:
        """Count the episodes that each process has run by itself."""
        if not samples and ranks.size() == 1:
            return
        own = np.array([(0, 0, 0), *((x.count, x.steps, x.capped) for x in samples)], np.float64)
        episodes, steps, capped = map(int, ranks.total(own.sum(0)))
        self.episodes += episodes
        self.steps += steps
        self.capped += capped

    def tick(self, agree: bool = False) -> None:
        """Bring `seconds` up to date. With `agree`, every process takes the first one's."""
        now, before = time.monotonic(), self.seconds
        self.seconds, self._clock = self.seconds + now - self._clock, now
        if agree:
            self.seconds = ranks.gather(self.seconds)[0]
        self._lap = self.seconds - before if self.iterations else 0.0

    @property
    def seconds_ahead(self) -> float:
        """`seconds`, as they would be after one more iteration."""
        return self.seconds + self._lap

    def totals(self) -> dict[str, float]:
        """The totals by name."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def episodes_left(self, budget: Budget, length: float, timed: bool = True) -> float:
        """How many more episodes of a given length the budget allows, at the speed so far."""
        left = math.inf
        if budget.episodes is not None:
            left = budget.episodes - self.episodes
        if budget.steps is not None:
            left = min(left, (budget.steps - self.steps) / length)
        if timed and budget.seconds is not None and self.seconds > 0:
            left = min(left, (budget.seconds / self.seconds - 1) * self.steps / length)
        return max(left, 0.0)


class Sizes(NamedTuple):
    """The episodes for selection and for the verdict."""

    selection: int
    verdict: int
    miss_rate: float = MISS_RATES[0]

    def safety(self, binding: int) -> float:
        """The standard errors to spare at each of the limits that bind."""
        return -NormalDist().inv_cdf(self.miss_rate / max(binding, 1))

    @property
    def effective_selection(self) -> float:
        """The returned policy's risk is known as well as from this many episodes."""
        return USEFUL_SHARE * self.selection


@dataclass(frozen=True)
class Spending:
    """A run's work beside its budgets."""

    work: Work
    budget: Budget
    training_budget: Budget
    pace: Pace
    risk: Risk

    @property
    def progress(self) -> float:
        """The share of the training budget that is spent."""
        return share_used(self.work, self.training_budget)

    @property
    def left(self) -> BudgetLeft:
        """What is left of the whole budget."""
        work, budget = self.work, self.budget
        steps = work.episodes_left(without(budget, "episodes"), 1.0)
        episodes = (budget.episodes or math.inf) - work.episodes
        return BudgetLeft(steps, max(episodes, 0), share_used(work, budget))

    def left_to_judge(self, length: float, trained: bool) -> float:
        """The episodes for selection and the verdict. Unless `trained`, training takes its part."""
        left = self.work.episodes_left(self.budget, length)
        if not trained and math.isfinite(left):
            left -= min(self.work.episodes_left(self.training_budget, length), left)
        return left

    def sensible_verdict(self, episodes: float, length: float) -> float:
        """The nearest size to `episodes` that gives a bound, as far as the pace allows."""
        most = self.pace.verdict_steps / max(length, 4.0)
        fewest = ample(self.risk) if self.risk.needs_costs else FEWEST_MEASURED
        return min(max(episodes, most / 200, fewest), most)


def share_out(wanted: float, left: float, fewest: float = 0.0) -> Sizes:
    """Divide what is `left` between selection and a verdict that would like `wanted` episodes.

    If that gives selection under `fewest`, it would only add noise, and the verdict gets them all.
    """
    verdict = min(wanted, VERDICT_SHARE * left)
    selection = verdict * (1 - VERDICT_SHARE) / VERDICT_SHARE
    if selection < fewest and verdict < wanted:
        return Sizes(0, max(int(min(wanted, left)), 2), MISS_RATES[1])
    cheap, dear = MISS_RATES[:2]
    return Sizes(
        max(int(selection), 2), max(int(verdict), 2), dear + (cheap - dear) * verdict / wanted
    )


def training_part(
    budget: Budget, pace: Pace, length: float, limited: bool = True, kept: float = 1.0
) -> Budget:
    """The budget less what is kept back for selection and the verdict, or a share of that."""
    share = kept * (JUDGING_SHARE if limited else MEASURING_SHARE)

    def less(total: int | None, wanted: float) -> int | None:
        return None if total is None else max(int(total - min(share * total, wanted)), 1)

    wanted = 2 * kept * pace.verdict_steps
    seconds = budget.seconds
    if seconds is not None:
        rounds = min(kept * VERDICT_ROUNDS * pace.episode_seconds, seconds / 2)
        seconds -= max(share * seconds, rounds)
    return Budget(
        less(budget.episodes, wanted / length),
        less(budget.steps, wanted),
        seconds,
        budget.iterations,
    )


@lru_cache(maxsize=16)
def without(budget: Budget, name: str) -> Budget:
    """The budget with no limit of one kind. Every iteration asks, and a new one is checked."""
    return replace(budget, **{name: None})


def share_used(work: Work, budget: Budget) -> float:
    """How far the work has gone towards the nearest of the budget's limits, from 0 to 1."""
    return max(
        work.episodes / (budget.episodes or math.inf),
        work.steps / (budget.steps or math.inf),
        work.seconds_ahead / (budget.seconds or math.inf),
        work.iterations / (budget.iterations or math.inf),
    )
