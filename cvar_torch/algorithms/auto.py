"""The choice of an algorithm, from what each declares and what suits the problem."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from cvar_torch import ranks
from cvar_torch.algorithms.base import Algorithm
from cvar_torch.algorithms.mini_batch import MiniBatch
from cvar_torch.algorithms.model import ModelBased
from cvar_torch.algorithms.pathwise import Pathwise
from cvar_torch.algorithms.ppo import PPO
from cvar_torch.algorithms.replay import Replay
from cvar_torch.algorithms.stochastic_approximation import StochasticApproximation
from cvar_torch.algorithms.support import Problem
from cvar_torch.errors import InputError
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.steps.rollout import StepSampler

ALGORITHMS: dict[str, type[Algorithm]] = {
    algorithm.name: algorithm
    for algorithm in (MiniBatch, StochasticApproximation, PPO, Replay, ModelBased, Pathwise)
}

PLENTY_OF_STEPS = 10_000_000
"""With this many steps of a batched simulator, one update from each batch is enough."""
FEW_STEPS = 40_000
"""These make too few batches for an algorithm that learns from each only once."""
AFFORDABLE_STEPS, AFFORDABLE_BOX_STEPS = 500_000, 2_000_000
"""Beyond these, for discrete and `Box` actions, replay's updates would take too long."""
PERSISTENT, LONG_EPISODE = 0.75, 200
FEW_EPISODES = 500
"""A budget of fewer episodes of full length gives PPO too few batches, however noisy they are."""


class Evidence(NamedTuple):
    """What a preference may go by, besides the kind of environment."""

    steps: int | None = None
    """`budget.steps`."""
    persistence: Callable[[], float] = lambda: 0.0
    """Measures how much of an observation is left a step later, from 0 to 1."""


class Preference(NamedTuple):
    """An algorithm, where it is preferred among the problems that it supports, and why."""

    algorithm: type[Algorithm]
    reason: str
    suits: Callable[[Problem, Evidence], bool] = lambda problem, evidence: True


def _cheap(problem: Problem, evidence: Evidence) -> bool:
    if isinstance(problem.sampler, SimulatorSampler):
        return evidence.steps is None or evidence.steps >= PLENTY_OF_STEPS
    return not isinstance(problem.sampler, StepSampler)


def _replayable(problem: Problem, evidence: Evidence) -> bool:
    sampler = problem.sampler
    most = AFFORDABLE_BOX_STEPS if sampler.spec.continuous else AFFORDABLE_STEPS
    counted = isinstance(sampler, SimulatorSampler) or sampler.spec.states is not None
    return not counted and evidence.steps is not None and evidence.steps <= most


def _few(problem: Problem, evidence: Evidence) -> bool:
    return _replayable(problem, evidence) and (evidence.steps or 0) <= FEW_STEPS


def _mechanical(problem: Problem, evidence: Evidence) -> bool:
    """Where each of many actions does little, a critic's slope shows that sooner than costs do.

    Noise in the steps blurs that slope, while PPO's pairs of episodes cancel it.
    """
    sampler, spec = problem.sampler, problem.sampler.spec
    if not isinstance(sampler, StepSampler) or (spec.horizon or LONG_EPISODE) < LONG_EPISODE:
        return False
    # Convolutions make its many updates dear, and PPO learns choices from a memory better.
    suits = spec.pixels is None and (spec.continuous or not problem.remembers)
    few = (evidence.steps or 0) < FEW_EPISODES * (spec.horizon or 0)
    suits = suits and (few or not any(ranks.gather(sampler.noisy_steps)))
    return suits and _replayable(problem, evidence) and evidence.persistence() > PERSISTENT


PREFERENCES = (
    Preference(Pathwise, "the simulator is differentiable, so autograd gives the gradient"),
    Preference(ModelBased, "observations and actions are Discrete, so a model can be counted"),
    Preference(MiniBatch, "episodes are cheap here", _cheap),
    Preference(Replay, "the steps are few, so each should be stored and used again", _few),
    Preference(Replay, "long episodes change slowly, and are few or free of noise", _mechanical),
    Preference(PPO, "the steps are dear, so each batch should give several updates"),
)


class Auto(Algorithm):
    """Stands for the first of `PREFERENCES` that supports a problem and has the options given."""

    name = "auto"

    def __init__(
        self,
        batch: float | None = None,
        growth: float | None = None,
        average_power: float | None = None,
    ) -> None:
        super().__init__()
        options = {"batch": batch, "growth": growth, "average_power": average_power}
        self.options: dict[str, Any] = {k: x for k, x in options.items() if x is not None}
        MiniBatch(**self.options)  # Names a bad value now.

    def pick(self, problem: Problem, evidence: Evidence) -> tuple[Algorithm, str]:
        """The algorithm for a problem, and a clause that says why."""
        for algorithm, reason, suits in PREFERENCES:
            takes = self.options.keys() <= inspect.signature(algorithm).parameters.keys()
            if takes and not algorithm.support.obstacle(problem) and suits(problem, evidence):
                return algorithm(**self.options), reason
        raise _unsupported(PPO.support.obstacle(problem))


def refuse_unsupported(algorithm: Algorithm, problem: Problem) -> None:
    """Say why an algorithm cannot run on a problem, if it cannot, and which ones can."""
    if (reason := algorithm.support.obstacle(problem)) is not None:
        able = [name for name, other in ALGORITHMS.items() if not other.support.obstacle(problem)]
        if not able:
            raise _unsupported(PPO.support.obstacle(problem))
        raise InputError(
            f"algorithm={algorithm.name} cannot be used: {reason}. "
            f"Use algorithm=auto, or one of {', '.join(able)}."
        )


def _unsupported(reason: str | None) -> InputError:
    return InputError(f"No algorithm can train this policy here: {reason}. Use policy=auto.")
