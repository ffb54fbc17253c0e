"""A rule in a bare loop over one Gymnasium environment.

A generation has few episodes, so the sampler's work for each batch of steps would take longer than
a light simulator does. The loop only ever searches. The verdict is always the sampler's.
"""

from typing import Any

import numpy as np

from cvar_torch import ranks
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.envs.gym import key_of
from cvar_torch.errors import FAULTS
from cvar_torch.pools.base import reset_seeds
from cvar_torch.pools.copies import Copies
from cvar_torch.rules import Rule
from cvar_torch.rules.actions import ActionReader
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.sampling.gym.sampler import GymSampler
from cvar_torch.seeds import derive
from cvar_torch.training.budget import Work

FIRST = np.ones(1, np.bool_)


def may_run_directly(rule: Rule, sampler: Sampler) -> bool:
    """Whether the problem looks plain enough. Its episodes must then prove to be the sampler's."""
    if not (isinstance(sampler, GymSampler) and isinstance(sampler.pool, Copies)):
        return False
    spec, costs = sampler.spec, sampler.pool.rules.costs
    one_sum = len(costs) == 1 and not callable(costs[0]) and sampler.totals.plain
    plain = one_sum and sampler.discount == 1 and spec.form is None and not sampler.masked
    return plain and ranks.size() == 1 and not (rule.batched or rule.takes_mask)


def run_directly(rule: Rule, sampler: Any, count: int, seed: int, work: Work) -> Episodes | None:
    """`paired_episodes`, or None if anything goes wrong, which the sampler can then explain."""
    pool, totals, actions = sampler.pool, [], list[Any]()
    key, stop = key_of(pool.rules.costs[0]), pool.rules.stop
    copy, states = pool.seeders[0], rule.states and rule.states()
    advance, keep = copy.env.step, actions.append
    try:
        with seeded_globals(seed, 0):
            for number, own in enumerate(reset_seeds(count, derive(seed, "environment", 0))):
                decider: Any = states.deciders(np.array([number]), FIRST)[0] if states else rule
                decide = decider.function if rule.arguments == 1 else decider
                seen, cost, spent, over = copy.reset(pool.seeding, own)[0], 0.0, 0.0, False
                for step in range(stop):
                    keep(decide(seen) if rule.arguments == 1 else decide(seen, spent, step))
                    seen, reward, terminated, truncated, info = advance(actions[-1])
                    cost -= float(reward)
                    spent += float(-reward if key is None else info.get(key, 0.0))
                    if over := terminated or truncated:
                        break
                totals.append((cost, spent, step + 1, pool.rules.stop_is_cap and not over))
        steps = np.zeros(len(actions), np.int64)
        ActionReader(rule, sampler.spec).read(actions, steps, steps, None)
        costs, sums, lengths, capped = np.array(totals).T.copy()
        if np.isfinite(costs + sums).all():
            return Episodes(costs, sums, lengths.astype(np.int64), capped > 0)
    except FAULTS:
        pass
    work.steps += len(actions)
    return None
