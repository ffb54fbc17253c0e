"""The steps that were taken, counted by what they did."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.sampling.steps.trace import StepTrace

MOST_ROWS = 200_000
"""Past this many rows, risk costs are told apart by fewer bits."""
MOST_BITS = 8


def distinct(columns: Sequence[NDArray]) -> tuple[Indices, Indices]:
    """One row of each combination of the columns, in sorted order, and each row's combination."""
    order = np.lexsort(columns[::-1])
    new = np.zeros(len(order), np.bool_)
    new[:1] = True
    for column in columns:
        new[1:] |= np.diff(column[order]) != 0
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(new) - 1
    return order[new], group


class Rows(NamedTuple):
    """Steps of one kind to a row. Costs are not discounted."""

    pair: Indices
    """state * actions + action."""
    reached: Indices
    """The next state; `states` for the end, and `states + 1` for the time limit's last step."""
    times: Floats
    cost: Floats
    """The sum of the steps' costs, as are the rest."""
    cost_squares: Floats
    risk_costs: Floats
    """`[rows, k]`."""

    @property
    def cost_variance(self) -> Floats:
        """Among each row's steps."""
        return (self.cost_squares / self.times - (self.cost / self.times) ** 2).clip(min=0)

    def merged(self, bits: int) -> "Rows":
        """With one row for steps that are alike but for the lower bits of their risk costs."""
        fraction, exponent = np.frexp(self.risk_costs / self.times[:, None])
        rounded = np.ldexp(np.rint(np.ldexp(fraction, bits)), exponent - bits)
        first, group = distinct([self.pair, self.reached, *rounded.T])
        sums = [np.bincount(group, x) for x in (*self[2:5], *self.risk_costs.T)]
        return Rows._make([self.pair[first], self.reached[first], *sums[:3], np.stack(sums[3:], 1)])


class Counts:
    """All that real steps have shown of a problem with `Discrete` observations and actions."""

    def __init__(self, states: int, actions: int, costs: int, time_limit: int | None) -> None:
        self.states, self.actions, self.time_limit = states, actions, time_limit
        self.bits = MOST_BITS
        none = np.zeros(0, np.int64)
        self.rows = Rows(none, none, np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, costs)))
        self.starts = np.zeros(states)
        self.persistence = np.zeros((2, costs + 2))
        """The evidence of hidden state: see `hidden_state.persistence`."""
        self.allowed = np.zeros((states, actions), np.bool_)
        """The actions that a mask has ever allowed; none in a state that was never seen."""

    def emptied(self) -> "Counts":
        """Counts of no steps, for the same problem."""
        return Counts(self.states, self.actions, self.rows.risk_costs.shape[1], self.time_limit)

    def among(self, seen: Indices) -> "Counts":
        """The same counts over only the states that were `seen`, numbered in their order."""
        other = Counts(len(seen), self.actions, self.rows.risk_costs.shape[1], self.time_limit)
        numbers = np.append(seen, [self.states, self.states + 1])
        state, action = np.divmod(self.rows.pair, self.actions)
        other.rows = self.rows._replace(
            pair=numbers.searchsorted(state) * self.actions + action,
            reached=numbers.searchsorted(self.rows.reached),
        )
        other.starts, other.allowed = self.starts[seen], self.allowed[seen]
        other.bits, other.persistence = self.bits, self.persistence
        return other

    def count(self, trace: StepTrace, discount: float) -> tuple[Rows, Indices]:
        """Take in some whole episodes. Returns a row for each step, in order, and its number."""
        states = self.states
        order = np.argsort(trace.episode, kind="stable")
        state, action, step = (
            x.cpu().numpy().reshape(-1)[order] for x in (trace.observation, trace.draw, trace.step)
        )
        self.starts += np.bincount(state[step == 0], minlength=states)
        allowed = True if trace.mask is None else trace.mask.cpu().numpy()[order]
        np.logical_or.at(self.allowed, state, allowed)
        last = np.roll(step == 0, -1)
        ending = np.where(step + 1 == self.time_limit, states + 1, states)
        reached = np.where(last, ending, np.roll(state, -1))
        weight = discount ** step.astype(np.float64)
        # Where a capped episode went next is unknown, and so is a cost discounted to nothing.
        kept = ~(last & trace.episodes.capped[trace.episode[order]]) & (weight > 1e-150)
        order, weight = order[kept], weight[kept]
        cost, risk_costs = trace.cost[order] / weight, trace.own_costs[order] / weight[:, None]
        pair = (state * self.actions + action)[kept]
        self._take(rows := Rows(pair, reached[kept], np.ones(len(pair)), cost, cost**2, risk_costs))
        return rows, step[kept]

    def add(self, other: "Counts") -> None:
        """Take in further counts."""
        self.starts += other.starts
        self.allowed |= other.allowed
        self.persistence += other.persistence
        self._take(other.rows)

    def state_dict(self) -> dict[str, Any]:
        """The counts as tensors and plain values."""
        arrays = self.starts, self.allowed, self.persistence, *self.rows
        tensors = [torch.tensor(array) for array in arrays]
        return {"time_limit": self.time_limit, "bits": self.bits, "arrays": tensors}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo `state_dict`."""
        arrays = (x.cpu().numpy().copy() for x in state["arrays"])
        self.starts, self.allowed, self.persistence, *rows = arrays
        self.rows, self.time_limit, self.bits = Rows(*rows), state["time_limit"], state["bits"]

    def _take(self, rows: Rows) -> None:
        both = Rows._make(map(np.concatenate, zip(self.rows, rows, strict=True)))
        self.rows = both.merged(self.bits)
        while len(self.rows.pair) > MOST_ROWS and self.bits > 1:
            self.bits -= 1
            self.rows = self.rows.merged(self.bits)

    @property
    def tried(self) -> Floats:
        """`[states, actions]`: how often each action was taken."""
        totals = np.bincount(self.rows.pair, self.rows.times, self.allowed.size)
        return totals.astype(np.float64).reshape(self.allowed.shape)

    @property
    def ends(self) -> bool:
        """Whether any episode has ended."""
        return bool((self.rows.reached >= self.states).any())

    @property
    def steps(self) -> float:
        """How many steps were counted."""
        return float(self.rows.times.sum())
