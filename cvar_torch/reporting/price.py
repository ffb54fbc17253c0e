"""What a run's limits cost, where the least cost without them is known."""

from contextlib import suppress
from typing import Any

from cvar_torch import exact
from cvar_torch.envs.table import Table
from cvar_torch.errors import CvarTorchError
from cvar_torch.reporting.page import Card
from cvar_torch.reporting.records import Record
from cvar_torch.reporting.text import figure
from cvar_torch.storage.run_folder import RunFolder


def price_cards(record: Record, env: Any, unit: str) -> list[Card]:
    """Against a table's exact optimum, or a run with `risk=none` in the same sweep."""
    result = record.result
    if not record.trained or result["risk"] == "none":
        return []
    free, source = _solved(env), "exact"
    if free is None and (other := _unlimited(record)) is not None:
        free, source = other.result["expected_cost"], f"run {other.folder.path.name}"
    if free is None:
        return []
    extra = record.exact.get("expected_cost", result["expected_cost"]) - free
    share = f"{extra / abs(free):+.1%} on " if free else "over "
    what = "the least risk" if result["risk"] == "least" else "the limit"
    label = "What the limits cost" if len(record.obeyed) > 1 else f"What {what} costs"
    return [Card(label, figure(extra, 3), f"{share}{figure(free)}, with no limit ({source})", unit)]


def _solved(env: Any) -> float | None:
    if isinstance(env, Table):
        with suppress(CvarTorchError):
            return exact.solve_limits(env, [], quick=True).expected_cost
    return None


def _unlimited(record: Record) -> Record | None:
    """The cheapest among the run's neighbours that had the same problem and no limit."""
    found = []
    for run in RunFolder(record.folder.path.parent).runs():
        with suppress(CvarTorchError):
            if run.result().get("risk") == "none" and (other := Record.of(run)).trained:
                found += [other] * (other.problem == record.problem)
    return min(found, key=lambda other: other.result["expected_cost"], default=None)
