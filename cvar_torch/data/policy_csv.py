"""A table's policy as CSV: state, any step, the sums spent, action, probability.

The step is looked up first, then the sums in the order of the table's costs. Among the rows that
are left, each takes the largest value listed that is not above the true one, or else the smallest.
"""

import csv
import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.data.numbers import read_numbers
from cvar_torch.data.records import read_records
from cvar_torch.data.sheet import Sheet, clean, key, some
from cvar_torch.envs.table import Table, TablePolicy, level_of
from cvar_torch.envs.table_builder import MOST_SLOTS, ROUNDING
from cvar_torch.errors import InputError, TooLargeError

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def protect(name: str) -> str:
    """`name` with an apostrophe in front, if a spreadsheet would take it for a formula."""
    return f"'{name}" if _FORMULA.match(name) and not _NEGATIVE_NUMBER.fullmatch(name) else name


def spent_column(cost: str | None) -> str:
    """The header of a cost's sum."""
    return "spent" if cost is None else f"spent_{cost}"


def write_policy(path: str | Path, table: Table, policy: TablePolicy) -> None:
    """Write each state's probabilities at the steps and the sums where they change."""
    line, base, policy = table.timeline, _base(table), _in_order(policy, _costs(table))
    labels = []
    for cost, edges in zip(policy.costs, policy.edges, strict=True):
        lowest = min(float(edges[0]), _least_spent(table, table.cost_column(cost)))
        labels.append([f"{edge + 0.0:.15g}" for edge in (lowest, *edges[1:].tolist())])
    origin = np.arange(table.size) if line is None else line.state
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        sums = map(spent_column, policy.costs)
        writer.writerow(("state", *["step"] * (line is not None), *sums, "action", "probability"))
        last = None
        for state in np.argsort(origin, kind="stable").tolist():
            chance = policy.probability[state]
            if last and last[0] == origin[state] and np.array_equal(last[1], chance):
                continue
            last, actions = (origin[state], chance), list(map(protect, table.action_names(state)))
            where = [protect(base.states[origin[state]]), *([line.step[state]] if line else [])]
            levels = chance[:, : len(actions)].reshape(*policy.shape, -1)
            for cell in map(tuple, np.argwhere(_changes(levels)).tolist()):
                spent = [names[level] for names, level in zip(labels, cell, strict=True)]
                shares = zip(actions, levels[cell].tolist(), strict=True)
                writer.writerows((*where, *spent, *share) for share in shares)


def read_policy(
    path: str | Path, table: Table, *, encoding: str | None = None, decimal: str | None = None
) -> TablePolicy:
    """The policy in a file. Actions left out have probability 0; step and sums may be left out."""
    if table.size == 0:
        return TablePolicy(np.zeros(1), np.zeros((0, 1, table.width)))
    sheet, line, base = Sheet(path, encoding), table.timeline, _base(table)
    costs = {spent_column(name): name for name in _costs(table)}
    expected = [] if base.risk_costs else ["spent"]
    found = read_records(sheet, ("state", "action"), ("probability",), expected, others=True)
    axes = _axes(sheet, found, [*["step"] * (line is not None), *costs], strict=not expected)
    share, *values = read_numbers(sheet, [found["probability"], *axes.values()], decimal)
    for row in np.flatnonzero(share < 0)[:1]:
        sheet.fail(sheet.lines[row], f"the probability {share[row]:g} is negative.")
    pair = _pairs(sheet, base, sheet.columns[found["state"]], sheet.columns[found["action"]])
    origin = np.arange(table.size) if line is None else line.state
    if absent := [base.states[s] for s in np.setdiff1d(origin, base.pair_state[pair])]:
        raise InputError(f"{sheet.name} has no rows for {len(absent):,} states: {some(absent)}.")

    columns = dict(zip(axes, values, strict=True))
    edges = {name: np.unique(column) for name, column in columns.items()}
    states = max(table.size, base.size * len(edges.get("step", [0])))
    levels = math.prod(len(each) for name, each in edges.items() if name != "step")
    if states * levels * base.width > MOST_SLOTS:
        raise TooLargeError(
            f"{sheet.name} has {levels:,} values of spent. "
            f"The limit on states times values times actions is {MOST_SLOTS:,}."
        )
    chance = _filled(sheet, base, pair, share, columns, edges)[..., : table.width]
    if line is not None and "step" in edges:
        chance = chance[origin, level_of(edges.pop("step"), line.step.astype(np.float64))]
    else:
        chance = chance[origin]
    first, *more = edges.values() or [np.zeros(1)]
    names = tuple(costs[name] for name in edges) or (None,)
    return TablePolicy(first, chance.reshape(table.size, levels, -1), names, tuple(more))


