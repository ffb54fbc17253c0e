"""From a config's sections to objects, with every key checked."""

import inspect
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from hydra.utils import get_object, instantiate

from cvar_torch.cli.messages import unknown_setting
from cvar_torch.errors import CvarTorchError, InputError

HYDRAS_KEYS = ("_target_", "_partial_", "_convert_", "_recursive_")


def section(key: str, node: Any, known: Collection[str]) -> dict[str, Any]:
    """A section of plain settings, all of which must be `known`. `key` is empty at the top."""
    if not isinstance(node, dict):
        raise InputError(f"{key} is a section, with the settings {', '.join(known)}.")
    for name in node:
        if name not in known:
            raise InputError(unknown_setting(f"{key}." if key else "", str(name), known))
    return node


def given(node: dict[str, Any]) -> dict[str, Any]:
    """The settings that are not null. A null one is left to the default in Python."""
    return {name: value for name, value in node.items() if value is not None}


def factory(key: str, node: Any, supplied: int = 0) -> "partial[Any] | None":
    """A section's `_target_` with its settings bound, or None if it names none.

    The library passes the first `supplied` arguments itself.
    """
    if node is not None and not isinstance(node, dict):
        raise InputError(f"{key} must be an option of its group or have a _target_, not {node!r}.")
    settings = {name: value for name, value in (node or {}).items() if name != "_partial_"}
    if (target := settings.get("_target_")) is None:
        section(key, settings, ("_target_",))
        return None
    settings["_target_"] = str(target).replace(":", ".")
    try:
        instantiate({"_target_": settings["_target_"]}, _partial_=True)
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise InputError(
            f"{key}._target_: cannot import {target}: {str(cause).splitlines()[0].rstrip('.')}. "
            "It must be like my_module.MyClass, with the module installed or in the current folder."
        ) from error
    bound: partial[Any] = _built(key, settings | {"_partial_": True})
    _check_signature(key, bound, supplied)
    return bound


def _built(key: str, node: Any) -> Any:
    """As `instantiate`, which would resolve a `${...}` again that an escape had left as text."""
    if "${" not in repr(node) and "???" not in repr(node):
        whole = isinstance(node, dict | list)
        return instantiate(node, _convert_="all") if whole else node
    if isinstance(node, list):
        return [_built(key, item) for item in node]
    if not isinstance(node, dict):
        return node
    if "_target_" not in node:
        return {name: _built(f"{key}.{name}", item) for name, item in node.items()}
    own = {name: item for name, item in node.items() if name not in HYDRAS_KEYS}
    own = _built(key, own) if node.get("_recursive_", True) else own
    target = instantiate({"_target_": node["_target_"]}, _partial_=True)
    bound = partial(target, *own.pop("_args_", ()), **own)
    return bound if node.get("_partial_") else call(key, bound)


def takes(node: dict[str, Any], name: str) -> bool:
    """Whether a section's `_target_` has an argument of this name."""
    try:
        target = get_object(str(node.get("_target_")).replace(":", "."))
        return name in inspect.signature(target).parameters
    except Exception:  # `factory` says what is wrong with the target.
        return True


def part(key: str, node: Any) -> Any:
    """The object that a section describes, or None if it names none."""
    bound = factory(key, given(node) if isinstance(node, dict) else node)
    return None if bound is None else call(key, bound)


def call(key: str, bound: "partial[Any]", *arguments: Any) -> Any:
    """Call a target, and name its section if it fails."""
    try:
        return bound(*arguments)
    except CvarTorchError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"{key}: {name_of(bound)} raised {type(error).__name__}: {reason}"
        ) from error


def name_of(target: Callable[..., Any]) -> str:
    """The short name of a class, a function or a `partial` of one."""
    target = target.func if isinstance(target, partial) else target
    return getattr(target, "__name__", type(target).__name__)


def _check_signature(key: str, bound: "partial[Any]", supplied: int) -> None:
    try:
        parameters = list(inspect.signature(bound.func).parameters.values())
    except (TypeError, ValueError):
        return
    named = [
        parameter
        for parameter in parameters[supplied + len(bound.args) :]
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    ]
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        section(key, bound.keywords, [parameter.name for parameter in named])
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in bound.keywords:
            raise InputError(f"{key}.{parameter.name} is not set, and {name_of(bound)} needs it.")
