"""Running and counting a batch whose episodes are of unknown length."""

import copy

from cvar_torch import ranks
from cvar_torch.algorithms.model.counts import Counts
from cvar_torch.algorithms.model.coverage import Coverage
from cvar_torch.algorithms.model.hidden_state import persistence
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import pool_ranks
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.seeds import derive

LONG_EPISODE = 5_000
"""With nothing to end them, the first part of a batch allows for episodes of this many steps."""
PART_GROWTH, SMALLEST_PART = 8, 0.1
"""The bounds on a further part, relative to the episodes so far."""


def count_batch(
    sampler: StepSampler,
    policy: Policy,
    watcher: Coverage | None,
    counts: Counts,
    steps: float,
    episodes: float,
    seed: int,
) -> Outcomes:
    """Add about `steps` steps, of at most `episodes` episodes, to every process's `counts`.

    The batch grows by parts, since under a wrong model a plan may never end its episodes.
    """
    ours, seen = counts.emptied(), list[Outcomes]()
    homing = watcher is not None and counts.ends
    length = 2 * watcher.longest if watcher and homing else LONG_EPISODE
    size = max(min(steps / min(counts.time_limit or length, length), episodes), 1.0)
    while size >= 1:
        part_seed, chunks = derive(seed, seen[0].count if seen else 0), list[Outcomes]()
        count = max(int(size), ranks.size())
        for chunk in sampler.sample(policy, count, part_seed, trace=True, watcher=watcher):
            assert isinstance(chunk.trace, StepTrace)
            counted, known = ours.count(chunk.trace, sampler.discount), copy.deepcopy(counts)
            known.add(ours)
            ours.persistence += persistence(known, *counted)
            chunks = [Outcomes.pool([*chunks, chunk.outcomes])]
        seen = [total := Outcomes.pool([*seen, pool_ranks(chunks)])]
        left = min((steps - total.steps) / total.length, episodes - total.count)
        size = min(left, PART_GROWTH * total.count) if left > SMALLEST_PART * total.count else 0
    for each in ranks.gather(ours):
        counts.add(each)
    return seen[0]
