"""From any source to delimited text or a grid of cells. A file's kind is told by its bytes."""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from cvar_torch.data import archives, workbooks
from cvar_torch.data.options import Source
from cvar_torch.data.text import as_utf8, check_size
from cvar_torch.errors import InputError
from cvar_torch.frames import cell_text, columns_of, is_path

_NOT_TABLES = {
    rb"%PDF": "a PDF document",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar": "an archive that must be unpacked first",
    rb"ARROW1|\x93NUMPY|\x89HDF|\x80[\x02-\x05]|SQLite|RD[AX]\d|MATLAB": "another program's file",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
    rb"\s*<\?xml(?!.{0,500}<html)": "XML",
    rb"version https://git-lfs": "a Git LFS pointer, and not the file that it stands for",
}
_REAL = (float, np.floating, Decimal)
_PAGE = re.compile(rb"\s*<(\?xml|!doctype html|html|head|meta|body|style|table)\b", re.I)


@dataclass
class Content:
    """What a source holds: `text`, or else `grid`."""

    name: str
    text: bytes = b""
    grid: list[list[str]] | None = None
    levels: list[tuple[str, ...]] | None = None
    """The names of a frame's columns, which are the grid's first row too."""
    framed: bool = False
    """Whether every row has its place, as in a frame, where an empty one is a missing value."""
    exact: set[str] = field(default_factory=set)
    """The cells that were stored as numbers, and so have no decimal mark to doubt."""
    notes: list[str] = field(default_factory=list)


def load(source: Source, encoding: str | None = None, sheet: Any = None) -> Content:
    """Open a source. `sheet` chooses among a workbook's sheets or an archive's files."""
    if not is_path(source):
        content = _from_frame(Content(f"the {type(source).__name__}"), source)
        return _without_parts(content, sheet)
    content = Content(Path(source).name)
    name, notes = content.name, content.notes
    parts = [archives.decompress(archives.read_bytes(source), name)]
    if zipped := archives.is_archive(parts[0], name):
        parts, by_option = archives.members(parts[0], name, sheet, notes)
        sheet = None if by_option else sheet
        if len(parts) == 1:
            parts = [archives.decompress(parts[0], name)]
    raw = parts[0]
    if archives.is_archive(raw, name):
        raise InputError(f"{name} holds another archive. Unpack it, and give the one inside.")
    if raw.startswith((*workbooks.WORKBOOK, workbooks.PARQUET)) and len(parts) > 1:
        raise InputError(f"Only text files can be joined. Name one of {name} with env.sheet.")
    if raw.startswith(workbooks.WORKBOOK):
        return _from_values(content, workbooks.read_workbook(raw, name, sheet, notes))
    _without_parts(content, None if zipped and sheet in (1, "all") else sheet)
    if raw.startswith(workbooks.PARQUET) and b"\x00" in raw:
        return _from_frame(content, workbooks.read_parquet(raw, name))
    for magic, kind in _NOT_TABLES.items():
        if re.match(magic, raw[:1000].removeprefix(b"\xef\xbb\xbf"), re.DOTALL):
            raise InputError(f"{name} is {kind}. Give a CSV file, a workbook or a Parquet file.")
    decoded = [as_utf8(part, name, encoding) for part in parts]
    content.text = b"\n".join(text.removesuffix(b"\n") for text, _ in decoded)
    notes += [note for _, inferred in decoded for note in inferred][:1]
    check_size(name, rows=content.text.count(b"\n"))
    if _PAGE.match(content.text):
        return _from_values(content, workbooks.read_page(content.text.decode(), name))
    return content


def _without_parts(content: Content, sheet: Any) -> Content:
    if sheet is not None:
        raise InputError(f"env.sheet={sheet} fits nothing in {content.name}. Leave it out.")
    return content


def _from_frame(content: Content, frame: Any) -> Content:
    if shape := getattr(frame, "shape", ()):
        check_size(content.name, rows=shape[0], columns=shape[1] if len(shape) > 1 else 1)
    names, columns = columns_of(frame)
    check_size(content.name, rows=len(columns[0]) if columns else 0, columns=len(columns))
    cells = [_texts(content, column) for column in columns]
    header = [[" ".join(name).strip() for name in names]] if names else []
    content.grid = header + [list(row) for row in zip(*cells, strict=True)]
    content.levels, content.framed = names, True
    return content


def _from_values(content: Content, rows: workbooks.Values) -> Content:
    grid = [_texts(content, row) for row in rows]
    first = min((next(i for i, c in enumerate(row) if c) for row in grid if any(row)), default=0)
    grid = [row[first:] for row in grid]
    lines = [row[0] if row else "" for row in grid]
    pasted = all(re.search(r"[,;\t]", line) for line in lines[:2])
    if pasted and not content.exact and not any(any(row[1:]) for row in grid):
        content.text = "\n".join(lines).encode()
        content.notes.append("The first column holds whole lines of text, which are split.")
    else:
        content.text, content.grid = b"", grid
    return content


def _texts(content: Content, values: list[Any]) -> list[str]:
    cells = list(map(cell_text, values))
    pairs = zip(cells, values, strict=True)
    content.exact.update(cell for cell, value in pairs if "." in cell and isinstance(value, _REAL))
    return cells
