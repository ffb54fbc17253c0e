"""Giving each copy of an environment arguments of its own, which its constructor may use up."""

import copy
from argparse import Namespace
from collections import deque
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

MOST_ITEMS = 10_000
"""A longer list or array is taken for data, which the copies share."""


def own_arguments(function: Callable[..., Any], /, *given: Any, **named: Any) -> partial[Any]:
    """As `partial`, but each call gets new copies of the arguments that hold settings."""
    return partial(_call, partial(function, *given, **named))


def _call(bound: partial[Any], /, **more: Any) -> Any:
    given, named = _copied((bound.args, bound.keywords), {})
    return bound.func(*given, **named | more)


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    """Collections, records and small arrays at any depth. Other objects may be handles."""
    if id(value) in memo:
        return memo[id(value)]
    if type(value) is tuple and len(value) <= MOST_ITEMS:
        return tuple(_copied(item, memo) for item in value)
    is_record = isinstance(value, SimpleNamespace | Namespace) or (
        is_dataclass(value) and not callable(value) and not _is_spec(value)
    )
    is_collection = isinstance(value, dict | list | set | deque) and len(value) <= MOST_ITEMS
    is_array = isinstance(value, np.ndarray) and value.size <= MOST_ITEMS
    if not (is_record or is_collection or is_array):
        return value
    own = memo[id(value)] = copy.copy(value)
    entries = getattr(own, "__dict__", {}) if is_record else own
    if isinstance(entries, dict | list):
        for key in list(entries) if isinstance(entries, dict) else range(len(entries)):
            if (item := _copied(entries[key], memo)) is not entries[key]:
                entries[key] = item
    return own


def _is_spec(value: Any) -> bool:
    """Gymnasium copies a registered environment's arguments itself."""
    return type(value).__module__.startswith("gymnasium.")
