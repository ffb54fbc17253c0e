"""Tuning from start to end: search, choose among the finalists, judge, and compare."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cvar_torch.envs.generators import seeded_globals
from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.limits import Risk
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.rules import Comparison, Rule, RuleError, bound, compare
from cvar_torch.rules.judging import PAIRED_SHARE, compared_with_itself
from cvar_torch.rules.parameters import Family, shown
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.seeds import derive
from cvar_torch.storage.results import describe_assessment, reusable_evidence
from cvar_torch.training.budget import Budget, Work, share_used
from cvar_torch.training.judging import Judge
from cvar_torch.training.selection.chooser import Chooser, Risks
from cvar_torch.tuning.finalists import Finalists
from cvar_torch.tuning.runner import Runner
from cvar_torch.tuning.search import Search
from cvar_torch.tuning.sensitivity import at_edges, without_effect
from cvar_torch.tuning.space import Space, Values
from cvar_torch.verdict import Assessment

USUAL_STEPS = 1_000_000
FEWEST_EPISODES = 100
"""A budget that buys fewer is refused."""
GENERATIONS, GROWTH = 30, 4.0
"""The search has about so many generations, and the last is this many times the first's size."""
MEASUREMENTS = 4
"""The likeliest setting runs alone so many times, and each may make another the likeliest."""
HOPELESS = 5
"""If every setting of this many first generations fails, so does the run."""
MOST_SHOWN = 5
"""The failures whose messages a result keeps."""


class Shares(NamedTuple):
    """Of the budget. The verdict gets the rest."""

    search: float = 0.55
    measuring: float = 0.13
    """On which the likeliest settings run alone, to show how near the limits they are."""
    choice: float = 0.07
    sensitivity: float = 0.01
    comparison: float = 0.04

    @property
    def verdict(self) -> float:
        """What the others leave."""
        return 1 - sum(self)


@dataclass(frozen=True)
class Tuned:
    """A rule's best settings, and what fresh episodes say about them."""

    parameters: Values
    rule: Any
    """The user's own function or object, with those values."""
    assessment: Assessment
    comparison: Comparison | None
    """With the rule as it was given; None if that fails."""
    work: Work
    as_rule: Rule
    """`rule`, as the samplers run it, with its verdict's evidence."""
    record: dict[str, Any]
    """The figures, as `result.json` holds them."""


