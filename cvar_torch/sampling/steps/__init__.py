"""What the back ends that go step by step share."""

from cvar_torch.compat import forward

__getattr__ = forward(__name__)
