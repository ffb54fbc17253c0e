"""The targets of `env=table` and of the built-in tables."""

from pathlib import Path
from typing import Any, NamedTuple

from cvar_torch import checks
from cvar_torch.data.tables import load_table, timeline_lines
from cvar_torch.envs import table as table_module
from cvar_torch.envs.table import Table
from cvar_torch.errors import InputError

BUILT_IN = Path(table_module.__file__).parent / "tables"


class LoadedTable(NamedTuple):
    """A table, and lines that say what was read."""

    table: Table
    lines: list[str]


def from_file(
    path: str | None,
    start: Any = None,
    max_steps: int = 10_000,
    encoding: str | None = None,
    decimal: str | None = None,
    horizon: int | None = None,
    discount: float = 1.0,
    sheet: Any = None,
) -> LoadedTable:
    """The user's table."""
    if path is None:
        raise InputError("env.path is not set. Give the table's file, as in env.path=roads.csv.")
    options: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    options |= {"horizon": horizon, "discount": discount}
    return LoadedTable(*load_table(str(path), start, max_steps, **options))


def built_in(
    name: str,
    start: Any = None,
    max_steps: int = 10_000,
    horizon: int | None = None,
    discount: float = 1.0,
) -> LoadedTable:
    """A table that ships with the package."""
    checks.choice("env.name", name, sorted(path.stem for path in BUILT_IN.glob("*.csv")))
    path = str(BUILT_IN / f"{name}.csv")
    table, _ = from_file(path, start, max_steps, horizon=horizon, discount=discount)
    base = table.timeline.base if table.timeline else table
    size = f"{len(base.states):,} states and {len(base.cost):,} rows"
    return LoadedTable(table, [f"The built-in table {name} has {size}.", *timeline_lines(table)])
