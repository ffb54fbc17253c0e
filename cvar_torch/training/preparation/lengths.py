"""Fitting a budget to the length of its episodes, and saying what it buys."""

import math
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cvar_torch import ranks
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Sampler, pool_ranks
from cvar_torch.sampling.steps.hooks import Steps, Watcher
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.seeds import derive
from cvar_torch.training.budget import Budget, Work

FIRST_SHARE = 0.1
"""The first episodes may take this share of the budget, and the pilot's as much again."""
MOST_SHARE = 0.6
"""Were they to take more, the checks and the verdict would leave no room for an update."""
FEWEST_EPISODES = 8
"""The pilot, one update and a verdict take this many, one after another."""
TIMED_EPISODES = 12
"""With the update's own work, they take the time of this many."""
COARSE = 200
"""Seconds that hold fewer episodes than this in turn are planned as a number of steps."""
SHORT_EPISODE = 1.0
"""An episode of fewer seconds is never refused, since its time may be that of starting up."""
FEWEST_IN_TAIL = 100
"""With fewer tail episodes in a whole run, its verdict's share is too thin for a bound."""
ADVICE = (
    "If the task never ends, give env.horizon=N, the steps that make an episode; with "
    "env.discount, later steps count less."
)


class Fit(NamedTuple):
    """What one episode has shown about a budget."""

    first: int
    """How many episodes may be run first."""
    budget: Budget
    episode_seconds: float = 0.0
    """What an episode takes however few run beside it, if the budget is in seconds."""


def fitted(
    count: int,
    sampler: Sampler,
    policy: Policy,
    budget: Budget,
    work: Work,
    seed: int,
    may_refuse: bool = True,
) -> Fit:
    """At most `count` episodes. If so many could spend the budget, one is run first to see.

    A budget that holds too few is refused, with what is needed.
    """
    longest, each = sampler.longest, ranks.size()
    timed = budget.seconds is not None and isinstance(sampler, StepSampler)
    if longest is None or not (timed or _may_overrun(count * longest, budget)):
        return Fit(count, budget)
    length, seconds = _probe(sampler, policy, budget, work, seed, timed)
    if may_refuse:
        _refuse_too_few(sampler, budget, length, seconds)
    if timed and sampler.allowance is not None and COARSE * seconds > (budget.seconds or 0):
        step = min(ranks.gather(sampler.allowance.step_seconds))
        if step > 0:
            most = max(int(each * (budget.seconds or 0) / step), FEWEST_EPISODES * each * length)
            budget = replace(budget, steps=min(budget.steps or most, most))
    if budget.steps is not None and _may_overrun(count * longest, budget):
        count = max(min(count, int(FIRST_SHARE * budget.steps * each / work.steps)), each)
    return Fit(count, budget, seconds)


def what_it_buys(sampler: Sampler, budget: Budget, risk: Risk, work: Work, length: float) -> str:
    """A sentence on a budget's episodes, after a warning if too few fall in the tail."""
    work = replace(work)
    work.tick(agree=budget.seconds is not None)
    episodes = work.episodes + work.episodes_left(budget, length)
    if not math.isfinite(episodes):
        return ""
    buys = f"The budget buys about {_rounded(episodes):,} episodes of {_rounded(length):,} steps"
    if not (limits := [limit for limit in risk.limits if limit.rarity > 1]):
        return f"{buys}."
    rarity = max(limit.rarity for limit in limits)
    buys += f", {_rounded(episodes / rarity):,} of them in the tail"
    if episodes < FEWEST_IN_TAIL * rarity and isinstance(sampler, StepSampler):
        wanted = _rounded(FEWEST_IN_TAIL * rarity)
        warnings.warn(
            f"{buys}. That is too few to learn the tail and to judge it, which takes at least "
            f"{wanted:,} episodes, or {_rounded(wanted * length):,} steps. Give a larger budget, "
            "shorter episodes or a lower alpha.",
            stacklevel=2,
        )
    return f"{buys}."


