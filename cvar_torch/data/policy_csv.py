"""A table's policy as CSV: state, spent, action, probability."""

import csv
import re
from pathlib import Path

import numpy as np

from cvar_torch.arrays import Indices
from cvar_torch.data.numbers import read_numbers
from cvar_torch.data.records import read_records
from cvar_torch.data.sheet import Sheet, clean, some
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.envs.table_builder import MOST_SLOTS, ROUNDING
from cvar_torch.errors import InputError, TooLargeError

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def protect(name: str) -> str:
    """`name` with an apostrophe in front, if a spreadsheet would take it for a formula."""
    return f"'{name}" if _FORMULA.match(name) and not _NEGATIVE_NUMBER.fullmatch(name) else name


def write_policy(path: str | Path, table: Table, policy: TablePolicy) -> None:
    """Write each state's probabilities at the levels of `spent` where they change."""
    edges = policy.spent.astype(float).tolist()
    edges[0] = min(edges[0], _least_spent(table))
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("state", "spent", "action", "probability"))
        for state in range(table.size):
            name, actions = protect(table.states[state]), table.action_names(state)
            levels = policy.probability[state, :, : len(actions)]
            changes = np.flatnonzero((levels[1:] != levels[:-1]).any(axis=1)) + 1
            writer.writerows(
                (name, f"{edges[level] + 0.0:.15g}", protect(action), probability)
                for level in (0, *changes.tolist())
                for action, probability in zip(actions, levels[level].tolist(), strict=True)
            )


def read_policy(
    path: str | Path, table: Table, *, encoding: str | None = None, decimal: str | None = None
) -> TablePolicy:
    """The policy in a file. Actions left out have probability 0; `spent` may be left out."""
    if table.size == 0:
        return TablePolicy(np.zeros(1), np.zeros((0, 1, table.width)))
    sheet = Sheet(path, encoding)
    found = read_records(sheet, ("state", "action"), ("probability",), optional=("spent",))
    numbers = read_numbers(
        sheet, [found[c] for c in ("probability", "spent") if c in found], decimal
    )
    share, spent = numbers[0], numbers[1] if "spent" in found else np.zeros(len(sheet.lines))
    for row in np.flatnonzero(share < 0)[:1]:
        sheet.fail(sheet.lines[row], f"the probability {share[row]:g} is negative.")
    pair = _pairs(sheet, table, sheet.columns[found["state"]], sheet.columns[found["action"]])
    state = table.pair_state[pair]
    if absent := [table.states[s] for s in np.setdiff1d(np.arange(table.size), state)]:
        raise InputError(f"{sheet.name} has no rows for {len(absent):,} states: {some(absent)}.")
    edges, level = np.unique(spent, return_inverse=True)
    if table.size * len(edges) * table.width > MOST_SLOTS:
        raise TooLargeError(
            f"{sheet.name} has {len(edges):,} values of spent. "
            f"The limit on states times values times actions is {MOST_SLOTS:,}."
        )
    _, first, count = np.unique(pair * len(edges) + level, return_index=True, return_counts=True)
    for row in first[count > 1][:1]:
        sheet.fail(sheet.lines[row], "this state, spent and action are listed again further on.")

    listed = np.zeros((table.size, len(edges), table.width))
    listed[state, level, pair - table.pair_start[state]] = share
    total = listed.sum(axis=2)
    for row in np.flatnonzero(np.abs(total[state, level] - 1) > ROUNDING + 1e-12)[:1]:
        sheet.fail(
            sheet.lines[row],
            f"the probabilities of state {table.states[state[row]]!r} at spent {spent[row]:g} "
            f"sum to {total[state[row], level[row]]:.6g}, not 1.",
        )
    # Each level takes the last one listed, and those below a state's first take its first.
    given = total > 0
    source = np.where(given, np.arange(len(edges)), given.argmax(axis=1)[:, None])
    index = np.arange(table.size)[:, None], np.maximum.accumulate(source, axis=1)
    return TablePolicy(edges, listed[index] / total[index][..., None])


def _least_spent(table: Table) -> float:
    """A value that `spent` cannot go below within the step cap."""
    if table.risk_cost.min(initial=0.0) >= 0:
        return 0.0
    least = np.full(len(table.states), np.inf)
    least[table.start] = 0.0
    source = table.pair_state[table.row_pair]
    for _ in range(min(table.max_steps, 200)):
        before = least.copy()
        np.minimum.at(least, table.next_state, before[source] + table.risk_cost)
        if (least == before).all():
            return float(least[: table.size].min(initial=0.0))
    return float(table.risk_cost.min()) * table.max_steps


def _pairs(sheet: Sheet, table: Table, states: list[str], actions: list[str]) -> Indices:
    """The table's pair for each row."""
    state_of, action_of = (
        {clean(spell(name)): i for spell in (str, protect) for i, name in enumerate(names)}
        for names in (table.states[: table.size], table.actions)
    )
    keys = zip(table.pair_state.tolist(), table.pair_action.tolist(), strict=True)
    pair_of = {both: pair for pair, both in enumerate(keys)}
    pairs = []
    for line, state, action in zip(sheet.lines, states, actions, strict=True):
        if state not in state_of:
            sheet.fail(line, f"{table.name} has no state {state!r} that takes a decision.")
        if (pair := pair_of.get((state_of[state], action_of.get(action, -1)))) is None:
            offered = some(table.action_names(state_of[state]))
            sheet.fail(line, f"state {state!r} has no action {action!r}. It has {offered}.")
        pairs.append(pair)
    return np.array(pairs, dtype=np.int64)
