"""What the applications share: history by block bootstrap, and playing a fixed rule."""

import copy
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cvar_torch.arrays import Floats
from cvar_torch.data.histories import History
from cvar_torch.envs.simulator import Simulator
from cvar_torch.errors import InputError

Rule = Callable[[Tensor, int], Tensor]
"""Actions from observations and the step."""


class Bootstrap:
    """Blocks of `block` samples, `stride` apart, that wrap round so every sample counts alike.

    Blocks are ranked by total `harm`, and Gaussian noise picks the rank. Larger noise then means
    a worse block, which is what importance sampling needs.
    """

    def __init__(self, samples: Floats, harm: Floats, block: int = 1, stride: int = 1) -> None:
        self.samples = torch.tensor(samples, dtype=torch.float32)
        self.block, self.stride = block, stride
        total = sum(torch.tensor(harm).roll(-k * stride) for k in range(block))
        self.ranked = torch.as_tensor(total).argsort(stable=True)

    def start(self, noise: Tensor) -> Tensor:
        """The first position of a block for each standard Gaussian."""
        count = len(self.ranked)
        rank = (torch.special.ndtr(noise) * count).long().clamp(max=count - 1)
        return self.ranked.to(noise.device)[rank]

    def draw(self, position: Tensor, noise: Tensor, t: int) -> tuple[Tensor, Tensor]:
        """The sample after `position` or, if a block starts at step `t`, a new one; and its own."""
        if t % self.block == 0:
            position = self.start(noise)
        else:
            position = (position.long() + self.stride) % len(self.ranked)
        return self.samples.to(noise.device)[position], position.float()


class Application(Simulator):
    """A simulator that runs on a built-in model, or on the earlier part of a file."""

    history: Bootstrap | None = None
    later: Bootstrap | None = None
    lines: tuple[str, ...] = ()

    def use(self, history: History, bootstrap: Callable[[Floats], Bootstrap]) -> None:
        """Sample `history` instead of the built-in model."""
        self.history = bootstrap(history.earlier)
        self.later = None if history.later is None else bootstrap(history.later)
        self.lines = tuple(history.report)

    def held_out(self) -> "Application | None":
        """The later part of a dated file, with every scale and price still the earlier part's."""
        if self.later is None:
            return None
        other = copy.copy(self)
        other.history, other.later = self.later, None
        return other

    def describe(self) -> list[str]:
        """What was read, and what is assumed."""
        return [*self.lines, "The confidence bound covers this simulator, not the future."]


def require_file(path: str | Path | None, **options: Any) -> None:
    """Refuse options that describe a file when there is none, since they would do nothing."""
    for name, value in options.items():
        if path is None and value is not None:
            raise InputError(f"env.{name} describes a file, so it needs env.path=FILE.")


def play(
    simulator: Simulator, rule: Rule, episodes: int = 10_000, seed: int = 0, alpha: float = 0.95
) -> tuple[float, float]:
    """A rule's expected cost and CVaR, on noise of its own. Episodes run to the horizon."""
    generator = torch.Generator().manual_seed(seed)

    def noise() -> Tensor:
        return torch.randn(episodes, simulator.noise_size, generator=generator)

    state = simulator.reset(noise())
    cost, risk = torch.zeros(2, episodes, dtype=torch.float64)
    for t in range(simulator.horizon):
        step = simulator.step(state, rule(simulator.observe(state, t), t), noise(), t)
        state, cost, risk = step.state, cost + step.cost, risk + step.risk_cost
    tail = risk.topk(max(round((1 - alpha) * episodes), 1)).values
    return float(cost.mean()), float(tail.mean())


def halfway_limit(safe: float, bold: float) -> float:
    """A round limit halfway from a safe CVaR to that of a rule which ignores risk."""
    limit = (safe + bold) / 2 if bold > safe else safe
    room = abs(bold - safe) or abs(limit)
    digits = 1 - math.floor(math.log10(room)) if room else 0
    return round(math.ceil(limit * 10.0**digits) / 10.0**digits, digits) + 0.0
