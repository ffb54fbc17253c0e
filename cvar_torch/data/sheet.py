"""A delimited file as rows of cells, then as columns."""

import csv
import io
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NoReturn

from cvar_torch.data.text import read_utf8
from cvar_torch.errors import InputError, TooLargeError

Row = tuple[int, list[str]]
"""A line number, and the cells up to the last one that is filled."""

DELIMITERS = (";", "\t", "|", ",")
HEAD_ROWS = 500
"""The header is looked for in this many rows."""
MOST_CELLS = 40_000_000
MOST_COLUMNS = 10_000


class Sheet:
    """One file on its way to columns, with notes on what was inferred or skipped."""

    def __init__(self, path: str | Path, encoding: str | None = None) -> None:
        self.data, self.notes = read_utf8(path, encoding)
        self.name = Path(path).name
        self.delimiter = ","
        self.header: list[str] = []
        self.columns: list[list[str]] = []
        self.lines = array("q")
        """The line of each row in `columns`."""
        self.skipped: dict[str, list[int]] = {}
        self.widths: dict[int, int] = {}
        """The cells on each of the first lines, empty ones included."""

    def rows(self, delimiter: str, strict: bool = True) -> Iterator[Row]:
        """The rows that are not empty. Unless `strict`, a broken quote is let pass."""
        text = io.TextIOWrapper(io.BytesIO(self.data), encoding="utf-8", newline="")
        reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 1
        try:
            for raw in reader:
                if len(raw) > MOST_COLUMNS:
                    raise TooLargeError(f"{self.name} has more than {MOST_COLUMNS:,} columns.")
                # An open quote swallows whole rows, where a wrapped cell has only words.
                wrapped = strict and reader.line_num > line
                if wrapped and any("\n" in c and c.count(delimiter) >= len(raw) for c in raw):
                    self.fail(line, "a quotation mark is not closed on this line.")
                if line <= HEAD_ROWS:
                    self.widths[line] = len(raw)
                cells = list(map(clean, raw))
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield line, cells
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
        cells: list[str] = []
        for line, row in rows:
            if len(row) > width:
                self.fail(
                    line,
                    f"{len(row)} cells under a header of {width}. "
                    f"A name or number that holds {self.delimiter!r} needs quotation marks.",
                )
            cells += row
            cells += [""] * (width - len(row))
            self.lines.append(line)
            if len(cells) > MOST_CELLS:
                raise TooLargeError(f"{self.name} has more than {MOST_CELLS:,} cells, the limit.")
        if not cells:
            raise InputError(f"{self.name} has no rows of data.")
        self.columns, self.data = [cells[i::width] for i in range(width)], b""

    def skip(self, reason: str, line: int) -> None:
        """Record a line that is left out."""
        self.skipped.setdefault(reason, []).append(line)

    def report(self) -> list[str]:
        """The notes, and the lines skipped for each reason."""
        skips = [
            f"{len(lines):,} {reason} (line{'s' * (len(lines) > 1)} {some(sorted(lines))})"
            for reason, lines in self.skipped.items()
        ]
        return [*self.notes, f"Rows skipped: {'; '.join(skips) or 'none'}."]

    def where(self, row: int) -> str:
        """The place of a stored row, for a message."""
        return f"{self.name}, line {self.lines[row]}"

    def fail(self, line: int, message: str) -> NoReturn:
        """Refuse the file because of one line."""
        raise InputError(f"{self.name}, line {line}: {message}")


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


def some(items: Sequence[object], most: int = 5) -> str:
    """The first few items, for a message."""
    return ", ".join(str(item)[:80] for item in items[:most]) + ", ..." * (len(items) > most)
