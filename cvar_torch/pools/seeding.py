"""Resetting one environment so that its episodes follow from a seed."""

import random
from collections.abc import Callable
from typing import Any

from cvar_torch.envs import generators
from cvar_torch.pools.base import Seeding
from cvar_torch.pools.making import mask_method


class Seeder:
    """Stands in for `env.reset`. A seed reaches every generator that the environment can."""

    def __init__(self, env: Any, reset: Callable[..., Any] | None = None) -> None:
        self.env, self._reset = env, reset
        self.masks = mask_method(env)
        self.generators: list[Any] | None = None
        self.given: Any = None
        """The seed that the last `reset` was given."""
        self._bits: Callable[[int], int] | None = None

    def reset(self, level: Seeding, seed: Any = None, **options: Any) -> Any:
        """The next episode, or with a seed, the first of a new series. A vector takes a list."""
        reset = self._reset or self.env.reset
        if seed is None and (self._bits is None or not level):
            self.given = None
            return reset(**options)
        if seed is not None:
            if self.generators is None:
                with generators.seeded_globals(0):
                    reset(seed=seed)  # It may make generators.
                self.generators = generators.find(self.env)
            self._bits = random.Random(seed[0] if isinstance(seed, list) else seed).getrandbits
            generators.reseed(self.generators, self._bits(64))
        assert self._bits is not None
        self.given = self._bits(31) if seed is None else seed
        result = reset(seed=self.given, **options)
        if level == Seeding.AFTER_RESET:
            generators.reseed(generators.find(self.env), self._bits(64))
            generators.seed_globals(self._bits(64))
        return result
