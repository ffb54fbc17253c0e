"""Testing by its behaviour that a simulator's own random numbers give independent episodes.

Every row is given the same noise and the same actions, so whatever still varies is its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cvar_torch import ranks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.errors import InputError
from cvar_torch.limits import Totals
from cvar_torch.policies import Spec
from cvar_torch.policies.mixed import actions_of
from cvar_torch.sampling.allowance import Allowance
from cvar_torch.sampling.simulator.paths import Paths

STEPS = 4096
"""A trial takes about this many, in at least `LEAST_ROWS` episodes."""
LEAST_ROWS = 16
TRIALS, FEWEST_ROWS = 4, 4
"""Under a small allowance a trial gets one part in so many, but no fewer rows than this."""
PROBES = 64
"""The most trials that are spent on state that outlives a batch."""
ROUNDING = 1e-5
SPREAD = 0.6
CURE = "Take its random numbers from the noise that reset() and step() are given."


def trial_sizes(horizon: int, allowed: float) -> list[tuple[int, int]]:
    """Rows and steps of ever larger trials, from one that fits `allowed` steps to the usual one."""
    usual, each = max(STEPS // horizon, LEAST_ROWS), allowed / TRIALS
    if each >= usual * horizon:
        return [(usual, horizon)]
    rows = max(int(each / horizon), FEWEST_ROWS)
    steps = min(max(int(each / rows), 1), horizon)
    return [(rows, steps), (max(rows, 2 * LEAST_ROWS), steps), (usual, horizon)]


class Alike(Paths):
    """Episodes that all get the same noise and actions, whatever the seed."""

    def __init__(self, spec: Spec, totals: Totals, device: torch.device, rows: int) -> None:
        super().__init__(self._choose, rows, Totals(totals.sources, literal=True), 1.0, device)
        self.spec, self.generator = spec, torch.Generator().manual_seed(0)
        self.actions = actions_of(spec).to(device)
        self.first: Floats | None = None
        """The first observations."""
        self.steps = 0

    @property
    def sums(self) -> Floats:
        """`[rows, 1 + k]`."""
        return torch.column_stack([self.cost, self.risk_costs]).cpu().numpy()

    def noise(self, running: Indices, size: int) -> Tensor:
        """See `Paths.noise`."""
        return torch.randn(size, generator=self.generator).to(self.device).repeat(len(running), 1)

    def act(self, running: Indices, observation: Tensor, mask: Tensor | None = None) -> Tensor:
        """See `Paths.act`."""
        if self.first is None:
            self.first = observation.reshape(self.count, -1).double().cpu().numpy()
        self.steps += len(running)
        self.scores = self.noise(running, self.spec.actions)
        if mask is not None:
            self.scores = self.scores.masked_fill(~mask, -torch.inf)
        return super().act(running, observation, mask)

    def _choose(self, *_: object) -> Tensor:
        if self.spec.continuous:
            return self.actions.decode(SPREAD * self.scores)
        options, dials = self.scores.tensor_split([sum(self.spec.choices)], dim=1)
        parts = options.split(list(self.spec.choices), dim=1)
        draw = torch.stack([part.argmax(1) for part in parts], dim=1)
        return self.actions.decode(
            torch.cat([draw, SPREAD * dials], 1) if self.spec.mixed else draw
        )


class Trial(NamedTuple):
    """What a run of `Alike` episodes showed."""

    sums: Floats
    first: Floats
    streams: set[int]
    """The generators' states at its end."""


class Probed:
    """A simulator as `Carryover` probes it. A batch is to it what an episode is to others."""

    def __init__(self, simulator: Any, run: Callable[[int], Trial], allowance: Allowance) -> None:
        self.root, self.run, self.allowance, self.left = simulator, run, allowance, PROBES

    def reset(self) -> None:
        """A simulator is always between batches."""

    def affordable(self) -> int:
        """See `Subject.affordable`."""
        return self.left if self.allowance.left else 0

    def probe(self, seed: int) -> Floats:
        """The mean of each sum, and of the first observations."""
        self.left -= 1
        trial = self.run(seed)
        return np.append(trial.sums.mean(0), trial.first.mean())


def inspect(name: str, run: Callable[[int], Trial], ours: Trial, theirs: Trial) -> list[str]:
    """Refuse a simulator whose episodes are not independent. Returns notes for the user.

    `ours` and `theirs` are trials under the seeds 1 and 2, and `run` makes more.
    """
    varies = ~_close(ours.sums, ours.sums[0]).all(0) | ~_close(theirs.sums, theirs.sums[0]).all(0)
    follows_seed = ~_close(ours.sums, theirs.sums).all(0)
    if (follows_seed & ~varies).any():
        raise InputError(
            f"{name} draws one number for all the rows of a batch, so their episodes are not "
            f"independent. {CURE}"
        )
    if varies.any() and not follows_seed.any() and not _laid_out(ours):
        raise InputError(
            f"{name} gives the rows of every batch the same random numbers, whatever the seed, so "
            f"a verdict would count the same episodes again and again. {CURE}"
        )
    if not follows_seed.any() or _close(ours.sums, run(1).sums).all():
        return []
    cause = f"{name} keeps state between batches, or draws numbers that no seed reaches"
    if ranks.size() > 1:
        raise InputError(f"{cause}, so ranks may repeat each other's episodes. {CURE}")
    return [f"{cause}, so a run may not repeat or resume exactly. {CURE}"]


def _laid_out(trial: Trial) -> bool:
    """Whether rows differ by design: in turns, or along a range of first states."""
    steps = np.diff(trial.first, axis=0)
    if steps.any() and ((steps >= 0).all(0) | (steps <= 0).all(0)).all():
        return True
    rows = np.column_stack([trial.first, trial.sums])
    periods = np.flatnonzero(_close(rows[1 : len(rows) // 4 + 1], rows[0]).all(1)) + 1
    return any(_close(rows[period:], rows[:-period]).all() for period in periods)


def _close(ours: Floats, theirs: Floats) -> np.ndarray:
    return np.isclose(ours, theirs, ROUNDING, ROUNDING * np.abs(ours).max(0), equal_nan=True)
