"""The verdict on a rule, and how a policy differs from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from cvar_torch.envs.generators import seeded_globals
from cvar_torch.errors import InputError
from cvar_torch.importance import Importance, Shift
from cvar_torch.importance.noise_shift import NoiseShift
from cvar_torch.limits import Risk
from cvar_torch.policies import Levels, Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.rules.policy import RulePolicy
from cvar_torch.rules.rule import Rule
from cvar_torch.rules.table import SteppedTable
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.making import sampler_for
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.seeds import derive
from cvar_torch.storage.results import describe_assessment, describe_distribution
from cvar_torch.training.budget import Budget
from cvar_torch.training.settings import Teacher
from cvar_torch.verdict import Assessment, assess
from cvar_torch.verdict.intervals import cost_estimate, difference, limit_estimate
from cvar_torch.verdict.sequence import Sequential

MOST_STEPS = 2_000_000
"""The rule in a comparison gets as many episodes as the policy had, up to about these steps."""
TRIAL_EPISODES, MOST_EPISODES = 4, 100_000


class Difference(NamedTuple):
    """A figure of the policy less that of the rule, with an asymptotic 95% interval."""

    label: str
    policy: float
    rule: float
    difference: float
    low: float
    high: float


@dataclass(frozen=True)
class Comparison:
    """A rule beside a policy."""

    rule: str
    assessment: Assessment
    """The rule's own."""
    differences: tuple[Difference, ...]
    """In the expected cost, then in each statistic that is judged."""

    def describe(self, risk: Risk) -> dict[str, Any]:
        """The record that `result.json` holds as `compare`."""
        headline = self.assessment.outcomes.column(risk.headline.column)
        return {
            "rule": self.rule,
            **describe_assessment(self.assessment),
            "distribution": describe_distribution(headline),
            "differences": [each._asdict() for each in self.differences],
        }


def bound(rule: Rule, sampler: Sampler) -> tuple[Sampler, Policy]:
    """What runs a rule's episodes, from a sampler whose costs are chosen."""
    if isinstance(sampler, TableSampler):
        sampler = SteppedTable(sampler)
    more = (Levels(),) * (len(sampler.costs) - 1)
    spec = replace(sampler.spec, costs=sampler.costs, more_levels=more)
    return sampler, RulePolicy(rule, replace(spec, discount=min(spec.discount, sampler.discount)))


def teacher(rule: Rule) -> Teacher:
    """A rule as training starts from it."""
    return Teacher(partial(bound, rule), stateless=rule.states is None)


def shift_for(
    importance: Importance | None, sampler: Sampler, policy: Policy, risk: Risk
) -> Shift | None:
    """A rule has no probabilities to reweight, so only a simulator's noise can be shifted."""
    if importance is None:
        return None
    noisy = getattr(sampler, "noise_size", 0) > 0 and importance.form in ("auto", "noise")
    shift = importance.build(sampler, policy, risk) if noisy else None
    if not isinstance(shift, NoiseShift):
        raise InputError(
            "A rule can be importance sampled only through the noise of a batched simulator. "
            "Use sampling=plain."
        )
    return shift


def assess_rule(
    rule: Rule,
    sampler: Sampler,
    risk: Risk,
    episodes: int,
    seed: int,
    importance: Importance | None = None,
    **options: Any,
) -> Assessment:
    """`assess` for a rule, whose draws from the global generators follow `seed` too."""
    sampler, policy = bound(rule, sampler)
    shift = shift_for(importance, sampler, policy, risk)
    with seeded_globals(seed):
        return assess(sampler, policy, risk, episodes, seed, shift, **options)


def try_rule(rule: Rule, sampler: Sampler) -> Outcomes:
    """Run a few episodes, so that a broken rule shows before any training."""
    sampler, policy = bound(rule, sampler)
    with seeded_globals(0):
        return sampler.outcomes(policy, TRIAL_EPISODES, 0)


def rival(name: Any, env: Any, risk: Risk) -> Rule | None:
    """The rule of `compare`, tried on a sampler of its own so that the run stays the same."""
    if name is None:
        return None
    rule = Rule.of(name, "compare")
    with sampler_for(env, risk, quiet=True, budget=Budget(steps=1)) as sampler:  # Few checks.
        try_rule(rule, sampler)
    return rule


def usual_episodes(rule: Rule, sampler: Sampler) -> int:
    """The most episodes of a verdict whose size is left open: what a trained policy's may have."""
    affordable = sampler.pace.verdict_steps / try_rule(rule, sampler).length
    return max(int(min(affordable, MOST_EPISODES)), 2)


def compare(
    ours: Assessment,
    rule: Rule,
    sampler: Sampler,
    risk: Risk,
    seed: int,
    poll: Callable[[], None] = lambda: None,
) -> Comparison:
    """Judge a rule on episodes of its own, and set it beside the assessment of a policy."""
    episodes = max(min(ours.outcomes.count, int(MOST_STEPS / ours.outcomes.length)), 2)
    theirs = assess_rule(rule, sampler, risk, episodes, derive(seed, "compare"), poll=poll)
    runner, policy = bound(rule, sampler)
    # What is known of a rule's range holds for every policy.
    both = (Sequential(runner, policy, risk, 0, poll, x.evidence) for x in (ours, theirs))
    return Comparison(rule.name, theirs, differences(risk, *both))


def differences(risk: Risk, ours: Sequential, theirs: Sequential) -> tuple[Difference, ...]:
    """How two independent samples differ."""
    labels = ["expected cost", *(limit.label for limit in risk.judged)]
    figures = (
        [cost_estimate(test.evidence), *map(limit_estimate, test.all_bounds())]
        for test in (ours, theirs)
    )
    return tuple(
        Difference(label, *map(float, (policy.value, rule.value, *difference(policy, rule))))
        for label, policy, rule in zip(labels, *figures, strict=False)
    )
