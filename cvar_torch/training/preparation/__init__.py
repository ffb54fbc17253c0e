"""The first stage: a pilot measures the problem, and the first policy is built."""

from cvar_torch import compat

__getattr__ = compat.forward(__name__)
