"""Updates in the course of long episodes."""

import math
from collections.abc import Callable

import torch

from cvar_torch import ranks
from cvar_torch.sampling.base import Episodes
from cvar_torch.sampling.steps.hooks import Watcher


class Cutter(Watcher):
    """Hands the running episodes' latest steps to `learn`, every `part_steps` steps.

    All processes must update together, so the first whose episodes end stops the cutting for all.
    """

    def __init__(self, part_steps: float, learn: Callable[[Episodes], None]) -> None:
        self.part_steps, self.learn = part_steps, learn

    def wants_part(self, steps: int) -> bool:
        """See `Watcher.wants_part`."""
        if steps >= self.part_steps and ranks.largest(0):
            self.part_steps = math.inf
        return steps >= self.part_steps

    def part(self, episodes: Episodes) -> None:
        """See `Watcher.part`."""
        with torch.enable_grad():
            self.learn(episodes)

    def stop(self) -> None:
        """Say that this process's episodes have ended."""
        if math.isfinite(self.part_steps):
            ranks.largest(1)
        self.part_steps = math.inf
