"""The algorithms: each wires the same parts into one step."""

from cvar_torch.algorithms.auto import Auto
from cvar_torch.algorithms.base import Algorithm, Step
from cvar_torch.algorithms.mini_batch import MiniBatch
from cvar_torch.algorithms.model import ModelBased
from cvar_torch.algorithms.parts import Parts
from cvar_torch.algorithms.pathwise import Pathwise
from cvar_torch.algorithms.ppo import PPO
from cvar_torch.algorithms.remedies import Remedies
from cvar_torch.algorithms.replay import Replay
from cvar_torch.algorithms.stochastic_approximation import StochasticApproximation

ALGORITHMS: dict[str, type[Algorithm]] = {
    algorithm.name: algorithm
    for algorithm in (MiniBatch, StochasticApproximation, PPO, Replay, ModelBased, Pathwise)
}

__all__ = [
    "ALGORITHMS",
    "PPO",
    "Algorithm",
    "Auto",
    "MiniBatch",
    "ModelBased",
    "Parts",
    "Pathwise",
    "Remedies",
    "Replay",
    "Step",
    "StochasticApproximation",
]
