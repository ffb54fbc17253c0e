"""A network's factory as an import path and arguments, and finding the user's modules again."""

import os
import sys
import sysconfig
from collections.abc import Callable
from functools import partial, reduce
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import Any

from cvar_torch.errors import InputError


class _NotPlainError(Exception):
    """A value is neither plain data nor importable."""


def search_folders(*folders: str | Path | None) -> None:
    """Let modules in these folders be imported, by this process and those it starts."""
    for folder in folders:
        if folder is not None and os.path.isdir(folder) and str(folder) not in sys.path:
            sys.path.append(str(folder))
    invalidate_caches()


def describe_factory(factory: Callable[..., Any]) -> dict[str, Any] | None:
    """How to get a class, function or `partial` back; None if another process could not."""
    target = factory.func if isinstance(factory, partial) else factory
    try:
        return {
            "target": _import_path(target),
            "positional": _encode(getattr(factory, "args", ())),
            "arguments": _encode(getattr(factory, "keywords", {})),
            "folder": _own_folder(target.__module__),
        }
    except _NotPlainError:
        return None


def build_factory(record: dict[str, Any]) -> Callable[..., Any]:
    """Undo `describe_factory`. This imports the module that the record names."""
    if not record["target"].startswith("cvar_torch."):
        search_folders(record["folder"], os.getcwd())
    target = _imported(record["target"])
    return partial(target, *_decode(record["positional"]), **_decode(record["arguments"]))


def _import_path(value: Any) -> str:
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", "<")
    found = sys.modules.get(module or "")
    for part in name.split("."):
        found = getattr(found, part, None)
    if module == "__main__" or found is not value:
        raise _NotPlainError
    return f"{module}:{name}"


def _imported(path: str) -> Any:
    module, _, name = path.partition(":")
    try:
        return reduce(getattr, name.split("."), import_module(module))
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The policy needs {module}.{name}, which cannot be imported: {error}. "
            "Run from the folder that holds it, or add that folder to PYTHONPATH."
        ) from error


def _own_folder(module: str) -> str | None:
    """The folder from which a user's module was imported; None for installed code."""
    package = module.partition(".")[0]
    file = getattr(sys.modules[module], "__file__", None)
    if package == "cvar_torch" or file is None:
        return None
    path = Path(file).absolute()
    if any(path.is_relative_to(sysconfig.get_path(name)) for name in ("purelib", "platlib")):
        return None
    return str(path.parents[module.count(".") + (path.stem == "__init__")])


def _encode(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        return type(value)(_encode(item) for item in value)
    if type(value) is dict:
        return {_encode(key): _encode(item) for key, item in value.items()}
    if type(value).__module__ == "numpy" and value.ndim == 0:
        return value.item()
    return {"_import_": _import_path(value)}


def _decode(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if set(value) == {"_import_"}:
        return _imported(value["_import_"])
    return {key: _decode(item) for key, item in value.items()}
