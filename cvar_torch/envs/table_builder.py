"""From outcome rows to a checked `Table`."""

from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from itertools import chain
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvar_torch import checks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.reachability import has_cycle, surely_ends
from cvar_torch.envs.table import MOST_ROWS, Table, needs_horizon
from cvar_torch.envs.table_columns import COLUMNS as COLUMNS
from cvar_torch.envs.table_columns import table_columns
from cvar_torch.errors import InputError, TooLargeError
from cvar_torch.frames import cell_text

MOST_SLOTS = 50_000_000
"""The limit on states times the most actions of any state, which is the size of a policy."""
LARGEST_COST = 1e30
"""Policies compute in single precision, where sums of larger costs overflow."""
ROUNDING = 1e-3
"""Probabilities that sum to within this of 1, such as three times 0.333, are rescaled."""


def build_table(
    rows: Any,
    start: Any = None,
    max_steps: int = 10_000,
    name: str = "table",
    *,
    risk_names: Sequence[str] = (),
    horizon: int | None = None,
    discount: float = 1.0,
) -> Table:
    """A table from rows of state, action, next_state, probability, cost and risk_cost.

    With `risk_names`, a row ends in one number for each of those instead of risk_cost. A frame or
    a list of dicts has a file's columns, and its further columns of numbers are named costs.
    """
    numbers = table_columns(rows, risk_names, name)
    return build_columns(
        numbers.pop("state"),
        numbers.pop("action"),
        numbers.pop("next_state"),
        numbers.pop("probability"),
        numbers.pop("cost"),
        numbers.pop("risk_cost", None),
        risk_costs=numbers,
        horizon=horizon,
        discount=discount,
        start=start,
        max_steps=max_steps,
        name=name,
    )


def build_columns(
    state: Sequence[str],
    action: Sequence[str],
    next_state: Sequence[str],
    probability: ArrayLike,
    cost: ArrayLike,
    risk_cost: ArrayLike | None = None,
    *,
    risk_costs: Mapping[str, ArrayLike] | None = None,
    horizon: int | None = None,
    discount: float = 1.0,
    start: Any = None,
    max_steps: int = 10_000,
    name: str = "table",
    where: Callable[[int], str] | None = None,
) -> Table:
    """A table from whole columns, unrolled if it has a horizon or a discount.

    `where` names a row, by its index, in messages.
    """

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
    named = {key: _numbers(key, column, count, fail) for key, column in (risk_costs or {}).items()}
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
    # Only a horizon makes sense of a state that stays put and runs up a named cost.
    charged = np.any([g, c, *(named.values() if horizon is not None else ())], axis=0)
    decides[source[(p > 0) & ((source != target) | charged)]] = True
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
        risk_costs={key: column[kept] for key, column in named.items()},
    )
    return _finish(table, horizon, discount)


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
    for spelling in (str(start), cell_text(start)):
        if spelling in states:
            return states.index(spelling)
    like = get_close_matches(str(start), states[:10_000], n=5) or states[:5]
    quoting = "" if isinstance(start, str) else " Quote a name such as 01: env.start=\"'01'\"."
    raise InputError(
        f"env.start={start} is not a state of {name}. "
        f"Its states include {', '.join(map(repr, like))}.{quoting}"
    )


def _finish(table: Table, horizon: int | None, discount: float) -> Table:
    """The table over its horizon, once it is known to fit and to end."""
    discount = checks.number("env.discount", discount, above=0, most=1)
    if horizon is None and discount < 1 and has_cycle(table):
        raise needs_horizon(table.name, discount)
    if horizon is not None or discount < 1:
        table = table.unrolled(horizon, discount)
    if table.size * table.width > MOST_SLOTS:
        raise TooLargeError(
            f"{table.name} has {table.size:,} states and up to {table.width:,} actions in one. "
            f"The limit on their product is {MOST_SLOTS:,}."
        )
    if table.timeline is None and not surely_ends(table):
        raise InputError(
            f"{table.name}: no policy is sure to reach a terminal state from "
            f"{table.states[table.start]!r}. A state is terminal if it has no rows, "
            "or only cost-free loops to itself. Or end episodes with env.horizon."
        )
    return table
