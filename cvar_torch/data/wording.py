"""Pieces of the readers' notes and questions."""

import re
import shlex
from collections.abc import Sequence


def some(items: Sequence[object], most: int = 5) -> str:
    """The first few items, for a message."""
    return ", ".join(str(item)[:80] for item in items[:most]) + ", ..." * (len(items) > most)


def setting(name: str, value: object) -> str:
    """An override as it can be typed in a shell."""
    text = f"env.{name}={value}"
    if re.fullmatch(r"[\w.,:=/+@%-]+", text):
        return text
    return shlex.quote(text) if re.search(r'[$`"!\\]', text) else f'"{text}"'
