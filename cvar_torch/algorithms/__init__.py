"""The algorithms. Each owns its loss, and asks the Lagrangian for charges and prices."""

from cvar_torch.algorithms.auto import ALGORITHMS, Auto
from cvar_torch.algorithms.base import Algorithm, Step
from cvar_torch.algorithms.batch import Batch
from cvar_torch.algorithms.decisions import Decisions
from cvar_torch.algorithms.mini_batch import MiniBatch
from cvar_torch.algorithms.model import ModelBased
from cvar_torch.algorithms.parts import Parts
from cvar_torch.algorithms.pathwise import Pathwise
from cvar_torch.algorithms.ppo import PPO
from cvar_torch.algorithms.replay import Replay
from cvar_torch.algorithms.stochastic_approximation import StochasticApproximation
from cvar_torch.algorithms.support import Support
from cvar_torch.lagrangian import Remedies

__all__ = [
    "ALGORITHMS",
    "PPO",
    "Algorithm",
    "Auto",
    "Batch",
    "Decisions",
    "MiniBatch",
    "ModelBased",
    "Parts",
    "Pathwise",
    "Remedies",
    "Replay",
    "Step",
    "StochasticApproximation",
    "Support",
]
