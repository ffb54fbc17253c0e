"""PPO under limits, and what it adds to the clipped update."""

from cvar_torch.algorithms.ppo.algorithm import PPO

__all__ = ["PPO"]
