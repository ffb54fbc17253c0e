"""The compiled loops of a `Chain`, which have no branch that depends on a draw.

Episodes advance in groups, a step at a time, so the processor works on many at once. A step is one
32-bit entry: its outcome in the high bits, and its episode's place in the group in the low ones.
"""

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled
from cvar_torch.sampling.table.kernels import GOLDEN, Ints, scramble

Entries = NDArray[np.uint32]

PLACE_BITS = 9
GROUP = 1 << PLACE_BITS
END = 0xFFFFFFFF - (GROUP - 1)
"""The entry that follows a terminal outcome."""
ONE = 1 << 62
"""A draw is a whole number below this."""

_SHIFT, _PLACE, _NEXT = np.uint64(PLACE_BITS), np.uint64(GROUP - 1), np.uint64(1)


@compiled
def alias_tables(
    policy: Floats, choice: Ints, chance: Floats, bits: int, edges: Indices, picks: Entries
) -> None:
    """Walker's alias table for each cell's outcomes.

    A draw's top `bits` choose a bucket. It has two picks: for draws below its edge, and the rest.
    """
    width, bucket = 1 << bits, ONE >> bits
    mass, order = np.empty(width), np.empty(width + 1, np.int64)
    for base in range(0, len(choice), width):
        total = 0.0
        for slot in range(width):
            at = np.uint64(base + slot)
            mass[slot] = policy[np.uint64(choice[at])] * chance[at]
            total += mass[slot]
        # The light outcomes are listed from the front, and the heavy ones from the back.
        scale, light, heavy = width / total, 0, width
        for slot in range(width):
            mass[slot] *= scale
            order[light] = order[heavy - 1] = slot
            light, heavy = light + (mass[slot] < 1), heavy - (mass[slot] >= 1)
        heavy = min(heavy, width - 1)
        for place in range(width):
            owner, donor = np.uint64(order[place]), np.uint64(order[heavy])
            own = np.uint64(base) + owner
            edges[own] = np.int64(owner) * bucket + np.int64(min(mass[owner], 1.0) * bucket)
            picks[own + own], picks[own + own + _NEXT] = own, np.uint64(base) + donor
            mass[donor] -= (1 - mass[owner]) * (place < heavy)
            heavy = min(heavy + (mass[donor] < 1 or place >= heavy), width - 1)


@compiled
def walk(
    edges: Indices,
    picks: Entries,
    bits: int,
    following: Entries,
    amounts: Floats,
    start: int,
    max_steps: int,
    seed: int,
    first: int,
    count: int,
    group: int,
    sums: Floats,
    length: Indices,
    capped: NDArray[np.bool_],
    entries: Entries,
    keep: bool,
) -> int:
    """As `kernels.run_episodes`, for as many groups as `entries` can hold if they are kept.

    `amounts` is each outcome's cost and risk cost, `[2, outcomes]`. Episode i's draws depend on
    `seed` and i alone. Returns the number of episodes run.
    """
    draws = np.empty(group, np.int64)
    down, used = 62 - bits, np.uint64(0)
    for begin in range(0, count, group):
        size = running = min(group, count - begin)
        if np.int64(used) + size > len(entries):
            return begin
        for i in range(size):
            entries[used + np.uint64(i)] = start + i
        here = slice(begin, begin + size)
        cost, risk_cost, steps = sums[0, here], sums[1, here], length[here]
        cost[:], risk_cost[:], capped[here] = 0.0, 0.0, False
        for step in range(max_steps):
            if np.int64(used) + 2 * running > len(entries):
                return begin
            key = scramble(np.uint64(seed) + np.uint64(step + 1) * GOLDEN)
            key += np.uint64(first + begin) * GOLDEN
            now = entries[used : used + np.uint64(running)]
            for i in range(running):
                draws[i] = scramble(key + (now[i] & _PLACE) * GOLDEN) >> np.uint64(2)
            used = end = used + np.uint64(running if keep else 0)
            for i in range(running):
                place, draw = now[i] & _PLACE, draws[i]
                own = (now[i] >> _SHIFT) + np.uint64(draw >> down)
                outcome = picks[own + own + np.uint64(draw >= edges[own])]
                now[i], entry = outcome << _SHIFT | place, following[outcome]
                cost[place] += amounts[0, outcome]
                risk_cost[place] += amounts[1, outcome]
                steps[place] = step + 1
                entries[end] = entry | place
                end += np.uint64(entry != END)
            running = int(np.int64(end - used))
            if running == 0:
                break
        for entry in entries[used : used + np.uint64(running)]:
            capped[begin + (entry & (GROUP - 1))] = True
    return count


@compiled
def advantages(
    entries: Entries,
    group: int,
    length: Indices,
    capped: NDArray[np.bool_],
    bits: int,
    choice: Ints,
    added: Floats,
    values: Floats,
    decay: float,
    penalty: Floats,
    counts: Floats,
) -> None:
    """As `table_advantages` for one payoff, with `added` as `Chain.added` gives it.

    Rows of four hold both costs to go twice: as they are bootstrapped, and as sampled to the end.
    """
    known = (1 - decay) * values
    sums, visits = np.zeros((len(counts), 4)), np.zeros(len(counts), np.int64)
    ahead, end, to_cell = np.empty((group, 4)), 0, np.uint64(bits)
    for first in range(0, len(length), group):
        begin = end
        ahead.fill(0.0)
        for i in range(min(group, len(length) - first)):
            end += length[np.uint64(first + i)]
            if capped[np.uint64(first + i)]:
                for column in range(4):
                    ahead[i, column] = penalty[column % 2]
        for step in range(end - 1, begin - 1, -1):
            entry = np.uint64(entries[np.uint64(step)])
            place, outcome = entry & _PLACE, entry >> _SHIFT
            taken = np.uint64(choice[outcome])
            for column in range(2):
                bootstrapped = ahead[place, column] + added[column, outcome]
                sampled = ahead[place, 2 + column] + added[column, outcome]
                ahead[place, column] = decay * bootstrapped + known[outcome >> to_cell, column]
                ahead[place, 2 + column] = sampled
                sums[taken, column] += bootstrapped
                sums[taken, 2 + column] += sampled
            visits[taken] += 1
    width = len(counts) // len(values)
    for cell in range(len(values)):
        for at in range(cell * width, (cell + 1) * width):
            counts[at, 2] = visits[at]
            for column in range(2):
                counts[at, column] = sums[at, column] - visits[at] * values[cell, column]
                counts[at, 3 + column] = sums[at, 2 + column]


@compiled
def unroll(entries: Entries, group: int, length: Indices, choice: Ints, row: Ints) -> Ints:
    """Each step's choice and row, episode after episode."""
    ends = np.cumsum(length)
    path, cursor, end = np.empty((ends[-1], 2), np.int32), ends - length, 0
    for first in range(0, len(length), group):
        begin, end = end, ends[min(first + group, len(length)) - 1]
        for entry in entries[begin:end]:
            episode, outcome = first + (entry & (GROUP - 1)), entry >> PLACE_BITS
            path[cursor[episode], 0], path[cursor[episode], 1] = choice[outcome], row[outcome]
            cursor[episode] += 1
    return path
