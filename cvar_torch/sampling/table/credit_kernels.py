"""The compiled loops that credit a table's choices.

With m columns of cost, G and each limit's payoff, a choice's `counts` are m sums of advantages,
its visits, and m sums of sampled costs to go.
"""

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled
from cvar_torch.sampling.table.kernels import Dynamics, Ints

PayoffTerms = tuple[int, float, float, float]


@compiled
def _payoff(payoff: PayoffTerms, spent: float) -> float:
    _, knot, slope, jump = payoff
    return slope * max(spent, knot) + jump * (spent > knot)


@compiled
def table_advantages(
    table: Dynamics,
    path: Ints,
    length: Indices,
    final_spent: Floats,
    capped: NDArray[np.bool_],
    weight: Floats,
    values: Floats,
    payoffs: tuple[PayoffTerms, ...],
    decay: float,
    penalty: Floats,
    counts: Floats,
) -> None:
    """Add each step's weighted advantages and costs to go to its choice's `counts`.

    `values` is per cell, and `final_spent` is `[k, episodes]`.
    """
    cost, risk_costs, m, width = table.cost, table.risk_costs, 1 + len(payoffs), table.width
    spent, after, final, ahead = np.empty((4, len(payoffs)))
    end = 0
    for episode in range(len(length)):
        begin, end = end, end + length[episode]
        w = weight[episode] if len(weight) else 1.0
        ahead_g = rest_g = penalty[0] * capped[episode]
        for i in range(len(payoffs)):
            spent[i] = final_spent[payoffs[i][0], episode]
            after[i], ahead[i] = _payoff(payoffs[i], spent[i]), penalty[1 + i] * capped[episode]
            final[i] = after[i] + ahead[i]
        for step in range(end - 1, begin - 1, -1):
            choice, row = np.uint32(path[np.uint64(step), 0]), np.uint32(path[np.uint64(step), 1])
            cell = choice // np.uint32(width)
            gain = cost[row] + ahead_g - values[cell, 0]
            rest_g += cost[row]
            counts[choice, 0] += w * gain
            counts[choice, m] += w
            counts[choice, m + 1] += w * rest_g
            ahead_g = values[cell, 0] + decay * gain
            for i in range(len(payoffs)):
                spent[i] -= risk_costs[row, np.uint32(payoffs[i][0])]
                before = _payoff(payoffs[i], spent[i])
                gain = after[i] - before + ahead[i] - values[cell, 1 + i]
                counts[choice, 1 + i] += w * gain
                counts[choice, m + 2 + i] += w * (final[i] - before)
                ahead[i], after[i] = values[cell, 1 + i] + decay * gain, before


@compiled
def update_means(
    counts: Floats, bootstrap: bool, keep: float, visits: Floats, values: Floats
) -> None:
    """Average each cell's costs to go into its `values`, with the old `visits` times `keep`.

    They are the sampled ones, or with `bootstrap` the values plus the advantages.
    """
    m = values.shape[1]
    first = 0 if bootstrap else m + 1
    for cell in range(len(visits)):
        new = 0.0
        for slot in range(counts.shape[1]):
            new += counts[cell, slot, m]
        visits[cell] = keep * visits[cell] + new if visits[cell] > 1e-100 else new
        for column in range(m if new > 0 else 0):
            total, known = 0.0, 0.0 if bootstrap else new
            for slot in range(counts.shape[1]):
                total += counts[cell, slot, first + column]
            values[cell, column] += (total - known * values[cell, column]) / visits[cell]


@compiled
def mean_entropy(visits: Floats, probabilities: Floats, logarithms: Floats) -> float:
    """The policy's entropy, averaged over `visits`. All three are `[cells, slots]`."""
    total = count = 0.0
    for cell in range(len(visits)):
        seen = visits[cell].sum()
        count += seen
        for slot in range(visits.shape[1] if seen else 0):
            total -= seen * probabilities[cell, slot] * logarithms[cell, slot]
    return total / max(count, 1e-300)


@compiled
def at_prices(counts: Floats, prices: Floats) -> Floats:
    """Each choice's advantages added up at the `prices`: `[cells, slots]`, in Fortran's order."""
    total = np.zeros((counts.shape[1], len(counts))).T
    for cell in range(len(counts)):
        for slot in range(counts.shape[1]):
            for column in range(len(prices)):
                total[cell, slot] += counts[cell, slot, column] * prices[column]
    return total
