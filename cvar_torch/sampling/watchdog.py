"""Noticing a call to an environment that does not return."""

import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from cvar_torch.errors import EnvironmentFailure

CALLERS = (
    "cvar_torch.callbacks.",
    "cvar_torch.inspection.",
    "cvar_torch.pools.",
    "cvar_torch.sampling.gym.",
    "cvar_torch.sampling.simulator.",
)
"""The modules that call a user's environment, or wait for it."""
TICK, PATIENCE, OVERTIME = 0.5, 60.0, 15.0
"""In seconds: how often to look, when to warn, and when to stop once the budget is gone."""
SLOWER = 10
"""A call is given at least this many times as long as any before it took."""


class HangError(EnvironmentFailure):
    """A call to the environment has outlived the budget."""


class Watchdog:
    """Is shown a thread's stack from time to time, and follows its call to the environment."""

    def __init__(self, seconds: float | None, now: float) -> None:
        self.seconds, self.deadline = seconds, now + (seconds or math.inf)
        self.place: tuple[FrameType, int] | None = None
        self.since = self.seen = now
        self.longest, self.warned = 0.0, False

    def look(self, stack: FrameType | None, now: float) -> str | None:
        """Warn of a call that is overdue. Returns why the run has to stop, if it does."""
        call = _running_call(stack)
        place = call and (call, call.f_lasti if _is_own(call) else 0)
        if place != self.place or call is None:
            self.longest = max(self.longest, self.seen - self.since)
            self.place, self.since, self.warned = place, now, False
        self.seen, waited = now, now - self.since
        if call is None or waited < SLOWER * self.longest:
            return None
        name = "A call to the environment" if _is_own(call) else f"{call.f_code.co_qualname}()"
        what = f"{name} has not returned for {waited:.0f} s"
        stops = now >= self.deadline and waited >= OVERTIME
        if (stops or waited >= PATIENCE) and not self.warned and stack is not None:
            self.warned, line = True, f"line {stack.f_lineno} of {stack.f_code.co_filename}"
            warnings.warn(f"{what}. It is at {line}.", stacklevel=1)
        return f"{what}, and budget.seconds={self.seconds:g} is spent." if stops else None


@contextmanager
def watched(seconds: float | None) -> Iterator[None]:
    """Warn of a call that hangs in this block, and end the block if `seconds` are spent too."""
    watchdog, done = Watchdog(seconds, time.monotonic()), threading.Event()
    thread, causes = threading.get_ident(), list[str]()
    can_stop = thread == threading.main_thread().ident and hasattr(signal, "pthread_kill")

    def watch() -> None:
        while not done.wait(TICK):
            cause = watchdog.look(sys._current_frames().get(thread), time.monotonic())
            if cause is not None and can_stop:
                causes.append(cause)
                signal.pthread_kill(thread, signal.SIGINT)
                return

    def interrupt(*_: object) -> None:
        if causes:
            raise KeyboardInterrupt

    # A job that a shell starts in the background ignores SIGINT.
    is_ignored = can_stop and signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    if is_ignored:
        signal.signal(signal.SIGINT, interrupt)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    except KeyboardInterrupt:
        if causes:
            raise HangError(causes[0]) from None
        raise
    finally:
        done.set()
        watcher.join()
        if is_ignored:
            signal.signal(signal.SIGINT, signal.SIG_IGN)


def _is_own(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("cvar_torch.")


def _running_call(frame: FrameType | None) -> FrameType | None:
    """The frame that our innermost one has called, or that itself, if it is one of `CALLERS`."""
    called = None
    while frame is not None:
        if _is_own(frame):
            return (called or frame) if frame.f_globals["__name__"].startswith(CALLERS) else None
        called, frame = frame, frame.f_back
    return None