def _base(table: Table) -> Table:
    return table if table.timeline is None else table.timeline.base


def _costs(table: Table) -> list[str | None]:
    named = ["cost", "risk_cost", *table.risk_costs, *dict(table.headings)]
    return [None, *dict.fromkeys(named)]


def _in_order(policy: TablePolicy, costs: list[str | None]) -> TablePolicy:
    """The same policy with its sums in the order of `costs`."""
    order = sorted(range(len(policy.costs)), key=lambda axis: costs.index(policy.costs[axis]))
    levels = np.arange(math.prod(policy.shape)).reshape(policy.shape).transpose(order).ravel()
    first, *more = (policy.edges[axis] for axis in order)
    names = tuple(policy.costs[axis] for axis in order)
    return TablePolicy(first, policy.probability[:, levels], names, tuple(more))


def _changes(levels: Floats) -> NDArray[np.bool_]:
    """The cells of `[*levels, action]` that looking up column by column would not give."""
    listed = np.ones(levels.shape[:-1], dtype=bool)
    for axis in range(listed.ndim):
        later = tuple(range(axis + 1, levels.ndim))
        differs = np.diff(levels, axis=axis, prepend=-1.0) != 0
        listed &= differs.any(axis=later, keepdims=True)[..., 0]
    return listed


def _axes(sheet: Sheet, found: dict[str, int], known: list[str], strict: bool) -> dict[str, int]:
    """The positions of the columns that the policy depends on: any step, then the sums.

    If `strict`, a sum that is not `known` is refused, not passed over.
    """
    names, axes = {key(name): name for name in reversed(known)}, {}
    for cell, position in found.items():
        if sheet.header[position] in known:
            axes[sheet.header[position]] = position
        elif key(cell) in names:
            axes[names[key(cell)]] = position
        elif strict and key(cell).startswith("spent"):
            sums = [name for name in known if name != "step"]
            raise InputError(f"{sheet.name}: {cell} is no sum of this table: {', '.join(sums)}.")
    return {name: axes[name] for name in known if name in axes}


def _filled(
    sheet: Sheet,
    table: Table,
    pair: Indices,
    share: Floats,
    columns: dict[str, Floats],
    edges: dict[str, Floats],
) -> Floats:
    """The probabilities as `[state, *levels, slot]`, with the cells between rows filled in."""
    state, shape = table.pair_state[pair], (table.size, *map(len, edges.values()))
    levels = (np.searchsorted(edges[name], column) for name, column in columns.items())
    cell, slot = np.ravel_multi_index((state, *levels), shape), pair - table.pair_start[state]
    _, first, count = np.unique(cell * table.width + slot, return_index=True, return_counts=True)
    for row in first[count > 1][:1]:
        timed = "step" not in columns and "step" in map(key, sheet.header)
        sheet.fail(
            sheet.lines[row],
            f"this state, {', '.join(columns) or 'spent'} and action are listed again further on."
            + " A step column needs env.horizon." * timed,
        )
    listed = np.zeros((math.prod(shape), table.width))
    listed[cell, slot] = share
    total = listed.sum(axis=1)
    for row in np.flatnonzero(np.abs(total[cell] - 1) > ROUNDING + 1e-12)[:1]:
        at = "".join(f" at {name} {column[row]:g}" for name, column in columns.items())
        sheet.fail(
            sheet.lines[row],
            f"the probabilities of state {table.states[state[row]]!r}{at} "
            f"sum to {total[cell[row]]:.6g}, not 1.",
        )
    given, source = total.reshape(shape) > 0, np.arange(len(total)).reshape(shape)
    for axis in range(len(shape) - 1, 0, -1):
        # Each level takes the last one listed, and those below the first take the first.
        level = np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1))
        nearest = np.where(given, level, given.argmax(axis=axis, keepdims=True))
        source = np.take_along_axis(source, np.maximum.accumulate(nearest, axis=axis), axis)
        given = given.any(axis=axis, keepdims=True)
    return np.asarray((listed / np.where(total > 0, total, 1.0)[:, None])[source])


def _least_spent(table: Table, cost: Floats) -> float:
    """A value that a cost's sum cannot go below within the step cap."""
    if cost.min(initial=0.0) >= 0:
        return 0.0
    least = np.full(len(table.states), np.inf)
    least[table.start] = 0.0
    source = table.pair_state[table.row_pair]
    for _ in range(min(table.max_steps, 200)):
        before = least.copy()
        np.minimum.at(least, table.next_state, before[source] + cost)
        if (least == before).all():
            return float(least[: table.size].min(initial=0.0))
    return float(cost.min()) * table.max_steps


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
