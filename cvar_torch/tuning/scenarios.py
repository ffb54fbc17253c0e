"""Tuning for several scenarios at once.

The search sees one episode for each seed: its G is the mean over the scenarios, and it has the
risk costs of each, under limits of their own. The rule meets each scenario as it would by itself.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvar_torch.limits import Risk
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.rules import Comparison, Rule
from cvar_torch.rules.parameters import Family
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.sampling.making import sampler_for
from cvar_torch.scenarios.combining import combined, combined_comparison
from cvar_torch.scenarios.parsing import naming
from cvar_torch.training.budget import Budget
from cvar_torch.tuning.runner import Runner
from cvar_torch.tuning.search import Search
from cvar_torch.tuning.space import Space, Values
from cvar_torch.tuning.tuner import Shares, Tuner
from cvar_torch.verdict import Assessment


@dataclass
class ScenarioRunner(Runner):
    """A setting that fails in one scenario fails in all."""

    samplers: Mapping[str, Sampler] = field(default_factory=dict)

    def __call__(self, settings: Sequence[Values], count: int, seed: int) -> list[Episodes | None]:
        """See `Runner.__call__`."""
        found = []
        for name, sampler in self.samplers.items():
            known = set(self.failures)
            found.append(self._on(sampler)(settings, count, seed))
            for key in self.failures.keys() - known:
                self.failures[key] = f"In the scenario {name}: {self.failures[key]}"
        return [_side_by_side(each) for each in zip(*found, strict=True)]

    def try_direct(self, values: Values, seed: int) -> None:
        """See `Runner.try_direct`. Every scenario must pass."""
        runners = list(map(self._on, self.samplers.values()))
        for runner in runners:
            runner.try_direct(values, seed)
        self.direct = all(runner.direct for runner in runners)

    def _on(self, sampler: Sampler) -> Runner:
        return Runner(self.family, sampler, self.work, self.poll, self.failures, self.direct)


def _side_by_side(given: Sequence[Episodes | None]) -> Episodes | None:
    if len(each := [x for x in given if x is not None]) < len(given):
        return None
    return Episodes(
        np.mean([x.cost for x in each], axis=0),
        np.hstack([x.risk_costs for x in each]),
        np.sum([x.length for x in each], axis=0),
        np.any([x.capped for x in each], axis=0),
    )


class ScenarioTuner(Tuner):
    """Finds the least mean cost that keeps every limit in every scenario."""

    def __init__(
        self,
        family: Family,
        space: Space,
        envs: Mapping[str, Any],
        risk: Risk,
        budget: Budget,
        seed: int,
        shares: Shares,
        stack: ExitStack,
    ) -> None:
        """The `stack` closes the scenarios' samplers."""
        self.samplers, each = {}, budget.times(1 / len(envs))
        for name, env in envs.items():
            with naming(name):
                self.samplers[name] = stack.enter_context(sampler_for(env, risk, budget=each))
        super().__init__(
            family, space, next(iter(self.samplers.values())), risk, budget, seed, shares
        )
        self.runner = ScenarioRunner(family, self.sampler, self.work, samplers=self.samplers)
        self.starts = range(0, len(envs) * len(risk.costs), len(risk.costs))
        """The first column of each scenario."""
        limits = [replace(x, column=x.column + start) for start in self.starts for x in risk.limits]
        self.search = Search(space, limits, self.search.seed)

    def pilot(self) -> None:
        """See `Tuner.pilot`."""
        super().pilot()
        for sampler in list(self.samplers.values())[1:]:
            earlier = self.work.check_steps
            self.work.add_checks(sampler.allowance)
            self.work.check_steps += earlier

    def shown(self, outcomes: Outcomes) -> Outcomes:
        """Those of the riskiest scenario."""
        first, *others = map(outcomes.column, range(len(self.starts) * self.starts.step))
        columns = [replace(first, others=()), *others]
        each = (
            replace(columns[i], others=tuple(columns[i + 1 : i + self.starts.step]))
            for i in self.starts
        )
        return max(each, key=self.risk.headline.measure)

    def _episodes(self, share: float) -> float:
        return super()._episodes(share) / len(self.samplers)

    def _judge(self, rule: Rule, as_given: bool, poll: Callable[[], None]) -> Assessment:
        budget = self.budget if as_given else self.budget.times(1 - self.shares.comparison)
        each = {}
        for name in self.samplers:
            with naming(name):
                each[name] = Tuner._judge(self._alone(name, budget), rule, True, poll)
        return combined(each)

    def _compare(
        self, rule: Rule, values: Values, ours: Assessment, poll: Callable[[], None]
    ) -> tuple[Comparison | None, dict[str, Any]]:
        each = {}
        for name, own in ours.scenarios.items():
            found, record = Tuner._compare(self._alone(name, self.budget), rule, values, own, poll)
            if found is None:
                return None, record
            each[name] = found
        whole = combined_comparison(each, ours.worst_scenario)
        return whole, whole.describe(self.risk)

    def _alone(self, name: str, budget: Budget) -> Tuner:
        """For one scenario, which shares what is left of a budget with those after it."""
        self.work.tick(agree=budget.seconds is not None)
        sharing = len(self.samplers) - list(self.samplers).index(name)
        limits: dict[str, Any] = {}
        for key in ("episodes", "steps", "seconds"):
            if (most := getattr(budget, key)) is not None:
                own = (spent := getattr(self.work, key)) + (most - spent) / sharing
                limits[key] = own if key == "seconds" else math.ceil(own)
        alone = copy.copy(self)
        alone.sampler, alone.budget = self.samplers[name], replace(budget, **limits)
        return alone
