"""A finite problem, and a policy for one, as arrays."""

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cvar_torch import checks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.errors import InputError, TooLargeError

MOST_ROWS = 5_000_000

MOST_GRID_STEPS = 100_000
"""Risk costs lie on a grid if the largest is at most this many of their common steps."""

EDGE_TOLERANCE = 1e-6
"""`spent` this fraction of a level below an edge is on the edge: sums of floats drift."""

HORIZON_STATE = "(horizon)"
"""The terminal state of the episodes that a horizon ends."""

NEGLIGIBLE_WEIGHT = 1e-4
"""A suggested horizon leaves out the steps that are discounted below this."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """For each deciding state of an unrolled table, its state in `base` and its step."""

    base: "Table"
    state: Indices
    step: Indices
    horizon: int
    discount: float


@dataclass(frozen=True, eq=False)
class Table:
    """A finite episodic problem in compressed rows.

    The first `size` states take decisions and the others are terminal. State `s` owns the
    (state, action) pairs `pair_start[s]:pair_start[s + 1]`, and a pair's position in that range
    is its slot. Pair `p` owns the outcome rows `row_start[p]:row_start[p + 1]`, whose
    probabilities are positive and sum to 1.
    """

    states: tuple[str, ...]
    actions: tuple[str, ...]
    start: int
    pair_start: Indices
    pair_action: Indices
    row_start: Indices
    next_state: Indices
    probability: Floats
    cost: Floats
    risk_cost: Floats
    max_steps: int = 10_000
    """Sampling stops an episode here, and counts it as capped."""
    name: str = "table"
    risk_costs: dict[str, Floats] = field(default_factory=dict)
    """The named risk costs, by row."""
    timeline: Timeline | None = None
    """Set if the table was unrolled over a horizon."""
    headings: tuple[tuple[str, str], ...] = ()
    """How its file spells the name of a cost, such as with a unit, and that name."""

    @property
    def size(self) -> int:
        """The number of states that take a decision."""
        return len(self.pair_start) - 1

    @cached_property
    def width(self) -> int:
        """The most actions that any state offers."""
        return int(np.diff(self.pair_start).max(initial=1))

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """Which slots each state offers, as `[size, width]`."""
        return np.arange(self.width) < np.diff(self.pair_start)[:, None]

    @cached_property
    def pair_state(self) -> Indices:
        """The state of each pair."""
        return np.repeat(np.arange(self.size), np.diff(self.pair_start))

    @cached_property
    def row_pair(self) -> Indices:
        """The pair of each row."""
        return np.repeat(np.arange(len(self.pair_action)), np.diff(self.row_start))

    @cached_property
    def risk_grid(self) -> float | None:
        """The largest step of which every risk cost is a multiple, if there is one."""
        return common_step(self.risk_cost)

    def action_names(self, state: int) -> list[str]:
        """The names of a state's actions, by slot."""
        pairs = slice(self.pair_start[state], self.pair_start[state + 1])
        return [self.actions[action] for action in self.pair_action[pairs]]

    def cost_column(self, name: str | None) -> Floats:
        """The cost of that name by row. None is C."""
        named = {"cost": self.cost, "risk_cost": self.risk_cost} | self.risk_costs
        name = name if name is None or name in named else dict(self.headings).get(name, name)
        if name is not None and name not in named:
            raise InputError(f"{self.name} has no cost {name!r}. Its costs are {', '.join(named)}.")
        return self.risk_cost if name is None else named[name]

    def with_risk_cost(self, name: str | None) -> "Table":
        """The same problem, with the cost of that name as its C."""
        return self if name is None else replace(self, risk_cost=self.cost_column(name))

    def unrolled(self, horizon: int | None, discount: float = 1.0) -> "Table":
        """The table over the (state, step) that can be reached, with each step's costs discounted.

        Without a horizon, episodes must end by themselves within a bounded number of steps.
        """
        discount = checks.number("env.discount", discount, above=0, most=1)
        if horizon is not None:
            horizon = checks.integer("env.horizon", horizon)
        if self.timeline is not None:
            raise InputError(f"{self.name} already has a horizon.")
        layers = _layers(self, horizon, discount)
        state = np.concatenate([np.empty(0, np.int64), *layers])
        step = np.repeat(np.arange(len(layers)), [len(layer) for layer in layers]).astype(np.int64)
        return _along(Timeline(self, state, step, horizon or max(len(layers), 1), discount))


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """Action probabilities as `[state, level, slot]`.

    Level `l` holds from `spent[l]` up to `spent[l + 1]`. The first level also holds below its
    edge, and the last one above. With several `costs`, `more` holds the edges of each further
    one, and `level` runs over the product of all their levels, the last cost's changing fastest.
    """

    spent: Floats
    probability: Floats
    costs: tuple[str | None, ...] = (None,)
    more: tuple[Floats, ...] = ()

    @property
    def edges(self) -> tuple[Floats, ...]:
        """The edges of each cost's levels."""
        return self.spent, *self.more

    @property
    def shape(self) -> tuple[int, ...]:
        """How many levels each cost has."""
        return tuple(map(len, self.edges))

    def level(self, spent: Floats) -> Indices:
        """The level that holds at each amount spent: `[n]`, or `[n, k]` with several costs."""
        if not self.more:
            return level_of(self.spent, spent)
        each = [level_of(edges, spent[..., i]) for i, edges in enumerate(self.edges)]
        return np.asarray(np.ravel_multi_index(each, self.shape))


