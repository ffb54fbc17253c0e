"""The paper's credit: whole-episode costs less their running means."""

import numpy as np
import torch

from cvar_torch import ranks
from cvar_torch.arrays import Floats
from cvar_torch.baselines.base import Baseline
from cvar_torch.limits import Payoffs, as_payoffs
from cvar_torch.policies import Policy
from cvar_torch.risk.state import Scalar
from cvar_torch.sampling.base import Credit, Episodes, Sampler


class MeanBaseline(Baseline):
    """dG = (G - mean G) z and dC = ((C - xi)+ - its mean) z.

    Each mean follows mean <- mean + rate (x - mean).
    """

    cost = Scalar()
    excess = Scalar()
    further: torch.Tensor
    """The means of the payoffs after the first."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("further", torch.zeros(0), persistent=False)
        self._sums: list[float] = []
        """Those of the latest credit's scores, and their number."""

    def start(self, sampler: Sampler, policy: Policy) -> None:
        """See `Baseline.start`."""
        means = torch.zeros(self.columns - 2, dtype=torch.float64)
        self.register_buffer("further", means, persistent=len(means) > 0)

    def credit(self, episodes: Episodes, xi: Payoffs, penalty: Floats) -> Credit:
        """See `Baseline.credit`."""
        assert episodes.trace is not None
        excess = [f(episodes.risk_costs[:, f.column]) - f.base for f in as_payoffs(xi)]
        means = [self.cost, self.excess, *(self.further.tolist() if len(excess) > 1 else ())]
        scores = np.column_stack([episodes.cost, *excess]) - means
        if episodes.outcomes.capped:
            scores += episodes.capped[:, None] * penalty
        count, weight = len(scores), episodes.weight
        if weight is None and count == 1:
            self._sums[:] = *scores[0].tolist(), count
        else:
            self._sums[:] = *(np.ones(count) if weight is None else weight) @ scores, count
        return episodes.trace.spread(scores)

    def learn(self, credit: Credit, rate: float, seed: int, epochs: int = 1) -> None:
        """See `Baseline.learn`."""
        cost, excess, *further, count = ranks.total(np.array(self._sums)).tolist()
        self.cost += rate * cost / count
        self.excess += rate * excess / count
        if further:
            self.further += rate * self.further.new_tensor(further) / count
