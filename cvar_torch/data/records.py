"""Files whose columns have fixed names: tables and policies."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches

from cvar_torch.data.numbers import counts_rows, is_number
from cvar_torch.data.sheet import DELIMITERS, Row, Sheet, key, some
from cvar_torch.errors import InputError

_MODEL = re.compile(
    rb"\A(\s*(#|//).*\n)*\s*((mdp|dtmc|ctmc|ma)\s*\n|@type:|\d+ \d+( \d+)?\n\d+ \d+ [\d.])", re.I
)


def read_records(
    sheet: Sheet,
    names: Sequence[str],
    numbers: Sequence[str],
    optional: Sequence[str] = (),
    *,
    others: bool = False,
    aliases: Mapping[str, str] | None = None,
) -> dict[str, int]:
    """Fill `sheet`, and give the position of each column that it has.

    `names` are the columns of text, the first of which holds states. `aliases` gives the column
    that another name stands for, if the header lacks its own. With `others`, the remaining
    columns that have a name are given too, and the caller accounts for them.
    """
    wanted = {key(column): column for column in (*names, *numbers, *optional)}
    if sheet.content.framed and not sheet.content.levels:
        top, sheet.header = 0, [*names, *numbers, *optional][: max(_width(sheet), len(names) + 1)]
        sheet.notes.append(f"There is no header, so the columns are {', '.join(sheet.header)}.")
    else:
        top = _find_header(sheet, wanted | dict(aliases or {}))
        below = [cells for line, cells in sheet.head(sheet.delimiter) if line > top]
        wider = len(below) > 1 and all(len(cells) == sheet.widths[top] + 1 for cells in below)
        if wider and counts_rows([cells[0] for cells in below]):
            sheet.name_rows()
    found: dict[str, int] = {}
    for position, cell in enumerate(sheet.header):
        if (column := wanted.get(_bare(cell))) and found.setdefault(column, position) != position:
            sheet.fail(top, f"two columns are named {column}.")
    for position, cell in enumerate(sheet.header):
        if aliases and _bare(cell) in aliases:
            found.setdefault(aliases[_bare(cell)], position)
    rest = {i: cell for i, cell in enumerate(sheet.header) if cell and i not in found.values()}
    for column in (column for column in wanted.values() if column not in found):
        if column not in optional:
            sheet.fail(
                top,
                f"there is no column {column}. The header has {some(sheet.header, 12)}; "
                f"it needs {', '.join((*names, *numbers))}.",
            )
        for cell in rest.values() if len(rest) == 1 or not others else ():
            if get_close_matches(_bare(cell), [key(column), *column.split("_")], cutoff=0.75):
                sheet.fail(top, f"is {cell!r} meant to be {column}? Rename it or remove it.")
    if others:
        stems = Counter(map(without_unit, rest.values()))
        for position, cell in rest.items():
            alone = stems[without_unit(cell)] == 1 and without_unit(cell) not in found
            if found.setdefault(without_unit(cell) if alone else cell, position) != position:
                found.setdefault(f"{cell} (column {position + 1})", position)
    elif rest:
        sheet.notes.append(f"Columns not used: {some(list(rest.values()))}.")

    asides: list[Row] = []
    texts = [found[column] for column in names]
    sheet.fill(_data_rows(sheet, top, texts, found[numbers[0]], asides))
    states = set(sheet.columns[texts[0]]) if asides else set()
    for line, cells in asides:
        if cells[texts[0] : texts[0] + 1] and cells[texts[0]] in states:
            sheet.fail(line, f"the row has {len(cells)} of the header's {len(sheet.header)} cells.")
        sheet.skip("of text", line)
    for column in names:
        if "" in (cells := sheet.columns[found[column]]):
            sheet.fail(sheet.lines[cells.index("")], f"{column} is empty.")
    return found


def _width(sheet: Sheet) -> int:
    return len(sheet.content.grid[0]) if sheet.content.grid else 0


def without_unit(cell: str) -> str:
    """A header cell without the unit in brackets at its end."""
    return re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]$", "", cell).strip()


def _bare(cell: str) -> str:
    return key(without_unit(cell))


def _find_header(sheet: Sheet, wanted: dict[str, str]) -> int:
    """Take the delimiter and the row that show the most wanted columns, and give its line."""
    most, top = -1, 0
    for delimiter in (*reversed(DELIMITERS), " "):
        for line, cells in sheet.head(delimiter):
            if (count := len({wanted.get(_bare(cell)) for cell in cells} - {None})) > most:
                most, top, sheet.delimiter, sheet.header = count, line, delimiter, cells
            if most == len(set(wanted.values())):
                return top
    if most < 0:
        raise InputError(f"{sheet.name} is empty.")
    if most <= 1 and _MODEL.search(sheet.content.text[:5000]):
        raise InputError(
            f"{sheet.name} is a model checker's file, as PRISM and Storm write, which keeps costs "
            "and the first state apart from its transitions. Write one row for each transition "
            f"under the header {','.join(dict.fromkeys(wanted.values()))}, and set env.start."
        )
    return top


def _data_rows(
    sheet: Sheet, top: int, texts: list[int], number: int, asides: list[Row]
) -> Iterator[Row]:
    """The rows below the header. Titles, comments, totals and footers go to `asides`."""
    needed, unfinished = max(*texts, number) + 1, None
    for line, cells in sheet.rows(sheet.delimiter):
        if line <= top or cells == sheet.header:
            if line != top:
                sheet.skip("above the header" if line < top else "repeating the header", line)
            continue
        whole = len(cells) >= needed and all(map(cells.__getitem__, texts))
        if not whole or cells[0].startswith("#"):
            padded = cells + [""] * needed
            named, numeric = sum(bool(padded[i]) for i in texts), is_number(padded[number])
            if named <= 1 or (cells[0].startswith("#") and not numeric):
                asides.append((line, cells))
                continue
            if not numeric:
                # Several words may be a footer, but not if data follow.
                unfinished = unfinished or line
                asides.append((line, cells))
                continue
        if unfinished:
            sheet.fail(unfinished, f"the row lacks some of {some(sheet.header, 12)}.")
        yield line, cells
