"""A table's compiled loops. They move numbers only: every gradient comes from autograd."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled

Ints = NDArray[np.int32]

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
NOTHING = np.empty(0)


class Dynamics(NamedTuple):
    """A table as the loops read it. A choice is a (cell, slot).

    A cell is a state with a level of each risk cost's sum.
    """

    pair_start: Indices
    row_start: Indices
    next_state: Indices
    cost: Floats
    risk_costs: Floats
    """`[rows, k]`."""
    start: int
    width: int
    max_steps: int
    axes: tuple[tuple[float, float, int], ...]
    """For each risk cost: its levels in a unit of it, the level of 0, and their number.

    As a tuple its length is known when a loop is compiled, so one cost pays for no more.
    """


class Law(NamedTuple):
    """Cumulative probabilities of the slots within each cell, and of the rows within each pair."""

    choices: Floats
    rows: Floats


class Proposal(NamedTuple):
    """Another law, and its log-ratios to the true one.

    It is in force while the sum in `column` <= `until_spent`, for at most `until_step` steps. One
    episode in `plain_every` ignores it; with `plain_every` 0 there is no proposal.
    """

    choices: Floats
    rows: Floats
    choice_log_ratio: Floats
    row_log_ratio: Floats
    until_spent: float
    until_step: int
    plain_every: int
    column: int = 0


NO_PROPOSAL = Proposal(NOTHING, NOTHING, NOTHING, NOTHING, 0.0, 0, 0)
FROM_THE_START = np.empty(0, np.int64), np.empty((0, 0)), np.empty(0, np.int64)


@compiled
def scramble(x: Any) -> Any:
    """SplitMix64's output function."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@compiled
def _uniform(x: Any) -> float:
    return float(np.int64(scramble(x) >> np.uint64(11))) * 2.0**-53


@compiled
def cumulate(probability: Floats, start: Indices) -> Floats:
    """Normalised running sums within each run `start[i]:start[i + 1]`, ending at exactly 1."""
    cumulative = np.empty(len(probability))
    for run in range(len(start) - 1):
        total = 0.0
        for i in range(start[run], start[run + 1]):
            total += probability[i]
            cumulative[i] = total
        for i in range(start[run], start[run + 1]):
            cumulative[i] /= total
    return cumulative


@compiled
def run_episodes(
    table: Dynamics,
    law: Law,
    proposal: Proposal,
    seed: int,
    first: int,
    count: int,
    sums: Floats,
    length: Indices,
    capped: NDArray[np.bool_],
    path: Ints,
    lowest: Floats,
    starts: tuple[Indices, Floats, Indices],
) -> int:
    """Run episodes `first`, `first + 1`, ... until `count` are done or `path` may not hold one.

    Fills `sums` with G, each risk cost and log(proposal / law), and `path`, unless it is empty,
    with each step's choice and row. Episode i's random stream depends on `seed` and i alone.
    Lowers `lowest` to the least of each sum, and returns the number of episodes run. `starts`,
    unless it is empty, holds each episode's first state, sums and slot.
    """
    pair_start, row_start, next_state, cost, risk_costs = table[:5]
    size, width, axes = len(pair_start) - 1, table.width, table.axes
    keep, shifted = len(path) > 0, proposal.plain_every > 0
    choices, rows = law
    other_choices, other_rows, choice_log_ratio, row_log_ratio = proposal[:4]
    used, spent = 0, np.empty(len(axes))
    first_state, first_spent, first_slot = starts
    for episode in range(count):
        if keep and used + table.max_steps > len(path):
            return episode
        stream = scramble(np.uint64(seed) ^ scramble(np.uint64(first + episode + 1) * GOLDEN))
        follows = (
            shifted and (first + episode + seed % proposal.plain_every) % proposal.plain_every != 0
        )
        state, steps, total, log_ratio = table.start, 0, 0.0, 0.0
        for i in range(len(axes)):
            spent[i] = first_spent[episode, i] if len(first_state) else 0.0
        if len(first_state):
            state = first_state[episode]
        while state < size and steps < table.max_steps:
            cell = state
            for i in range(len(axes)):
                per_level, offset, levels = axes[i]
                level = int(min(max(spent[i] * per_level + offset, 0.0), levels - 1.0))
                cell = cell * levels + level
            base = cell * width
            in_force = shifted and steps < proposal.until_step
            in_force = in_force and spent[proposal.column] <= proposal.until_spent
            u, v = _uniform(stream + GOLDEN), _uniform(stream + GOLDEN + GOLDEN)
            stream += GOLDEN + GOLDEN
            # Unsigned indices spare the loop Numba's check for negative ones.
            choice = np.uint64(base)
            if in_force and follows:
                while other_choices[choice] <= u:
                    choice += np.uint64(1)
                row = np.uint64(row_start[pair_start[state] + np.int64(choice) - base])
                while other_rows[row] <= v:
                    row += np.uint64(1)
            else:
                if steps == 0 and len(first_slot):
                    choice += np.uint64(first_slot[episode])
                else:
                    while choices[choice] <= u:
                        choice += np.uint64(1)
                pair = np.uint64(pair_start[np.uint64(state)] + np.int64(choice) - base)
                row = np.uint64(row_start[pair])
                while rows[row] <= v:
                    row += np.uint64(1)
            if in_force:
                log_ratio += choice_log_ratio[choice] + row_log_ratio[row]
            if keep:
                path[np.uint64(used), 0], path[np.uint64(used), 1] = choice, row
                used += 1
            total += cost[row]
            for i in range(len(axes)):
                spent[i] += risk_costs[row, i]
                lowest[i] = min(lowest[i], spent[i])
            state = next_state[row]
            steps += 1
        sums[0, episode] = total
        for i in range(len(axes)):
            sums[1 + i, episode] = spent[i]
        if shifted:
            sums[1 + len(axes), episode] = log_ratio
        length[episode], capped[episode] = steps, state < size
    return count


