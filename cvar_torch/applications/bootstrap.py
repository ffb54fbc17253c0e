"""Drawing episodes from a history, in blocks."""

import copy
import math

import torch
from torch import Tensor

from cvar_torch.arrays import Floats


class Bootstrap:
    """Blocks of `block` samples, `stride` apart, that wrap round so every sample counts alike.

    Blocks are ranked by total `harm`, and Gaussian noise picks the rank. Larger noise then means
    a worse block, which is what importance sampling needs. One sample lasts `steps` steps.
    """

    def __init__(
        self, samples: Floats, harm: Floats, block: int = 1, stride: int = 1, steps: int = 1
    ) -> None:
        self.samples = torch.tensor(samples, dtype=torch.float32)
        self.block, self.stride, self.steps = block, stride, steps
        total = sum(torch.tensor(harm).roll(-k * stride) for k in range(block))
        self.ranked = torch.as_tensor(total).argsort(stable=True)
        self.by_position = False
        self.first = 0
        """The place of its first sample in the whole history."""

    def __len__(self) -> int:
        return len(self.ranked)

    @property
    def span(self) -> int:
        """Two blocks share no data if they start at least this many positions apart."""
        return self.block * self.stride * self.steps

    def blocks_in(self, horizon: int) -> int:
        """How many blocks an episode draws."""
        return math.ceil(horizon / (self.block * self.steps))

    def block_at(self, t: int) -> int:
        """Which of an episode's blocks step `t` is in."""
        return t // (self.block * self.steps)

    def scripted(self) -> "Bootstrap":
        """The same history, taking each block's first position in place of noise."""
        other = copy.copy(self)
        other.by_position = True
        return other

    def start(self, noise: Tensor) -> Tensor:
        """The first position of a block for each standard Gaussian."""
        if self.by_position:
            return noise.long()
        rank = (torch.special.ndtr(noise) * len(self)).long().clamp(max=len(self) - 1)
        return self.ranked.to(noise.device)[rank]

    def draw(self, position: Tensor, noise: Tensor, t: int) -> tuple[Tensor, Tensor]:
        """The sample after `position` or, if a block starts at step `t`, a new one; and its own."""
        if t % self.block == 0:
            position = self.start(noise)
        else:
            position = (position.long() + self.stride) % len(self)
        return self.samples.to(noise.device).index_select(0, position), position.float()
