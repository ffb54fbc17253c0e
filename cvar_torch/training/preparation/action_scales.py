"""Finding out how large useful actions are, and whether discrete ones are amounts."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special

from cvar_torch import ranks
from cvar_torch.arrays import Floats
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.policies import Spec
from cvar_torch.policies.spec import ActionScale
from cvar_torch.sampling.steps.trace import StepTrace

FEWEST_OPTIONS, MOST_GROUPS = 4, 16
"""The order of fewer options tells nothing. More are tested in this many groups of neighbours."""
SIGNIFICANCE = 1e-4
DELIBERATE = 10.0
"""Bounds on both sides of 0 that are within this are taken to be the units that the user meant."""
RATIO = 4.0
"""The ratio of one constant action to the next, before the best is refined."""
SMALLEST, LARGEST = RATIO**-3, RATIO**12
USUAL_TRIALS = 24
RADIUS = 0.7
"""An amount's radius, as a share of the size of the actions that it was found from."""
CLIPPED = 3.0
"""Where no constant is too large, the simulator clips the action. Wide noise would then push the
mean out to where nothing changes, so the radius is this many times smaller."""
LEAST_RADIUS = 2.5
"""In options. A narrower bump would stop trying its neighbours too soon."""

Score = tuple[float, float]
"""How far some episodes are over the limits, as a share of those, and then their cost."""


def nominal_scales(spec: Spec) -> tuple[ActionScale | None, ...]:
    """Scales that treat a `Box`'s bounds as missing where they only say that it has none."""
    if not spec.continuous:
        return ()
    search = RangeSearch(spec)
    nominal = np.isfinite(search.high - search.low) & (search.reach > LARGEST)
    each = zip(search.origin.tolist(), nominal, strict=True)
    return tuple(ActionScale(x, 1.0) if huge else None for x, huge in each) if any(nominal) else ()


def in_order(trace: StepTrace) -> Floats:
    """The raw observations, episode by episode. Those with pictures are too wide, and left out."""
    seen = trace.observation if trace.policy.spec.pixels is None else trace.observation[:, :0]
    numbers: Floats = seen.double().cpu().numpy()[trace.by_episode]
    return numbers - numbers.mean(0)


def amounts(trace: StepTrace) -> list[bool]:
    """Which parts of a discrete action are amounts, judged from uniformly random ones.

    The effects of an amount, on the costs and on the next observation, change little from one
    option to the next. For options in no order, the mean square of that change is twice the
    variance (von Neumann's ratio).
    """
    spec, order = trace.policy.spec, trace.by_episode
    seen = in_order(trace)
    goes_on = np.append(np.diff(trace.episode[order]) == 0, False)
    after = np.where(goes_on[:, None], np.roll(seen, -1, 0), seen)
    effects = np.column_stack([trace.cost[order], trace.risk_costs[order], after])
    before = np.column_stack([np.ones(len(seen)), seen])
    sizes = abs(effects).max(0)
    effects -= before @ np.linalg.lstsq(before, effects)[0]
    effects = effects[:, effects.std(0) > 1e-6 * sizes]
    draws = trace.draw.cpu().numpy().reshape(len(order), -1)[order].T
    parts = zip(draws, spec.choices, strict=True)
    return ranks.gather([_is_smooth(effects, draw, options) for draw, options in parts])[0]


