"""From outcome rows to a checked `Table`."""

from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from itertools import chain
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvar_torch import checks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.reachability import surely_ends
from cvar_torch.envs.table import Table
from cvar_torch.errors import InputError, TooLargeError

COLUMNS = ("state", "action", "next_state", "probability", "cost", "risk_cost")

MOST_ROWS = 5_000_000
MOST_SLOTS = 50_000_000
"""The limit on states times the most actions of any state, which is the size of a policy."""
LARGEST_COST = 1e30
"""Policies compute in single precision, where sums of larger costs overflow."""
ROUNDING = 1e-3
"""Probabilities that sum to within this of 1, such as three times 0.333, are rescaled."""


def build_table(
    rows: Iterable[Sequence[Any]],
    start: Any = None,
    max_steps: int = 10_000,
    name: str = "table",
) -> Table:
    """A table from rows of state, action, next_state, probability, cost and risk_cost."""
    rows = list(rows)
    for number, row in enumerate(rows, 1):
        if len(row) != len(COLUMNS):
            raise InputError(f"{name}, row {number}: expected {', '.join(COLUMNS)}, not {row!r}.")
    names = ([str(row[i]) for row in rows] for i in range(3))
    numbers = ([row[i] for row in rows] for i in range(3, 6))
    columns: list[Any] = [*names, *numbers]
    return build_columns(*columns, start=start, max_steps=max_steps, name=name)


def build_columns(
    state: Sequence[str],
    action: Sequence[str],
    next_state: Sequence[str],
    probability: ArrayLike,
    cost: ArrayLike,
    risk_cost: ArrayLike | None = None,
    *,
    start: Any = None,
    max_steps: int = 10_000,
    name: str = "table",
    where: Callable[[int], str] | None = None,
) -> Table:
    """A table from whole columns. `where` names a row, by its index, in messages."""

    def fail(row: Any, message: str) -> NoReturn:
        place = where(int(row)) if where else f"{name}, row {row + 1}"
        raise InputError(f"{place}: {message}")

    max_steps, count = checks.integer("env.max_steps", max_steps), len(state)
    if count == 0:
        raise InputError(f"{name} has no rows.")
    if count > MOST_ROWS:
        raise TooLargeError(f"{name} has {count:,} rows, and the limit is {MOST_ROWS:,}.")
    if len(action) != count or len(next_state) != count:
        raise InputError(f"The columns of {name} differ in length.")
    p = _numbers("probability", probability, count, fail)
    g = _numbers("cost", cost, count, fail)
    c = g if risk_cost is None else _numbers("risk_cost", risk_cost, count, fail)
    for row in np.flatnonzero(p < 0)[:1]:
        fail(row, f"the probability {p[row]:g} is negative.")

    states, codes = _encode(state, next_state)
    actions, act = _encode(action)
    source, target = codes[:count], codes[count:]
    _, first, pair = np.unique(source * len(actions) + act, return_index=True, return_inverse=True)
    total = np.bincount(pair, p)
    for row in np.sort(first[np.abs(total - 1) > ROUNDING + 1e-12])[:1]:
        fail(
            row,
            f"the probabilities of action {action[row]!r} in state {state[row]!r} "
            f"sum to {total[pair[row]]:.6g}, not 1.",
        )

    decides = np.zeros(len(states), dtype=bool)
    decides[source[(p > 0) & ((source != target) | (g != 0) | (c != 0))]] = True
    order = np.argsort(~decides, kind="stable")
    renumber = np.argsort(order)
    kept = np.flatnonzero((p > 0) & decides[source])
    kept = kept[np.argsort(pair[kept], kind="stable")]
    row_start = np.flatnonzero(np.diff(pair[kept], prepend=-1))
    heads = kept[row_start]
    table = Table(
        states=tuple(states[i] for i in order.tolist()),
        actions=tuple(actions),
        start=int(renumber[_start(start, states, name)]),
        pair_start=np.searchsorted(renumber[source[heads]], np.arange(decides.sum() + 1)),
        pair_action=act[heads],
        row_start=np.append(row_start, len(kept)),
        next_state=renumber[target[kept]],
        probability=(p / total[pair])[kept],
        cost=g[kept],
        risk_cost=c[kept],
        max_steps=max_steps,
        name=name,
    )
    _check_whole(table)
    return table


def _numbers(key: str, values: Any, count: int, fail: Callable[[Any, str], NoReturn]) -> Floats:
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Every {key} must be a number: {error}.") from None
    if numbers.shape != (count,):
        raise InputError(f"The column {key} must hold {count:,} numbers, one a row.")
    for row in np.flatnonzero(~(np.abs(numbers) <= LARGEST_COST))[:1]:
        fail(row, f"{key} must be finite and within ±{LARGEST_COST:g}, not {numbers[row]:g}.")
    return numbers


def _encode(*columns: Sequence[str]) -> tuple[list[str], NDArray[np.int64]]:
    """The distinct names in order of first appearance, and each cell's index among them."""
    index: dict[str, int] = {}
    codes: Indices = np.fromiter(
        (index.setdefault(cell, len(index)) for cell in chain(*columns)), np.int64
    )
    return [str(name) for name in index], codes


def _start(start: Any, states: list[str], name: str) -> int:
    if start is None:
        return 0
    if str(start) in states:
        return states.index(str(start))
    like = get_close_matches(str(start), states[:10_000], n=5) or states[:5]
    quoting = "" if isinstance(start, str) else " Quote a name such as 01: env.start=\"'01'\"."
    raise InputError(
        f"env.start={start} is not a state of {name}. "
        f"Its states include {', '.join(map(repr, like))}.{quoting}"
    )


def _check_whole(table: Table) -> None:
    if table.size * table.width > MOST_SLOTS:
        raise TooLargeError(
            f"{table.name} has {table.size:,} states and up to {table.width:,} actions in one. "
            f"The limit on their product is {MOST_SLOTS:,}."
        )
    if not surely_ends(table):
        raise InputError(
            f"{table.name}: no policy is sure to reach a terminal state from "
            f"{table.states[table.start]!r}. A state is terminal if it has no rows, "
            "or only cost-free loops to itself."
        )
