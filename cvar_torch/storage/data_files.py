"""The data files that a run's environment reads: where they were, and what they held."""

import hashlib
import os
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from cvar_torch.errors import InputError
from cvar_torch.storage.files import replacing
from cvar_torch.storage.run_folder import RunFolder

LARGEST_COPY = 5_000_000
"""A run keeps its own copy of a data file of up to this many bytes."""

WITHIN_A_FILE = ("env.sheet", "env.column", "env.where", "env.start")
"""These name a part of the data, even if a file has the same name."""

DataFiles = dict[str, dict[str, Any]]
"""By setting, such as `env.path`: the file's `path`, `sha256`, and `copy` in the run's folder."""


def note(env: dict[str, Any]) -> DataFiles:
    """Find the settings that name a file, make them absolute, and record what each holds."""
    found: DataFiles = {}
    for key, holder, name in _texts(env, "env"):
        path = os.path.abspath(os.path.expanduser(holder[name]))
        named = "path" in key or "file" in key or bool(Path(path).suffix)
        if named and key not in WITHIN_A_FILE and os.path.isfile(path) and os.access(path, os.R_OK):
            holder[name] = path
            small = os.path.getsize(path) <= LARGEST_COPY
            copy = f"data/{key}/{Path(path).name}" if small else None
            found[key] = {"path": path, "sha256": _digest(path), "copy": copy}
    return found


def keep_copies(run: RunFolder, files: DataFiles) -> None:
    """Copy the small files into the run's folder."""
    for file in files.values():
        if file["copy"] is not None:
            with replacing(run.path / file["copy"]) as partial:
                shutil.copyfile(file["path"], partial)


def find_again(
    run: RunFolder, env: dict[str, Any], files: DataFiles, skip: Collection[str] = ()
) -> None:
    """Point each setting at a file with the content that the run saw, or refuse."""
    for key, holder, name in _texts(env, "env"):
        if key not in files or key in skip:
            continue
        file, given = files[key], Path(holder[name]).expanduser()
        spares = [run.path / file["copy"]] if file["copy"] else []
        spare = next((p for p in (*spares, Path(given.name)) if _holds(p, file)), None)
        if _holds(given, file):
            holder[name] = str(given.absolute())
        elif given.exists():
            hint = f" The run's own data is in {spare}: give {key} that path." if spare else ""
            raise InputError(f"{key}: {given} has changed since {run} was trained on it.{hint}")
        elif spare is not None:
            holder[name] = str(spare.absolute())
        else:
            raise InputError(f"{key}: {given} is missing. If it has moved, give {key}=NEW_PATH.")


def _texts(node: Any, prefix: str) -> Iterator[tuple[str, Any, Any]]:
    """Each text setting's dotted key, the container that holds it, and its place there."""
    for name, value in list(node.items() if isinstance(node, dict) else enumerate(node)):
        if isinstance(value, dict | list):
            yield from _texts(value, f"{prefix}.{name}")
        elif isinstance(value, str) and name != "_target_":
            yield f"{prefix}.{name}", node, name


def _holds(path: Path, file: dict[str, Any]) -> bool:
    return path.is_file() and os.access(path, os.R_OK) and _digest(path) == file["sha256"]


def _digest(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
