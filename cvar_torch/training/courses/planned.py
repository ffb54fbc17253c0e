"""The course of an algorithm that places its policy inside the limits by itself."""

from cvar_torch.algorithms.planning import Planning
from cvar_torch.training.budget import Spending
from cvar_torch.training.courses.base import Attempt, VerdictSize
from cvar_torch.training.courses.plain import Plain
from cvar_torch.training.selection.selector import Choice


class Planned(Plain):
    """Leaves the end of training and the verdict's size to the algorithm, and returns its plan."""

    algorithm: Planning

    def finished(self, spending: Spending) -> bool:
        """See `Course.finished`."""
        return self.algorithm.finished(spending.left)

    def block_duration(self, spending: Spending) -> float:
        """Each plan is a block of its own."""
        return 0.0

    def next_attempt(self, made: int, spending: Spending) -> Attempt | None:
        """Another algorithm's, if this one hands over."""
        successor = self.algorithm.successor()
        return None if successor is None else Attempt(*successor)

    def verdict_size(self, choice: Choice, spending: Spending) -> VerdictSize:
        """The one that the plan's margins are made for."""
        episodes, like = self.algorithm.verdict(spending.left)
        return VerdictSize(episodes, like.length if like else self.length, like)
