"""The errors that the commands print as one short message, with no traceback."""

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


class NumericalError(CvarTorchError, ArithmeticError):
    """A loss, gradient or parameter stopped being finite."""


class VerdictError(CvarTorchError):
    """A command was told to be strict, and its verdict is not `met`."""
