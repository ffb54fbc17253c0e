"""A source as rows of cells, then as columns."""

import csv
import io
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any, NoReturn

import numpy as np

from cvar_torch.arrays import Indices
from cvar_torch.data import text
from cvar_torch.data.options import Source
from cvar_torch.data.sources import load
from cvar_torch.data.wording import some as some
from cvar_torch.errors import InputError

Row = tuple[int, list[str]]
"""A line number, and the cells up to the last one that is filled."""

DELIMITERS = (";", "\t", "|", ",")
HEAD_ROWS = 500
"""The header is looked for in this many rows."""


class Sheet:
    """One file on its way to columns, with notes on what was inferred or skipped."""

    def __init__(self, path: Source, encoding: str | None = None, sheet: Any = None) -> None:
        self.content = load(path, encoding, sheet)
        self.name, self.notes = self.content.name, self.content.notes
        self.delimited = self.content.grid is None
        self.row_word = "line" if self.delimited else "row"
        self.delimiter = ","
        self.first_line = 0
        """The rows above this one are left out."""
        self.header: list[str] = []
        self.levels: list[tuple[str, ...]] = []
        """Each column's name on each row of a header that has several."""
        self.header_lines: set[int] = set()
        """The lines of such a header, but for its last."""
        self.columns: list[list[str]] = []
        self.lines = array("q")
        """The line of each row in `columns`."""
        self.skipped: dict[str, list[int]] = {}
        self.unused: dict[int, str] = {}
        """Why a column is left out, where there is more to say than that it was not chosen."""
        self.widths: dict[int, int] = {}
        """The cells on each of the first lines, empty ones included."""
        self.marks: set[str] = set()
        """The user's own marks for a missing value."""

    def rows(self, delimiter: str, strict: bool = True) -> Iterator[Row]:
        """The rows that are not empty. Unless `strict`, a broken quote is let pass."""
        grid, framed = self.content.grid, self.content.framed
        first = 0 if self.content.levels else 1
        empty: list[int] = []
        for line, raw in self._split(delimiter, strict) if grid is None else enumerate(grid, first):
            if line < self.first_line:
                continue
            if line <= self.first_line + HEAD_ROWS:
                self.widths[line] = len(raw)
            cells = list(map(clean, raw))
            while len(cells) > framed and not cells[-1]:
                cells.pop()
            if not cells:
                empty.append(line)
                continue
            if empty and strict:
                self.skipped.setdefault("empty", []).extend(empty)
                empty = []
            yield line, cells

    def _split(self, delimiter: str, strict: bool) -> Iterator[Row]:
        stream = io.TextIOWrapper(io.BytesIO(self.content.text), encoding="utf-8", newline="")
        reader, line = csv.reader(stream, delimiter=delimiter, skipinitialspace=True), 1
        try:
            for raw in reader:
                if len(raw) > text.MOST_COLUMNS:
                    text.check_size(self.name, columns=len(raw))
                # An open quote swallows whole rows, where a wrapped cell has only words.
                wrapped = strict and reader.line_num > line
                if wrapped and any("\n" in c and c.count(delimiter) >= len(raw) for c in raw):
                    self.fail(line, "a quotation mark is not closed on this line.")
                yield line, raw
                line = reader.line_num + 1
        except csv.Error:
            if strict:
                self.fail(line, "a cell is too long, or a quotation mark is not closed.")

    def head(self, delimiter: str) -> list[Row]:
        """The first rows, as they would be with this delimiter."""
        return list(islice(self.rows(delimiter, strict=False), HEAD_ROWS))

    def fill(self, rows: Iterable[Row]) -> None:
        """Store the data rows under the header."""
        width = len(self.header)
        if self.delimited:  # Counting is far quicker than finding out by reading.
            marks = self.content.text.count(self.delimiter.encode())
            if marks > text.MOST_CELLS:
                text.check_size(self.name, rows=self.content.text.count(b"\n"), columns=width)
        cells: list[str] = []
        for line, row in rows:
            if len(row) > width:
                cure = f" A name or number that holds {self.delimiter!r} needs quotation marks."
                cure *= self.delimited
                if not cells and not self.first_line:
                    cure = f" If the header is on another row, say env.header_row=NUMBER.{cure}"
                self.fail(line, f"{len(row)} cells under a header of {width}.{cure}")
            cells += row
            cells += [""] * (width - len(row))
            self.lines.append(line)
            if len(cells) > text.MOST_CELLS:
                text.check_size(self.name, rows=len(self.lines), columns=width)
        if not cells:
            raise InputError(f"{self.name} has no rows of data.")
        self.columns = [cells[i::width] for i in range(width)]
        self.content.text, self.content.grid = b"", None

    def name_rows(self) -> None:
        """Give the first column, which the header leaves out as R does, an empty name."""
        self.header, self.levels = ["", *self.header], [(), *self.levels]
        self.notes.append("The header is one cell short, so the first column labels the rows.")

    def keep(self, rows: Sequence[int]) -> None:
        """Keep these stored rows alone. The caller accounts for the others."""
        self.columns = [[cells[row] for row in rows] for cells in self.columns]
        self.lines = array("q", (self.lines[row] for row in rows))

    def skip(self, reason: str, line: int) -> None:
        """Record a line that is left out."""
        self.skipped.setdefault(reason, []).append(line)

    def report(self) -> list[str]:
        """The notes, and the lines skipped for each reason."""
        skips = [
            f"{len(lines):,} {reason} ({self.row_word}{'s' * (len(lines) > 1)} "
            f"{some(sorted(lines))})"
            for reason, lines in self.skipped.items()
        ]
        return [*self.notes, f"Rows skipped: {'; '.join(skips) or 'none'}."]

    def where(self, row: int) -> str:
        """The place of a stored row, for a message."""
        return f"{self.name}, {self.row_word} {self.lines[row]}"

    def fail(self, line: int, message: str) -> NoReturn:
        """Refuse the file because of one line."""
        raise InputError(f"{self.name}, {self.row_word} {line}: {message}")


@lru_cache(maxsize=16_384)
def clean(cell: str) -> str:
    """A cell without padding or a spreadsheet's `="..."`. Repeated cells share their memory."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\xa0", " ")
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def key(name: object) -> str:
    """A column's name without letter case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", str(name)).casefold())


def words(name: str) -> set[str]:
    """The words of a name like `Hour Ending`, `hour_ending` or `HourEnding`, as keys."""
    return set(map(key, re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def encode(cells: Sequence[str]) -> tuple[list[str], Indices]:
    """The distinct cells in order of first appearance, and each cell's place among them."""
    place = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
    return list(place), np.fromiter(map(place.__getitem__, cells), np.int64, len(cells))
