"""Files that are either whole or absent, and the format version that each carries."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cvar_torch.errors import CvarTorchError, InputError

FORMAT = 4
"""That of a run's folder, its checkpoints and its policy."""
RESULT_FORMAT = 1
"""That of results, which have only ever gained keys."""
PARTIAL = ".partial"


class StorageError(CvarTorchError):
    """A file could not be written."""


class DamagedError(InputError):
    """A saved file is cut short or altered."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path`, such as a full disk, into our own message."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write, which takes the place of `path` once it is safely on disk."""
    partial = path.with_name(f".{path.name}{PARTIAL}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with open(partial, "rb+") as file:
                os.fsync(file.fileno())
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write a record as strict JSON, in which a number that is not finite is null."""
    text = json.dumps(_strict({"format": RESULT_FORMAT} | record), indent=2, default=str)
    write_bytes(path, f"{text}\n".encode())


def read_json(path: Path) -> dict[str, Any]:
    """A record that `write_json` wrote."""
    try:
        record = json.loads(read_bytes(path))
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise DamagedError(f"{path} is damaged: {error}.") from None
    return check_format(record, path)


def read_bytes(path: Path) -> bytes:
    """A file's content."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def check_format(record: Any, path: Path) -> dict[str, Any]:
    """Refuse a record that this version cannot understand."""
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise DamagedError(f"{path} is damaged: it states no format.")
    if record["format"] > FORMAT:
        raise InputError(
            f"{path} has format {record['format']}, and this version of cvar_torch reads formats "
            f"up to {FORMAT}. Upgrade cvar_torch."
        )
    return record


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