def run_from(
    table: Dynamics,
    law: Law,
    seed: int,
    first: int,
    count: int,
    starts: tuple[Indices, Floats, Indices],
    path: Ints,
) -> tuple[Floats, Floats, Indices, NDArray[np.bool_]]:
    """`run_episodes` into new arrays: G, the risk costs, the lengths and which were capped."""
    sums, lowest = np.empty((2 + len(table.axes), count)), np.zeros(len(table.axes))
    ends = np.empty(count, np.int64), np.empty(count, np.bool_)
    batch = seed, first, count, sums, *ends
    done = run_episodes(table, law, NO_PROPOSAL, *batch, path, lowest, starts)
    return sums[0, :done], sums[1:-1, :done].T, ends[0][:done], ends[1][:done]


@compiled
def spread_scores(
    path: Ints, length: Indices, scores: Floats, weight: Floats, counts: Floats
) -> None:
    """Add each episode's row of `scores`, and a visit, to the `counts` of every choice it made.

    Both are multiplied by its `weight`, unless that is empty.
    """
    step, columns = 0, scores.shape[1]
    for episode in range(len(length)):
        w = weight[episode] if len(weight) else 1.0
        for _ in range(length[episode]):
            for column in range(columns):
                counts[path[step, 0], column] += w * scores[episode, column]
            counts[path[step, 0], columns] += w
            step += 1


@compiled
def spread_in_force(
    table: Dynamics, proposal: Proposal, path: Ints, length: Indices, score: Floats, counts: Floats
) -> Floats:
    """Add each episode's `score` to the choices that it made while the proposal was in force.

    Returns the same sums for each row of the table.
    """
    end, by_row = 0, np.zeros(len(table.cost))
    for episode in range(len(length)):
        begin, end = end, end + length[episode]
        spent = 0.0
        for step in range(begin, min(end, begin + proposal.until_step)):
            risk_cost = table.risk_costs[path[step, 1], proposal.column]
            if spent <= proposal.until_spent:
                counts[path[step, 0]] += score[episode]
                by_row[path[step, 1]] += score[episode]
            spent += risk_cost
    return by_row


@compiled
def longest_path(
    source: Indices, target: Indices, gain: Floats, states: int, deciding: int, start: int
) -> float:
    """The largest sum of `gain` along edges from `start` to a terminal state.

    Bellman-Ford, given up as infinite once a cycle keeps adding or the work passes a fixed limit.
    """
    best = np.full(states, -np.inf)
    best[start] = 0.0
    for _ in range(min(states + 1, 2 + 200_000_000 // max(len(source), 1))):
        changed = False
        for edge in range(len(source)):
            reached = best[source[edge]] + gain[edge]
            if reached > best[target[edge]]:
                best[target[edge]], changed = reached, True
        if not changed:
            return float(best[deciding:].max())
    return np.inf
