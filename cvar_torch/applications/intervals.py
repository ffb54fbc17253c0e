"""The sampling error that comes from a history's length, by the infinitesimal jackknife.

An estimate is a mean over episodes. Giving one stretch of the history more weight changes it at
the rate cov(an episode's term, its number of blocks from that stretch). Stretches that are longer
than a block are nearly independent, so the squares of those rates add up to the variance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from cvar_torch.applications.bootstrap import Bootstrap
from cvar_torch.applications.episodes import Sums
from cvar_torch.arrays import Floats
from cvar_torch.limits import Limit

MOST_STRETCHES, FEWEST_STRETCHES = 16, 3
SPANS_IN_A_STRETCH = 2


class Figures(NamedTuple):
    """E[G] and then each limit's statistic, with the rate at which each stretch moves them."""

    values: Floats
    rates: Floats
    """`[figure, stretch]`."""

    def less(self, other: "Figures") -> "Figures":
        """The differences from figures on the same episodes."""
        return Figures(self.values - other.values, self.rates - other.rates)

    def combined(self, weights: Floats) -> "Figures":
        """One weighted sum of the figures."""
        return Figures(weights[None] @ self.values, weights[None] @ self.rates)

    @property
    def errors(self) -> Floats:
        """The standard errors; infinite if the history is too short to tell."""
        count = self.rates.shape[1]
        if count < FEWEST_STRETCHES:
            return np.full(len(self.values), math.inf)
        # Blocks run on into the next stretch, which ties neighbours together.
        squares = (self.rates**2).sum(1)
        ties = (self.rates * np.roll(self.rates, 1, axis=1)).sum(1) + squares / (count - 1)
        errors: Floats = np.sqrt((squares + ties.clip(min=0)) * count / (count - 1))
        return errors

    def reach(self, confidence: float) -> Floats:
        """How far above each figure its one-sided confidence bound is, by Student's t."""
        return float(stdtrit(max(self.rates.shape[1] - 1, 1), confidence)) * self.errors


def figures(sums: Sums, limits: Sequence[Limit], history: Bootstrap, starts: Tensor) -> Figures:
    """The figures of episodes that were replayed from `starts`."""
    outcomes = sums.outcomes()
    terms = [sums.cost] + [
        limit.weight
        * limit.payoff(outcomes.column(limit.column).var(limit.level))(sums.of(limit).detach())
        for limit in limits
    ]
    centred = torch.stack([term - term.mean() for term in terms]).double()
    count = min(max(len(history) // (SPANS_IN_A_STRETCH * history.span), 1), MOST_STRETCHES)
    rates = centred.new_zeros(len(terms), count)
    for positions in starts:
        rates.index_add_(1, positions * count // len(history), centred)
    values = [outcomes.mean_cost, *(limit.measure(outcomes) for limit in limits)]
    return Figures(np.array(values), rates.numpy() / starts.shape[1])
