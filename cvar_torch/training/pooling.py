"""A block's episodes taken together, where its batches are too small to show a CVaR."""

from collections.abc import Sequence
from typing import Any

from cvar_torch.algorithms.constraint import Constraint
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.blocks import OWN_TAIL, Block

MOST_PARTS = 32
"""Batches are merged once this many are waiting."""
FEWEST_TAIL = 5
"""With fewer tail episodes than this, even the whole block's CVaR is far too low."""


class BlockPool:
    """Without it a block's risk is v at the algorithm's xi, which is too high where xi lags."""

    def __init__(self, constraints: Sequence[Constraint]) -> None:
        self.limits = [constraint.limit for constraint in constraints]
        self.rarity = max((x.rarity for x in self.limits if x.has_threshold), default=0.0)
        self.parts: list[Outcomes] = []

    def add(self, outcomes: Outcomes) -> None:
        """Take in a batch, if it is small."""
        if outcomes.count < OWN_TAIL * self.rarity:
            self.parts.append(outcomes)
        if len(self.parts) >= MOST_PARTS:
            self.parts = [Outcomes.pool(self.parts)]

    def close(self, block: Block) -> None:
        """Correct the risks of a block that has ended, and start on the next."""
        parts, self.parts = self.parts, []
        if sum(part.count for part in parts) == block.episodes:
            pooled = Outcomes.pool(parts)
            for limit, means in zip(self.limits, block.limits, strict=True):
                if limit.has_threshold and pooled.count >= FEWEST_TAIL * limit.rarity:
                    means.risk = limit.measure(pooled)
                    means.v_variance = limit.deviation(pooled) ** 2

    def state_dict(self) -> list[Any]:
        """The waiting batches, as tensors and plain values."""
        return [part.state_dict() for part in self.parts]

    def load_state_dict(self, state: list[Any]) -> None:
        """Undo `state_dict`."""
        self.parts = [Outcomes.from_state(part) for part in state]
