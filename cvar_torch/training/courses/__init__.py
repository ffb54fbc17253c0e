"""The second stage: how a run steers, when it ends, and which policy it returns.

| Course | Training ends | It returns |
|---|---|---|
| `Plain` | With the budget | The algorithm's output |
| `Selected` | Once it has converged and steered inside | The best snapshot, by new episodes |
| `Aimed` | The same, but it aims inside throughout | The same if it can afford to, else the last |
| `Planned` | When the algorithm says | The algorithm's plan |
"""

from cvar_torch.algorithms import Algorithm
from cvar_torch.algorithms.planning import Planning
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.courses.aimed import Aimed
from cvar_torch.training.courses.base import Course
from cvar_torch.training.courses.plain import Plain
from cvar_torch.training.courses.planned import Planned
from cvar_torch.training.courses.selected import Selected
from cvar_torch.training.courses.sizing import can_skip_selection
from cvar_torch.training.settings import Settings

__all__ = ["Aimed", "Course", "Plain", "Planned", "Selected", "course_for"]


def course_for(algorithm: Algorithm, settings: Settings, pilot: Outcomes) -> Course:
    """The course that a started algorithm takes."""
    if isinstance(algorithm, Planning):
        return Planned(algorithm)
    if not settings.select:
        return Plain(algorithm)
    return (Aimed if can_skip_selection(algorithm) else Selected)(algorithm, settings, pilot)
