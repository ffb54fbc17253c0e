"""The names of a table's columns, and finding them in a frame, an array or a list of dicts."""

import re
from collections.abc import Iterable, Mapping, Sequence, Set, Sized
from numbers import Real
from typing import Any

import numpy as np

from cvar_torch.errors import InputError
from cvar_torch.frames import cell_text, columns_of, is_frame

COLUMNS = ("state", "action", "next_state", "probability", "cost", "risk_cost")
ALIASES = {
    "idstatefrom": "state",
    "idaction": "action",
    "idstateto": "next_state",
    "reward": "cost",
}
"""The layout that papers on risk-averse MDPs share. The cost is minus the reward."""


def table_columns(rows: Any, risk_names: Sequence[str], name: str) -> dict[str, list[Any]]:
    """The five columns that every table has, then its risk costs. Names are made text."""
    header = (*COLUMNS[:5], *risk_names) if risk_names else COLUMNS
    if len(set(header)) < len(header):
        raise InputError(f"{name}: the columns {', '.join(header)} must differ in name.")
    if isinstance(rows, str | bytes) or not (is_frame(rows) or isinstance(rows, Iterable)):
        raise InputError(
            f"{name} must be rows of {', '.join(header)}, or a frame, not {type(rows).__name__}. "
            "For a file, use read_table."
        )
    # The rows of a plain array are named as tuples are, so that saved policies find their states.
    plain = isinstance(rows, np.ndarray) and rows.shape[1:] == (len(header),)
    if plain or isinstance(rows, list | tuple) or not is_frame(rows):
        rows = list(rows)
        if not any(isinstance(row, Mapping) for row in rows[:1]):
            return _from_tuples(rows, header, name)
    names, values = columns_of(rows)
    if names is not None:
        found = _by_name([" ".join(parts) for parts in names], values, risk_names, name)
    elif len(values) == len(header) or (len(values) == 5 and not risk_names):
        found = dict(zip(header, values, strict=False))
    else:
        raise InputError(f"{name} has {len(values)} columns; expected {', '.join(header)}.")
    for column in COLUMNS[:3]:
        found[column] = list(map(cell_text, found[column]))
        if "" in found[column]:
            raise InputError(f"{name}, row {found[column].index('') + 1}: {column} is missing.")
    return found


def _from_tuples(rows: list[Any], header: Sequence[str], name: str) -> dict[str, list[Any]]:
    for number, row in enumerate(rows, 1):
        if (
            isinstance(row, str | Mapping | Set)
            or not isinstance(row, Sized)
            or len(row) != len(header)
        ):
            raise InputError(f"{name}, row {number}: expected {', '.join(header)}, not {row!r}.")
    return {
        column: [str(row[i]) if i < 3 else row[i] for row in rows]
        for i, column in enumerate(header)
    }


def _by_name(
    names: list[str], values: list[list[Any]], risk_names: Sequence[str], name: str
) -> dict[str, list[Any]]:
    """Without `risk_names`, every further column of numbers is a named cost."""
    own = {column.replace("_", ""): column for column in COLUMNS}
    keys = [re.sub(r"[\W_]", "", cell).casefold() for cell in names]
    known = own | {alias: c for alias, c in ALIASES.items() if c.replace("_", "") not in keys}
    found: dict[str, list[Any]] = {}
    for cell, key, column in zip(names, keys, values, strict=True):
        if known.get(key, cell) in found:
            raise InputError(f"{name}: two columns are named {known.get(key, cell)}.")
        numeric = any(isinstance(value, Real) for value in column)
        if key == "reward" and key in known:
            found["cost"] = [0 - value if isinstance(value, Real) else value for value in column]
        elif key in known or (cell in risk_names if risk_names else cell and numeric):
            found[known.get(key, cell)] = column
    if absent := [c for c in (*COLUMNS[:5], *risk_names) if c not in found]:
        raise InputError(f"{name} has no column {absent[0]}. Its columns are {', '.join(names)}.")
    return found
