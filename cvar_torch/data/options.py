"""What the readers take: a source, and answers to what the source itself may not show."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any, TypeAlias, TypedDict

from cvar_torch.errors import InputError

Source: TypeAlias = Any
"""A file's path, a pandas or Polars frame, an Arrow table, an array, or a list of dicts."""


class FileOptions(TypedDict, total=False):
    """The options of every file of series. One that is None is left to the file."""

    sheet: Any
    """A workbook's sheet or an archive's file: a name, a position from 1, a list, or `all`."""
    header_row: int | None
    """The line or row, from 1, on which the table's header begins."""
    where: Any
    """The rows to keep: `Name=ALDER`, several of those with commas, or a dict."""
    name_column: Any
    """The column that names each row's asset, in a long layout."""
    date_column: Any
    """A column; a list of year, month, day or of date, hour; or `none`."""
    stamps: str | None
    """Whether a time is the `start` or the `end` of its interval."""
    repeats: str | None
    """What to keep of rows with the same time: `mean`, `first` or `last`."""
    gaps: str | None
    """Whether a long run of periods with no claims is `zero`, or unrecorded and one to `skip`."""
    missing: Any
    """The numbers and words that mark a missing value."""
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


def listed(value: Any) -> list[Any]:
    """An option's values, where it may be one, several or None."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]
