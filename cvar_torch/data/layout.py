"""Finding the header, the data and each column's kind in a file of series."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise, zip_longest
from typing import Any

from cvar_torch import checks
from cvar_torch.data.columns import fitting
from cvar_torch.data.dates import is_compact_date, is_date
from cvar_torch.data.numbers import counts_rows, is_missing, is_number, whole_numbers
from cvar_torch.data.options import listed
from cvar_torch.data.sheet import DELIMITERS, Row, Sheet, key, some
from cvar_torch.errors import InputError

DATE_NAME = re.compile(r"date|datum|time|fecha|^(day|month|year|period|jahr|monat|tag|data)$")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|count)\b", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[%$€£].{0,8}|(EUR|USD|GBP|DKK|CHF)(/\w+)?|units?|", re.I)
_GROUPED = re.compile(r"(^|,)\D?\d{1,3},\d{3}(\.\d+)?(,|$)")
_NO_DELIMITER = "\x1f"
_SHAPE = str.maketrans("023456789", "1" * 9)

MOST_HEADER_ROWS = 3
FEWEST_HOURS = 23
BLOCK_ROWS = 10
"""A dated table with fewer rows than this, above a longer one, may be only a block of notes."""


def read_layout(sheet: Sheet, date_column: Any = None, header_row: int | None = None) -> None:
    """Fill `sheet` with the table at `header_row`, or else with its first."""
    if header_row is not None:
        if sheet.content.framed:
            raise InputError(f"env.header_row is for text and workbooks, not for {sheet.name}.")
        sheet.first_line = checks.integer("env.header_row", header_row)
        sheet.notes.append(f"The table begins on {sheet.row_word} {header_row} (env.header_row).")
    if sheet.delimited:
        sheet.delimiter = _delimiter(sheet)
    head = sheet.head(sheet.delimiter)
    if not head:
        below_it = f" from env.header_row={header_row} on" * (header_row is not None)
        raise InputError(f"{sheet.name} is empty{below_it}.")
    if _turn_upright(sheet, head):
        head = sheet.head(sheet.delimiter)
    kinds = _first_kinds([row for row in head if row[0] > sheet.first_line])
    if sheet.content.levels:
        top, sheet.header, sheet.levels = 0, head[0][1], sheet.content.levels
        sheet.header += [""] * (len(sheet.levels) - len(sheet.header))
    else:
        top = _take_header(sheet, head, kinds)
        sheet.header += [""] * (min(len(kinds), sheet.widths.get(top, 0)) - len(sheet.header))
    below = [cells for line, cells in head if line > top]
    if top and len(kinds) == len(sheet.header) + 1 and sheet.delimited:
        kinds = _widen(sheet, top, below, kinds)
    if not top and not sheet.content.levels:
        sheet.header = [""] * max(len(kinds), sheet.widths.get(head[0][0], 0) * (len(kinds) > 1))
    kinds = (kinds + ["number"] * len(sheet.header))[: len(sheet.header)]
    for i, name in enumerate(sheet.header):
        cells = [row[i] for row in below if len(row) > i and is_number(row[i])]
        named = "date" not in kinds and kinds.count("number") > 1 and DATE_NAME.search(key(name))
        if named and cells and all(is_date(cell, bare=True) for cell in cells):
            kinds[i] = "date"
    for chosen in (fitting(sheet, name) for name in listed(date_column)[:1]):
        if len(chosen) == 1 and kinds[chosen[0]] == "date":
            kinds[: chosen[0]] = ["text" if kind == "date" else kind for kind in kinds[: chosen[0]]]
    if not {"number", "date"} & set(kinds):
        raise InputError(f"{sheet.name} has no rows with a column of numbers.")
    later: list[Row] = []
    sheet.fill(_data_rows(sheet, top, kinds, later))
    count, rest = len(sheet.lines), len(sheet.skipped.get("in a later table", ()))
    if header_row is None and rest > count and ("date" not in kinds or count < BLOCK_ROWS):
        line, cells = _longest_table(later)
        raise InputError(
            f"{sheet.name} has several tables, and the first has only {count} rows. For the "
            f"longest, headed {some([repr(cell) for cell in cells])}, say env.header_row={line}; "
            f"for the first, env.header_row={min(sheet.header_lines | {max(top, 1)})}."
        )
    sheet.header = [name or f"column {i + 1}" for i, name in enumerate(sheet.header)]
    sheet.levels += [()] * (len(sheet.header) - len(sheet.levels))


def kind_of(cells: Sequence[str], marks: set[str]) -> str:
    """What most of a column's distinct cells are: date, number or text; or empty."""
    distinct = [cell for cell in dict.fromkeys(cells) if cell not in marks]
    shapes = "\0".join(distinct).translate(_SHAPE).split("\0")
    example, votes = dict(zip(shapes, distinct, strict=False)), Counter[str]()
    for shape, count in Counter(shapes).items():
        if distinct and not is_missing(example[shape]):
            votes[_kind(example[shape])] += count
    return max(("number", "date", "text"), key=votes.__getitem__) if votes else "empty"