def level_of(edges: Floats, spent: Floats) -> Indices:
    """The level of one cost that holds at each amount spent."""
    slack = EDGE_TOLERANCE * np.diff(edges).min() if len(edges) > 1 else 0.0
    return np.maximum(np.searchsorted(edges, spent + slack, side="right") - 1, 0)


def spans(starts: Indices, which: Indices) -> tuple[Indices, Indices]:
    """The ranges `starts[i]:starts[i + 1]` of every `i` in `which` joined, and their new starts."""
    sizes = starts[which + 1] - starts[which]
    joined = np.append(0, np.cumsum(sizes))
    return np.arange(joined[-1]) + np.repeat(starts[which] - joined[:-1], sizes), joined


def common_step(values: Floats) -> float | None:
    """The greatest common divisor of real numbers, in any unit; None if it is too fine."""
    sizes = np.unique(np.abs(values))
    if len(sizes) == 0 or sizes[-1] == 0:
        return 1.0
    shares, parts = sizes / sizes[-1], 1
    while parts <= MOST_GRID_STEPS:
        off_grid = np.abs(shares * parts - np.round(shares * parts)) > 1e-13 * parts
        if not off_grid.any():
            return float(f"{sizes[-1] / parts:.14g}")
        share = Fraction(shares[off_grid][0]).limit_denominator(MOST_GRID_STEPS)
        if parts % share.denominator == 0:
            return None
        parts = math.lcm(parts, share.denominator)
    return None


def _layers(table: Table, horizon: int | None, discount: float) -> list[Indices]:
    """The deciding states that can be reached at each step."""
    layers: list[Indices] = []
    first_row, reached, count = table.row_start[table.pair_start], np.array([table.start]), 0
    while len(layer := reached[reached < table.size]) and len(layers) != horizon:
        rows, _ = spans(first_row, layer)
        layers.append(layer)
        reached, count = np.unique(table.next_state[rows]), count + len(rows)
        if horizon is None and (len(layers) > table.size or count > MOST_ROWS):
            raise needs_horizon(table.name, discount)
        if count > MOST_ROWS:
            raise TooLargeError(
                f"With env.horizon={horizon}, {table.name} has more than {MOST_ROWS:,} rows over "
                f"all its steps. The longest horizon that fits is {len(layers) - 1:,}."
            )
    return layers


def needs_horizon(name: str, discount: float) -> InputError:
    """The refusal of a discount on a table whose episodes can go on for any number of steps."""
    cure = "Set env.horizon"
    if discount < 1:
        steps = math.ceil(math.log(NEGLIGIBLE_WEIGHT) / math.log(discount))
        cure += f": after env.horizon={steps}, a step counts less than {NEGLIGIBLE_WEIGHT:g} times"
    return InputError(
        f"Episodes of {name} can be very long, and with env.discount={discount:g} "
        f"the policy needs its own choices for every step. {cure}."
    )


def _along(timeline: Timeline) -> Table:
    """The table whose deciding states are those of a timeline."""
    base, state, step = timeline.base, timeline.state, timeline.step
    pairs, pair_start = spans(base.pair_start, state)
    rows, row_start = spans(base.row_start, pairs)
    when = np.repeat(step, np.diff(row_start[pair_start]))
    target, weight = base.next_state[rows], timeline.discount**when
    states = (
        *(f"{base.states[s]}@{t}" for s, t in zip(state.tolist(), step.tolist(), strict=True)),
        *base.states[base.size :],
        HORIZON_STATE,
    )
    shift = len(state) - base.size
    goes_on = np.searchsorted(step * base.size + state, (when + 1) * base.size + target)
    goes_on[when + 1 == timeline.horizon] = len(states) - 1
    return replace(
        base,
        states=states,
        start=0 if len(state) else base.start + shift,
        pair_start=pair_start,
        pair_action=base.pair_action[pairs],
        row_start=row_start,
        next_state=np.where(target < base.size, goes_on, target + shift),
        probability=base.probability[rows],
        cost=base.cost[rows] * weight,
        risk_cost=base.risk_cost[rows] * weight,
        risk_costs={name: column[rows] * weight for name, column in base.risk_costs.items()},
        max_steps=max(base.max_steps, int(step.max(initial=0)) + 1),
        timeline=timeline,
    )
