"""The course of the paper's algorithms, and of any run with `training.select=false`."""

from collections.abc import Callable

from cvar_torch.training.courses.base import Course
from cvar_torch.training.selection.evaluation import Evaluator
from cvar_torch.training.selection.selector import Choice


class Plain(Course):
    """Aims at the limits themselves until the budget ends."""

    def choose(self, evaluator: Callable[[], Evaluator]) -> Choice:
        """The algorithm's own output."""
        return Choice(self.algorithm.snapshot().state_dict())
