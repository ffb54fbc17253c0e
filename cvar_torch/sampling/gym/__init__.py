"""Sampling a Gymnasium environment."""

from cvar_torch.compat import forward

__getattr__ = forward(__name__)
