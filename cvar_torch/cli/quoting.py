"""Quotes the values that Hydra would refuse, like `größe`, or alter, like `1.10` for a folder."""

import os
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

PATH_KEYS = (
    *("env.path", "run", "resume", "warm_start", "policy_file", "out", "observed"),
    *("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir"),
)
TEXT_KEYS = (*PATH_KEYS, "env.start", "holdings", "rule", "compare")
"""Their values are always text."""

_BY_NAME_KEYS = ("env.max_weight",)
"""Their dictionaries are passed as text, since the keys are names of any characters."""
_FILE_KEY = re.compile(r"(.*[._])?(path|file|filename|folder|directory)|.*_dir")
_NAME_KEY = re.compile(r"env\.(\w*column|sheet|where)")
"""These may be lists or whole numbers too, as a column's position is."""

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(rf"(?<![^\s,:(\[{{])(?:{_QUOTED})|\$\{{[^}}]*\}}|\\[,\\]|.", re.DOTALL)
_ESCAPE = re.compile(r"\\([\\()\[\]{}:=, \t])")
_SWEEP = re.compile(r"(choice|range|glob|interval|sort|shuffle|tag|str|int|float|bool)\(.*\)")
_UNREADABLE = object()


def protect(key: str, value: str, sweep: bool = False) -> str:
    """`value`, written so that Hydra hands on what was typed."""
    if sweep and not key.startswith("hydra.") and not (key in PATH_KEYS and os.path.exists(value)):
        if call := _SWEEP.fullmatch(value):
            listed = _split(value[len(call[1]) + 1 : -1]) if call[1] == "choice" else []
            return f"choice({','.join(_one(key, item) for item in listed)})" if listed else value
        return ",".join(_one(key, item) for item in _split(value))
    return _one(key, value)


def _one(key: str, value: str) -> str:
    """One value of a sweep, or the only one."""
    if value in ("null", "???") or re.fullmatch(_QUOTED, value):
        return value
    if key not in TEXT_KEYS and value[:1] + value[-1:] in ("[]", "{}"):
        if key in _BY_NAME_KEYS and value[0] == "{":
            return QuotedString(value, Quote.single).with_quotes()
        return _container(key if _NAME_KEY.fullmatch(key) else "", value)
    text, read = _as_meant(key, value), _read(value)
    if key in TEXT_KEYS:
        wrong = read != text
    elif _NAME_KEY.fullmatch(key) or _FILE_KEY.fullmatch(key):
        wrong = str(read).lower() != text.lower()
    elif isinstance(read, str):
        wrong = "\\" in value and read != text
    else:  # What is meant as Hydra's own syntax is left for Hydra to complain of.
        wrong = read is _UNREADABLE and not re.match(r"""[\[{'"]""", value)
        wrong = wrong and not _SWEEP.fullmatch(value) and len(_split(value)) == 1
    return QuotedString(text, Quote.single).with_quotes() if wrong else value


def _container(key: str, value: str) -> str:
    """A list or a dictionary, item by item."""
    items = []
    for item in _split(value[1:-1]):
        name, colon, inner = item.partition(":") if value[0] == "{" else ("", "", item)
        items.append(name + colon + (_one(key, inner.strip()) if inner else ""))
    return value[0] + ",".join(items) + value[-1]


def _as_meant(key: str, value: str) -> str:
    """The text that was meant. Backslashes are Hydra's escapes only if all of them can be."""
    if "\\" not in _ESCAPE.sub("", value).replace("\\${", "") and not os.path.exists(value):
        value = _ESCAPE.sub(r"\1", value)
    else:
        value = value.replace("\\${", "\\\\${")
    return os.path.expanduser(value) if key in PATH_KEYS else value


def _read(value: str) -> Any:
    """What Hydra makes of a single value."""
    try:
        override = OverridesParser.create().parse_overrides([f"key={value}"])[0]
    except HydraException:
        return _UNREADABLE
    return _UNREADABLE if override.is_sweep_override() else override.value()


def _split(value: str) -> list[str]:
    """The parts between those commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for piece in _PIECE.findall(value):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]