class Tuner:
    """One that is restored by `load_state_dict` ends as an unbroken one does."""

    def __init__(
        self,
        family: Family,
        space: Space,
        sampler: Sampler,
        risk: Risk,
        budget: Budget,
        seed: int,
        shares: Shares = Shares(),  # noqa: B008
    ) -> None:
        """The sampler must be `ready_for` the request. Call `pilot` or `load_state_dict` next."""
        self.family, self.space, self.sampler, self.risk = family, space, sampler, risk
        self.seed, self.shares, self.stage = seed, shares, "searching"
        open_ended = replace(budget, iterations=None) == Budget()
        self.budget = replace(budget, steps=USUAL_STEPS) if open_ended else budget
        self.runner = Runner(family, sampler, Work())
        self.search = Search(space, risk.limits, derive(seed, "search"))

    @property
    def work(self) -> Work:
        """What the run has spent."""
        return self.runner.work

    @property
    def progress(self) -> float:
        """The share of the search that is done."""
        spent = share_used(self.work, replace(self.budget, iterations=None)) / self.shares.search
        return max(spent, self.work.iterations / (self.budget.iterations or 10 * GENERATIONS))

    def pilot(self) -> None:
        """Run one episode to see its length, and refuse a budget that buys too few."""
        self.runner([start := self.space.values(self.space.start)], 1, derive(self.seed, "pilot"))
        self.work.add_checks(self.sampler.allowance)
        self.work.tick(agree=self.budget.seconds is not None)
        counted = Work().episodes_left(self.budget, self._length, timed=False)
        if counted < FEWEST_EPISODES:
            raise InputError(
                f"The budget buys about {counted:.0f} episodes of {self._length:,.0f} steps, and "
                f"tuning needs at least {FEWEST_EPISODES}. Give it at least "
                f"{FEWEST_EPISODES * self._length:,.0f} steps, and ten times that to tune well."
            )
        self.runner.try_direct(start, derive(self.seed, "direct"))

    def run(
        self, stepped: Callable[[], None] = lambda: None, poll: Callable[[], None] = lambda: None
    ) -> Tuned:
        """`stepped` follows each generation, and may take `state_dict`. `poll` may not."""
        self.runner.poll = poll
        while not self.work.iterations or self.progress < 1:
            self.step()
            stepped()
        self.stage = "choosing"
        values = self._choose()
        seed, count = derive(self.seed, "effect"), self._episodes(self.shares.sensitivity)
        idle, values = without_effect(self.runner, self.space, values, count, seed)
        self.stage, rule = "judging", self.family.rule(values)
        assessment = self._judge(rule, values == self.space.given, poll)
        comparison, compared = self._compare(rule, values, assessment, poll)
        self.work.tick()
        record = self._describe(values, idle, assessment) | {"compare": compared}
        own = self.family.own(values)
        rule = replace(rule, evidence=reusable_evidence(assessment))
        return Tuned(values, own, assessment, comparison, self.work, rule, record)

    def step(self) -> None:
        """One generation. They grow, since the settings that they must tell apart get closer."""
        size = (1 + (GROWTH - 1) * min(self.progress, 1)) * math.log(GROWTH) / (GROWTH - 1)
        in_all = self._episodes(self.shares.search)
        self.search.step(self.runner, size * in_all / GENERATIONS, in_all)
        self.work.iterations += 1
        self.work.tick(agree=self.budget.seconds is not None)
        if self.work.iterations == HOPELESS and not self.work.episodes:
            raise self._all_failed()

    def shown(self, outcomes: Outcomes) -> Outcomes:
        """What the curves show of the search's episodes."""
        return outcomes

    def state_dict(self) -> dict[str, Any]:
        """All that the rest of the run depends on, as tensors and plain values."""
        own = {"search": self.search.state_dict(), "failures": dict(self.runner.failures)}
        return own | {"work": self.work.totals(), "direct": self.runner.direct}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go back to a saved point of a run with the same settings. The budget may differ."""
        self.runner.work, self.runner.failures = Work(**state["work"]), dict(state["failures"])
        self.runner.direct = state["direct"]
        self.search.load_state_dict(state["search"])

    @property
    def _length(self) -> float:
        return max((self.work.steps - self.work.check_steps) / max(self.work.episodes, 1), 1.0)

    def _episodes(self, share: float) -> float:
        """What a share of the whole budget buys; 0 until an episode has shown that."""
        work = self.work
        left = work.episodes_left(self.budget, self._length)
        return share * (work.episodes + left) if work.episodes else 0.0

    def _finalists(self, chooser: Chooser) -> tuple[list[Values], Risks | None]:
        """Some settings, and the risks of the first."""
        history, space = self.search.history, self.space
        if not (any(x.episodes for x in history) and any(len(x.points) for x in history)):
            return [space.values(x.ranked[0]) for x in history[:-4:-1]], None
        finalists = Finalists(space, history, chooser)
        count = max(int(self._episodes(self.shares.measuring) / MEASUREMENTS), 1)
        for turn in range(MEASUREMENTS * bool(self.risk.limits)):
            point, seed = finalists.next_point(), derive(self.seed, "measure", len(history), turn)
            finalists.add(point, self.runner([space.values(point)], count, seed)[0])
        points, risks = finalists.listed()
        return list(map(space.values, points)), risks

    def _choose(self) -> Values:
        """The rule as given is the first candidate, unless it lies outside the ranges."""
        verdict = max(self._episodes(self.shares.verdict), 1.0)
        chooser = Chooser(self.search.limits, verdict, self.search.fixed_prices)
        finalists, known = self._finalists(chooser)
        given = [self.space.given] * self.space.holds(self.space.given)
        candidates = list({shown(each): each for each in (*given, *finalists)}.values())

        def run(places: list[int], count: int, turn: int) -> list[Episodes | None]:
            seed = derive(self.seed, "choose", self.work.iterations, turn)
            return self.runner([candidates[place] for place in places], count, seed)

        priors = {candidates.index(finalists[0]): known} if known else {}
        ranked = chooser.race(run, len(candidates), self._episodes(self.shares.choice), priors)
        if not ranked:
            raise self._all_failed()
        return candidates[next(iter(ranked))]

    def _judge(self, rule: Rule, as_given: bool, poll: Callable[[], None]) -> Assessment:
        sampler, policy = bound(rule, self.sampler)
        budget = self.budget if as_given else self.budget.times(1 - self.shares.comparison)
        seed = derive(self.seed, "judge")
        with seeded_globals(seed):
            judge = Judge(sampler, self.risk, budget, self.work, seed, None, poll)
            return judge.begin(policy, math.inf, self._length, None)

    def _compare(
        self, rule: Rule, values: Values, ours: Assessment, poll: Callable[[], None]
    ) -> tuple[Comparison | None, dict[str, Any]]:
        name = f"{self.family.name} as given ({shown(self.space.given)})"
        if values == self.space.given:
            found = compared_with_itself(name, ours, self.risk)
            return found, found.describe(self.risk)
        left = self.work.episodes_left(self.budget, max(self._length, ours.outcomes.length))
        count = int(min(0.9 * left / (1 + 2 * PAIRED_SHARE), ours.outcomes.count))
        try:
            given = replace(self.family.rule(self.space.given), name=name)
            found = compare(ours, given, self.sampler, self.risk, self.seed, poll, rule, count)
        except CvarTorchError as error:
            return None, {"rule": name, "error": str(error)}
        self.work.steps += found.steps
        self.work.episodes += found.assessment.episodes + 2 * found.pairs
        return found, found.describe(self.risk)

    def _describe(self, values: Values, idle: list[str], found: Assessment) -> dict[str, Any]:
        failures, axes = self.runner.failures, self.space.axes
        tuning = {
            "given": self.space.given,
            "ranges": {x.name: [x.low, x.high] if x.unit is None else None for x in axes},
            "at_edge": {k: x for k, x in at_edges(self.space, values).items() if k not in idle},
            "without_effect": idle,
            "failed": len(failures),
            "failures": dict(list(failures.items())[:MOST_SHOWN]),
        }
        return {
            **describe_assessment(found),
            **self.work.totals(),
            **{"rule": self.family.name, "parameters": values, "best": "rule", "tuning": tuning},
            **{"risk": self.risk.kind, "environment": self.sampler.name, "seed": self.seed},
            **{"importance": None, "held_out": None, "review": None},
        }

    def _all_failed(self) -> RuleError:
        setting, message = next(iter(self.runner.failures.items()))
        return RuleError(
            f"{self.family.name} failed on every setting that could be chosen. With {setting}: "
            f"{message}"
        )