@lru_cache(maxsize=16_384)
def _kind(cell: str) -> str:
    return "date" if is_date(cell) else "number" if is_number(cell) else "text"


def _delimiter(sheet: Sheet) -> str:
    """Of the delimiters that split most rows, the one that leaves most as numbers and dates."""
    readable: dict[str, int] = {}
    for delimiter in (*DELIMITERS, " "):
        if delimiter.encode() not in sheet.content.text or (delimiter == " " and readable):
            continue
        rows = [cells for _, cells in sheet.head(delimiter) if re.search(r"\d", "".join(cells))]
        if delimiter == " " and any(_kind(" ".join(cells)) != "text" for cells in rows):
            continue
        if 2 * sum(len(cells) > 1 for cells in rows) > len(rows):
            sample = (cell for cells in rows[:: len(rows) // 50 + 1] for cell in cells)
            readable[delimiter] = sum(len(cell) for cell in sample if _kind(cell) != "text")
    return max(readable, key=readable.__getitem__, default=",")


def _turn_upright(sheet: Sheet, head: list[Row]) -> bool:
    """Exchange rows and columns if the dates run across the header, and no column has any."""
    for place, (line, cells) in enumerate(head[:20]):
        if len(cells) > 2 and all(_kind(cell) == "date" for cell in cells[1:]):
            below = [[_kind(cell) for cell in row] for _, row in head[place + 1 : place + 20]]
            if not below or "number" not in below[0] or any("date" in row for row in below):
                return False
            rows = [row for at, row in sheet.rows(sheet.delimiter) if at >= line]
            sheet.content.grid = [list(row) for row in zip_longest(*rows, fillvalue="")]
            sheet.content.levels, sheet.content.framed, sheet.row_word = None, False, "column"
            sheet.first_line = 0
            sheet.skipped.clear()
            sheet.notes.append(
                f"The dates run across row {max(line, 1)}, so columns are rows here."
            )
            return True
    return False


def _first_kinds(head: list[Row]) -> list[str]:
    """What each column holds in most of the first rows, which tells data from what is above it."""
    rows = [cells for _, cells in head if any(_kind(cell) != "text" for cell in cells)]
    kinds = []
    for column in zip_longest(*rows, fillvalue=""):
        cells = [cell for cell in column if not is_missing(cell)]
        votes = Counter(map(_kind, cells))
        kind = votes.most_common(1)[0][0] if votes else "number"
        if "date" not in kinds and sum(map(is_compact_date, cells)) > 0.6 * len(cells):
            kind = "date"
        # Only a column that is mostly filled can tell rows of data by their dates.
        kinds.append("text" if kind == "date" and 2 * len(cells) < len(rows) else kind)
    widths = Counter(map(len, rows))
    usual = [width for width, count in widths.items() if 10 * count >= len(rows)]
    return kinds[: max(usual, default=len(kinds))]


def _is_data(cells: list[str], kinds: list[str]) -> bool:
    """A row of data has a date where dates go; without one, it has a number and is no total."""
    if _is_comment(cells):
        return False
    if "date" in kinds:
        if len(cells) <= (when := kinds.index("date")):
            return False
        # A row of totals may add up dates like 20240131 too, to what could pass for a Unix time.
        total = _TOTAL.fullmatch(cells[0].rstrip(":")) and not is_compact_date(cells[when])
        return is_date(cells[when], bare=not total)
    values = (cell for cell, kind in zip(cells, kinds, strict=False) if kind == "number")
    gap = all(map(is_missing, cells)) and (len(cells) > 1 or len(kinds) <= 2 or not cells[0])
    some_value = any(map(is_number, values)) or gap
    return some_value and not _TOTAL.match(cells[0])


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not is_missing(cells[0]) and not cells[0][1:].isdecimal()


def _numbers_hours(cells: list[str]) -> bool:
    """Whether a row is a header of plain numbers, which count the hours of a day."""
    return len(cells) >= FEWEST_HOURS and not is_date(cells[0]) and counts_rows(cells[1:])


def _longest_table(rows: list[Row]) -> Row:
    """Of the rows that may be headers, the one with the most lines before the next."""
    return max(pairwise(rows), key=lambda pair: pair[1][0] - pair[0][0])[0]


def _take_header(sheet: Sheet, head: list[Row], kinds: list[str]) -> int:
    """Set the header from the rows above the data, and give its last line, or 0 without one."""
    wide = min(len(kinds), 2)
    given = [line == sheet.first_line or _numbers_hours(cells) for line, cells in head[:20]]
    rows_below = enumerate(head[(skip := given.index(True) + 1 if any(given) else 0) :], skip)
    data = (i for i, (_, cells) in rows_below if len(cells) >= wide and _is_data(cells, kinds))
    before = [row for row in head[: next(data, len(head))] if not all(map(is_missing, row[1]))]
    # A first row with a damaged date must not pass for the header.
    when = slice(kinds.index("date"), kinds.index("date") + 1) if "date" in kinds else slice(0)
    before = [row for row in before if not re.match(r"\d", "".join(row[1][when]))]
    above = [row for row in before if len(row[1]) >= wide] or before
    if not above or (len(above[-1][1]) == 1 and len(kinds) > 2):
        sheet.notes.append("There is no header, so columns go by their numbers.")
        return 0
    top, last = above[-1]
    units = all(_UNIT.fullmatch(cell) for cell in last[len(kinds) > 1 :])
    paired = key(last[0]) == "ticker" or (units and not DATE_NAME.search(key(last[0])))
    rows = [last]
    for line, cells in above[-2 : -MOST_HEADER_ROWS - 1 : -1]:
        full = len(cells) >= len(last) and (len(cells) >= len(kinds) > 2 or paired)
        if not full or _is_comment(cells) or line < top - 2 * len(rows):
            break
        rows, paired = [cells, *rows], False
        sheet.header_lines.add(line)
    sheet.levels = list(zip_longest(*rows, fillvalue=""))
    line, cells = before[-1]
    if len(rows) > 1 and line > top:  # pandas gives the index's name a row of its own.
        sheet.header_lines.add(top)
        top, sheet.levels[0] = line, (cells[0],)
    sheet.header = [" ".join(filter(None, dict.fromkeys(parts))) for parts in sheet.levels]
    return top


def _widen(sheet: Sheet, top: int, below: list[list[str]], kinds: list[str]) -> list[str]:
    """Account for rows that have one cell more than the header."""
    commas = sheet.delimiter == "," and len(kinds) == 2
    if len(below) > 2 and counts_rows([cells[0] for cells in below]):
        sheet.name_rows()
    elif commas and "date" not in kinds and all(is_number(",".join(c)) for c in below[:20]):
        sheet.delimiter, kinds = _NO_DELIMITER, ["number"]
    elif _has_row_names(sheet, [cells for cells in below if _is_data(cells, kinds)], kinds[0]):
        sheet.name_rows()
    elif commas:
        sheet.fail(top, "the header names one column, and the rows below it have two.")
    return kinds


def _has_row_names(sheet: Sheet, rows: list[list[str]], kind: str) -> bool:
    """Whether the extra cell is an index, as R writes one, and not half of a number."""
    firsts = [cells[0] for cells in rows]
    dated = any(_kind(cell) == "date" for cells in rows[:1] for cell in cells[1:2])
    if DATE_NAME.search(key(sheet.header[0])) and not dated:
        return False
    if sheet.delimiter == ",":
        if any(re.fullmatch(r"0\d+(\.\d+)?", cell) for cells in rows for cell in cells[2:]):
            return False
        if kind != "date" and all(_GROUPED.search(",".join(cells[1:])) for cells in rows):
            return False
    if kind == "number":
        numbers = whole_numbers(firsts) if firsts else None
        return len(rows) > 2 and numbers is not None and all(a < b for a, b in pairwise(numbers))
    return kind == "date" or len(set(firsts)) == len(firsts)


def _data_rows(sheet: Sheet, top: int, kinds: list[str], later: list[Row]) -> Iterator[Row]:
    """The rows of the first table. Text may stand above and below them, but not among them.

    `later` collects the header of each later table, and then the end of the last.
    """
    asides: list[Row] = []
    header: list[str] = []
    dates: dict[str, None] = {}
    when = kinds.index("date") if "date" in kinds else None
    started = ended = False
    for line, cells in sheet.rows(sheet.delimiter):
        if line == top:
            header = cells
        elif line < top or ended:
            if ended and _is_header(cells):
                later.append((line, cells))
            if line not in sheet.header_lines:
                sheet.skip("in a later table" if ended else "above the header", line)
        elif cells == header and not asides:
            sheet.skip("repeating the header", line)
        elif _is_comment(cells):
            sheet.skip("of text", line)
        elif not _is_data(cells, kinds) and not sheet.marks.issuperset(cells):
            asides.append((line, cells))
        else:
            if asides and started and (asides[-1][1] == header or _is_header(asides[-1][1])):
                resumes = asides[-1][1] == header and when is not None
                if ended := not (resumes and _carries_on(cells[when or 0], dates)):
                    later.append(asides[-1])
                    sheet.skip("in a later table", line)
                    continue
            else:
                _check_asides(sheet, asides, kinds, started)
            for at, _ in asides:
                sheet.skip("of text", at)
            if when is not None and len(cells) > when:
                dates[cells[when]] = None
            asides, started = [], True
            yield line, cells
    if ended:
        later.append((line + 1, []))
    for at, _ in asides:
        sheet.skip("below the data", at)


def _check_asides(sheet: Sheet, asides: list[Row], kinds: list[str], started: bool) -> None:
    """Refuse a row among the data that looks like damaged data."""
    for at, aside in asides:
        if any(map(is_number, aside)) or (started and len(kinds) == 1):
            wanted = "date" if "date" in kinds else "number"
            cure = " env.date_column=NAME takes another column." * (kinds.count("date") > 1)
            if not sheet.first_line and len(sheet.lines) < BLOCK_ROWS:
                cure += " If the table begins further down, say env.header_row=NUMBER."
            sheet.fail(at, f"there is no {wanted} in its place in {', '.join(aside)[:80]!r}.{cure}")


def _carries_on(date: str, dates: dict[str, None]) -> bool:
    """Whether a date under a repeated header is a new one, written like those before."""
    shape = date.translate(_SHAPE)
    return date not in dates and any(old.translate(_SHAPE) == shape for old in dates)


def _is_header(cells: list[str]) -> bool:
    words = [cell for cell in cells if not is_missing(cell)]
    return len(cells) > 1 and bool(words) and all(_kind(cell) == "text" for cell in words)
