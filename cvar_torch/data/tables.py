"""Reading a table from a file."""

from pathlib import Path
from typing import Any

from cvar_torch.data.numbers import is_number, read_numbers
from cvar_torch.data.records import read_records
from cvar_torch.data.sheet import Sheet, clean, key, some
from cvar_torch.envs.table import Table
from cvar_torch.envs.table_builder import COLUMNS, build_columns

ALIASES = {
    "idstatefrom": "state",
    "idaction": "action",
    "idstateto": "next_state",
    "reward": "cost",
}
"""The layout that papers on risk-averse MDPs share."""


def load_table(
    path: str | Path,
    start: Any = None,
    max_steps: int = 10_000,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    horizon: int | None = None,
    discount: float = 1.0,
) -> tuple[Table, list[str]]:
    """The table in a file, and lines that say what was read."""
    sheet = Sheet(path, encoding)
    found = read_records(
        sheet, COLUMNS[:3], COLUMNS[3:5], COLUMNS[5:], others=True, aliases=ALIASES
    )
    state, action, next_state = (sheet.columns[found[column]] for column in COLUMNS[:3])
    named = _named_costs(sheet, found)
    wanted = [column for column in (*COLUMNS[3:], *named) if column in found]
    values = read_numbers(sheet, [found[column] for column in wanted], decimal)
    numbers = dict(zip(wanted, values, strict=True))
    if "%" in sheet.header[found["probability"]] and numbers["probability"].max() > 1:
        numbers["probability"] /= 100
        sheet.notes.append("The probabilities are in percent, as their header says.")
    if key(sheet.header[found["cost"]]).startswith("reward"):
        numbers["cost"] = 0.0 - numbers["cost"]
        sheet.notes.append("The file has rewards, so the cost is minus the reward.")
    sheet.columns = []
    table = build_columns(
        state,
        action,
        next_state,
        numbers["probability"],
        numbers["cost"],
        numbers.get("risk_cost"),
        risk_costs={name: numbers[name] for name in named},
        horizon=horizon,
        discount=discount,
        start=clean(start) if isinstance(start, str) else start,
        max_steps=max_steps,
        name=Path(path).stem,
        where=sheet.where,
    )
    base = table.timeline.base if table.timeline else table
    terminal = base.states[base.size :]
    lines = [
        f"Read {sheet.name}: {len(state):,} rows, {len(base.states):,} states, "
        f"{len(base.actions):,} actions.",
        f"Start: {base.states[base.start]}. "
        f"Terminal ({len(terminal):,}): {some(terminal) or 'none'}",
        *timeline_lines(table),
    ]
    if named:
        lines.append(f"Risk costs that a limit may name: {some(named, 20)}.")
    elif "risk_cost" not in found:
        lines.append("There is no risk_cost column, so the limit is on the cost itself.")
    return table, lines + sheet.report()


def read_table(
    path: str | Path, start: Any = None, max_steps: int = 10_000, **options: Any
) -> Table:
    """The table in a file. The options are those of `load_table`."""
    return load_table(path, start, max_steps, **options)[0]


def timeline_lines(table: Table) -> list[str]:
    """A line on a table's horizon and discount, if it has them."""
    if (timeline := table.timeline) is None:
        return []
    discount = f", and step t's costs count {timeline.discount:g} ** t times"
    ending = f"Episodes end within {timeline.horizon:,} steps{discount * (timeline.discount < 1)}"
    return [f"{ending}: {table.size:,} pairs of state and step take a decision."]


def _named_costs(sheet: Sheet, found: dict[str, int]) -> list[str]:
    """The further columns that hold numbers. Notes say why each of the others is not used."""
    named, unused = [], {i: "no name" for i, cell in enumerate(sheet.header) if not cell}
    for name, position in found.items():
        if name in COLUMNS:
            continue
        cells = sheet.columns[position]
        words = {cell for cell in set(cells) if not is_number(cell)}
        faults = [row for row, cell in enumerate(cells) if cell in words] if words else []
        if _counts_rows(cells):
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


def _counts_rows(cells: list[str]) -> bool:
    """Whether a column runs 0, 1, 2 or 1, 2, 3 to its end, for longer than by chance."""
    if len(cells) < 5 or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(count) for count, cell in enumerate(cells, int(cells[0])))
