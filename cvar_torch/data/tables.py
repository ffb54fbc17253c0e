"""Reading a table from a file."""

import csv
from pathlib import Path
from typing import Any

from cvar_torch.envs.table import Table
from cvar_torch.envs.table_builder import COLUMNS, build_table


def load_table(
    path: str | Path, start: Any = None, max_steps: int = 10_000
) -> tuple[Table, list[str]]:
    """The table in a file, and lines that say what was read."""
    with open(path, newline="", encoding="utf-8-sig") as file:
        rows = [[row.get(key, row["cost"]) for key in COLUMNS] for row in csv.DictReader(file)]
    return build_table(rows, start, max_steps, Path(path).stem), [f"Read {len(rows):,} rows."]


def read_table(path: str | Path, start: Any = None, max_steps: int = 10_000) -> Table:
    """The table in a file."""
    return load_table(path, start, max_steps)[0]
