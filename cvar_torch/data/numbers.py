"""Numbers as people write them. A file has one decimal mark, which its own cells must show."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cvar_torch import checks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.data.sheet import Sheet, encode
from cvar_torch.data.wording import setting

_MISSING = re.compile(
    r"[-\u2013\u2014.?*]*|#?n[./]?[ad]\.?|n/e|na[nt]|null|none|nil|missing|<na>|\\n|k\.a\."
    r"|#[a-z/0]+[!?]?|#n/a .*",
    re.IGNORECASE,
)
_CURRENCY = re.compile(r"(?:US|[ACR])?[$€£¥₹]|\b(?:USD|EUR|GBP|CHF|JPY|DKK|SEK|NOK|kr\b\.?)")
_DRESS = re.compile(r"'?([-+(]?)\s*([\d.,][\d.,'\u2019\s]*?)([eE][-+]?\d{1,3})?\s*(%?)([-)]?)")
_WHOLE = re.compile(r"(\d{1,18})(?:[.,]0|[.,]00)?")
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_CENTS = re.compile(r"-?[\d.,]*[.,]\d\d")
_COMMA_NOTE = "The decimal mark is a comma."
_DIGITS = {
    name: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})(?:{mark}(\d*))?"
    )
    for name, mark, group in (("point", r"\.", ",'\u2019\\s"), ("comma", ",", ".'\u2019\\s"))
}


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or a mark such as NA or a dash."""
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in _DIGITS)


def parse_number(cell: str, decimal: str) -> float | None:
    """A cell's value, with 5% as 0.05 and (5) as -5; None if it is not a number."""
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    bare = _CURRENCY.sub("", cell).replace("\u2212", "-").replace("\u2013", "-").strip()
    if len(bare) > 400 or not (dress := _DRESS.fullmatch(bare)):
        return None
    before, body, exponent, percent, after = dress.groups()
    digits = _DIGITS[decimal].fullmatch(body)
    if not digits or not any(digits.groups()) or before + after not in ("", "+", "-", "()"):
        return None
    power = int(exponent[1:] if exponent else 0) - 2 * len(percent)
    whole = re.sub(r"\D", "", digits[1])
    value = float(f"{whole}.{digits[2] or 0}e{power}")
    return value if before + after in ("", "+") else -value


def whole_numbers(cells: list[str]) -> Indices | None:
    """A column's values, if every one is a plain whole number."""
    if not _WHOLE.fullmatch(cells[0]):
        return None
    distinct, codes = encode(cells)
    values = [int(parts[1]) for cell in distinct if (parts := _WHOLE.fullmatch(cell))]
    return np.array(values, np.int64)[codes] if len(values) == len(distinct) else None


def counts_rows(cells: list[str]) -> bool:
    """Whether a column holds each of 0, 1, 2... or of 1, 2, 3... once."""
    values = whole_numbers(cells)
    return values is not None and values.min() <= 1 and (np.diff(np.sort(values)) == 1).all().item()


def read_numbers(
    sheet: Sheet,
    columns: Sequence[int],
    decimal: str | None = None,
    gaps: bool = False,
    lenient: bool = False,
) -> Floats:
    """Some columns as `[column, row]`.

    With `gaps` a missing value is NaN instead of an error, and if `lenient` so is any other word.
    """
    if decimal is not None:
        decimal = {".": "point", ",": "comma"}.get(str(decimal), decimal)
        checks.choice("env.decimal", decimal, _DIGITS)
    mark, exact = decimal or _decimal_mark(sheet, columns), sheet.content.exact
    if mark == "comma" and not decimal and _COMMA_NOTE not in sheet.notes:
        sheet.notes.append(_COMMA_NOTE)
    result = np.empty((len(columns), len(sheet.lines)))
    for values, column in zip(result, columns, strict=True):
        texts = sheet.columns[column]
        if mark == "point" and (plain := _plain(texts, gaps or lenient)) is not None:
            values[:] = plain
            continue
        known = {}
        for cell in dict.fromkeys(texts):
            value = float(cell) if cell in exact else parse_number(cell, mark)
            if value is None or not math.isfinite(value):
                if not (lenient or (gaps and (is_missing(cell) or cell in sheet.marks))):
                    _refuse(sheet, column, cell, mark, gaps)
                value = math.nan
            known[cell] = value
        values[:] = [known[cell] for cell in texts]
    return result


def _refuse(sheet: Sheet, column: int, cell: str, mark: str, gaps: bool) -> None:
    hint = ""
    if parse_number(cell, mark) is None and is_number(cell):
        hint = f" Other cells, or env.decimal, make the decimal mark a {mark}."
    elif gaps and len(cell) <= 80:
        hint = f" If that marks a missing value, say {setting('missing', cell)}."
    sheet.fail(
        sheet.lines[sheet.columns[column].index(cell)],
        f"{sheet.header[column]} must be a finite number, "
        f"not {repr(cell[:80]) if cell else 'an empty cell'}.{hint}",
    )


def _plain(cells: list[str], gaps: bool) -> Floats | None:
    """The quick way, for a column of nothing but plain finite numbers, and perhaps empty cells."""
    with suppress(ValueError):
        values = np.fromiter(map(float, (cell or "nan" for cell in cells)), np.float64)
        if (~np.isfinite(values)).sum() == gaps * cells.count("") and "_" not in "".join(cells):
            return values
    return None


def _decimal_mark(sheet: Sheet, columns: Sequence[int]) -> str:
    """The mark of the first cell that can be read in one way only, in any column if need be."""
    commas = sheet.delimited and sheet.delimiter == ","
    if commas and not any("," in "".join(sheet.columns[column]) for column in columns):
        return "point"
    doubt, own = None, set(columns)
    for column in (*columns, *(i for i in range(len(sheet.columns)) if i not in own)):
        if column not in own and not doubt:
            break
        for row, cell in enumerate(sheet.columns[column]):
            if ("." not in cell and "," not in cell) or cell in sheet.content.exact:
                continue
            point, comma = parse_number(cell, "point"), parse_number(cell, "comma")
            if column not in own and not _CENTS.fullmatch(cell):
                continue  # It may be a date or a code.
            if (point is None) != (comma is None):
                return "comma" if point is None else "point"
            if point != comma and not doubt and (not commas or "," in cell):
                doubt = sheet.lines[row], f"{cell!r} could be {point:g} or {comma:g}."
    if doubt:
        sheet.fail(doubt[0], f"{doubt[1]} Say env.decimal=point or env.decimal=comma.")
    return "point"
