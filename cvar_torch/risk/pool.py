"""Batches taken together, since a small one has too few episodes to show a tail."""

from collections.abc import Iterable
from typing import Any

from cvar_torch.risk.outcomes import Outcomes

MOST_APART = 32
"""`add` merges the batches once it holds this many."""


class Pool:
    """Some batches, oldest first."""

    def __init__(self, batches: Iterable[Outcomes] = ()) -> None:
        self.batches = list(batches)

    @property
    def outcomes(self) -> Outcomes:
        """Of all their episodes."""
        return Outcomes.pool(self.batches)

    def add(self, batch: Outcomes) -> None:
        """Take in a batch for good."""
        self.batches.append(batch)
        if len(self.batches) >= MOST_APART:
            self.batches = [self.outcomes]

    def moved_on(self, batch: Outcomes, episodes: float, most: int) -> "Pool":
        """`batch`, and as few of the latest as make up `episodes`; at most `most` in all."""
        batches = [*self.batches, batch][-most:]
        while len(batches) > 1 and sum(each.count for each in batches[1:]) >= episodes:
            del batches[0]
        return Pool(batches)

    def state_dict(self) -> list[Any]:
        """The batches, as tensors and plain values."""
        return [batch.state_dict() for batch in self.batches]

    @staticmethod
    def from_state(state: list[Any]) -> "Pool":
        """Undo `state_dict`."""
        return Pool(map(Outcomes.from_state, state))
