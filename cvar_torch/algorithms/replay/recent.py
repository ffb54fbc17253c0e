"""The outcomes of the latest batches, since one batch has too few episodes to show a tail."""

from typing import Any

from torch import nn

from cvar_torch.risk.outcomes import Outcomes

MOST_BATCHES = 6
"""Older batches are of a policy that has since changed too much."""


class Recent(nn.Module):
    """The fewest latest batches that hold `episodes` between them."""

    def __init__(self, episodes: float) -> None:
        super().__init__()
        self.episodes = episodes
        self.batches: list[Outcomes] = []

    def pooled_with(self, outcomes: Outcomes) -> Outcomes:
        """Take in a batch, and return the pool."""
        self.batches = batches = [*self.batches, outcomes][-MOST_BATCHES:]
        while sum(batch.count for batch in batches[1:]) >= self.episodes:
            del batches[0]
        return Outcomes.pool(batches)

    def get_extra_state(self) -> list[dict[str, Any]]:
        """The batches, as tensors and plain values."""
        return [batch.state_dict() for batch in self.batches]

    def set_extra_state(self, state: list[dict[str, Any]]) -> None:
        """Restore them."""
        self.batches = [Outcomes.from_state(batch) for batch in state]
