"""Running a function up to each of its calls of `decide`."""

import contextvars
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import greenlet

from cvar_torch.callbacks.streams import GlobalStreams
from cvar_torch.errors import InputError

MOST_REFUSALS = 100
"""An abandoned model that has asked for this many more decisions is left where it is."""
COMPARED_SEEDS = 3
"""A generator that is in one state under this many seeds was seeded by the model itself."""
_STUCK: list[greenlet.greenlet] = []
"""Collecting these would only run their loops again."""


class Abandoned(BaseException):
    """Raised by `decide` in an episode that will not be finished."""


class Question(NamedTuple):
    """The arguments of a call of `decide`."""

    observation: Any
    cost: Any
    risk_cost: Any
    mask: Any


class Returned(NamedTuple):
    """The end of the function."""

    value: Any


class Runner:
    """Runs one episode of a model at a time, each in a greenlet and on streams of its own."""

    def __init__(self, name: str) -> None:
        self.name, self._streams = name, GlobalStreams()
        self._call: _Call | None = None
        self._marks: dict[int, dict[str, Any]] = {}

    @property
    def paused(self) -> bool:
        """Whether an episode waits for an action."""
        return self._call is not None

    @property
    def place(self) -> str:
        """The line whose call of `decide` waits."""
        frame = self._call and self._call.asker.gr_frame
        caller = frame.f_back if frame else None
        return f"{caller.f_code.co_filename}, line {caller.f_lineno}" if caller else "unknown"

    def start(self, model: Callable[[Callable[..., Any]], Any], seed: int) -> Question | Returned:
        """Run `model(decide)` up to its first decision."""
        self.abandon()
        self._streams.restart(seed)
        self._call = _Call(model)
        reached = self.answer(None)
        if len(self._marks) < COMPARED_SEEDS:
            self._marks[seed] = self._streams.marks()
        self._refuse_fixed_seeds()
        return reached

    def answer(self, action: Any) -> Question | Returned:
        """Have `decide` return this action, and run on to the next call or the end."""
        call, self._call = self._call, None
        assert call is not None
        try:
            with self._streams:
                reached = call.resume(action)
        except Exception as error:
            with suppress(AttributeError):  # For messages, which cross processes as text.
                error.model_traceback = _own_traceback(error)  # type: ignore[attr-defined]
            raise
        self._call = call if isinstance(reached, Question) else None
        return reached

    def abandon(self) -> None:
        """Unwind an unfinished episode, so that its `finally` blocks run."""
        call, self._call = self._call, None
        if call is None:
            return
        with self._streams, suppress(greenlet.error):  # Its thread may be another, or have ended.
            stopped = call.unwind()
            if not stopped:
                warnings.warn(
                    f"{self.name} goes on calling decide in an episode that was abandoned, so its "
                    "finally blocks cannot run. Write `except Exception:` for a bare `except:`.",
                    stacklevel=1,
                )

    def _refuse_fixed_seeds(self) -> None:
        if len(self._marks) < COMPARED_SEEDS:
            return
        first, *others = self._marks.values()
        for module, mark in first.items():
            if all(other[module] == mark for other in others):
                raise InputError(
                    f"{self.name} seeds {module} with the same number in every episode, so its "
                    f"episodes repeat each other. Remove that seed, since {module} is seeded for "
                    "you, or pass int(rng.integers(2**31)). salabim's Environment seeds it unless "
                    'it is given random_seed="".'
                )


class _Call:
    """One call of the model. A library may call `decide` from greenlets of its own."""

    def __init__(self, model: Callable[[Callable[..., Any]], Any]) -> None:
        self.root = self.asker = greenlet.greenlet(lambda _: Returned(model(self.decide)))
        self.root.gr_context = contextvars.copy_context()
        self.refusals: int | None = None

    def decide(
        self, observation: Any, cost: Any = None, risk_cost: Any = None, mask: Any = None
    ) -> Any:
        """The action for this observation. The costs are the episode's totals so far."""
        if self.root.dead:
            raise InputError("decide was called after its episode had ended. Use the new one.")
        if self.refusals is not None and self.refusals < MOST_REFUSALS:
            self.refusals += 1
            raise Abandoned
        self.asker = greenlet.getcurrent()
        caller: Any = self.root.parent
        try:
            return caller.switch(Question(observation, cost, risk_cost, mask))
        except greenlet.error:
            raise InputError(
                "decide was called from another thread. Call it from the function's own."
            ) from None

    def resume(self, action: Any) -> Question | Returned:
        self.root.parent = greenlet.getcurrent()
        reached: Question | Returned = self.asker.switch(action)
        return reached

    def unwind(self) -> bool:
        """Whether the model came to an end."""
        self.root.parent, self.refusals = greenlet.getcurrent(), 0
        with suppress(Abandoned):
            self.asker.throw(Abandoned)
        if not self.root.dead:
            _STUCK.append(self.asker)
        return self.root.dead


def _own_traceback(error: Exception) -> str:
    """As Python would print it, had the user called the model."""
    start = error.__traceback__
    while start is not None and start.tb_frame.f_globals.get("__package__") == __package__:
        start = start.tb_next
    return "".join(traceback.format_exception(type(error), error, start)).rstrip()
