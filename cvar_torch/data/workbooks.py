"""Rows of values from the formats that are not delimited text."""

import io
import re
import zipfile
from html.parser import HTMLParser
from importlib import import_module
from typing import Any

from cvar_torch.data.archives import DAMAGE, ZIP, choose, damaged
from cvar_torch.data.text import MOST_COLUMNS, check_size
from cvar_torch.errors import InputError, TooLargeError

WORKBOOK = (*ZIP, b"\xd0\xcf\x11\xe0")
PARQUET = b"PAR1"
FEWEST_FIGURES = 3
"""A sheet with figures on fewer rows than this is taken for notes, if another has more."""

Values = list[list[Any]]

_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="(?:\w+:)([A-Z]+)(\d+)"')
_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def read_workbook(raw: bytes, name: str, sheet: Any, notes: list[str]) -> Values:
    """The rows of the chosen sheets of an Excel or OpenDocument workbook."""
    calamine = _library("python_calamine", name, "a workbook")
    try:
        if raw.startswith(ZIP):
            _check_packed(raw, name)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        tables = names = list(book.sheet_names)
        if len(names) > 1 and sheet in (None, "all"):
            shown = calamine.SheetVisibleEnum.Visible, calamine.SheetTypeEnum.WorkSheet
            visible = [s.name for s in book.sheets_metadata if (s.visible, s.typ) == shown]
            figures = {part: _rows_with_figures(book.get_sheet_by_name(part)) for part in visible}
            most = max(figures.values(), default=0)
            tables = [part for part, count in figures.items() if count == most] or names
        rows: Values = []
        for part in choose(name, "sheet", names, tables, sheet, notes):
            page = book.get_sheet_by_name(part)
            height, width = (end + 1 for end in page.end or (-1, -1))
            check_size(name, rows=len(rows) + height, columns=width)
            rows += _unmerged(page.to_python(skip_empty_area=False), page.merged_cell_ranges or [])
        return rows
    except calamine.PasswordError:
        raise InputError(f"{name} has a password. Save a copy without one.") from None
    except (calamine.CalamineError, *DAMAGE) as error:
        if raw.startswith(ZIP):
            raise damaged(name, error) from None
        raise InputError(
            f"{name} is a workbook in the old .xls format, in a form that cannot be read. Open it "
            "in a spreadsheet program and save it again, as .xlsx or CSV. If that program cannot "
            "open it either, the file is damaged or incomplete."
        ) from None


def read_parquet(raw: bytes, name: str) -> Any:
    """A Parquet file as an Arrow table. Its size is checked before it is unpacked."""
    arrow = _library("pyarrow", name, "a Parquet file")
    try:
        file = import_module("pyarrow.parquet").ParquetFile(arrow.BufferReader(raw))
        meta = file.metadata
        size = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        check_size(name, size=size, rows=meta.num_rows, columns=meta.num_columns)
        return file.read(use_threads=False)
    except (arrow.ArrowException, OSError) as error:
        raise damaged(name, error) from None


def read_page(text: str, name: str) -> Values:
    """The rows of a web page's tables. Some markets publish such pages under the name .xls."""
    parser = _Tables()
    parser.feed(text)
    if not any(parser.rows):
        raise InputError(f"{name} is a web page with no table. Download the data file itself.")
    return parser.rows


class _Tables(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.rows: Values = []
        self.cell: int | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "tr":
            self.rows.append([])
            self.cell = None
        elif tag in ("td", "th") and self.rows:
            span = dict(attrs).get("colspan") or ""
            self.cell = len(self.rows[-1])
            self.rows[-1] += [""] * (min(int(span), MOST_COLUMNS) or 1 if span.isdecimal() else 1)

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self.cell = None

    def handle_data(self, data: str) -> None:
        if self.cell is not None:
            self.rows[-1][self.cell] += data


def _library(module: str, name: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{name} is {kind}, which needs {module.replace('_', '-')}. Install it, or the "
            "package's files extra, or save the data as CSV."
        ) from None


def _check_packed(raw: bytes, name: str) -> None:
    """Check the sizes before loading: one stray cell far away makes a sheet fill the memory."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(name, size=sum(member.file_size for member in archive.infolist()))
        for member in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                continue
            with archive.open(member) as stream:
                head = stream.read(4096)
                try:
                    if stated := _EXTENT.search(head):
                        check_size(name, rows=int(stated[2]), columns=_column_number(stated[1]))
                        continue
                except TooLargeError:
                    pass  # The stated extent counts cells that are only formatted.
                rows = columns = 0
                for cell in _FILLED.finditer(head + stream.read()):
                    row, column = int(cell[2]), _column_number(cell[1])
                    if row > rows or column > columns:
                        rows, columns = max(rows, row), max(columns, column)
                        place = f"{name}, up to its cell {(cell[1] + cell[2]).decode()},"
                        check_size(place, rows=rows, columns=columns)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters)))


def _rows_with_figures(page: Any) -> int:
    """How many rows have a number, counted as far as FEWEST_FIGURES."""
    count = 0
    for row in page.iter_rows() if page.end else ():
        count += any(re.fullmatch(r"\W*\d[\d\W]*", str(cell)) for cell in row)
        if count == FEWEST_FIGURES:
            break
    return count


def _unmerged(rows: Values, merged: list[Any]) -> Values:
    """Give every cell of a merged range its value, unless that is a title alone on its row."""
    for (top, left), (bottom, right) in merged:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        if sum(cell != "" for cell in rows[top]) > 1:
            for row in rows[top : bottom + 1]:
                row[left : right + 1] = [rows[top][left]] * len(row[left : right + 1])
    return rows
