"""A table's compiled loops. They move numbers only: every gradient comes from autograd."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled
from cvar_torch.envs.table import EDGE_TOLERANCE

Ints = NDArray[np.int32]

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
NOTHING = np.empty(0)


class Dynamics(NamedTuple):
    """A table as the loops read it. A cell is a (state, level), and a choice a (cell, slot)."""

    pair_start: Indices
    row_start: Indices
    next_state: Indices
    cost: Floats
    risk_cost: Floats
    start: int
    width: int
    max_steps: int
    low: float
    per_level: float
    levels: int


class Law(NamedTuple):
    """Cumulative probabilities of the slots within each cell, and of the rows within each pair."""

    choices: Floats
    rows: Floats


class Proposal(NamedTuple):
    """Another law, and its log-ratios to the true one.

    It is in force while `spent` <= `until_spent` and for at most `until_step` steps. One episode
    in `plain_every` ignores it; with `plain_every` 0 there is no proposal.
    """

    choices: Floats
    rows: Floats
    choice_log_ratio: Floats
    row_log_ratio: Floats
    until_spent: float
    until_step: int
    plain_every: int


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
) -> tuple[int, float]:
    """Run episodes `first`, `first + 1`, ... until `count` are done or `path` may not hold one.

    Fills `sums` with G, C and log(proposal / law), and `path`, unless it is empty, with each
    step's choice and row. Episode i's random stream depends on `seed` and i alone. Returns the
    number of episodes run and the lowest `spent` seen.
    """
    pair_start, row_start, next_state, cost, risk_cost = table[:5]
    size, width, top = len(pair_start) - 1, table.width, table.levels - 1.0
    keep, shifted = len(path) > 0, proposal.plain_every > 0
    choices, rows = law
    other_choices, other_rows, choice_log_ratio, row_log_ratio = proposal[:4]
    offset = EDGE_TOLERANCE - table.low * table.per_level
    used, lowest = 0, 0.0
    for episode in range(count):
        if keep and used + table.max_steps > len(path):
            return episode, lowest
        stream = scramble(np.uint64(seed) ^ scramble(np.uint64(first + episode + 1) * GOLDEN))
        follows = (
            shifted and (first + episode + seed % proposal.plain_every) % proposal.plain_every != 0
        )
        state, steps, total, spent, log_ratio = table.start, 0, 0.0, 0.0, 0.0
        while state < size and steps < table.max_steps:
            level = int(min(max(spent * table.per_level + offset, 0.0), top))
            base = (state * table.levels + level) * width
            in_force = shifted and spent <= proposal.until_spent and steps < proposal.until_step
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
            spent += risk_cost[row]
            lowest = min(lowest, spent)
            state = next_state[row]
            steps += 1
        sums[0, episode], sums[1, episode] = total, spent
        if shifted:
            sums[2, episode] = log_ratio
        length[episode], capped[episode] = steps, state < size
    return count, lowest


@compiled
def spread_scores(path: Ints, length: Indices, scores: Floats, counts: Floats) -> None:
    """Add each episode's row of `scores` to the `counts` of every choice that it made."""
    step = 0
    for episode in range(len(length)):
        for _ in range(length[episode]):
            for column in range(scores.shape[1]):
                counts[path[step, 0], column] += scores[episode, column]
            step += 1


@compiled
def spread_in_force(
    table: Dynamics, proposal: Proposal, path: Ints, length: Indices, score: Floats, counts: Floats
) -> float:
    """Add each episode's `score` to the choices that it made while the proposal was in force.

    Returns the sum over those steps of the score times the risk cost.
    """
    end, total = 0, 0.0
    for episode in range(len(length)):
        begin, end = end, end + length[episode]
        spent = 0.0
        for step in range(begin, min(end, begin + proposal.until_step)):
            risk_cost = table.risk_cost[path[step, 1]]
            if spent <= proposal.until_spent:
                counts[path[step, 0]] += score[episode]
                total += score[episode] * risk_cost
            spent += risk_cost
    return total


@compiled
def table_advantages(
    table: Dynamics,
    path: Ints,
    length: Indices,
    final_spent: Floats,
    capped: NDArray[np.bool_],
    weight: Floats,
    values: Floats,
    xi: float,
    decay: float,
    penalty: Floats,
    counts: Floats,
) -> None:
    """Add each step's two weighted advantages, and its weight, to its choice's `counts`.

    Two more columns get its sampled costs to go. `values` is per choice. The risk cost of a step
    is what it adds to max(spent, xi).
    """
    cost, risk_cost = table.cost, table.risk_cost
    end = 0
    for episode in range(len(length)):
        begin, end = end, end + length[episode]
        w = weight[episode] if len(weight) else 1.0
        spent = final_spent[episode]
        after = max(spent, xi)
        ahead_g, ahead_c = (penalty[0], penalty[1]) if capped[episode] else (0.0, 0.0)
        rest_g, final = ahead_g, after + ahead_c
        for step in range(end - 1, begin - 1, -1):
            choice, row = np.uint32(path[np.uint64(step), 0]), np.uint32(path[np.uint64(step), 1])
            spent -= risk_cost[row]
            before = max(spent, xi)
            gain_g = cost[row] + ahead_g - values[choice, 0]
            gain_c = after - before + ahead_c - values[choice, 1]
            counts[choice, 0] += w * gain_g
            counts[choice, 1] += w * gain_c
            counts[choice, 2] += w
            rest_g += cost[row]
            counts[choice, 3] += w * rest_g
            counts[choice, 4] += w * (final - before)
            ahead_g = values[choice, 0] + decay * gain_g
            ahead_c = values[choice, 1] + decay * gain_c
            after = before


@compiled
def surrogate_weights(
    counts: Floats, log_p: Floats, p: Floats, uniform: Floats, objective: Floats
) -> tuple[Floats, float]:
    """The weight of each log-probability in the surrogate loss, and the mean entropy.

    The entropy's gradient is that of -sum(p log p * log p) with the product held fixed.
    """
    cost, risk, temperature, barrier = objective
    weights = np.zeros(p.shape)
    entropy, total = 0.0, 1e-300
    for cell in range(len(p)):
        visits = 0.0
        for slot in range(p.shape[1]):
            visits += counts[cell, slot, 2]
        total += visits
        for slot in range(p.shape[1] if visits else 0):
            p_log_p = p[cell, slot] * log_p[cell, slot]
            entropy -= visits * p_log_p
            weights[cell, slot] = (
                cost * counts[cell, slot, 0]
                + risk * counts[cell, slot, 1]
                + visits * (temperature * p_log_p - barrier * uniform[cell, slot])
            )
    return weights, entropy / total


@compiled
def update_means(
    counts: Floats, bootstrap: bool, keep: float, visits: Floats, values: Floats
) -> None:
    """Average each cell's costs to go into its `values`, with the old `visits` times `keep`.

    They are the sampled ones, or with `bootstrap` the values plus the advantages.
    """
    first = 0 if bootstrap else 3
    for cell in range(len(visits)):
        cost, risk, new = 0.0, 0.0, 0.0
        for slot in range(counts.shape[1]):
            cost += counts[cell, slot, first]
            risk += counts[cell, slot, first + 1]
            new += counts[cell, slot, 2]
        visits[cell] = keep * visits[cell] + new if visits[cell] > 1e-100 else new
        if new > 0:
            known = 0.0 if bootstrap else new
            values[cell, 0] += (cost - known * values[cell, 0]) / visits[cell]
            values[cell, 1] += (risk - known * values[cell, 1]) / visits[cell]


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
