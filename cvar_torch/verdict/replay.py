"""Whether a verdict's earlier episodes are of the policy, environment and costs at hand.

Names prove nothing, so some of the episodes are run again from their seeds.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from cvar_torch import ranks
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.importance import Shift
from cvar_torch.limits import Limit
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.ties import slack
from cvar_torch.sampling.base import Episodes, Sampler, pool_ranks
from cvar_torch.seeds import derive
from cvar_torch.verdict.evidence import Evidence, Fingerprint, subject_of

FEWEST_COMPARED, MOST_COMPARED, ERRORS = 400, 4000, 4.0
"""A verdict that kept no seeds must agree with this many new episodes, within these errors."""
OTHER_COSTS = "the earlier verdict kept no seeds, and new episodes have other costs than its own"
OTHER_SUBJECT = "the earlier verdict was about another policy, or other costs or levels"
OTHER_EPISODES = (
    "episodes of the earlier verdict came out differently from the same seeds, so the policy or "
    "rule, the environment, its number of copies or a cost has changed, or no seed repeats them"
)


class Check(NamedTuple):
    """What replaying showed, and what it took."""

    obstacle: str | None
    """Why the verdict cannot go on; None if it can."""
    steps: int = 0


def seeded_chunks(
    sampler: Sampler,
    policy: Policy,
    count: int,
    seed: int,
    poll: Callable[[], None],
    shift: Shift | None = None,
) -> Iterator[Episodes]:
    """`Sampler.sample`, with the seed reaching what a rule draws from the global generators."""
    with seeded_globals(seed, ranks.rank()):
        for chunk in sampler.sample(policy, count, seed, shift=shift):
            poll()
            yield chunk


def plain_outcomes(
    sampler: Sampler, policy: Policy, count: int, seed: int, poll: Callable[[], None]
) -> Outcomes:
    """The summary of `seeded_chunks` over all processes."""
    return pool_ranks([each.outcomes for each in seeded_chunks(sampler, policy, count, seed, poll)])


def check(
    evidence: Evidence,
    sampler: Sampler,
    policy: Policy,
    limits: tuple[Limit, ...],
    episodes: float,
    poll: Callable[[], None] = lambda: None,
) -> Check:
    """Replay the first stored round, and more of them up to about `episodes` in all."""
    if evidence.subject not in (subject_of(policy, limits, name) for name in (None, sampler.name)):
        return Check(OTHER_SUBJECT)
    if not evidence.fingerprints and (stored := evidence.outcomes) is not None:
        count = int(min(max(episodes, FEWEST_COMPARED), MOST_COMPARED, stored.count))
        seed = derive(evidence.episodes, "comparison")
        new = plain_outcomes(sampler, policy, max(count, ranks.size()), seed, poll)
        return Check(None if _alike(stored, new, limits) else OTHER_COSTS, new.steps)
    replayed = steps = 0
    for fingerprint in evidence.fingerprints:
        if replayed and replayed + fingerprint.episodes > episodes:
            break
        with sampler.laid_out(fingerprint.layout):
            again = plain_outcomes(sampler, policy, fingerprint.episodes, fingerprint.seed, poll)
        replayed, steps = replayed + again.count, steps + again.steps
        if not fingerprint.agrees(Fingerprint.of(fingerprint.seed, again)):
            return Check(OTHER_EPISODES, steps)
    return Check(None, steps)


def _alike(stored: Outcomes, new: Outcomes, limits: tuple[Limit, ...]) -> bool:
    """Whether two samples agree on E[G] and on each statistic."""
    pairs = [[(each.mean_cost, each.cost_variance) for each in (stored, new)]]
    pairs += [[limit.at(each, limit.pivot(stored)) for each in (stored, new)] for limit in limits]
    share = 1 / stored.count + 1 / new.count
    return all(
        abs(old - now) <= ERRORS * math.sqrt(share * max(variance, other)) + slack(old)
        for (old, variance), (now, other) in pairs
    )
