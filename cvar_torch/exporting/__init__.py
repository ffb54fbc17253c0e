"""Policies as programs that run without this package."""

from cvar_torch.exporting.files import Exported, export_policy

__all__ = ["Exported", "export_policy"]
