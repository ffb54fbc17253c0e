"""Runs the short trials of the search over xi, each from the same early state."""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.optimize import linprog

from cvar_torch.algorithms import Algorithm
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.blocks import Block
from cvar_torch.training.courses.search import NO_SCORE, Score, Search, Window

TRIAL_BLOCKS = 4
STILL_LEARNING = 0.02
"""The first trial, which sets the others' length, goes on while a block gains this much."""
EXTRA_BLOCKS = 5
"""A promising trial may last this much longer than the usual one."""
UNSETTLED_PENALTY, SWINGING_PENALTY = 0.02, 1.0
"""Shares of E[G]. The free trial's average over several xi is a mixture that no policy attains."""
DEAREST_RISK = 30
"""A score prices risk at no more than this many spreads of G for each spread of C."""
ANYWHERE = (-math.inf, math.inf)


class Trials:
    """The first trial leaves each xi free below its limit. Each later one confines one xi.

    The limits are searched in turn, with the others' windows as in the best trial so far.
    """

    def __init__(self, algorithm: Algorithm, pilot: Outcomes) -> None:
        self.algorithm, self.search = algorithm, Search()
        self.length = 0
        self.place = 0
        """The limit whose xi is being searched."""
        self.seen: list[list[float]] = [[] for _ in algorithm.constraints]
        """Values that each limit's cost is known to take."""
        self.passed: list[list[float]] = []
        """E[G] and each statistic in the blocks of the running trial."""
        self.fork: Any = None
        """The algorithm's state after the first block."""
        self.best: Any = None
        """The state, the last block and the windows of the best trial."""
        self.note(pilot)

    def note(self, outcomes: Outcomes) -> None:
        """Remember some of the values that the costs took."""
        for place, constraint in enumerate(self.algorithm.constraints):
            values = outcomes.column(constraint.limit.column).values
            merged = np.union1d(self.seen[place], values[:: len(values) // 500 + 1])
            self.seen[place] = merged[:: len(merged) // 2000 + 1].tolist()

    def advance(
        self,
        block: Block,
        previous: Block,
        margins: Sequence[float],
        windows: list[Window],
        hurry: bool,
    ) -> Block | None:
        """End the running trial if it is due, and start the next by changing its `windows`.

        After the last one, the algorithm is back at the best trial's end, whose block is returned.
        """
        algorithm, search = self.algorithm, self.search
        self.passed.append([block.cost, *(means.v for means in block.limits)])
        if self.fork is None:
            self.fork = copy.deepcopy(algorithm.state_dict())
        if not self.length:
            early = algorithm.clock.time < TRIAL_BLOCKS * algorithm.block
            if (early or block.gain(previous, algorithm) > STILL_LEARNING) and not hurry:
                return None
            self.length = algorithm.clock.time
        if algorithm.clock.time < self.length:
            return None
        # Until lambda has settled a score is only a lower bound, too hopeful to win on.
        score, size = self._score(block, margins), block.cost_size(algorithm.lagrangian.scales)
        unsteady = [
            m for m, c in block.each(algorithm.constraints) if m.binding and not m.steady(c)
        ]
        mixed = self._mixed(margins) if search.trials else NO_SCORE
        if unsteady:
            moving = not all(means.out_of_reach for means in unsteady) and not hurry
            patient = algorithm.clock.time < self.length + EXTRA_BLOCKS * algorithm.block
            hope = min(score, mixed, self._priced(block, margins))
            if moving and patient and search.trials and hope < search.best:
                return None
            if score[0] == 0:
                penalty = UNSETTLED_PENALTY if search.trials else SWINGING_PENALTY
                score = (0.0, score[1] + penalty * size)
        self.passed = []
        if search.record(min(score, mixed), size):
            self.best = [copy.deepcopy(algorithm.state_dict()), block.state_dict(), [*windows]]
        best = Block.from_state(self.best[1])
        following = None if hurry else self._next_windows(best)
        algorithm.load_state_dict(self.best[0] if following is None else self.fork)
        if following is None:
            # lambda's early swings give huge gradients, whose memory would keep later steps tiny.
            algorithm.optimizer.state.clear()
        windows[:] = self.best[2] if following is None else following
        return best if following is None else None

    def state_dict(self) -> dict[str, Any]:
        """The trials' state, as tensors and plain values."""
        names = ("length", "place", "seen", "passed", "fork", "best")
        return {name: getattr(self, name) for name in names} | {"search": asdict(self.search)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo `state_dict`."""
        vars(self).update(state, search=Search(**state["search"]))

    def _next_windows(self, best: Block) -> list[Window] | None:
        search, constraints = self.search, self.algorithm.constraints
        inside = search.best[0] == 0
        if search.trials == 1 and not inside:
            return [ANYWHERE] * len(constraints)
        while self.place < len(constraints):
            means, constraint = best.limits[self.place], constraints[self.place]
            limit = constraint.limit
            if limit.has_threshold and (means.binding or not inside):
                if not search.planned:
                    pivot = limit.bound if inside and limit.price is None else means.risk
                    seen = np.array(self.seen[self.place])
                    search.plan(seen, pivot, means.xi, means.steady(constraint))
                if (window := search.next_window()) is not None:
                    return [window if i == self.place else w for i, w in enumerate(self.best[2])]
            self.place += 1
            search.turn()
        return None

    def _mixed(self, margins: Sequence[float]) -> Score:
        """The cost of the best mixture of the trial's blocks that is inside the limits.

        At one xi every limit is on an expectation, so some policy attains each mixture. That
        credits a trial whose lambda swings between two routes with what it would settle at.
        """
        cost, *values = np.array(self.passed).T
        bounds = np.array([c.limit.bound for c in self.algorithm.constraints]) - margins
        limited = np.isfinite(bounds)
        best = linprog(cost, np.array(values)[limited], bounds[limited], [np.ones(len(cost))], [1])
        return (0.0, float(best.fun)) if best.success else NO_SCORE

    def _score(self, block: Block, margins: Sequence[float]) -> Score:
        """A trial's cost as it would be at the limits, or its risk if it is outside one."""
        constraints = self.algorithm.constraints
        if any(means.outside(constraint) for means, constraint in block.each(constraints)):
            first = constraints[0]
            excess = block.excess(constraints)
            return 1.0, first.limit.bound + excess * first.scales.first_spread
        return self._priced(block, margins)

    def _priced(self, block: Block, margins: Sequence[float]) -> Score:
        """A block's cost, with its distance from each limit priced at its lambda."""
        constraints, cost = self.algorithm.constraints, block.cost
        dearest = DEAREST_RISK * self.algorithm.lagrangian.scales.cost_spread
        for (means, constraint), margin in zip(block.each(constraints), margins, strict=True):
            if constraint.limit.price is None:
                price = min(means.multiplier, dearest / constraint.scales.first_spread)
                over = means.v - constraint.limit.bound
                cost += price * (over + margin + max(over, 0.0) / 2)
        return 0.0, cost
