"""Everything that exists only for released programs and old formats. New code needs none of it."""

from cvar_torch.compat.modules import MOVED, forward, install

__all__ = ["MOVED", "forward", "install"]
