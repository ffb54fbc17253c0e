"""Reading a table from a file."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvar_torch.data.numbers import counts_rows, is_number, read_numbers
from cvar_torch.data.options import Source
from cvar_torch.data.records import read_records
from cvar_torch.data.sheet import Sheet, clean, key, some
from cvar_torch.envs.reachability import unreachable
from cvar_torch.envs.table import Table
from cvar_torch.envs.table_builder import build_columns
from cvar_torch.envs.table_columns import ALIASES, COLUMNS
from cvar_torch.frames import is_path

FEWEST_TO_COUNT = 5
"""Fewer costs than this may run 0, 1, 2 by chance."""


def load_table(
    path: Source,
    start: Any = None,
    max_steps: int = 10_000,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: Any = None,
    horizon: int | None = None,
    discount: float = 1.0,
) -> tuple[Table, list[str]]:
    """The table in a file or a frame, and lines that say what was read."""
    name = Path(path).stem if is_path(path) else "table"
    rows = Sheet(path, encoding, sheet)
    found = read_records(rows, COLUMNS[:3], COLUMNS[3:5], COLUMNS[5:], others=True, aliases=ALIASES)
    state, action, next_state = (rows.columns[found[column]] for column in COLUMNS[:3])
    named = _named_costs(rows, found)
    wanted = [column for column in (*COLUMNS[3:], *named) if column in found]
    values = read_numbers(rows, [found[column] for column in wanted], decimal)
    numbers = dict(zip(wanted, values, strict=True))
    if "%" in rows.header[found["probability"]] and numbers["probability"].max() > 1:
        numbers["probability"] /= 100
        rows.notes.append("The probabilities are in percent, as their header says.")
    if rewards := key(rows.header[found["cost"]]).startswith("reward"):
        numbers["cost"] = 0.0 - numbers["cost"]
        rows.notes.append("The file has rewards, so the cost is minus the reward.")
    rows.columns = []
    table = build_columns(
        state,
        action,
        next_state,
        numbers["probability"],
        numbers["cost"],
        numbers.get("risk_cost"),
        risk_costs={column: numbers[column] for column in named},
        horizon=horizon,
        discount=discount,
        start=clean(start) if isinstance(start, str) else start,
        max_steps=max_steps,
        name=name,
        where=rows.where,
    )
    costs = ["cost"] * (not rewards) + ["risk_cost"] * ("risk_cost" in found) + named
    table = replace(table, headings=tuple((rows.header[found[cost]], cost) for cost in costs))
    base = table.timeline.base if table.timeline else table
    terminal = base.states[base.size :]
    lines = [
        f"Read {rows.name}: {len(state):,} rows, {len(base.states):,} states, "
        f"{len(base.actions):,} actions.",
        f"Start: {base.states[base.start]}. "
        f"Terminal ({len(terminal):,}): {some(terminal) or 'none'}",
        *timeline_lines(table),
    ]
    ends = {end.casefold(): end for end in terminal}
    for twin in [s for s in base.states[: base.size] if s.casefold() in ends][:5]:
        lines.append(f"{ends[twin.casefold()]!r} is terminal, and another state than {twin!r}.")
    if lost := unreachable(base):
        lines.append(f"Never reached ({len(lost):,}): {some(lost)}")
        if _is_suspect(lost, base, start is None):
            warnings.warn(
                f"In {rows.name}, no path leads from the start {base.states[base.start]!r} to "
                f"{some([repr(name) for name in lost])}, so those rows play no part. Check the "
                "states' spelling, or name the start with env.start.",
                stacklevel=2,
            )
    if "risk_cost" not in found:
        which = "a limit that names no cost" if named else "the limit"
        lines.append(f"There is no risk_cost column, so {which} is on the cost itself.")
    if named:
        lines.append(f"Risk costs that a limit may name: {some(named, 20)}.")
    return table, lines + rows.report()


def read_table(path: Source, start: Any = None, max_steps: int = 10_000, **options: Any) -> Table:
    """The table in a file. The options are those of `load_table`."""
    return load_table(path, start, max_steps, **options)[0]


def timeline_lines(table: Table) -> list[str]:
    """A line on a table's horizon and discount, if it has them."""
    if (timeline := table.timeline) is None:
        return []
    discount = f", and step t's costs count {timeline.discount:g} ** t times"
    ending = f"Episodes end within {timeline.horizon:,} steps{discount * (timeline.discount < 1)}"
    return [f"{ending}: {table.size:,} pairs of state and step take a decision."]


def _is_suspect(lost: list[str], table: Table, first_row: bool) -> bool:
    """Whether states that are never reached point to a slip in a name, or to the wrong start.

    A start that the user named leaves states behind, and a numbered grid has a few to spare.
    """
    reached = set(table.states) - set(lost)
    if not {*map(key, lost)}.isdisjoint(map(key, reached)):
        return True
    spare, used = ({re.sub(r"\d+", "0", name) for name in names} for names in (lost, reached))
    return first_row and (2 * len(lost) >= table.size or not spare <= used)


def _named_costs(sheet: Sheet, found: dict[str, int]) -> list[str]:
    """The further columns that hold numbers. Notes say why each of the others is not used."""
    named, unused = [], {i: "no name" for i, cell in enumerate(sheet.header) if not cell}
    for name, position in found.items():
        if name in COLUMNS:
            continue
        cells = sheet.columns[position]
        words = {cell for cell in set(cells) if not is_number(cell)}
        faults = [row for row, cell in enumerate(cells) if cell in words] if words else []
        if len(cells) >= FEWEST_TO_COUNT and counts_rows(cells):
            unused[position] = "it counts the rows"
        elif 2 * len(faults) >= len(cells):
            unused[position] = "text"
        elif faults and "risk_cost" in found:
            unused[position] = f"line {sheet.lines[faults[0]]} has no number"
        else:
            named.append(name)
    reasons = [
        f"{sheet.header[i] or f'column {i + 1}'} ({why})" for i, why in sorted(unused.items())
    ]
    if reasons:
        sheet.notes.append(f"Columns not used: {some(reasons, 20)}.")
    return named
