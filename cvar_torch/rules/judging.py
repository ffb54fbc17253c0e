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
from cvar_torch.rules.saved import rule_of
from cvar_torch.rules.table import SteppedTable
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.sampling.making import sampler_for
from cvar_torch.sampling.paired import paired_episodes
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.seeds import derive
from cvar_torch.storage.results import describe_assessment, describe_distribution
from cvar_torch.training.budget import Budget
from cvar_torch.training.selection.chooser import centred_scores
from cvar_torch.training.settings import Teacher
from cvar_torch.verdict import Assessment, Evidence, assess, replay
from cvar_torch.verdict.intervals import (
    cost_estimate,
    difference,
    least_correlation,
    limit_estimate,
    paired_cost_difference,
)
from cvar_torch.verdict.plain_loop import refusing_memory
from cvar_torch.verdict.sequence import Sequential, statistics

MOST_STEPS = 2_000_000
"""The rule in a comparison gets as many episodes as the policy had, up to about these steps."""
PAIRED_SHARE = 0.5
"""Each then runs this share of that number again, on shared episodes."""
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
    pairs: int = 0
    """The episodes that both met, which the differences come from; 0 if they are not paired."""
    steps: int = 0
    """What the whole comparison took."""

    def describe(self, risk: Risk) -> dict[str, Any]:
        """The record that `result.json` holds as `compare`."""
        headline = self.assessment.outcomes.column(risk.headline.column)
        return {
            "rule": self.rule,
            **describe_assessment(self.assessment),
            "distribution": describe_distribution(headline),
            "differences": [each._asdict() for each in self.differences],
            "pairs": self.pairs,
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
    with seeded_globals(0), refusing_memory(sampler, policy):
        return sampler.outcomes(policy, TRIAL_EPISODES, 0)


def rival(name: Any, env: Any, risk: Risk, start: Rule | None = None) -> Rule | None:
    """The rule of `compare`, tried on a sampler of its own so that the run stays the same.

    So is the rule that training is to `start` from.
    """
    if name is None:
        return None
    rule = rule_of(name, "compare")
    with sampler_for(env, risk, quiet=True, budget=Budget(steps=1)) as sampler:  # Few checks.
        try_rule(rule, sampler)
        if start is not None and start is not rule:
            try_rule(start, sampler)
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
    subject: Policy | Rule | None = None,
    episodes: int | None = None,
) -> Comparison:
    """Judge a rule on episodes of its own, and set it beside the assessment of a `subject`.

    The differences come from further episodes that both meet. They come from the two assessments
    if that is more precise, if the subject is not given, or if its tail was importance sampled.
    A tuned rule's verdict goes on from its tuning's, if that one's episodes come out as they did.
    """
    usual = min(ours.outcomes.count, int(MOST_STEPS / ours.outcomes.length))
    episodes = max(usual if episodes is None else episodes, 2)
    (runner, policy), earlier, steps = bound(rule, sampler), rule.evidence, 0
    if earlier is not None and not rule.evidence_holds:
        obstacle, steps = replay.check(earlier, runner, policy, statistics(risk), episodes, poll)
        earlier = None if obstacle else earlier
    options: dict[str, Any] = {"poll": poll, "evidence": earlier, "checked": True}
    theirs = assess_rule(rule, sampler, risk, episodes, derive(seed, "compare"), **options)
    evidence, steps = [ours.evidence, theirs.evidence], steps + theirs.steps
    samples: list[Episodes] = []
    if subject is not None and ours.sampling == "plain":
        own = bound(subject, runner)[1] if isinstance(subject, Rule) else subject
        count, shared = max(int(PAIRED_SHARE * episodes), 2), derive(seed, "paired")
        samples = [paired_episodes(runner, x, count, shared, poll) for x in (own, policy)]
        steps += sum(each.outcomes.steps for each in samples)
        unpaired = ours.expected_cost_error**2 + theirs.expected_cost_error**2
        if (samples[0].cost - samples[1].cost).var() / count < unpaired:
            evidence = [_evidence(each) for each in samples]
        else:
            samples = []
    # What is known of a rule's range holds for every policy.
    first, second = (Sequential(runner, policy, risk, 0, poll, each) for each in evidence)
    found = differences(risk, first, second, *samples)
    return Comparison(rule.name, theirs, found, len(samples[0].cost) if samples else 0, steps)


def compared_with_itself(name: str, found: Assessment, risk: Risk) -> Comparison:
    """It takes no episodes."""
    figures = {"expected cost": found.expected_cost}
    figures |= {limit.label: limit.measure(found.outcomes) for limit in risk.judged}
    same = (Difference(label, value, value, 0.0, 0.0, 0.0) for label, value in figures.items())
    return Comparison(name, found, tuple(same))


def _evidence(episodes: Episodes) -> Evidence:
    span = float(episodes.cost.min()), float(episodes.cost.max())
    return Evidence("", outcomes=episodes.outcomes, cost_range=span)


def differences(
    risk: Risk, ours: Sequential, theirs: Sequential, *pairs: Episodes
) -> tuple[Difference, ...]:
    """How two samples differ. They are independent, unless both are given as `pairs`."""
    one, other = (cost_estimate(test.evidence) for test in (ours, theirs))
    gap = paired_cost_difference(*(x.cost for x in pairs)) if pairs else difference(one, other)
    found = [("expected cost", one.value, other.value, *gap)]
    for limit, *bounds in zip(risk.judged, ours.all_bounds(), theirs.all_bounds(), strict=False):
        one, other = map(limit_estimate, bounds)
        correlation = least_correlation(*(centred_scores(limit, x) for x in pairs)) if pairs else 0
        found.append((limit.label, one.value, other.value, *difference(one, other, correlation)))
    return tuple(Difference(label, *map(float, figures)) for label, *figures in found)
