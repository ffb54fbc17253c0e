"""Exploring starts: episodes that begin wherever some policy could get to, with any action.

A route that a policy has stopped taking is no longer trained, so it looks worse than it is and is
never taken up again. At a fixed xi and lambda one policy is best from every cell, so training from
all of them changes the way to the optimum and not the optimum.
"""

import math
from collections.abc import Sequence

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.limits import Payoff
from cvar_torch.sampling.table import kernels
from cvar_torch.sampling.table.cells import Cells

SURVEY_ROUNDS, SURVEY_STEPS = 200, 8
"""The survey walks this many random steps from each newly found cell, round after round."""
WALKS = 32
"""The walks from each of those cells, within `MOST_WALKS` a round."""
MOST_WALKS = 1 << 15
PAST_KNOT = 0.02
"""The weight of a cell whose sum is past a payoff's knot, where all amounts are alike."""


class Starts:
    """The cells past the start that random walks reach, drawn so that each state is as likely."""

    def __init__(self, cells: Cells, rows: Floats) -> None:
        self.cells, self.rows = cells, rows
        reached = self._survey()
        self.reached = reached[reached // cells.per_state != cells.table.start]
        self._drawn_for: tuple[list[int], Floats] | None = None

    def draw(self, count: int, seed: int, payoffs: Sequence[Payoff]) -> Indices:
        """Some cells."""
        knots = [(f.column, f.knot) for f in payoffs if math.isfinite(f.knot)]
        amounts = self.cells.spent[: self.cells.per_state]
        key = [int((amounts[:, column] > knot).sum()) for column, knot in knots]
        if self._drawn_for is None or self._drawn_for[0] != key:
            weight, state = np.ones(len(self.reached)), self.reached // self.cells.per_state
            for column, knot in knots:
                weight[self.cells.spent[self.reached, column] > knot] *= PAST_KNOT
            self._drawn_for = key, np.cumsum(weight / np.bincount(state, weight)[state])
        cumulative = self._drawn_for[1]
        # Evenly spaced from one random offset, which covers the states better than single draws.
        places = (np.arange(count) + np.random.default_rng(seed).random()) / count
        return self.reached[np.searchsorted(cumulative[:-1], places * cumulative[-1])]

    def _survey(self) -> Indices:
        cells = self.cells
        table = cells.dynamics._replace(max_steps=SURVEY_STEPS)
        law = kernels.Law(kernels.cumulate(cells.uniform.ravel(), cells.choice_start), self.rows)
        found, new = np.zeros(cells.size, np.bool_), kernels.FROM_THE_START[0]
        for seed in range(SURVEY_ROUNDS):
            begin = np.resize(new, min(len(new) * WALKS, MOST_WALKS))
            count = len(begin) or WALKS
            path = np.empty((count * SURVEY_STEPS, 2), np.int32)
            starts = cells.starts(begin, np.random.default_rng(seed).random(len(begin)))
            *_, length, _ = kernels.run_from(table, law, seed, 0, count, starts, path)
            visited = np.unique(path[: length.sum(), 0]) // table.width
            new = np.unique(visited[~found[visited]]).astype(np.int64)
            found[new] = True
            if len(new) == 0:
                break
        return np.flatnonzero(found)
