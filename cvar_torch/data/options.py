"""What the readers take: a source, and answers to what the source itself may not show."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, TypeAlias, TypedDict

from cvar_torch.errors import InputError

Source: TypeAlias = Any
"""A file's path, a pandas or Polars frame, an Arrow table, an array, or a list of dicts."""


class FileOptions(TypedDict, total=False):
    """The options of every file of series. One that is None is left to the file."""

    date_column: Any
    dayfirst: bool | None
    encoding: str | None
    decimal: str | None


def check_options(path: Source | None, options: Mapping[str, Any]) -> None:
    """Refuse unknown options, and any that is set with no file, since it would do nothing."""
    known = sorted(FileOptions.__annotations__)
    for name, value in options.items():
        if name not in known:
            guess = "".join(f" Did you mean env.{k}?" for k in get_close_matches(name, known, 1))
            raise InputError(
                f"Unknown setting env.{name}.{guess} A file's options are {', '.join(known)}."
            )
        if path is None and value is not None:
            raise InputError(f"env.{name} describes a file, so it needs env.path=FILE.")
