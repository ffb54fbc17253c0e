"""One source on its way to series: its rows and times first, then its columns of values."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvar_torch.arrays import Floats, Indices
from cvar_torch.data import calendars, columns, repeats
from cvar_torch.data.hours import stack_days
from cvar_torch.data.layout import kind_of, read_layout
from cvar_torch.data.numbers import is_number, parse_number, read_numbers
from cvar_torch.data.options import FileOptions, Source, listed
from cvar_torch.data.sheet import Sheet, some, words
from cvar_torch.data.timing import read_times
from cvar_torch.data.wording import setting
from cvar_torch.errors import InputError

MISSING_CODES = (-999.0, -999.9, -999.99, -9999.0, -99999.0)
MISSING_RETURN = -99.99
LARGEST_VALUE = 1e15
_PRICE_WORDS = {"price", "preis", "prix", "precio", "lmp", "lbmp", "rrp", "close"}
_CLAIM_WORDS = {"amount", "cost", "loss", "paid", "incurred", "damage"}
_VALUE_WORDS = {"claims": _CLAIM_WORDS, "values": _CLAIM_WORDS | _PRICE_WORDS}
"""What gives a reason to offer a column for a role. The other roles take prices."""


class Values(NamedTuple):
    """Series as `[row, series]`, NaN where missing, and the sheet's row behind each row."""

    names: list[str]
    values: Floats
    rows: Indices
    percent: list[bool]


