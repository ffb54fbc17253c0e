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

    def start(self, sampler: Sampler, policy: Policy) -> None:
        """See `Baseline.start`."""
        means = torch.zeros(self.columns - 2, dtype=torch.float64)
        self.register_buffer("further", means, persistent=len(means) > 0)

    def credit(self, episodes: Episodes, xi: Payoffs, penalty: Floats) -> Credit:
        """See `Baseline.credit`."""
        assert episodes.trace is not None
        excess = [f(episodes.risk_costs[:, f.column]) - f.base for f in as_payoffs(xi)]
        means = [self.cost, self.excess, *self.further.tolist()]
        scores = np.column_stack([episodes.cost, *excess]) - means
        scores += episodes.capped[:, None] * penalty
        weight = np.ones(len(scores)) if episodes.weight is None else episodes.weight
        self._sums = np.append(weight @ scores, len(scores))
        return episodes.trace.spread(scores)

    def learn(self, credit: Credit, rate: float, seed: int, epochs: int = 1) -> None:
        """See `Baseline.learn`."""
        cost, excess, *further, count = ranks.total(self._sums)
        self.cost += rate * cost / count
        self.excess += rate * excess / count
        if further:
            self.further += rate * self.further.new_tensor(further) / count
