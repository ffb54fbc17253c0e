"""Short runs under random actions, recorded at every wrapper so that they can be compared."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cvar_torch.arrays import Floats
from cvar_torch.envs import generators
from cvar_torch.envs.gym import key_of
from cvar_torch.pools.base import Pool, Stepped, View
from cvar_torch.pools.making import layers, overridden

ENDLESS = range(1 << 40)
MOST_NUMBERS = 64
"""A larger array is recorded as this many sums."""
WATCHED_EPISODES = 2
"""The first is seeded, and the second may not be."""
ROUNDING = 1e-6
"""A physics engine's warm start may carry differences of this relative size between episodes."""
WARM_UP_STEPS, TIMED_STEPS = 6, 2
SPREAD = 0.6
"""Of random continuous actions, in units where the bounds are -1 and 1."""


def random_steps(
    pool: Pool,
    episodes: range,
    seed: int,
    survey: bool = False,
    alike: bool = False,
    started: Callable[[View], None] | None = None,
) -> Iterator[Stepped]:
    """Steps under random actions, which count against the checks' allowance.

    With `alike`, they are the same in each copy's nth episode. `started` is given the first view.
    """
    rng = np.random.default_rng(0 if alike else seed)
    view: View | None = pool.start(episodes, seed, survey)
    if started is not None and view is not None:
        started(view)
    rounds = count(1)
    while view is not None:
        stepped = pool.step(_random_actions(pool.rules.action_space, view, rng, alike))
        view = stepped.view
        pool.rules.allowance.taken += len(stepped.cost)
        if alike and stepped.done.all():
            rng = np.random.default_rng(next(rounds))
        yield stepped


def time_steps(pool: Pool) -> None:
    """Time a few steps, if the checks have only so many seconds."""
    allowance = pool.rules.allowance
    if math.isfinite(allowance.seconds):
        steps = random_steps(pool, ENDLESS, 0)
        next(steps)  # The first reset may take much longer.
        start, taken = time.monotonic(), allowance.taken
        times = [start, *(time.monotonic() for _ in islice(steps, TIMED_STEPS))]
        allowance.pace((times[-1] - start) / (allowance.taken - taken))
        if pool.width:
            allowance.step_seconds = float(np.diff(times).min())


def warm_up(pool: Pool, episodes: int) -> None:
    """Take a few steps from outside. If a process dies in a trial, it cannot tell at which step."""
    list(islice(random_steps(pool, range(episodes), 0), WARM_UP_STEPS))


class Divergence(NamedTuple):
    """Where two trials first part."""

    wrapper: str | None
    """The name of the wrapper that caused it; None for the environment itself."""
    rounding: bool


@dataclass
class Trajectory:
    """What the sampler saw in some steps, and what passed between the wrappers."""

    steps: list[Floats] = field(default_factory=list)
    costs: list[Floats] = field(default_factory=list)
    """`[copies, 1 + k]` for each step."""
    events: list[tuple[str | None, Floats]] = field(default_factory=list)
    """Each action and result, with the name of the wrapper that gave it."""
    streams: list[set[int]] = field(default_factory=list)
    """The generators' states at the start and at the end of the first episodes."""
    ends: list[int] = field(default_factory=list)
    """The steps that ended an episode."""
    skips: bool = False
    """Whether a wrapper has taken several inner steps in one of its own."""

    def divergence(self, other: "Trajectory") -> Divergence | None:
        """None if the sampler saw the same for as long as both ran."""
        if all(map(_same, self.steps, other.steps)):
            return None
        for (wrapper, ours), (_, theirs) in zip(self.events, other.events, strict=False):
            if not _same(ours, theirs):
                close = ours.shape == theirs.shape and np.allclose(ours, theirs, ROUNDING, ROUNDING)
                return Divergence(wrapper, close and wrapper is None)
        return Divergence(None, False)

    def repeats(self, other: "Trajectory") -> bool:
        """Whether the two are the same, but for an engine's rounding."""
        found = self.divergence(other)
        return found is None or found.rounding

    def varies_later(self, other: "Trajectory") -> bool:
        """Whether the two differ after their first episodes."""
        later = (trial.steps[trial.ends[0] :] if trial.ends else [] for trial in (self, other))
        return not all(map(_same, *later))

    def restarts(self, other: "Trajectory") -> bool:
        """Whether an episode draws from a generator that began it as under another seed."""
        episodes = zip(self.streams[::2], other.streams[::2], self.streams[1::2], strict=False)
        return any((ours & theirs) - end for ours, theirs, end in episodes)