def _is_smooth(effects: Floats, draw: np.ndarray, options: int) -> bool:
    group = np.unique(draw * min(options, MOST_GROUPS) // options, return_inverse=True)[1]
    counts = np.bincount(group)
    if len(counts) < FEWEST_OPTIONS or len(draw) <= len(counts):
        return False
    ratios, shares = [], []
    least = special.fdtri(len(counts) - 1, len(draw) - len(counts), 1 - SIGNIFICANCE)
    for effect in effects.T:
        means = np.bincount(group, effect) / counts
        noise = (effect - means[group]).var() * np.mean(1 / counts)
        if means.var(ddof=1) > least * noise:
            rough = np.mean(np.diff(means) ** 2) - 2 * noise
            ratios.append(rough / (means.var(ddof=1) - noise))
            shares.append(means[group].var() / effect.var())
    # Each effect counts by how much of it the action explains, as a rare one passes by luck.
    return bool(ratios) and bool(np.average(ratios, weights=shares) < 1)


class _Spent(Exception):
    """The search has used its share of the budget."""


class RangeSearch:
    """Tries constant actions of growing size. Users' bounds are often far too loose to go by.

    An action is in the environment's units, or for discrete ones in options counted from 0.
    """

    def __init__(self, spec: Spec, searched: Sequence[bool] = ()) -> None:
        """`searched` tells which discrete parts are amounts."""
        space: Any = spec.action_space
        self.discrete, self.first = not spec.continuous, np.zeros(1)
        if self.discrete:
            self.first, span = np.ravel(space.start).astype(float), np.array(spec.choices) - 1.0
            self.low, self.high, self.origin = 0 * span, span, np.clip(-self.first, 0, span)
            self.searched = np.array(searched)
        else:
            self.low = np.where(space.bounded_below, space.low, -np.inf).astype(float).ravel()
            self.high = np.where(space.bounded_above, space.high, np.inf).astype(float).ravel()
            self.origin = np.clip(0.0, self.low, self.high)
        self.reach = np.maximum(self.high - self.origin, self.origin - self.low)
        self.signed = (self.low < self.origin) & (self.origin < self.high)
        if not self.discrete:
            self.searched = (self.reach > DELIBERATE * self.signed) & (self.reach > 0)
        self.tried: dict[tuple[float, ...], Score] = {}
        self.inside: list[tuple[float, ...]] = []

    def scales(self, run: Callable[[Floats], Score | None]) -> tuple[ActionScale | None, ...]:
        """Each dimension's scale. `run` scores a constant action, or gives None once it cannot.

        An entry of the action is NaN where it is not searched.
        """
        self.run = run
        # The environment may fail on actions that no sane policy takes.
        with suppress(_Spent, EnvironmentFailure):
            self._search()
        return tuple(map(self._scale, range(len(self.reach))))

    def around(self, actions: Floats) -> tuple[ActionScale | None, ...]:
        """Each dimension's scale, from some of the environment's actions that are known to work.

        No larger ones have been tried, so the simulator may clip them.
        """
        actions = actions.reshape(len(actions), -1) - self.first
        centre = actions.mean(0)
        size = np.maximum(abs(centre - self.origin) / CLIPPED, 2 * actions.std(0))
        return tuple(
            self._narrowed(place, centre[place], size[place] or 1.0) if searched else None
            for place, searched in enumerate(self.searched)
        )

    def _search(self) -> None:
        top = min(self.reach[self.searched].max(), LARGEST)
        size = 1.0 if self.discrete else min(SMALLEST, top / RATIO**4)
        self._try(np.zeros(len(self.reach)))
        signs = [1.0] * bool((self.high > self.origin).any())
        for sign in signs + [-1.0] * bool((self.low < self.origin).any()):
            magnitude, harmful = size, 0
            while magnitude < top * RATIO and harmful < 2:
                harmless = self._harmless(self._try(np.full(len(self.reach), sign * magnitude)))
                magnitude, harmful = magnitude * RATIO, 0 if harmless else harmful + 1
        for ratio in (RATIO**0.5, RATIO**0.25, RATIO**0.125):
            self._refine(np.ones(len(self.reach), bool), ratio)
        for alone in np.eye(len(self.reach), dtype=bool)[self.searched][: USUAL_TRIALS // 2]:
            if self.searched.sum() > 1:
                self._refine(alone, RATIO**0.5, size)

    def _refine(self, which: np.ndarray, ratio: float, small: float = 0.0) -> None:
        """Scale some dimensions of the best action for as long as that helps.

        Below `small`, 0 is tried too. If 0 is best, halving would end at a scale of rounding error.
        """
        for factor in (1 / ratio, ratio):
            before = None
            while before != (before := min(self.tried.values())):
                self._try(self._best * np.where(which, factor, 1.0))
                if abs(self._best[which]).max() < small:
                    self._try(self._best * ~which)

    def _try(self, offset: Floats) -> Score:
        action = np.clip(self.origin + offset, self.low, self.high)
        action = action.round() if self.discrete else action
        key = tuple(np.where(self.searched, action - self.origin, 0.0).astype(np.float32).tolist())
        if key not in self.tried:
            if (found := self.run(np.where(self.searched, action, np.nan))) is None:
                raise _Spent
            # A policy that answers what it sees is far safer, so twice the limit will do.
            self.tried[key] = max(found[0] - 1, 0.0), found[1]
            if found[0] == 0:
                self.inside.append(key)
        return self.tried[key]

    @property
    def _best(self) -> Floats:
        """From the origin. Of actions that do equally well it is the smallest."""
        keys = sorted(self.tried, key=lambda key: (self.tried[key], np.abs(key).sum()))
        return np.array(keys[0]) if keys else np.zeros(len(self.reach))

    def _harmless(self, score: Score) -> bool:
        """Whether a score is no more than about twice as bad as the best."""
        over, cost = min(self.tried.values())
        return score[0] <= 2 * over + 1 and score[1] - cost <= abs(cost)

    def _scale(self, place: int) -> ActionScale | None:
        """Around the best constant, as wide as it is large, and wide enough to reach one inside.

        Where that says little, since actions may pay only in answer to what is seen, it is as wide
        as the largest harmless constant.
        """
        if not self.searched[place]:
            return None
        if len(self.tried) < FEWEST_OPTIONS and self.reach[place] <= LARGEST:  # Too few to go by.
            return self._narrowed(place, self.high[place] / 2, np.inf) if self.discrete else None
        best = self._best[place]
        radius = max(abs(best), min((abs(key[place] - best) for key in self.inside), default=0.0))
        largest = max(self.tried, key=lambda key: abs(key[place]), default=())
        if self.signed[place] or not best:
            harmless = (key for key, score in self.tried.items() if self._harmless(score))
            radius = max([1.0, *(abs(key[place]) for key in harmless)])
        elif not self.discrete and self._harmless(self.tried[largest]):
            radius /= CLIPPED
        return self._narrowed(place, self.origin[place] + best, radius)

    def _narrowed(self, place: int, centre: float, size: float) -> ActionScale | None:
        """None for a `Box`'s dimension whose bounds are near enough."""
        half = (self.high[place] - self.low[place]) / 2
        if self.discrete:
            size = max(RADIUS * min(size, half), LEAST_RADIUS)
        elif 2 * size > half:
            return None
        return ActionScale(float(centre), float(size))
