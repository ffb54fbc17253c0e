"""Reading action masks, which may be part of an observation, as in RLlib and PettingZoo."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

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


def flags(mask: Any) -> NDArray[np.bool_]:
    """A mask as booleans. Any other form, such as one to add to logits, is a `ValueError`."""
    given = np.asarray(mask)
    allowed = given.astype(np.bool_)
    if given.dtype != np.bool_ and np.count_nonzero(wrong := given != allowed):
        raise ValueError(
            f"it holds {given[wrong].flat[0]}, but must have a flag for each action: 1 or True if "
            "it is allowed, and 0 or False if not"
        )
    return allowed


def holds_unusable_mask(observations: spaces.Space[Any], actions: spaces.Space[Any]) -> bool:
    """Whether an observation has a mask that cannot be applied to these discrete actions."""
    holds = isinstance(observations, spaces.Dict) and MASK in observations.spaces
    discrete = not isinstance(actions, spaces.Box)
    return holds and discrete and mask_columns(observations, actions) is None


def each_allows(allowed: NDArray[np.bool_], sizes: Sequence[int]) -> bool:
    """Whether masks leave an option in each part of an action, of so many options each."""
    starts = np.cumsum([0, *sizes[:-1]])
    return bool(np.logical_or.reduceat(allowed[..., : sum(sizes)], starts, axis=-1).all())
