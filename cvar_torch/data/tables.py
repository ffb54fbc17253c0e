"""Reading a table from a file."""

from pathlib import Path
from typing import Any

from cvar_torch.data.numbers import read_numbers
from cvar_torch.data.records import read_records
from cvar_torch.data.sheet import Sheet, clean, some
from cvar_torch.envs.table import Table
from cvar_torch.envs.table_builder import COLUMNS, build_columns


def load_table(
    path: str | Path,
    start: Any = None,
    max_steps: int = 10_000,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[Table, list[str]]:
    """The table in a file, and lines that say what was read."""
    sheet = Sheet(path, encoding)
    found = read_records(sheet, COLUMNS[:3], COLUMNS[3:5], optional=COLUMNS[5:])
    state, action, next_state = (sheet.columns[found[column]] for column in COLUMNS[:3])
    numbers = read_numbers(sheet, [found[c] for c in COLUMNS[3:] if c in found], decimal)
    if "%" in sheet.header[found["probability"]] and numbers[0].max() > 1:
        numbers[0] /= 100
    sheet.columns = []
    table = build_columns(
        state,
        action,
        next_state,
        *numbers,
        start=clean(start) if isinstance(start, str) else start,
        max_steps=max_steps,
        name=Path(path).stem,
        where=sheet.where,
    )
    terminal = table.states[table.size :]
    lines = [
        f"Read {sheet.name}: {len(state):,} rows, {len(table.states):,} states, "
        f"{len(table.actions):,} actions.",
        f"Start: {table.states[table.start]}. Terminal ({len(terminal):,}): {some(terminal)}",
    ]
    if "risk_cost" not in found:
        lines.append("There is no risk_cost column, so the limit is on the cost itself.")
    return table, lines + sheet.report()


def read_table(
    path: str | Path,
    start: Any = None,
    max_steps: int = 10_000,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """The table in a file."""
    return load_table(path, start, max_steps, encoding=encoding, decimal=decimal)[0]
