"""Ctrl-C and SIGTERM: stop after the iteration, or in the middle of one that is slow."""

import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from cvar_torch.cli import console

SIGNALS = (signal.SIGINT, signal.SIGTERM)
GRACE = 1.5
"""Seconds that an iteration is given to finish before it is abandoned."""
LAST_RESORT = 4.0
"""Seconds more before the process is ended, since compiled code may never return to Python."""

_undo_in_child: list[Callable[[], None]] = []


class Stopped(KeyboardInterrupt):
    """A signal ended the run. A user's `except Exception` does not swallow it."""

    def __init__(self, number: int, message: str = "") -> None:
        super().__init__(number, message)
        self.number, self.message = number, message

    def __str__(self) -> str:
        return f"Stopped by {signal.Signals(self.number).name}. {self.message}".strip()


class Stopping:
    """Watches for signals during a `with` block. `number` is the first one's, or 0."""

    def __init__(self) -> None:
        self.number = 0
        self.rescue: Callable[[], str] = lambda: ""
        """Saves what it can and says how to go on. It may be called from another thread."""
        self._overdue = self._raised = False
        self._shields = 0
        self._lock, self._done, self._stack = threading.RLock(), threading.Event(), ExitStack()

    def __enter__(self) -> "Stopping":
        if threading.current_thread() is not threading.main_thread():
            return self
        # Python runs a handler only between bytecodes, but writes to this socket at once.
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        handlers = {number: signal.signal(number, self._handle) for number in SIGNALS}
        wakeup = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

        def undo() -> None:
            signal.set_wakeup_fd(wakeup)
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

        watcher = threading.Thread(target=self._watch, args=(reader,), daemon=True)
        watcher.start()
        _undo_in_child.append(undo)
        for step in (reader.close, writer.close, _undo_in_child.pop, undo, watcher.join):
            self._stack.callback(step)
        self._stack.callback(writer.shutdown, socket.SHUT_WR)
        return self

    def __exit__(self, *_: object) -> None:
        self._raised = True
        self._done.set()
        self._stack.close()

    def check(self, number: int | None = None) -> None:
        """Raise `Stopped` if a signal has come, here or, by its `number`, to another rank."""
        if number := self.number if number is None else number:
            self._raised = True
            raise Stopped(number)

    @contextmanager
    def shielded(self) -> Iterator[None]:
        """Let a block, such as the writing of a checkpoint, run to its end."""
        with self._lock:
            self._shields += 1
            try:
                yield
            finally:
                self._shields -= 1

    def _handle(self, number: int, _: Any) -> None:
        self.number = self.number or number
        if self._overdue and not self._shields and not self._raised:
            self.check()

    def _watch(self, reader: socket.socket) -> None:
        while (received := reader.recv(1)) and received[0] not in SIGNALS:
            pass
        if not received or self._done.wait(GRACE):
            return
        number, self._overdue = received[0], True
        for _ in range(round(LAST_RESORT / 0.25)):
            if hasattr(signal, "pthread_kill"):  # Unlike raising it here, this ends a sleep.
                signal.pthread_kill(threading.main_thread().ident or 0, number)
            else:
                signal.raise_signal(number)
            if self._done.wait(0.25):
                return
        with self._lock:
            if not self._done.is_set():
                with suppress(Exception):
                    console.complain(str(Stopped(number, self.rescue())))
                os._exit(128 + number)


def _after_fork() -> None:
    """A worker must not take our handlers with it, nor report its own signals as ours."""
    while _undo_in_child:
        _undo_in_child.pop()()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
