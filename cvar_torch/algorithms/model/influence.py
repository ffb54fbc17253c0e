"""Where more steps would do most for a plan's precision."""

from collections.abc import Sequence

import numpy as np

from cvar_torch.algorithms.model import kernels
from cvar_torch.algorithms.model.model import Model, Solution
from cvar_torch.arrays import Floats

UNSEEN_SPREAD = 0.2
"""A pair may have outcomes not yet seen, so its spread is at least this share of the usual."""
LEAST_INFLUENCE = 0.02
"""A pair that no plan takes has this share of the mean influence, in case it was unlucky."""


def influences(
    model: Model, solution: Solution, policies: Sequence[tuple[float, kernels.Choices]]
) -> Floats:
    """How much one sample's luck moves the Lagrangian: for all pairs, and then for the start.

    Samples in proportion to these give some weighted policies' forecasts the least variance.
    """
    dynamics, (_, _, cells) = model.dynamics, model.cells.shape
    where, squares = np.zeros((model.pairs, cells)), np.zeros(model.pairs)
    for share, choice in policies:
        visits = model.follow(choice)[1]
        _, state, cell = points = np.nonzero(visits)
        pair = state * model.counts.actions + choice[points].astype(np.int64)
        np.add.at(where, (pair, cell), share * visits[points])
        squares += share * np.bincount(pair, visits[points], model.pairs) ** 2
    where /= where.sum(1, keepdims=True).clip(1e-300)

    pair = np.repeat(np.arange(model.pairs), np.diff(dynamics.first[: model.pairs + 1]))
    reached, jump = dynamics.reached, dynamics.jump[: len(pair)]
    chance = dynamics.chance[: len(pair)]
    lands, after = kernels.landing(dynamics, 1.0), np.zeros(len(pair))
    charges = lands.spill @ (solution.rates * np.tile(model.cells.widths, 2))
    for j in np.unique(jump):
        rows = np.flatnonzero(jump == j)
        values = solution.value[reached[rows, None], lands.cell[j, 0]] + charges[j]
        after[rows] = np.einsum("rc,rc->r", where[pair[rows]], values)
    after -= np.bincount(pair, chance * after, model.pairs)[pair]
    variance = np.bincount(pair, chance * after**2, model.pairs) + model.variance(solution.rates)

    taken, first = np.sqrt(squares), solution.value[:-1, model.cells.start]
    variance = variance.clip(UNSEEN_SPREAD**2 * np.average(variance, weights=taken))
    start = model.starts @ (first - model.starts @ first) ** 2
    by_pair = np.zeros((model.all_states, model.counts.actions))
    by_pair[model.seen] = (taken * np.sqrt(variance)).reshape(len(model.seen), -1)
    found = np.append(by_pair, np.sqrt(start))
    mean = found.sum() / model.counts.allowed.sum()
    return (found / mean).clip(LEAST_INFLUENCE) if mean > 0 else np.ones(len(found))
