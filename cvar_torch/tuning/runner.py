"""Runs a rule under several settings, on the same episodes."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cvar_torch import ranks
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.rules import Rule, RuleError, bound
from cvar_torch.rules.parameters import Family, shown
from cvar_torch.rules.states import Population
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.sampling.paired import paired_episodes
from cvar_torch.sampling.steps.hooks import Steps, Watcher
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.training.budget import Work
from cvar_torch.tuning.direct import may_run_directly, run_directly
from cvar_torch.tuning.space import Values
from cvar_torch.verdict.plain_loop import refusing_memory

FAILURES = (RuleError, EnvironmentFailure)
TRIAL_EPISODES = 3


class Counting(Watcher):
    """Counts the steps, since a batch that fails has spent some too."""

    def __init__(self, group: int) -> None:
        self.group, self.steps = group, 0
        self.copies = max(StepSampler.most_chunk_episodes // group, 1) * group

    def stepped(self, steps: Steps) -> None:
        """See `Watcher.stepped`."""
        self.steps += len(steps.episode)


@dataclass
class Runner:
    """Counts the work, and remembers the settings on which the rule or the environment failed."""

    family: Family
    sampler: Sampler
    work: Work
    poll: Callable[[], None] = lambda: None
    failures: dict[str, str] = field(default_factory=dict)
    """The message for each such setting."""
    direct: bool = False
    """Whether a bare loop has been seen to give the sampler's episodes."""

    def try_direct(self, values: Values, seed: int) -> None:
        """Run a few episodes both ways. A rule that remembers with no reset is refused."""
        try:
            rule = self.family.rule(values)
            usual = self._run(rule, TRIAL_EPISODES * ranks.size(), seed, trial=True)
        except FAILURES as error:
            self.failures.setdefault(shown(values), str(error))
            return
        if may_run_directly(rule, self.sampler):
            own = run_directly(rule, self.sampler, TRIAL_EPISODES, seed, self.work)
            if own is not None:
                self.work.add(own.outcomes)
                pairs = (own.cost, usual.cost), (own.risk_costs, usual.risk_costs)
                self.direct = all(np.allclose(*pair, rtol=1e-5, atol=0) for pair in pairs)

    def __call__(self, settings: Sequence[Values], count: int, seed: int) -> list[Episodes | None]:
        """At least `count` episodes of each setting; None where it fails. Equal ones run once."""
        count = math.ceil(count / ranks.size()) * ranks.size()
        rules: dict[str, Rule] = {}
        for values in settings:
            if (key := shown(values)) not in self.failures and key not in rules:
                try:
                    rules[key] = self.family.rule(values)
                except RuleError as error:
                    self.failures[key] = str(error)
        found = {} if self.direct else self._together(rules, count, seed)
        found = found or self._in_turn(rules, count, seed)
        return [found.get(shown(values)) for values in settings]

    def _together(self, rules: dict[str, Rule], count: int, seed: int) -> dict[str, Episodes]:
        """In one batch, which keeps many copies of an environment busy. Empty if that fails."""
        members, size = list(rules.values()), len(rules)
        if size < 2 or members[0].batched or not getattr(self.sampler, "shares_seeds", False):
            return {}
        states = [None if rule.states is None else rule.states() for rule in members]
        try:
            whole = self._run(
                replace(members[0], states=partial(Population, members, states)), count, seed, size
            )
        except FAILURES:
            return {}
        return {key: whole.take(slice(place, None, size)) for place, key in enumerate(rules)}

    def _in_turn(self, rules: dict[str, Rule], count: int, seed: int) -> dict[str, Episodes]:
        found = {}
        for key, rule in rules.items():
            try:
                found[key] = self._run(rule, count, seed)
            except FAILURES as error:
                self.failures[key] = str(error)
        return found

    def _run(
        self, rule: Rule, count: int, seed: int, group: int = 1, trial: bool = False
    ) -> Episodes:
        if self.direct and count <= StepSampler.most_chunk_episodes:
            self.poll()
            if (own := run_directly(rule, self.sampler, count, seed, self.work)) is not None:
                self.work.add(own.outcomes)
                return own
        sampler, policy = bound(rule, self.sampler)
        counting = Counting(group)
        watcher = counting if isinstance(sampler, StepSampler) else None
        try:
            with refusing_memory(sampler, policy) if trial else nullcontext():
                episodes = paired_episodes(sampler, policy, count * group, seed, self.poll, watcher)
        except FAILURES:
            self.work.steps += sum(ranks.gather(counting.steps))
            raise
        self.work.add(episodes.outcomes)
        return episodes
