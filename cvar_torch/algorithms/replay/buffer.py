"""The latest steps of the environment, in a ring of bounded size."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import flatten_space
from numpy.typing import NDArray
from torch import nn

from cvar_torch import ranks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.errors import InputError
from cvar_torch.policies import Spec
from cvar_torch.sampling.steps.hooks import Steps

RUNNING, ENDED, CAPPED = -1, -2, -3
"""In place of the row of an episode's next step: it is yet to come, or there is none."""
MEGABYTE = 1 << 20
FEWEST_ROWS = 256


class Points(NamedTuple):
    """Decision points, in the environment's units."""

    observation: NDArray[Any]
    spent: Floats
    """`[n, k]`: the sum of every risk cost so far."""
    step: Indices
    mask: NDArray[np.bool_] | None
    state: NDArray[Any] | None = None
    """That of the policy's memory."""


class Stretches(NamedTuple):
    """A few successive steps from each of `n` stored points."""

    first: Points
    draw: NDArray[Any]
    costs: Floats
    """`[length, n, 1 + k]`: each step's cost and risk costs; 0 past the end of a stretch."""
    length: Indices
    last: Points
    """Where each stretch leads. It means nothing where the episode has `ended`."""
    ended: NDArray[np.bool_]
    capped: NDArray[np.bool_]
    """Whether it ended at the step cap."""


