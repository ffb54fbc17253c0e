"""Baselines: how the costs of an episode are credited to its decisions."""

from cvar_torch.baselines.base import Baseline
from cvar_torch.baselines.critic import Critic
from cvar_torch.baselines.mean import MeanBaseline

__all__ = ["Baseline", "Critic", "MeanBaseline"]
