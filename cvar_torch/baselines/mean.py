"""The paper's credit: whole-episode costs less their running means."""

import math

import numpy as np

from cvar_torch import ranks
from cvar_torch.arrays import Floats
from cvar_torch.baselines.base import Baseline
from cvar_torch.risk.state import Scalar
from cvar_torch.sampling.base import Credit, Episodes


class MeanBaseline(Baseline):
    """dG = (G - mean G) z and dC = ((C - xi)+ - its mean) z.

    Each mean follows mean <- mean + rate (x - mean).
    """

    cost = Scalar()
    excess = Scalar()

    def credit(self, episodes: Episodes, xi: float, penalty: Floats) -> Credit:
        """See `Baseline.credit`."""
        assert episodes.trace is not None
        excess = np.maximum(episodes.risk_cost, xi) - (xi if math.isfinite(xi) else 0.0)
        scores = np.column_stack([episodes.cost - self.cost, excess - self.excess])
        scores += episodes.capped[:, None] * penalty
        weight = np.ones(len(scores)) if episodes.weight is None else episodes.weight
        self._sums = np.append(weight @ scores, len(scores))
        return episodes.trace.spread(scores)

    def learn(self, credit: Credit, rate: float, seed: int, epochs: int = 1) -> None:
        """See `Baseline.learn`."""
        cost, excess, count = ranks.total(self._sums)
        self.cost += rate * cost / count
        self.excess += rate * excess / count
