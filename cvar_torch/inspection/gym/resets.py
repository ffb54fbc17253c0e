"""Finding state that a seeded reset puts back, and a plain one does not.

Users and samplers mostly call `reset()`, while trials and comparisons pass a seed. If the two
differ in kind, neither's episodes are a sample of the other's.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import pairwise
from typing import Any

import numpy as np

from cvar_torch.envs import generators
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.inspection.carryover import Carryover, Seeded, Spare
from cvar_torch.inspection.gym.probing import GymProbe
from cvar_torch.inspection.variables import Variable, changed, has_moved, variables
from cvar_torch.pools.base import Seeding
from cvar_torch.pools.copies import Copies
from cvar_torch.pools.seeding import Seeder

SCREENING, CONFIRMING = 3, 24
"""The resets of each kind that raise a suspicion, and that confirm it."""
Snapshot = dict[str, Variable]


class Unseeded(Seeder):
    """Puts the generators where a seed says, and then resets with no seed."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.streams: list[int] = []
        """The generators' states straight after the last reset."""

    def reset(self, level: Seeding, seed: Any = None, **options: Any) -> Any:
        """See `Seeder.reset`."""
        if seed is None:
            return self.env.reset(**options)
        generators.reseed(generators.find(self.env), seed)
        result = self.env.reset(**options)
        self.streams = generators.states(self.env)
        generators.reseed(generators.find(self.env), seed + 1)  # It may have made new ones.
        return result


def restored_by_seeds_alone(
    seeded: GymProbe, spare: Callable[[], AbstractContextManager[Spare]]
) -> Seeded | None:
    """The path of such state, if episodes depend on it."""
    with suppress(EnvironmentFailure):  # Real episodes will tell if it fails on those too.
        plain = _unseeded(seeded)
        drifting = _drifting(seeded, plain)
        path = _followed_up(plain, drifting, spare) if drifting else None
        if path := path or _fixed_by_seeds(seeded, plain, drifting):
            return Seeded(path)
    return None


def _unseeded(probe: Any) -> GymProbe:
    own = probe.pool
    pool = Copies(own.rules, own.make, 1, own.place, own.envs, owned=False)
    pool.seeders = [Unseeded(probe.root)]
    return GymProbe(pool, probe.root)


def _after_reset(probe: GymProbe, seed: int = 0, labels: bool = False) -> Snapshot:
    with generators.seeded_globals(seed):
        seen = probe.pool.start(range(1), seed, False).observation
    return variables(probe.root, labels) | {"its first observation": Variable(seen)}


def _drifting(seeded: GymProbe, plain: Any) -> list[str]:
    """What an episode and a plain reset move, and a seeded reset restores."""
    start, before = _after_reset(seeded), _after_reset(plain)
    streams = plain.pool.seeders[0].streams
    plain.run(0)
    after = _after_reset(plain)
    repeats = streams == plain.pool.seeders[0].streams
    stays = set(changed(start, _after_reset(seeded)))
    paths = [path for path in changed(before, after) if path in before and path not in stays]
    if repeats or not paths:
        return paths
    # A plain reset draws numbers that no seed reaches, so only steady counts are told from those.
    series = [_after_reset(plain)]
    for _ in range(SCREENING):
        plain.run(0)
        series.append(_after_reset(plain))
    return [path for path in paths if _counts(series, path)]


def _followed_up(
    plain: GymProbe, paths: list[str], spare: Callable[[], AbstractContextManager[Spare]]
) -> str | None:
    @contextmanager
    def unseeded_spare() -> Any:
        with spare() as other:
            probe: Any = other and _unseeded(other[0])
            yield probe and (probe, probe.pool.skip)

    carryover = Carryover(plain.pool.rules.name, plain, plain.pool.rules.allowance)
    carryover.cleared = set(carryover.last) - set(paths)
    plain.run(0)
    return carryover.look(unseeded_spare)


def _fixed_by_seeds(seeded: GymProbe, plain: GymProbe, known: list[str]) -> str | None:
    """What has one value under every seed, and mostly others after a plain reset."""
    paths: list[str] = []
    for count in (SCREENING, CONFIRMING):
        first, *others = (_after_reset(seeded, seed, True) for seed in range(count))
        varies = {path for other in others for path in changed(first, other)}
        series = [_after_reset(plain, count + seed, True) for seed in range(count)]
        paths = [
            path
            for path, own in first.items()
            if path not in varies
            and path not in known
            and not own.is_length
            and not hasattr(own.value, "__next__")
            and 2 * sum(path in x and has_moved(own, x[path]) for x in series) >= count
            and not _counts(series, path)
        ]
        if not paths:
            return None
    return paths[0]


def _counts(series: list[Snapshot], path: str) -> bool:
    """Whether a whole number moves by one amount each time, or an iterator stays."""
    if any(path not in each for each in series):
        return False
    values = [each[path].value for each in series]
    if not all(isinstance(value, int | np.integer) for value in values):
        return all(hasattr(value, "__next__") and value is values[0] for value in values)
    moves = {int(later) - int(earlier) for earlier, later in pairwise(values)}
    return len(moves) == 1 and moves != {0}
