"""Finding the header, the data and each column's kind in a file of series."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import zip_longest

from cvar_torch.data.dates import is_compact_date, is_date
from cvar_torch.data.numbers import is_missing, is_number
from cvar_torch.data.sheet import DELIMITERS, Row, Sheet, key
from cvar_torch.errors import InputError

_DATE_NAME = re.compile(r"date|datum|time|fecha|^(day|month|year|period|jahr|monat|tag|data)$")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|count)\b", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[%$€£].{0,8}|(EUR|USD|GBP|DKK|CHF)(/\w+)?|units?|", re.I)
_NO_DELIMITER = "\x1f"


def read_layout(sheet: Sheet) -> list[str]:
    """Fill `sheet` with its first table, and give each column's kind: date, number or text."""
    sheet.delimiter = _delimiter(sheet)
    head = sheet.head(sheet.delimiter)
    if not head:
        raise InputError(f"{sheet.name} is empty.")
    kinds = _kinds(head)
    if "number" not in kinds:
        raise InputError(f"{sheet.name} has no rows with a column of numbers.")
    top = _take_header(sheet, head, kinds)
    sheet.header += [""] * (min(len(kinds), sheet.widths.get(top, 0)) - len(sheet.header))
    if sheet.delimiter == "," and len(kinds) == 2 and top and len(sheet.header) == 1:
        if "date" not in kinds and all(is_number(",".join(c)) for n, c in head[:20] if n > top):
            sheet.delimiter, kinds = _NO_DELIMITER, ["number"]
        else:
            sheet.fail(top, "the header names one column, and the rows below it have two.")
    kinds = (kinds + ["text"] * len(sheet.header))[: len(sheet.header)]
    below = [cells for line, cells in head if line > top]
    for i, name in enumerate(sheet.header):
        cells = [row[i] for row in below if len(row) > i and is_number(row[i])]
        named = "date" not in kinds and kinds.count("number") > 1 and _DATE_NAME.search(key(name))
        if kinds[i] == "number" and named and all(is_date(cell, bare=True) for cell in cells[:5]):
            kinds[i] = "date"
    sheet.fill(_data_rows(sheet, top, kinds))
    sheet.header = [name or f"column {i + 1}" for i, name in enumerate(sheet.header)]
    return kinds


def _delimiter(sheet: Sheet) -> str:
    """The first delimiter that splits most rows with figures. Commas may be decimal, so go last."""
    for delimiter in DELIMITERS:
        rows = [cells for _, cells in sheet.head(delimiter) if re.search(r"\d", "".join(cells))]
        if 2 * sum(len(cells) > 1 for cells in rows) > len(rows):
            return delimiter
    return ","


def _kind(cell: str) -> str:
    return "date" if is_date(cell) else "number" if is_number(cell) else "text"


def _kinds(head: list[Row]) -> list[str]:
    """What each column holds in most of the first rows."""
    rows = [cells for _, cells in head if any(_kind(cell) != "text" for cell in cells)]
    kinds = []
    for column in zip_longest(*rows, fillvalue=""):
        cells = [cell for cell in column if not is_missing(cell)]
        votes = Counter(map(_kind, cells))
        kind = votes.most_common(1)[0][0] if votes else "number"
        if "date" not in kinds and sum(map(is_compact_date, cells)) > 0.6 * len(cells):
            kind = "date"
        kinds.append(kind)
    widths = Counter(map(len, rows))
    usual = [width for width, count in widths.items() if 10 * count >= len(rows)]
    return kinds[: max(usual, default=len(kinds))]


def _is_data(cells: list[str], kinds: list[str]) -> bool:
    """A row of data has a date where dates go; without one, it has a number and is no total."""
    padded = cells + [""] * len(kinds)
    if cells[0].startswith("#") and not is_missing(cells[0]):
        return False
    if "date" in kinds:
        return is_date(padded[kinds.index("date")], bare=True)
    values = [cell for cell, kind in zip(padded, kinds, strict=False) if kind == "number"]
    some_value = any(map(is_number, values)) or all(map(is_missing, cells))
    return some_value and not _TOTAL.match(cells[0])


def _take_header(sheet: Sheet, head: list[Row], kinds: list[str]) -> int:
    """Set the header from the rows above the data, and give its last line, or 0 without one."""
    wide = min(len(kinds), 2)
    data = (i for i, (_, cells) in enumerate(head) if len(cells) >= wide and _is_data(cells, kinds))
    above = [row for row in head[: next(data, len(head))] if not all(map(is_missing, row[1]))]
    # A first row with a damaged date must not pass for the header.
    when = slice(kinds.index("date"), kinds.index("date") + 1) if "date" in kinds else slice(0)
    above = [row for row in above if not re.match(r"\d", "".join(row[1][when]))]
    above = [row for row in above if len(row[1]) >= wide] or above
    if not above:
        sheet.header = [""] * len(kinds)
        sheet.notes.append("There is no header, so columns go by their numbers.")
        return 0
    top, sheet.header = above[-1]
    units = all(_UNIT.fullmatch(cell) for cell in sheet.header[len(kinds) > 1 :])
    first = key(sheet.header[0])
    wide_pair = len(above) > 1 and len(above[-2][1]) == len(kinds) > 2
    second_line = first == "ticker" or wide_pair or (units and not _DATE_NAME.search(first))
    if second_line and len(above) > 1 and len(above[-2][1]) >= len(sheet.header):
        pairs = zip_longest(above[-2][1], sheet.header, fillvalue="")
        sheet.header = [" ".join(pair).strip() for pair in pairs]
    return top


def _data_rows(sheet: Sheet, top: int, kinds: list[str]) -> Iterator[Row]:
    """The rows of the first table. Text may stand above and below them, but not among them."""
    asides: list[Row] = []
    started = ended = False
    for line, cells in sheet.rows(sheet.delimiter):
        if line <= top or ended:
            if line != top:
                sheet.skip("in a later table" if ended else "above the header", line)
        elif cells == sheet.header and not asides:
            sheet.skip("repeating the header", line)
        elif cells[0].startswith("#") and not is_missing(cells[0]):
            sheet.skip("of text", line)
        elif not _is_data(cells, kinds):
            asides.append((line, cells))
        elif asides and started and _is_header(asides[-1][1]):
            ended = True
            sheet.skip("in a later table", line)
        else:
            for at, aside in asides:
                if any(map(is_number, aside)) or (started and len(kinds) == 1):
                    wanted = "date" if "date" in kinds else "number"
                    text = sheet.delimiter.join(aside)[:80]
                    sheet.fail(at, f"there is no {wanted} in its place in {text!r}.")
                sheet.skip("of text", at)
            asides, started = [], True
            yield line, cells
    for at, _ in asides:
        sheet.skip("below the data", at)


def _is_header(cells: list[str]) -> bool:
    words = [cell for cell in cells if not is_missing(cell)]
    return len(cells) > 1 and bool(words) and all(_kind(cell) == "text" for cell in words)
