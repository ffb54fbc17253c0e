"""Importance sampling: three exact ways to make the tail of C common."""

from cvar_torch.importance.base import Shift
from cvar_torch.importance.choose import Importance

__all__ = ["Importance", "Shift"]
