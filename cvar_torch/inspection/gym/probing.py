"""One Gymnasium environment as `Carryover` probes it."""

from itertools import islice
from typing import Any

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.envs import generators
from cvar_torch.inspection.gym.trials import ENDLESS, random_steps
from cvar_torch.pools.base import Pool, Seeding, View

MOST_STEPS = 10_000
"""All the probes of one look take about this many steps at most."""
FEWEST_PROBES, SHORTEST = 24, 5


class GymProbe:
    """A pool whose one environment is `root`."""

    def __init__(self, pool: Pool, root: Any) -> None:
        self.pool, self.root, self.length = pool, root, 1
        self.renew(pool.seeding)

    def renew(self, seeding: Seeding) -> None:
        """Share out the steps of a new look."""
        self.pool.seeding = seeding
        allowance = self.pool.rules.allowance
        steps = min(allowance.left or allowance.steps / 4, MOST_STEPS)
        self.end, self.longest = allowance.taken + steps, max(int(steps / FEWEST_PROBES), SHORTEST)
        self._scarce, self._truncated = steps < MOST_STEPS, False

    @property
    def cut_short(self) -> bool:
        """See `Probe.cut_short`."""
        return self._scarce and (self._truncated or self.affordable() <= 0)

    def affordable(self) -> int:
        """How many more probes like the last one this look may run."""
        return int((self.end - self.pool.rules.allowance.taken) / self.length)

    def reset(self) -> None:
        """See `Probe.reset`."""
        with generators.seeded_globals(0):
            self.pool.start(ENDLESS, 0, False)

    def run(self, seed: int) -> Floats:
        """The episode's length, the sums of its costs, and a weighted sum of what it showed."""
        costs, shown, length, views = [], 0.0, 0, list[View | None]()
        episodes = range(getattr(self.root, "num_envs", 1))
        with generators.seeded_globals(seed):
            steps = random_steps(self.pool, episodes, seed, started=views.append)
            for stepped in islice(steps, self.longest):
                costs.append(np.append(stepped.cost.sum(), stepped.risk_costs.sum(0)))
                views.append(stepped.view)
                length += len(stepped.cost)
        for view in filter(None, views):
            flat = view.observation.ravel()
            shown += float(flat @ np.linspace(1, 2, len(flat)))
            shown += 0 if view.mask is None else float(view.mask.nonzero()[1].sum())
        self.length = length
        self._truncated |= views[-1] is not None
        return np.array([length, shown, *np.sum(costs, axis=0)])
