"""The limits as training holds them, and the prices that they put on steps."""

from cvar_torch.lagrangian.constraint import Constraint, Target
from cvar_torch.lagrangian.lagrangian import Lagrangian, Objective
from cvar_torch.lagrangian.remedies import Remedies

__all__ = ["Constraint", "Lagrangian", "Objective", "Remedies", "Target"]
