"""Sampling a table, in compiled loops."""

from cvar_torch.compat import forward

__getattr__ = forward(__name__)
