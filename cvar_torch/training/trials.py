"""Runs the short trials of the search over xi, each from the same early state."""

import copy
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from cvar_torch.algorithms import Algorithm
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.blocks import Block
from cvar_torch.training.search import Score, Search, Window

TRIAL_BLOCKS = 4
STILL_LEARNING = 0.02
"""The first trial, which sets the others' length, goes on while a block gains this much."""
EXTRA_BLOCKS = 5
"""A promising trial may last this much longer than the usual one."""
UNSETTLED_PENALTY, SWINGING_PENALTY = 0.02, 1.0
"""Shares of E[G]. The free trial's average over several xi is a mixture that no policy attains."""
DEAREST_RISK = 30
"""A score prices risk at no more than this many spreads of G for each spread of C."""


class Trials:
    """The first trial leaves xi free below the limit. Each later one confines it to a window."""

    def __init__(self, algorithm: Algorithm, pilot: Outcomes) -> None:
        self.algorithm, self.limit = algorithm, algorithm.risk.enforced
        self.search = Search()
        self.length = 0
        self.seen: list[float] = []
        """Values that C is known to take."""
        self.fork: Any = None
        """The algorithm's state after the first block."""
        self.best: Any = None
        """The state and the last block of the best trial."""
        self.note(pilot)

    def note(self, outcomes: Outcomes) -> None:
        """Remember some of the values that C took."""
        values = outcomes.values[:: len(outcomes.values) // 500 + 1]
        merged = np.union1d(self.seen, values)
        self.seen = merged[:: len(merged) // 2000 + 1].tolist()

    def advance(self, block: Block, previous: Block, margin: float, hurry: bool) -> Block | None:
        """End the running trial if it is due, and start the next.

        After the last one, the algorithm is back at the best trial's end, whose block is returned.
        """
        algorithm, search, scales = self.algorithm, self.search, self.algorithm.scales
        if self.fork is None:
            self.fork = copy.deepcopy(algorithm.state_dict())
        if not self.length:
            early = algorithm.iterations < TRIAL_BLOCKS * algorithm.block
            if (early or block.gain(previous, scales) > STILL_LEARNING) and not hurry:
                return None
            self.length = int(algorithm.iterations)
        if algorithm.iterations < self.length:
            return None
        # Until lambda has settled a score is only a lower bound, too hopeful to win on.
        score, size = self._score(block, margin), block.cost_size(scales)
        if not block.steady(self.limit, scales):
            moving = block.slack < 0.5 and block.saturated < 0.5 and not hurry
            patient = algorithm.iterations < self.length + EXTRA_BLOCKS * algorithm.block
            if moving and patient and search.trials and score < search.best:
                return None
            if score[0] == 0 and block.slack < 0.5:
                penalty = UNSETTLED_PENALTY if search.trials else SWINGING_PENALTY
                score = (0.0, score[1] + penalty * size)
        if search.record(score, size):
            self.best = [copy.deepcopy(algorithm.state_dict()), vars(block)]
        best = Block(**self.best[1])
        window = None if hurry else self._next_window(best)
        algorithm.load_state_dict(self.best[0] if window is None else self.fork)
        if window is None:
            return best
        algorithm.var.low, algorithm.var.high = window
        return None

    def state_dict(self) -> dict[str, Any]:
        """The trials' state, as tensors and plain values."""
        plain = {"length": self.length, "seen": self.seen, "fork": self.fork, "best": self.best}
        return plain | {"search": asdict(self.search)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo `state_dict`."""
        vars(self).update(state, search=Search(**state["search"]))

    def _next_window(self, best: Block) -> Window | None:
        search, scales = self.search, self.algorithm.scales
        inside = search.best[0] == 0
        if inside and best.slack > 0.5:
            return None
        if search.trials == 1 and not inside:
            return -math.inf, math.inf
        if not search.planned:
            pivot, tried = (self.limit if inside else best.risk), best.steady(self.limit, scales)
            search.plan(np.array(self.seen), pivot, best.xi, tried)
        return search.next_window()

    def _score(self, block: Block, margin: float) -> Score:
        """A trial's cost as it would be at the limit, or its risk if it is outside."""
        scales = self.algorithm.scales
        if block.outside(self.limit, scales):
            return 1.0, block.risk
        price = min(block.multiplier, DEAREST_RISK * scales.cost_spread / scales.risk_spread)
        over = block.v - self.limit
        return 0.0, block.cost + price * (over + margin + max(over, 0.0) / 2)
