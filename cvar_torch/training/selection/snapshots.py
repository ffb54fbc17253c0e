"""The few policies, out of all that training passed through, from which one is selected."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

from cvar_torch.algorithms import Algorithm
from cvar_torch.policies.weights import sharpened
from cvar_torch.training.blocks import Block
from cvar_torch.training.selection.evaluation import CERTAIN, Candidate, State

RECENT = 4
"""This many of the latest snapshots are always kept."""
SLIGHT = 0.1
"""A policy that is sharpened by no more than this still behaves as it did in training."""


class Snapshots:
    """The algorithm's output at the end of some blocks, each with its block's averages."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self.kept: list[tuple[Block, State]] = []
        self.warm_start: State | None = None
        """The policy that the run was given, which training may never better."""

    def take(self, block: Block, margins: Sequence[float]) -> None:
        """Add a snapshot. Of the old ones, keep the least risky and the best on either side.

        The best two are those whose mixture is cheapest at the limit. They matter where the
        optimum mixes two routes, between which training swings without coming to rest.
        The cheapest with its excess charged stays too, in case training later strays.
        """
        self.kept.append((block, self.algorithm.snapshot(restart=True).state_dict()))

        def excess(block: Block, errors: float = 0.0) -> float:
            return block.excess(self.algorithm.constraints, margins, errors)

        def mixed_cost(pair: tuple[Block, Block]) -> float:
            a, b = pair
            return a.cost - (b.cost - a.cost) * excess(a) / (excess(b) - excess(a))

        blocks = [entry[0] for entry in self.kept]
        inside = [b for b in blocks if excess(b, 1) <= 0]
        spared = blocks[-RECENT:] + sorted(inside, key=lambda b: b.cost)[:1]
        spared.append(min(blocks, key=self._charged))
        if math.isfinite(excess(block)):
            spared.append(min(blocks, key=excess))
        pairs = product(inside, (b for b in blocks if excess(b) > 0))
        spared += min(pairs, key=mixed_cost, default=())
        self.kept = [entry for entry in self.kept if any(entry[0] is b for b in spared)]

    def inherit(self, earlier: "Snapshots") -> None:
        """Keep those of an earlier attempt."""
        self.kept, self.warm_start = earlier.kept, earlier.warm_start

    def any_inside(self, margins: Sequence[float]) -> bool:
        """Whether some snapshot's block was safely inside every limit."""
        constraints = self.algorithm.constraints
        return any(block.excess(constraints, margins, 1) <= 0 for block, _ in self.kept)

    def candidates(self, running: Block, sharpen: bool = True) -> list[Candidate]:
        """The policies worth judging, likeliest first, some with leftover exploration removed."""
        algorithm = self.algorithm
        listed = [Candidate(state, block) for block, state in reversed(self.kept)]
        if 3 * running.duration > algorithm.block or not listed:
            listed.insert(0, Candidate(algorithm.snapshot().state_dict()))
        latest, *older = listed
        if older:
            # A thin screening takes only the first few, and needs a good and a safe one.
            best = min((block for block, _ in self.kept), key=self._charged)
            older.sort(key=lambda candidate: candidate.block is not best)
            risks = [x.block.excess(algorithm.constraints, errors=1) for x in older if x.block]
            older.insert(1, older.pop(risks.index(min(risks))))
        listed = [latest, *older]
        if sharpen and (amounts := algorithm.sharpnesses()):
            mild, *strong = amounts
            sharp = [_sharpened(each, mild) for each in older]
            sharp += [_sharpened(latest, amount) for amount in strong]
            listed = [_sharpened(latest, mild), latest, *sharp, *older]
        return listed

    def nominees(self) -> list[Candidate]:
        """The latest, after the best that was inside if the latest is clearly outside or dear."""
        constraints, (latest, state) = self.algorithm.constraints, self.kept[-1]
        inside = [pair for pair in self.kept if pair[0].excess(constraints, errors=1) <= 0]
        best, other = min(inside, key=lambda pair: pair[0].cost, default=(latest, state))
        scales = self.algorithm.lagrangian.scales
        error = scales.cost_spread * math.sqrt(1 / best.episodes + 1 / latest.episodes)
        dear = latest.cost - best.cost > CERTAIN * error
        doubtful = best is not latest and (dear or latest.excess(constraints, errors=-1) > 0)
        return [*[Candidate(other, best)] * doubtful, Candidate(state, latest)]

    def _charged(self, block: Block) -> float:
        """A block's cost, with what is over the limits at the present multipliers."""
        constraints = self.algorithm.constraints
        each = zip(constraints, block.overshoots(constraints), strict=True)
        return block.cost + sum(c.multiplier.value * over for c, over in each)

    def state_dict(self) -> list[Any]:
        """The snapshots, as tensors and plain values."""
        return [[block.state_dict(), state] for block, state in self.kept]

    def load_state_dict(self, state: list[Any]) -> None:
        """Undo `state_dict`."""
        self.kept = [(Block.from_state(block), policy) for block, policy in state]


def _sharpened(candidate: Candidate, amount: float) -> Candidate:
    return Candidate(
        sharpened(candidate.state, amount), candidate.block if amount <= SLIGHT else None
    )
