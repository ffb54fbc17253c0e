"""What a result says, in plain words. It reads the record of `result.json`, old or new."""

from cvar_torch.wording.scenarios import verdict_lines
from cvar_torch.wording.training import exact_lines, no_update_lines, training_lines
from cvar_torch.wording.verdict import judged_limits

__all__ = ["exact_lines", "judged_limits", "no_update_lines", "training_lines", "verdict_lines"]
