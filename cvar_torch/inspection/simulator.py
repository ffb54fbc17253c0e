"""Testing by its behaviour that a simulator's own random numbers give independent episodes.

Every row is given the same noise and the same actions, so whatever still varies is its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvar_torch import ranks
from cvar_torch.arrays import Floats
from cvar_torch.envs.allowance import Allowance
from cvar_torch.errors import InputError

STEPS = 4096
"""A trial takes about this many, in at least `LEAST_ROWS` episodes."""
LEAST_ROWS = 16
TRIALS, FEWEST_ROWS = 4, 4
"""Under a small allowance a trial gets one part in so many, but no fewer rows than this."""
PROBES = 64
"""The most trials that are spent on state that outlives a batch."""
ROUNDING = 1e-5
CURE = "Take its random numbers from the noise that reset() and step() are given."


def trial_sizes(horizon: int, allowed: float) -> list[tuple[int, int]]:
    """Rows and steps of ever larger trials, from one that fits `allowed` steps to the usual one."""
    usual, each = max(STEPS // horizon, LEAST_ROWS), allowed / TRIALS
    if each >= usual * horizon:
        return [(usual, horizon)]
    rows = max(int(each / horizon), FEWEST_ROWS)
    steps = min(max(int(each / rows), 1), horizon)
    return [(rows, steps), (max(rows, 2 * LEAST_ROWS), steps), (usual, horizon)]


class TrialBatch(NamedTuple):
    """What a batch of episodes with common noise and actions showed."""

    sums: Floats
    first: Floats
    streams: set[int]
    """The generators' states at its end."""


class SimulatorProbe:
    """A simulator as `Carryover` probes it. A batch is to it what an episode is to others."""

    def __init__(
        self, simulator: Any, run: Callable[[int], TrialBatch], allowance: Allowance
    ) -> None:
        self.root, self.trial, self.allowance, self.left = simulator, run, allowance, PROBES
        self.length = 1

    @property
    def cut_short(self) -> bool:
        """See `Probe.cut_short`."""
        return self.allowance.shortened or (self.left > 0 and not self.allowance.left)

    def reset(self) -> None:
        """A simulator is always between batches."""

    def affordable(self) -> int:
        """See `Probe.affordable`."""
        return self.left if self.allowance.left else 0

    def run(self, seed: int) -> Floats:
        """The mean of each sum, and of the first observations."""
        self.left -= 1
        taken, trial = self.allowance.taken, self.trial(seed)
        self.length = self.allowance.taken - taken
        return np.append(trial.sums.mean(0), trial.first.mean())


def inspect(
    name: str, run: Callable[[int], TrialBatch], ours: TrialBatch, theirs: TrialBatch
) -> list[str]:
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
    if varies.any() and not follows_seed.any() and not _stratified(ours):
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


def _stratified(trial: TrialBatch) -> bool:
    """Whether rows differ by design: in turns, or along a range of first states."""
    steps = np.diff(trial.first, axis=0)
    if steps.any() and ((steps >= 0).all(0) | (steps <= 0).all(0)).all():
        return True
    rows = np.column_stack([trial.first, trial.sums])
    periods = np.flatnonzero(_close(rows[1 : len(rows) // 4 + 1], rows[0]).all(1)) + 1
    return any(_close(rows[period:], rows[:-period]).all() for period in periods)


def _close(ours: Floats, theirs: Floats) -> np.ndarray:
    return np.isclose(ours, theirs, ROUNDING, ROUNDING * np.abs(ours).max(0), equal_nan=True)
