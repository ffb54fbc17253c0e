"""Dynamic programming over (state, cell), where a cell is one level of each sum."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled

MOST_SWEEPS = 5_000
"""With no time limit, a pass stops after this many sweeps."""
LEFT_OVER = 1e-7
"""A forward pass stops once no more than this share of the episodes runs on."""
TIE = 1e-12
"""An action must be better by this share to replace another, so that ties never close a loop."""

Choices = NDArray[np.float32]
"""A deterministic policy: its action in each phase, state and cell."""


class Dynamics(NamedTuple):
    """A counted model's rows. Those of the time limit's last step are a second set of pairs."""

    order: Indices
    """The states in which a decision is taken, those nearest the end first."""
    first: Indices
    """Each pair's first row."""
    reached: Indices
    jump: Indices
    chance: Floats
    jumps: Floats
    """`[jumps, k]`: what a step adds to each sum, in levels."""
    sizes: Indices
    """The number of levels of each sum."""
    follows: Indices
    """For a peak or a drawdown, the column whose highest value it keeps; -1 for a sum."""
    zeros: Indices
    """The level of each sum that stands for 0."""
    cells: int
    phase: Indices
    """The policy's phase at each step; empty if the step does not matter."""
    ends_at_limit: bool
    """Whether the last of those steps is a time limit's."""
    discount: float


class Landing(NamedTuple):
    """Where each jump leads from each cell. One that falls between levels is split among them."""

    cell: NDArray[np.uint32]
    """`[jumps, corners, cells]`."""
    share: Floats
    """`[jumps, corners]`."""
    spill: Floats
    """`[jumps, cells, 2 k]`: by how many levels each sum passes the top, and then the bottom."""


@compiled
def landing(model: Dynamics, scale: float) -> Landing:
    """The landing of jumps that are discounted by `scale`."""
    count, sums = model.jumps.shape
    cells, corners = model.cells, 1 if model.discount == 1 else 1 << sums
    cell, share = np.zeros((count, corners, cells), np.uint32), np.ones((count, corners))
    spill, shift = np.zeros((count, cells, 2 * sums)), np.zeros(sums, np.int64)
    strides = cells // np.cumprod(model.sizes)
    for j in range(count):
        for corner in range(corners):
            for k in range(sums):
                exact, up = scale * model.jumps[j, k], corner >> k & 1
                shift[k] = np.floor(exact) + up
                share[j, corner] *= 1 - abs(exact - shift[k])
            for k in range(sums if share[j, corner] > 0 else 0):
                size, stride, lead = model.sizes[k], strides[k], model.follows[k]
                for c in range(cells):
                    level = c // stride % size if sums > 1 else c
                    if lead < 0:
                        level += shift[k]
                    else:
                        base = model.zeros[k] if lead == k else c // strides[lead] % size
                        level = max(level, base + shift[lead])
                    cell[j, corner, c] += stride * min(max(level, 0), size - 1)
                    spill[j, c, k] += share[j, corner] * max(level - size + 1, 0)
                    spill[j, c, sums + k] += share[j, corner] * min(level, 0)
    return Landing(cell, share, spill)


@compiled
def _improve(
    model: Dynamics,
    lands: Landing,
    charge: Floats,
    paid: Floats,
    scale: float,
    layer: int,
    later: Floats,
    value: Floats,
    choice: Choices,
) -> float:
    """Lower each value to its best action's. Returns the largest change from `later`."""
    actions, cells = paid.shape[1] // (len(value) - 1), value.shape[1]
    offset = layer * paid.shape[1]
    q, before, change = np.empty(cells), np.empty(cells), 0.0
    for state in model.order:
        for c in range(cells):
            before[c] = later[state, c]
        for action in range(actions):
            pair = state * actions + action
            first, stop = model.first[offset + pair], model.first[offset + pair + 1]
            if first == stop:
                continue
            q.fill(scale * paid[layer, pair])
            for row in range(first, stop):
                j, reached = model.jump[row], model.reached[row]
                for corner in range(lands.share.shape[1]):
                    weight = model.chance[row] * lands.share[j, corner]
                    if weight > 0:
                        for c in range(cells):
                            q[c] += weight * (
                                later[reached, lands.cell[j, corner, c]] + charge[j, c]
                            )
            for c in range(cells):
                if q[c] + TIE * abs(q[c]) < value[state, c]:
                    value[state, c], choice[state, c] = q[c], action
        for c in range(cells):
            change = max(change, abs(value[state, c] - before[c]))
    return change


