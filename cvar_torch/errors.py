"""The errors that the commands print as one short message, with no traceback."""

from collections.abc import Sequence
from typing import Any

FAULTS = (Exception, SystemExit)
"""What a user's code may raise. A simulator that calls `sys.exit` has failed too."""


class CvarTorchError(Exception):
    """A failure whose message is complete enough to show to a user as it is."""


class InputError(CvarTorchError, ValueError):
    """A setting, file or argument is wrong."""


class TooLargeError(InputError):
    """A problem is past one of the stated size limits."""


class EnvironmentFailure(CvarTorchError, RuntimeError):
    """The user's environment raised, died or returned something unusable."""

    seed: int | None = None
    """What `reset` was given, if the episode is a plain Gymnasium environment's."""
    actions: Sequence[Sequence[Any]] = ()
    """The actions of each episode since then. A plain `reset()` comes between two."""
    policy: Any = None
    """From `train_policy`: the policy as far as it was trained."""
    row: int | None = None
    """The episode's place in its batch."""
    place: tuple[int, ...] = ()
    """See `Series.place`."""


class NumericalError(CvarTorchError, ArithmeticError):
    """A loss, gradient or parameter stopped being finite."""


class VerdictError(CvarTorchError):
    """A command was told to be strict, and its verdict is not `met`."""
