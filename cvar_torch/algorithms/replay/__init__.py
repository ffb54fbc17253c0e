"""An off-policy actor-critic, for environments whose steps are dear."""

from cvar_torch.algorithms.replay.algorithm import Replay

__all__ = ["Replay"]
