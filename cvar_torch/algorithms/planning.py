"""What the loop asks of an algorithm that places its policy inside the limits by itself."""

from cvar_torch.algorithms.base import Algorithm
from cvar_torch.algorithms.steering import BudgetLeft, PlannedVerdict


class Planning(Algorithm):
    """It says when training ends, and its output is judged with no selection."""

    def finished(self, left: BudgetLeft) -> bool:
        """Whether training should stop, with this much left for the verdict."""
        raise NotImplementedError

    def verdict(self, left: BudgetLeft) -> PlannedVerdict:
        """The verdict that the policy needs."""
        raise NotImplementedError

    def successor(self) -> tuple[str, str] | None:
        """The name of one that should go on from the policy instead, and a clause that says why."""
        return None
