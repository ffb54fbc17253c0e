"""A user's monitor, from Python or from the command line."""

from typing import Any

from cvar_torch.errors import InputError
from cvar_torch.training.trainer import Monitor


def checked_monitor(monitor: Any) -> Monitor:
    """Refuse now a monitor that would fail once training is under way."""
    if monitor is None:
        return Monitor()
    methods = ("step", "pause", "poll")
    if isinstance(monitor, type) or not all(callable(getattr(monitor, x, 0)) for x in methods):
        raise InputError(
            "monitor must be an instance of a subclass of cvar_torch.Monitor, which has "
            f"step(trainer, step), pause(trainer) and poll(trainer), not {monitor!r}."
        )
    checked: Monitor = monitor
    return checked
