"""Steering a policy that will be returned without its draws."""

from collections.abc import Sequence

from cvar_torch.algorithms import Algorithm
from cvar_torch.policies.weights import State
from cvar_torch.training.blocks import Block
from cvar_torch.training.budget import Work

SHARE = 0.15
"""Each snapshot runs this share of its block's episodes without drawing."""
GAIN = 0.5


def rounding_offsets(
    algorithm: Algorithm,
    snapshot: tuple[Block, State],
    offsets: Sequence[float],
    margins: Sequence[float],
    work: Work,
) -> list[float]:
    """How much further inside each limit to train, so that the likeliest actions keep it too.

    Their risk may jump where one action overtakes another, so this moves to and fro across the
    jump. It leaves snapshots on both sides.
    """
    (block, state), policy = snapshot, algorithm.policy.copy()
    policy.load_state_dict(state)
    policy.sharpen(1.0)
    count = max(int(SHARE * block.episodes), 2)
    seen = work.add(algorithm.sampler.outcomes(policy, count, algorithm.batch_seed("rounding")))
    moved = []
    for constraint, offset, margin in zip(algorithm.constraints, offsets, margins, strict=True):
        large = constraint.scales.violation
        over = constraint.limit.measure(seen) + margin - constraint.limit.bound
        moved.append(max(offset + GAIN * min(max(over, -large / 2), large), 0.0))
    return moved