class ReplayBuffer(nn.Module):
    """Steps in the order of their taking, each linked to the next of its episode.

    The oldest is overwritten first, so a link never leads to a row that has been reused.
    """

    def __init__(self, spec: Spec, costs: int, megabytes: float, memory: int = 0) -> None:
        """`memory` is the size of the policy's state."""
        super().__init__()
        self.rows: dict[str, NDArray[Any]] = {
            "observation": _column(spec.observation_size, _precision(spec))
            if spec.states is None
            else np.zeros(0, np.int64),
            "spent": _column(costs, np.float32),
            "step": np.zeros(0, np.int32),
            "draw": _column(spec.actions, np.float32)
            if spec.continuous
            else _column(len(spec.choices), np.int32),
            "mask": _column(0 if spec.continuous else spec.actions, np.bool_),
            "costs": _column(1 + costs, np.float32),
            "next": np.zeros(0, np.int32),
        }
        if spec.pixels is not None:
            self.rows["observation"] = _column(spec.pixels.packed_size, np.uint8)
        if memory:
            self.rows["state"] = _column(memory, _precision(spec))
        width = sum(x.itemsize * int(np.prod(x.shape[1:])) for x in self.rows.values())
        self.capacity = min(int(megabytes * MEGABYTE / width), np.iinfo(np.int32).max)
        if self.capacity < FEWEST_ROWS:
            raise InputError(
                f"algorithm.megabytes={megabytes:g} holds {self.capacity} steps of {width:,} "
                f"bytes, and replay needs at least {FEWEST_ROWS}. Raise it."
            )
        # The system provides the pages of these arrays only as they are written.
        self.rows = {
            name: np.zeros((self.capacity, *x.shape[1:]), x.dtype) for name, x in self.rows.items()
        }
        self.added = 0
        self.begin(0)

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def begin(self, count: int) -> None:
        """Make ready for episodes numbered from 0 up to `count`, at most `capacity`."""
        self._latest = np.full(count, -self.capacity - 1)
        """How many steps had been added before each episode's latest."""

    def add(self, steps: Steps) -> None:
        """Store one step of some episodes."""
        rows, count = self.rows, len(steps.episode)
        numbers = np.arange(self.added, self.added + count)
        at, before = numbers % self.capacity, self._latest[steps.episode]
        self.added += count
        self._latest[steps.episode] = numbers
        kept = self._kept(before)
        linked = before[kept] % self.capacity
        rows["next"][linked] = at[kept]
        rows["next"][at] = RUNNING
        rows["observation"][at] = steps.observation.numpy(force=True)
        rows["spent"][at] = steps.spent.numpy(force=True).reshape(count, -1)
        rows["step"][at] = steps.step.numpy(force=True)
        rows["draw"][at] = steps.draw.numpy(force=True).reshape(count, -1)
        rows["mask"][at] = True if steps.mask is None else steps.mask.numpy(force=True)
        rows["costs"][at, 0], rows["costs"][at, 1:] = steps.cost, steps.risk_costs
        if steps.state is not None:
            rows["state"][at] = steps.state.numpy(force=True)

    def end(self, capped: NDArray[np.bool_]) -> None:
        """End the episodes, given which of them were stopped at the step cap."""
        kept = self._kept(self._latest)
        self.rows["next"][self._latest[kept] % self.capacity] = np.where(capped, CAPPED, ENDED)[
            kept
        ]
        self.begin(0)

    def ready(self, count: int) -> bool:
        """Whether it has had `count` steps, and holds one whose outcome is known."""
        return self.added >= count and len(self) > len(self._latest)

    def share(self, since: int) -> None:
        """Between batches, give every process the steps that all have added after `since`."""
        if ranks.size() == 1:
            return
        first = max(since, self.added - self.capacity)
        at = np.arange(first, self.added) % self.capacity
        own = {name: x[at] for name, x in self.rows.items()}
        own["next"] = np.where(own["next"] < 0, own["next"], (own["next"] - first) % self.capacity)
        self.added = since
        for rows in ranks.gather(own):
            links = rows["next"]
            rows["next"] = np.where(links < 0, links, (links + self.added) % self.capacity)
            at = np.arange(self.added, self.added + len(links)) % self.capacity
            for name, x in self.rows.items():
                x[at] = rows[name]
            self.added += len(links)

    def sample(self, count: int, length: int, rng: np.random.Generator) -> Stretches:
        """Stretches of at most `length` steps, from points drawn evenly."""
        links, drawn = self.rows["next"], np.zeros(0, np.int64)
        while not len(drawn):
            drawn = rng.integers(len(self), size=count)
            drawn = drawn[links[drawn] != RUNNING]
        first = at = np.resize(drawn, count)
        costs = np.zeros((length, count, self.rows["costs"].shape[1]))
        taken, ended = np.zeros(count, np.int64), np.zeros(count, np.bool_)
        for step_costs in costs:
            after = links[at]
            going = ~ended & (after != RUNNING)
            np.multiply(self.rows["costs"].take(at, 0), going[:, None], out=step_costs)
            taken += going
            ended |= after <= ENDED
            at = np.where(after >= 0, after, at)
        draw, capped = self.rows["draw"].take(first, 0), ended & (links[at] == CAPPED)
        return Stretches(self._points(first), draw, costs, taken, self._points(at), ended, capped)

    def runs(
        self, count: int, length: int, rng: np.random.Generator
    ) -> tuple[Points, NDArray[np.bool_]]:
        """The points of `count` runs, one after another, and which of them begin a run.

        Episodes are cut every `length` steps, so that every step is as likely as any other.
        """
        starts = np.flatnonzero(self.rows["step"][: len(self)] % length == 0)
        at = np.empty((count, length), np.int64)
        at[:, 0] = rng.choice(starts if len(starts) else len(self), count)
        for t in range(1, length):
            at[:, t] = np.where(at[:, t - 1] < 0, RUNNING, self.rows["next"][at[:, t - 1].clip(0)])
        return self._points(at[at >= 0]), np.nonzero(at >= 0)[1] == 0

    def latest_observations(self, steps: int, most: int, of: str = "observation") -> torch.Tensor:
        """At most `most` observations, or states, spread evenly over the latest `steps`."""
        steps = min(steps, len(self))
        at = np.arange(self.added - steps, self.added, steps // most + 1) % self.capacity
        return torch.from_numpy(self.rows[of][at])

    def get_extra_state(self) -> dict[str, Any]:
        """The rows in use, between batches. They are shared with the ring, not copied."""
        rows = {name: torch.from_numpy(x[: len(self)]) for name, x in self.rows.items()}
        return {"added": self.added, "rows": rows}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore them."""
        self.added = state["added"]
        for name, x in self.rows.items():
            x[: len(self)] = state["rows"][name].numpy(force=True)

    def _kept(self, numbers: Indices) -> NDArray[np.bool_]:
        """Which of the steps with these numbers are still in the ring."""
        return numbers >= self.added - self.capacity

    def _points(self, at: Indices) -> Points:
        observation, spent, step, mask = (
            self.rows[name].take(at, 0) for name in ("observation", "spent", "step", "mask")
        )
        allowed = None if mask.all() else mask
        state = self.rows["state"].take(at, 0) if "state" in self.rows else None
        return Points(observation, spent.astype(np.float64), step.astype(np.int64), allowed, state)


def _precision(spec: Spec) -> type:
    """Single, unless the observations are double: a large offset would then hide their changes."""
    double = flatten_space(spec.observation_space).dtype == np.float64
    return np.float64 if double else np.float32


def _column(width: int, dtype: type) -> NDArray[Any]:
    return np.zeros((0, width), dtype)