def run_trial(
    pool: Pool, env: Any, seed: int, steps: int, between: Callable[[], None] | None = None
) -> Trajectory:
    """Record a pool whose one environment is `env`. `between` is called after each step."""
    trial, stack = Trajectory(), list(layers(env))
    keys = [key for key in map(key_of, pool.rules.costs) if key]
    names = [None, *(type(layer).__name__ for layer in stack[:-1]), None]
    calls = [0] * len(names)

    def note(result: Any, name: str | None) -> Any:
        if isinstance(result, tuple) and result and isinstance(result[-1], dict):
            parts = *result[:-1], [result[-1].get(key) for key in keys]
            trial.events.append((name, _numbers(parts)))
        return result

    def step(inner: Any, depth: int, action: Any) -> Any:
        trial.events.append((names[depth], _numbers(action)))
        calls[depth] += 1
        before, result = calls[depth + 1], inner(action)
        trial.skips |= calls[depth + 1] > before + 1
        return note(result, names[depth + 1])

    def reset(inner: Any, depth: int, **options: Any) -> Any:
        if depth == 0 and len(trial.streams) % 2:
            trial.streams.append(set(generators.states(env)))
        result = note(inner(**options), names[depth + 1])
        if depth == 0 and len(trial.streams) < 2 * WATCHED_EPISODES:
            trial.streams.append(set(generators.states(env)))
        return result

    with generators.seeded_globals(seed):
        pool.start(ENDLESS, seed, False)  # A first reset is done twice, which must not be recorded.
    with generators.seeded_globals(seed), ExitStack() as taps:
        for depth, layer in enumerate(stack):
            own = partial(step, layer.step, depth), partial(reset, layer.reset, depth)
            taps.enter_context(overridden(layer, step=own[0], reset=own[1]))
        for stepped in islice(random_steps(pool, ENDLESS, seed, alike=True), steps):
            trial.costs.append(np.column_stack([stepped.cost, stepped.risk_costs]))
            trial.steps.append(_numbers((stepped[:3], stepped.view)))
            trial.ends += [len(trial.steps)] * bool(stepped.done.any())
            if between is not None:
                between()
        if len(trial.streams) % 2:
            trial.streams.append(set(generators.states(env)))
    return trial


def _same(ours: Floats, theirs: Floats) -> bool:
    return ours.tobytes() == theirs.tobytes()


def _numbers(value: Any) -> Floats:
    """The numbers in a nest of containers, end to end."""
    found: list[Any] = []
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if isinstance(item, generators.NUMBERS):
            found.append(item)
        elif isinstance(item, (tuple, list, dict)):
            waiting += item.values() if isinstance(item, dict) else item
        elif isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
            flat = item.ravel()
            if flat.size > MOST_NUMBERS:
                starts = np.arange(MOST_NUMBERS) * flat.size // MOST_NUMBERS
                flat = np.add.reduceat(flat, starts, dtype=np.float64)
            found += flat.tolist()
    return np.array(found, np.float64)


def _random_actions(space: Any, view: View, rng: np.random.Generator, alike: bool) -> NDArray[Any]:
    if isinstance(space, spaces.Tuple):
        mask = None if view.mask is None else view.mask[:, : spaces.flatdim(space[0])]
        return np.hstack([_random_actions(x, view._replace(mask=mask), rng, alike) for x in space])
    copies = len(view.episode)
    rows = 1 if alike else copies
    if isinstance(space, spaces.Box):
        low, high = space.low.astype(np.float64), space.high.astype(np.float64)
        bounded = space.bounded_below & space.bounded_above
        ends = np.where(bounded, low, 0.0) / 2, np.where(bounded, high, 0.0) / 2
        centre = np.where(bounded, ends[0] + ends[1], np.clip(0.0, low, high))
        radius = np.where(bounded, ends[1] - ends[0], 1.0)
        action = np.clip(centre + radius * rng.normal(0, SPREAD, (rows, *space.shape)), low, high)
        action = action if space.dtype.kind == "f" else action.round()
        return action.repeat(copies // rows, 0).astype(space.dtype)
    sizes = np.ravel(space.nvec if isinstance(space, spaces.MultiDiscrete) else space.n)
    scores = rng.random((rows, sizes.sum())).repeat(copies // rows, 0)
    scores = scores if view.mask is None else scores + view.mask
    picks = [
        scores[:, end - n : end].argmax(1) for n, end in zip(sizes, sizes.cumsum(), strict=True)
    ]
    chosen: NDArray[Any] = np.array(picks).T.reshape(copies, *space.shape) + space.start
    return chosen.astype(space.dtype)
