"""Sampling a batched simulator."""

from cvar_torch.compat import forward

__getattr__ = forward(__name__)