class Reading:
    """Holds what the steps of reading share, and accounts for every column."""

    def __init__(self, path: Source, column: Any, role: str, options: FileOptions) -> None:
        self.role, self.options, self.assets = role, options, role in ("prices", "returns")
        self.sheet = sheet = Sheet(path, options.get("encoding"), options.get("sheet"))
        self.codes, sheet.marks = _missing(options.get("missing"), self.assets)
        read_layout(sheet, options.get("date_column"), options.get("header_row"))
        self.kinds = [kind_of(cells, sheet.marks) for cells in sheet.columns]
        for i in (i for i, kind in enumerate(self.kinds) if kind == "number"):
            sheet.columns[i] = calendars.undressed(sheet, i)
        stacked = self._stack_days(column) if role == "hours" else None
        self.allowed = columns.conditions(sheet, options.get("where"))
        self.named: list[list[int]] = []
        """The columns that each name in `env.column` fits."""
        self.name_column = None
        if (name_column := options.get("name_column")) not in (None, "none"):
            if not self.assets:
                raise InputError("env.name_column is for assets. Pick rows with env.where.")
            self.name_column = columns.find(sheet, "name_column", name_column)
        self.wanted = self._resolve(column)
        if stacked is not None:
            self.named = self.named or [[stacked]]
        columns.keep_rows(sheet, self.allowed)
        self.taken = [fits[0] for fits in self.named if len(fits) == 1]
        given, dayfirst = options.get("date_column"), options.get("dayfirst")
        self.times = read_times(sheet, self.kinds, self.taken, role, given, dayfirst)
        self.used = set(self.allowed)
        if stacked is not None and self.times is None:
            self._check_days(stacked)

    @cached_property
    def order(self) -> Indices:
        """The rows from oldest to newest."""
        order = np.arange(len(self.sheet.lines))
        if self.times is None:
            return order
        moves = np.diff(self.times.stamps.instants).astype(np.int64)
        if (moves < 0).sum() > (moves > 0).sum():
            order = order[::-1]
        return order[np.argsort(self.times.stamps.instants[order], kind="stable")]

    def naming_columns(self, codes: Indices) -> list[int]:
        """The columns that tell apart rows with the same code."""
        busy = {*self.taken, *(self.times.columns if self.times else ())}
        free = [i for i, kind in enumerate(self.kinds) if i not in busy and kind != "empty"]
        return repeats.naming_columns(self.sheet, self.kinds, free, codes)

    def single_values(self) -> Values:
        """The one column that was named or can be meant; or the sum of a claim's named parts."""
        sheet, chosen = self.sheet, list(dict.fromkeys(self.taken)) or self.candidates()
        if len(chosen) != 1 and not self.taken:
            raise self.which_column(chosen)
        found = self.values(chosen, [" + ".join(sheet.header[i] for i in chosen)])
        if len(chosen) == 1:
            return found
        if self.role == "hours":
            raise InputError(
                f"env.column names {len(chosen)} columns, and a battery trades at one."
            )
        sheet.notes.append("The columns are added up. A part that is missing counts as 0.")
        absent = np.isnan(found.values).all(axis=1, keepdims=True)
        total = np.where(absent, np.nan, np.nansum(found.values, axis=1, keepdims=True))
        return found._replace(values=total, percent=[all(found.percent)])

    def merged(self, found: Values, codes: Indices) -> Values:
        """The complete rows with one for each code, and the incomplete ones."""
        known = ~np.isnan(found.values).any(axis=1)
        how = self.options.get("repeats")
        kept = repeats.merge(self.sheet, found.rows[known], codes, found.values, how)
        rows = np.union1d(kept, found.rows[~known])
        return found._replace(values=found.values[rows], rows=rows)

    def account(self) -> list[str]:
        """A line on the columns that were left out."""
        sheet, left = self.sheet, dict[str, list[str]]()
        used = self.used | set(self.times.columns if self.times else ())
        for i in (i for i in range(len(sheet.header)) if i not in used):
            why = sheet.unused.get(i, "not chosen" if self.kinds[i] == "number" else self.kinds[i])
            why = "dates; see env.date_column" if why == "date" else why
            if why == "text" and 1 < len(values := set(sheet.columns[i])) <= len(sheet.lines) / 2:
                why = f"rows of {some(sorted(values))} alike are used; see env.where"
            left.setdefault(why, []).append(repr(sheet.header[i]))
        groups = (f"{some(names, 30)} ({why})" for why, names in left.items())
        return [f"Columns not used: {'; '.join(groups)}."] * bool(left)

    def _stack_days(self, column: Any) -> int | None:
        sheet = self.sheet
        numbers = [i for i, kind in enumerate(self.kinds) if kind == "number" and column is None]
        unnamed = [i for i in numbers if not any(sheet.levels[i])]
        stacked = stack_days(
            sheet, unnamed, [] if column is None else columns.fitting(sheet, column, False)
        )
        if stacked is not None:
            self.kinds = [kind_of(cells, sheet.marks) for cells in sheet.columns]
        return stacked

    def _check_days(self, stacked: int) -> None:
        """Rows of hours that have no dates follow one another only if they are whole and alike."""
        sheet = self.sheet
        texts = (i for i in range(stacked - 1) if self.kinds[i] == "text")
        names = [i for i in texts if len(set(sheet.columns[i])) > 1]
        if names and self.options.get("date_column") is None:
            raise repeats.which_rows(sheet, names, self.allowed)
        if len(sheet.lines) != 24 * len(set(sheet.lines)):
            raise InputError(f"{sheet.name} needs a column of dates, or 24 prices in every row.")
        self.used.add(stacked - 1)

    def _resolve(self, column: Any) -> list[Any]:
        """Sort `env.column` into columns and the names of a long layout's series; give those."""
        sheet, names, wanted = self.sheet, listed(column), []
        if isinstance(column, str) and "," in column and not columns.fitting(sheet, column):
            names = [name.strip() for name in column.split(",")]
        texts = [i for i, kind in enumerate(self.kinds) if kind == "text"]
        among = texts if self.name_column is None else [self.name_column]
        distinct = {i: set(sheet.columns[i]) for i in among if names}
        for name in names:
            holder = None
            if not columns.fitting(sheet, name, partly=False):
                holder = columns.holding(distinct, name)
            if holder is not None:
                wanted.append(name)
                self.allowed.setdefault(holder, []).append(name)
                self.name_column = holder if self.assets else None
                continue
            fits = columns.fitting(sheet, name)
            fits = [i for i in fits if self.kinds[i] == "number"] or fits
            if not fits or (len(fits) > 1 and not self.assets):
                raise columns.misfit(sheet, "column", name, fits)
            if len(fits) == 1 and calendars.is_named_date(sheet, fits[0]):
                raise InputError(
                    f"env.column={name} holds dates, and not values. To date the rows by it, say "
                    f"env.date_column instead. {columns.listing(sheet)}"
                )
            self.named.append(fits)
        return wanted

    def candidates(self) -> list[int]:
        """The columns of numbers that are not times or labels, or else the labels."""
        sheet, times = self.sheet, self.times
        busy = self.used | set(times.columns if times else ())
        numbers = [i for i, kind in enumerate(self.kinds) if kind == "number" and i not in busy]
        for i in numbers:
            if why := columns.label(sheet, i, times.stamps.local if times else None, self.assets):
                sheet.unused[i] = why
        alone = len(numbers) == 1 and not columns.called_date(sheet.header[numbers[0]])
        return [i for i in numbers if i not in sheet.unused] or numbers[:alone]

    def which_column(self, options: list[int], holding: str = "") -> InputError:
        """The question of which column is meant. Only the user knows what is `holding` that."""
        sheet = self.sheet
        dated = (columns.called_date(name) for name in sheet.header)
        if not options and ("number", False) not in zip(self.kinds, dated, strict=True):
            return InputError(f"{sheet.name} has no column of numbers. {columns.listing(sheet)}")
        telling = _VALUE_WORDS.get(self.role, _PRICE_WORDS)
        likely = [i for i in options if self.assets or words(sheet.header[i]) & telling]
        likely = [] if holding else likely
        example = (
            f", as in {setting('column', columns.name_for(sheet, likely[0]))}" if likely else ""
        )
        if len(options) > 1 and self.role in ("claims", "values"):
            example += ". A list of columns, as in env.column=[A,B], is added up"
        return InputError(
            f"Which column of {sheet.name}{f' {holding}' * bool(holding)}? Say env.column=NAME, "
            f"with a part of its name or its number{example}. {columns.listing(sheet)}"
        )

    def values(self, chosen: list[int], names: list[str]) -> Values:
        """The numbers in the chosen columns."""
        sheet = self.sheet
        self.used.update(chosen)
        values = read_numbers(sheet, chosen, self.options.get("decimal"), gaps=True).T
        if (coded := np.isin(values, self.codes)).any():
            codes = some([f"{code:g}" for code in np.unique(values[coded])])
            sheet.notes.append(
                f"{codes} is taken as missing in {coded.sum():,} cells; env.missing=none keeps it."
            )
            values[coded] = np.nan
        for row in np.flatnonzero((np.abs(values) > LARGEST_VALUE).any(axis=1))[:1]:
            sheet.fail(
                sheet.lines[row], f"a value is beyond ±{LARGEST_VALUE:g}. Use a larger unit."
            )
        percent = ["%" in "".join(sheet.columns[i]) for i in chosen]
        return Values(names, values, np.arange(len(values)), percent)


def _missing(given: Any, assets: bool) -> tuple[list[float], set[str]]:
    """The numbers and the words that mark a missing value. Given numbers replace the usual."""
    marks = [str(mark) for mark in listed(given)]
    numbers = [parse_number(mark, "point") for mark in marks if is_number(mark)]
    if given is None or (marks and not numbers and marks != ["none"]):
        numbers = [*MISSING_CODES, *[MISSING_RETURN] * assets]
    return [n for n in numbers if n is not None], set(marks)
