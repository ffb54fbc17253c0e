"""Frames, arrays and lists of dicts as plain columns. No library of frames is imported."""

from collections.abc import Iterable, Mapping
from datetime import datetime, time, timedelta
from numbers import Integral
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from cvar_torch.errors import InputError

SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    *(".gz", ".bz2", ".xz", ".zip"),
)


class Columns(NamedTuple):
    """Each column's values, and its name at every level of the header if there is one."""

    names: list[tuple[str, ...]] | None
    values: list[list[Any]]


def is_path(source: Any) -> bool:
    """Whether a source names a file."""
    return isinstance(source, str | PathLike)


def is_file_name(text: str) -> bool:
    """Whether a text ends as the name of a data file does."""
    return text.lower().endswith(SUFFIXES)


def is_frame(source: Any) -> bool:
    """Whether an object holds data in a form that `columns_of` knows."""
    if isinstance(source, list | tuple | Mapping | np.ndarray):
        return True
    library = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    return bool(library & {"pandas", "polars", "pyarrow"})


def columns_of(source: Any) -> Columns:
    """The columns of a frame or series, an Arrow table, an array, a dict or a list of rows."""
    if hasattr(source, "collect"):
        source = source.collect()
    if hasattr(source, "to_frame"):
        source = source.to_frame()
    if hasattr(source, "iloc"):
        return _from_pandas(source)
    if hasattr(source, "get_columns"):
        return _named((column.name, column.to_list()) for column in source.get_columns())
    if hasattr(source, "column_names"):
        if _needs_pandas(source.schema.pandas_metadata):
            try:
                return _from_pandas(source.to_pandas())
            except ImportError:
                raise InputError(
                    "The data was written by pandas, with periods, an index or a header of "
                    "several levels that only pandas reads. Install pandas, or save it as CSV."
                ) from None
        lists = (column.to_pylist() for column in source.columns)
        return _named(zip(source.column_names, lists, strict=True))
    if isinstance(source, Mapping):
        return _named(source.items())
    if hasattr(source, "__array__"):
        return _from_array(np.asarray(source))
    if isinstance(source, Iterable) and not isinstance(source, str | bytes):
        return _from_rows(list(source))
    raise InputError(f"Give a file's path, a frame, an array or a list of dicts, not {source!r}.")


def cell_text(value: Any) -> str:
    """A value as a file would hold it: whole numbers without a point, and nothing if missing."""
    if isinstance(value, str):
        return value
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else repr(float(value) + 0.0).removesuffix(".0")
    if value is None or type(value).__name__ in ("NaTType", "NAType"):
        return ""
    if isinstance(value, datetime):  # A workbook's times are fractions of a day, so they round.
        value = (value + timedelta(seconds=0.5)) if value.microsecond else value
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value, None) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)


def _named(pairs: Iterable[tuple[Any, Any]]) -> Columns:
    names, values = [], []
    for name, column in pairs:
        if isinstance(column, str | Mapping) or not isinstance(column, Iterable):
            raise InputError(f"The column {name} must be a list of values, not {column!r:.80}.")
        names.append(tuple(map(cell_text, name if isinstance(name, tuple) else (name,))))
        values.append(_listed(column) if isinstance(column, np.ndarray) else list(column))
    if len(lengths := sorted(set(map(len, values)))) > 1:
        raise InputError(f"The columns differ in length, from {lengths[0]} to {lengths[-1]}.")
    return Columns(names, values)


def _listed(array: Any) -> list[Any]:
    if array.dtype.kind in "mM":
        array = array.astype(f"{array.dtype.kind}8[us]")
    return list((array.astype(str) if array.dtype.kind == "S" else array).tolist())


def _from_pandas(frame: Any) -> Columns:
    """The index comes first, unless it only numbers the rows."""
    levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    index = [(level.name, level.tolist()) for level in levels if not _numbers_rows(level)]
    columns = _named([*index, *((name, column.tolist()) for name, column in frame.items())])
    if not index and list(frame.columns) == list(range(frame.shape[1])):
        return Columns(None, columns.values)
    return columns


def _needs_pandas(metadata: Any) -> bool:
    """Whether an Arrow table keeps part of its meaning in the notes that pandas left in it."""
    return bool(metadata) and (
        len(metadata.get("column_indexes", ())) > 1
        or any(isinstance(index, dict) and index["name"] for index in metadata["index_columns"])
        or any(str(column["numpy_type"]).startswith("period") for column in metadata["columns"])
    )


def _numbers_rows(level: Any) -> bool:
    """Whether an index is of unnamed whole numbers that are not years or dates like 202401."""
    if level.name is not None or not all(isinstance(value, Integral) for value in level[:1]):
        return False
    if not len(level) or type(level).__name__ == "RangeIndex":
        return True
    return not (1800 <= level.min() <= level.max() < 2200 or level.min() > 1800_00)


def _from_array(array: Any) -> Columns:
    if array.dtype.names:
        return _named((name, array[name]) for name in array.dtype.names)
    if array.ndim not in (1, 2):
        raise InputError(f"An array must be [row] or [row, column], not of shape {array.shape}.")
    return Columns(None, [_listed(column) for column in np.atleast_2d(array.T)])


def _from_rows(rows: list[Any]) -> Columns:
    if rows and all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row)
        return _named((name, [row.get(name) for row in rows]) for name in names)
    rows = [row if isinstance(row, list | tuple | np.ndarray) else (row,) for row in rows]
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(f"Row {number} has {len(row)} values, and row 1 has {len(rows[0])}.")
    return Columns(None, [list(column) for column in zip(*rows, strict=True)])
