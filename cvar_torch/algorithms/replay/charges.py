"""What a stored step is charged for each limit, at whatever amount was spent before it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cvar_torch.algorithms.replay.memory import Stretches
from cvar_torch.arrays import Floats
from cvar_torch.limits import Payoff
from cvar_torch.policies import Spec

RELABELLED = 0.5
LOGISTIC_WIDTH = math.sqrt(3) / math.pi
"""The scale of a logistic distribution whose standard deviation is 1."""


class Outlook(NamedTuple):
    """A payoff, with a forecast of the costs that lie beyond the critic's sight.

    A discounted critic would take all spending as free until the sum nears the knot. So the share
    of an episode that it cannot see is taken to add a logistic amount, such that a whole episode
    ends below the knot with probability `level`.
    """

    payoff: Payoff
    spread: float
    """The standard deviation of an episode's sum."""
    level: float

    def __call__(self, spent: Floats, unseen: Floats) -> Floats:
        """The expected payoff, given the unseen share of the episode. With none it is exact."""
        _, knot, slope, jump = payoff = self.payoff
        if not (math.isfinite(knot) and unseen.any()):
            return np.asarray(payoff(spent))
        whole = LOGISTIC_WIDTH * self.spread
        mean = unseen * (knot - whole * math.log(self.level / (1 - self.level)))
        width = whole * np.sqrt(unseen)
        over = (spent + mean - knot) / np.where(width > 0, width, 1.0)
        smooth = slope * (knot + width * np.logaddexp(0, over)) + jump * expit(over)
        return np.where(width > 0, smooth, payoff(spent + mean))


class Charges(NamedTuple):
    """How steps are charged and discounted."""

    outlooks: Sequence[Outlook]
    discount: float
    length: float
    """That of a usual episode."""
    stalling: Floats
    """What a capped episode is charged on G and on each payoff."""

    def returns(self, stretches: Stretches) -> Floats:
        """`[n, 1 + limits]`: what each stretch adds to G and to each payoff, discounted."""
        costs, first = stretches.costs, stretches.first
        sight = 1 / (1 - self.discount) if self.discount < 1 else math.inf
        unseen = np.maximum(1 - (first.step + sight) / self.length, 0.0)
        added = [costs[:, :, 0]]
        for outlook in self.outlooks:
            column = outlook.payoff.column
            path = np.vstack([first.spent[:, column], costs[:, :, 1 + column]]).cumsum(0)
            added.append(np.diff(outlook(path, unseen), axis=0))
        weights = self.discount ** np.arange(len(costs))
        stalled = stretches.capped * weights[stretches.length - 1]
        return np.column_stack([weights @ x for x in added]) + stalled[:, None] * self.stalling


def relabelled(
    stretches: Stretches, spec: Spec, decisive: Sequence[bool], rng: np.random.Generator
) -> Stretches:
    """The same steps, some as if another amount had been spent before them.

    A sum that is not `decisive` is always redrawn, so the policy learns to ignore it. A policy
    that is blind to a sum must suit the amounts that really occur, so those are kept.
    """
    spent = stretches.first.spent.copy()
    for column, levels in enumerate(spec.all_levels):
        if spec.ramp_counts[column]:
            rows = np.flatnonzero(rng.random(len(spent)) < (RELABELLED if decisive[column] else 1))
            spent[rows, column] = rng.uniform(levels.low, levels.edges[-1], len(rows))
    last = stretches.last._replace(spent=spent + stretches.costs[:, :, 1:].sum(0))
    return stretches._replace(first=stretches.first._replace(spent=spent), last=last)