def _may_overrun(steps: int, budget: Budget) -> bool:
    return budget.steps is not None and 2 * steps > MOST_SHARE * budget.steps


class _OutOfTimeError(Exception):
    """An episode has taken all the seconds."""


@dataclass
class _Timer(Watcher):
    """Times an episode from its second step, since the first may compile or load something."""

    seconds: float
    began: float = math.nan
    steps: int = 0
    taken: float = 0.0

    def stepped(self, steps: Steps) -> None:
        self.steps += 1
        if self.steps == 1:
            self.began = time.monotonic()
        self.taken = (time.monotonic() - self.began) * self.steps / max(self.steps - 1, 1)
        if self.taken > max(self.seconds, SHORT_EPISODE) and not (steps.done is None or steps.done):
            raise _OutOfTimeError


def _probe(
    sampler: Any, policy: Policy, budget: Budget, work: Work, seed: int, timed: bool
) -> tuple[int, float]:
    """The steps and the seconds of an episode. A budget in which none ends is refused."""
    each, steps = ranks.size(), budget.steps or math.inf
    while (left := (steps - work.steps) / each) >= 1:
        timer, probe, own_seed = _Timer(budget.seconds or math.inf), [], derive(seed, work.episodes)
        with sampler.stopped_at(int(min(left, sampler.longest))), suppress(_OutOfTimeError):
            options = {"watcher": timer} if timed else {}
            probe = [x.outcomes for x in sampler.sample(policy, each, own_seed, **options)]
        seconds = max(ranks.gather(timer.taken))
        if not all(ranks.gather(bool(probe))):
            length = sampler.spec.horizon
            wanted = TIMED_EPISODES * seconds * max((length or 0) / timer.steps, 1)
            raise InputError(
                f"No episode of {sampler.name} ended within budget.seconds={budget.seconds:g}, so "
                f"no update could be made. A run needs at least "
                f"budget.seconds={_rounded_up(wanted)}.{'' if length else f' {ADVICE}'}"
            )
        seen = work.add(pool_ranks(probe))
        if seen.capped < seen.count or budget.steps is None:
            return math.ceil(seen.length), seconds
    advice = f"{ADVICE} If its episodes are just long, give a larger budget."
    if (horizon := sampler.spec.horizon) is not None:
        advice = f"With episodes of {horizon:,} steps, a run needs at least {_steps_for(horizon)}."
    raise InputError(
        f"No episode of {sampler.name} ended within budget.steps={steps}, so no update could be "
        f"made. {advice}"
    )


def _refuse_too_few(sampler: Sampler, budget: Budget, length: int, seconds: float) -> None:
    """Steps that the seconds have set are no cause of their own."""
    took = f"An episode of {sampler.name} took {length:,} steps"
    few_steps = budget.steps is not None and budget.steps < FEWEST_EPISODES * ranks.size() * length
    few_seconds = budget.seconds is not None and budget.seconds < TIMED_EPISODES * seconds
    if few_seconds and (few_steps or seconds >= SHORT_EPISODE):
        given, took = f"budget.seconds={budget.seconds:g}", f"{took} and {seconds:.2g} s"
        needed = f"budget.seconds={_rounded_up(TIMED_EPISODES * seconds)}"
    elif few_steps:
        given, needed = f"budget.steps={budget.steps}", _steps_for(length)
    else:
        return
    raise InputError(
        f"{took}, so {given} does not hold a pilot, an update and a verdict. A run needs at least "
        f"{needed}, and far more to learn. Or make the episodes shorter, as with env.horizon."
    )


def _steps_for(length: int) -> str:
    return f"budget.steps={FEWEST_EPISODES * ranks.size() * length}"


def _rounded(number: float) -> int:
    return round(float(f"{number:.2g}")) if number >= 10_000 else round(number)


def _rounded_up(seconds: float) -> int:
    """With room for the next timing to be slower."""
    return math.ceil(1.25 * seconds)
