"""Learning a model of a problem with `Discrete` observations and actions, and planning on it."""

from cvar_torch.algorithms.model.algorithm import ModelBased

__all__ = ["ModelBased"]
