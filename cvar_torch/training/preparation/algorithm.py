"""Choosing the algorithm, and saying which settings it has no use for."""

import copy
import warnings
from collections.abc import Callable

from cvar_torch.algorithms import Algorithm, Auto
from cvar_torch.algorithms.auto import Evidence, refuse_unsupported
from cvar_torch.limits import Risk
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.training.settings import Settings


def choose_algorithm(
    sampler: Sampler, risk: Risk, settings: Settings, persistence: Callable[[], float]
) -> tuple[Algorithm, str]:
    """The algorithm that is to run, and a clause that says why if it is not the one asked for."""
    asked, reason = copy.deepcopy(settings.algorithm), ""
    problem = settings.problem(sampler)
    if isinstance(asked, Auto):
        asked, reason = asked.pick(problem, Evidence(settings.budget.steps, persistence))
    refuse_unsupported(asked, problem)
    algorithm = asked.resolve(sampler, risk)
    return algorithm, reason if algorithm.name == asked.name else f"{asked.name} fell back to it"


def warn_of_idle_settings(algorithm: Algorithm, settings: Settings) -> None:
    """Name each setting that was given, but that a started algorithm does not use."""
    sampler = algorithm.sampler
    idle = {"zeta1", "zeta2"} - set(algorithm.clock.timescales) | {*algorithm.ignored(sampler)}
    if isinstance(sampler, StepSampler):
        idle.add("remedies.exploring_starts")
    if settings.warm_start is not None:  # A frontier sets it for its own warm starts.
        idle.discard("training.patience")
    for key in filter(idle.__contains__, settings.given()):
        warnings.warn(
            f"{key} has no effect, since {algorithm.name} does not use it here.", stacklevel=2
        )
