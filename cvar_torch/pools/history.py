"""The seeds and actions that each copy was given, from which its episodes can be run again."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Indices

MOST_NUMBERS = 1 << 25
"""A batch's actions are kept up to this many numbers."""


class Series(NamedTuple):
    """One copy's episodes, from its last seeded reset up to an episode of interest."""

    place: tuple[int, ...]
    """What the copy's constructor was seeded by. The last entry is its index in its pool."""
    seed: int
    actions: list[list[Any]]
    """Those of each episode, as the environment took them."""
    own_seed: int | None
    """What the last episode's `reset` was given, if its seeding gives each one a seed."""

    @property
    def lead_in(self) -> int:
        """The steps before the last episode."""
        return sum(map(len, self.actions[:-1]))

    def shortest(self) -> "Series":
        """The last episode alone, if it has a seed of its own."""
        if self.own_seed is None:
            return self
        return self._replace(seed=self.own_seed, actions=self.actions[-1:])


class Start(NamedTuple):
    """The reset that began an episode."""

    copy: int
    tick: int
    """The steps that its batch had taken."""
    seed: int | None
    own_seed: int | None
    previous: int | None
    """The copy's episode before it."""


class History:
    """Of one batch."""

    def __init__(self) -> None:
        self.starts: dict[int, Start] = {}
        self.latest: dict[int, int] = {}
        self.ticks: list[tuple[Indices, NDArray[Any]]] = []
        self.count = self.numbers = 0

    def begin(self, episode: int, copy: int, seed: int | None, own_seed: int | None) -> None:
        """Note a reset."""
        self.starts[episode] = Start(copy, self.count, seed, own_seed, self.latest.get(copy))
        self.latest[copy] = episode

    def step(self, episodes: Indices, actions: NDArray[Any]) -> None:
        """Note a step, before an environment can change its action in place."""
        self.count += 1
        self.numbers += actions.size
        if self.numbers <= MOST_NUMBERS:
            self.ticks.append((episodes, actions.copy()))

    def chain(self, episode: int) -> list[int]:
        """The episodes of a `Series`."""
        found = [episode]
        while (start := self.starts[found[-1]]).seed is None and start.previous is not None:
            found.append(start.previous)
        return found[::-1]

    def actions(self, episode: int) -> list[NDArray[Any]] | None:
        """A batch of one action for each of its steps; None if they were not all kept."""
        found: list[NDArray[Any]] = []
        for tick in range(self.starts[episode].tick, self.count):
            if tick >= len(self.ticks):
                return None
            episodes, actions = self.ticks[tick]
            if not len(row := np.flatnonzero(episodes == episode)):
                break
            found.append(actions[row])
        return found