@compiled
def backward(
    model: Dynamics,
    paid: Floats,
    spill_prices: Floats,
    value: Floats,
    tolerance: float,
    choice: Choices,
) -> int:
    """Fill in the best `choice` in each phase, as far back as it changes. Returns the sweeps made.

    A step costs `paid[layer, pair]`. The last row of `value` is the end's. The rest are the same if
    time matters, and otherwise too high, since values that only fall never choose a loop.
    """
    steps, later = len(model.phase), value.copy() if len(model.phase) else value
    for sweep in range(steps or MOST_SWEEPS):
        step = steps - 1 - sweep if steps else 0
        layer, scale = int(model.ends_at_limit and sweep == 0), model.discount**step
        if sweep == 0 or model.discount != 1:
            lands = landing(model, scale)
            charge = (lands.spill * spill_prices).sum(2)
        for state in model.order[: len(value) if steps else 0]:
            for c in range(value.shape[1]):
                later[state, c], value[state, c] = value[state, c], np.inf
        chosen = choice[model.phase[step] if steps else 0]
        change = _improve(model, lands, charge, paid, scale, layer, later, value, chosen)
        if change <= tolerance and model.discount == 1 and not layer:
            break
    return sweep + 1


@compiled
def _push(
    model: Dynamics,
    lands: Landing,
    policy: NDArray[np.float32],
    scale: float,
    layer: int,
    mass: Floats,
    after: Floats,
    visits: Floats,
    taken: Floats,
    jumped: Floats,
) -> float:
    """Move all mass a step on, and add up where it was and what it did. Returns its sum."""
    cells, actions = mass.shape[1], taken.shape[1] // (len(mass) - 1)
    chosen, offset, moved = policy.shape[2] < actions, layer * taken.shape[1], 0.0
    here, part = np.empty(cells), np.empty(cells)
    for place in range(len(model.order)):
        state, low, high = model.order[-1 - place], cells, 0
        for c in range(cells):
            here[c], mass[state, c] = mass[state, c], 0.0
            if here[c] > LEFT_OVER**2:
                low, high = min(low, c), c + 1
                visits[state, c] += here[c]
        for action in range(actions if high else 0):
            pair, total = state * actions + action, 0.0
            for c in range(low, high):
                share = policy[state, c, 0] == action if chosen else policy[state, c, action]
                part[c] = here[c] * share
                total += part[c]
            if total == 0:
                continue
            taken[layer, pair] += scale * total
            moved += total
            for row in range(model.first[offset + pair], model.first[offset + pair + 1]):
                j, reached = model.jump[row], model.reached[row]
                for corner in range(lands.share.shape[1]):
                    weight = model.chance[row] * lands.share[j, corner]
                    if weight > 0:
                        for c in range(np.uint32(low), np.uint32(high)):
                            after[reached, lands.cell[j, corner, c]] += weight * part[c]
                            jumped[j, c] += weight * part[c]
    return moved


@compiled
def forward(
    model: Dynamics,
    policy: NDArray[np.float32],
    mass: Floats,
    spare: Floats,
    visits: Floats,
    taken: Floats,
    spilled: Floats,
) -> int:
    """Carry `mass` to the end, which is the last row of it and of `spare`. Returns the sweeps made.

    The policy's last axis holds each action's probability, or else just the chosen action.
    It fills `visits[phase, state, cell]`, the discounted `taken[layer, pair]`, and `spilled`.
    """
    steps, jumps, cells = len(model.phase), len(model.jumps), mass.shape[1]
    now, after, jumped = mass, spare if steps else mass, np.zeros((jumps, cells))
    for step in range(steps or MOST_SWEEPS):
        layer, scale = int(model.ends_at_limit and step == steps - 1), model.discount**step
        if step == 0 or model.discount != 1:
            lands = landing(model, scale)
        phase = model.phase[step] if steps else 0
        moved = _push(
            model, lands, policy[phase], scale, layer, now, after, visits[phase], taken, jumped
        )
        for j in range(jumps):
            for c in range(cells):
                for k in range(len(spilled)):
                    spilled[k] += jumped[j, c] * lands.spill[j, c, k]
                jumped[j, c] = 0.0
        now, after = after, now
        if moved <= LEFT_OVER:
            break
    return step + 1
