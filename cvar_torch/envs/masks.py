"""An action mask that is part of an observation, as in RLlib and PettingZoo."""

from typing import Any

from gymnasium import spaces

MASK = "action_mask"


def mask_columns(observations: spaces.Space[Any], actions: spaces.Space[Any]) -> slice | None:
    """Where a flattened observation holds a mask that fits these actions, if it does."""
    discrete = isinstance(actions, spaces.Discrete | spaces.MultiDiscrete)
    if not (discrete and isinstance(observations, spaces.Dict) and MASK in observations.spaces):
        return None
    before = list(observations.spaces)[: list(observations.spaces).index(MASK)]
    start, width = sum(spaces.flatdim(observations[key]) for key in before), spaces.flatdim(actions)
    mask = observations[MASK]
    if isinstance(mask, spaces.MultiDiscrete):  # Each entry is flattened to a one-hot pair.
        binary = mask.nvec.ravel().tolist() == [2] * width
        return slice(start + 1, start + 2 * width, 2) if binary else None
    fits = spaces.flatdim(mask) == width and not isinstance(mask, spaces.Discrete)
    return slice(start, start + width) if fits else None
