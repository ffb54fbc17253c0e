"""Plain lines for the user. None is read as markup, and a closed pipe does not end a run."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TextIO

GYMNASIUM_DRESSING = re.compile(r"\x1b\[[\d;]*m(WARN: )?")
_hushed = ContextVar("hushed", default=False)


def rank() -> int:
    """This process's rank under torchrun, which is known before PyTorch is imported."""
    given = os.environ.get("RANK", "")
    return int(given) if given.isdecimal() and "WORLD_SIZE" in os.environ else 0


def say(*lines: str) -> None:
    """Print to standard output, from rank 0 only."""
    if lines and rank() == 0 and not _hushed.get():
        _write(sys.stdout, "\n".join(lines))


@contextmanager
def hushed() -> Iterator[None]:
    """Drop what a block would `say`. Warnings and errors still show."""
    token = _hushed.set(True)
    try:
        yield
    finally:
        _hushed.reset(token)


def complain(line: str) -> None:
    """Print to standard error."""
    _write(sys.stderr, f"Rank {rank()}: {line}" if rank() else line)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as one line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = " ".join(GYMNASIUM_DRESSING.sub("", str(message)).split())
        if text not in shown and rank() == 0:
            shown.add(text)
            complain(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(f"{text}\n".encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
