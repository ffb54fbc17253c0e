"""The third stage: of the policies that training passed through, one is chosen."""

from cvar_torch import compat

__getattr__ = compat.forward(__name__)
