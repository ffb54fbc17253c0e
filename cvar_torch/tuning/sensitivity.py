"""What a user should know of each tuned value: that it is at an edge, or makes no difference."""

import numpy as np

from cvar_torch.sampling.base import Episodes
from cvar_torch.tuning.search import Run
from cvar_torch.tuning.space import Space, Values

EDGE = 0.02
"""A value within this share of its range from an end is at the edge."""
FIRST_EPISODES = 2
"""So few show that most parameters matter. Only the others get more."""
REACH = 0.5
"""A parameter is moved this far along its axis, each way."""


def at_edges(space: Space, values: Values) -> dict[str, str]:
    """`low` or `high`, for each value at that end of its range."""
    found = {}
    for axis, (low, high) in zip(space.axes, space.bounds, strict=True):
        place = axis.place(values[axis.name])
        if not low + EDGE < place < high - EDGE:
            found[axis.name] = "low" if place <= low + EDGE else "high"
    return found


def without_effect(
    run: Run, space: Space, values: Values, episodes: float, seed: int
) -> tuple[list[str], Values]:
    """The parameters that change no episode when they alone move, and the values with them reset.

    The search leaves such a parameter anywhere, so it goes back to where it began.
    """
    start = space.values(space.start)
    moves = {}
    for axis in space.axes:
        place = axis.place(values[axis.name])
        ends = (axis.value(place - REACH), axis.value(place + REACH), start[axis.name])
        moves[axis.name] = [values | {axis.name: end} for end in ends]
    for first in (True, False):
        settings = [values, *(each for own in moves.values() for each in own)]
        count = FIRST_EPISODES if first else max(int(episodes / len(settings)), FIRST_EPISODES)
        chosen, *others = run(settings, count, seed + first) if moves else [None]
        alike = [
            all(_alike(chosen, x) for x in others[i : i + 3]) for i in range(0, len(others), 3)
        ]
        moves = {name: own for (name, own), same in zip(moves.items(), alike, strict=True) if same}
    reset = values | {name: start[name] for name in moves}
    if len(moves) > 1 and not _alike(*run([values, reset], count, seed)):  # One may mask another.
        return list(moves), values
    return list(moves), reset


def _alike(one: Episodes | None, other: Episodes | None) -> bool:
    if one is None or other is None:
        return False
    return np.array_equal(one.cost, other.cost) and np.array_equal(one.risk_costs, other.risk_costs)
