"""A stream of the global generators for each copy, so that a seed decides an episode's noise."""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from cvar_torch.pools.base import Seeding
from cvar_torch.pools.seeding import Seeder

NUMPY: Any = np.random
OFFSET = 1 << 31
"""Added to the seed of `reset`, so that no stream is that of a generator which is given it."""
WATCHED_CALLS = 400
"""A generator that so many resets and steps have not drawn from is left alone afterwards."""


class Global(NamedTuple):
    """How to swap the state of one global generator."""

    get: Callable[[], Any]
    put: Callable[[Any], Any]
    seed: Callable[[int], Any]
    peek: Callable[[], Any]
    """A value that every draw changes."""


def _seed_numpy(seed: int) -> None:
    NUMPY.set_bit_generator(np.random.MT19937(seed))


def _peek_numpy() -> Any:
    state: Any = np.random.get_state(legacy=False)
    return state["state"]["pos"], state["state"]["key"][0]


def global_generators() -> list[Global]:
    """Those of Python, NumPy and, if it is in use, PyTorch."""
    found = [
        Global(random.getstate, random.setstate, random.seed, random.getstate),
        Global(NUMPY.get_bit_generator, NUMPY.set_bit_generator, _seed_numpy, _peek_numpy),
    ]
    if (torch := sys.modules.get("torch")) is not None:
        own = torch.default_generator
        peek = lambda: own.get_state().numpy().tobytes()  # noqa: E731
        found.append(Global(own.get_state, own.set_state, own.manual_seed, peek))
    return found


class Streams:
    """Finds out which global generators an environment draws from, and keeps the caller's own."""

    def __init__(self) -> None:
        self.swapped: list[Global] = global_generators()
        self.drawn: set[Global] = set()
        self.calls = 0

    @contextmanager
    def kept(self) -> Iterator[None]:
        """A block in which copies run. A rule or a policy must not go on from their streams."""
        before = [(each, each.get()) for each in self.swapped]
        try:
            yield
        finally:
            for each, state in before:
                each.put(state)

    def call(self, states: dict[Global, Any], function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function on a copy's `states`, which move on."""
        for each in self.swapped:
            each.put(states[each])
        before = [each.peek() for each in self.swapped] if self.calls < WATCHED_CALLS else None
        result = function(*arguments)
        states.update((each, each.get()) for each in self.swapped)
        if before is not None:
            pairs = zip(self.swapped, before, strict=True)
            self.drawn.update(each for each, seen in pairs if each.peek() != seen)
            self.calls += 1
            if self.calls == WATCHED_CALLS:
                self.swapped = [each for each in self.swapped if each in self.drawn]
        return result


class OwnStreams:
    """Stands in for a `Seeder` whose every reset is seeded, and for its environment."""

    def __init__(self, seeder: Seeder, streams: Streams) -> None:
        self.seeder, self.streams, self.masks = seeder, streams, seeder.masks
        self.env: Any = self
        self.states: dict[Global, Any] = {}

    def reset(self, level: Seeding, seed: int) -> Any:
        """See `Seeder.reset`."""
        for each in (every := self.streams.swapped):
            each.seed(seed + OFFSET)
        self.states = {each: each.get() for each in every}
        self.env = self if every else self.seeder.env
        return self.streams.call(self.states, self.seeder.reset, level, seed)

    def step(self, action: Any) -> Any:
        """The environment's."""
        return self.streams.call(self.states, self.seeder.env.step, action)
