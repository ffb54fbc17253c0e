"""Numbers as people write them. A file has one decimal mark, which its own cells must show."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from cvar_torch import checks
from cvar_torch.arrays import Floats
from cvar_torch.data.sheet import Sheet

_MISSING = re.compile(
    r"[-\u2013\u2014.?*]*|#?n[./]?[ad]\.?|nan|null|none|nil|missing|<na>|\\n|k\.a\.|#[a-z/0]+[!?]?",
    re.IGNORECASE,
)
_CURRENCY = re.compile(r"(?:US|[ACR])?[$€£¥₹]|\b(?:USD|EUR|GBP|CHF|JPY|DKK|SEK|NOK|kr\b\.?)")
_DRESS = re.compile(r"'?([-+(]?)\s*([\d.,][\d.,'\u2019\s]*?)([eE][-+]?\d{1,3})?\s*(%?)([-)]?)")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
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


def read_numbers(
    sheet: Sheet, columns: Sequence[int], decimal: str | None = None, gaps: bool = False
) -> Floats:
    """Some columns as `[column, row]`. With `gaps`, missing values are NaN instead of errors."""
    if decimal is not None:
        decimal = {".": "point", ",": "comma"}.get(str(decimal), decimal)
        checks.choice("env.decimal", decimal, _DIGITS)
    cells = [sheet.columns[column] for column in columns]
    if decimal != "comma" and (plain := _plain(cells, bool(decimal) or sheet.delimiter == ",")):
        return np.array(plain)
    mark = decimal or _decimal_mark(sheet, cells)
    result = np.empty((len(columns), len(sheet.lines)))
    for values, column, texts in zip(result, columns, cells, strict=True):
        known = {}
        for cell in dict.fromkeys(texts):
            value = parse_number(cell, mark)
            if value is None and gaps and is_missing(cell):
                value = math.nan
            elif value is None or not math.isfinite(value):
                hint = ""
                if value is None and is_number(cell):
                    hint = f" The decimal mark is taken to be a {mark}; env.decimal=... sets it."
                sheet.fail(
                    sheet.lines[texts.index(cell)],
                    f"{sheet.header[column]} must be a finite number, "
                    f"not {repr(cell[:80]) if cell else 'an empty cell'}.{hint}",
                )
            known[cell] = value
        values[:] = [known[cell] for cell in texts]
    return result


def _plain(columns: list[list[str]], point_is_decimal: bool) -> list[Floats] | None:
    """The quick way, for columns of nothing but plain finite numbers."""
    with suppress(ValueError):
        values = [np.fromiter(map(float, cells), np.float64) for cells in columns]
        dotted = (cell for cell in chain(*columns) if "." in cell)
        sure = point_is_decimal or not _AMBIGUOUS.fullmatch(next(dotted, ""))
        if sure and np.isfinite(values).all() and not any("_" in "".join(c) for c in columns):
            return values
    return None


def _decimal_mark(sheet: Sheet, columns: list[list[str]]) -> str:
    """The mark of the first cell that can be read in one way only."""
    doubt = None
    for cells in columns:
        for row, cell in enumerate(cells):
            if "." not in cell and "," not in cell:
                continue
            point, comma = parse_number(cell, "point"), parse_number(cell, "comma")
            if (point is None) != (comma is None):
                return "comma" if point is None else "point"
            if point != comma and not doubt and (sheet.delimiter != "," or "," in cell):
                doubt = sheet.lines[row], f"{cell!r} could be {point:g} or {comma:g}."
    if doubt:
        sheet.fail(doubt[0], f"{doubt[1]} Say env.decimal=point or env.decimal=comma.")
    return "point"
