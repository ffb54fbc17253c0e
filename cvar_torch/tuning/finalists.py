"""The settings that are worth fresh episodes, by all that the end of a search has seen."""

import math
from collections.abc import Sequence

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.limits import Limit
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Episodes
from cvar_torch.training.selection.chooser import Chooser, Risks, Standing, risks_of
from cvar_torch.training.selection.evaluation import CERTAIN
from cvar_torch.tuning.search import Generation, stand_ins
from cvar_torch.tuning.space import Space
from cvar_torch.tuning.surface import Surface

FITTED, LEVEL = 0.5, 0.4
"""The last shares of the generations: those that the surfaces fit, and those that show the tail."""
MOST_FITTED = 300
TAIL_SEEDS = 30
"""The surfaces are of the excess over a threshold that about so many of their seeds pass."""
SAFER, BOLDER = 1.5, 1.0
"""Other finalists allow for the risks being so many standard errors higher, and lower."""
CAUTION = 0.5
"""A forecast of risk is raised by so many of the surface's standard errors."""
NEAR, FEWEST_TAIL = 1.5, 4
"""Measurements are pooled within this many standard errors, or until they hold this tail."""
RETREAT = 0.25
"""The share of the way to the safest centre that is gone, while no point seems to be inside."""

Point = tuple[float, ...]


class Finalists:
    """Differences between settings come from shared episodes, and the risks' level from others."""

    def __init__(self, space: Space, history: Sequence[Generation], chooser: Chooser) -> None:
        """Some generation of the `history` must have points, and some its centre's episodes."""
        self.space, self.chooser, self.limits = space, chooser, chooser.limits
        centres = [(space.snapped(x.centre), x.episodes.outcomes) for x in history if x.episodes]
        self.safest = min(centres, key=lambda pair: self._excess(self._risks(pair[1])))[0]
        late = centres[-math.ceil(LEVEL * len(centres)) :]
        self.measured: dict[Point, Outcomes] = {}
        for point, outcomes in late:
            self._note(point, outcomes)
        self.focus = np.mean([point for point, _ in late], 0)
        """The risks' level is taken from the measurements near here."""
        points = self._fit([x for x in history if len(x.points)])
        every = [self.focus, *map(np.array, self.measured), *points, *(points + self.focus) / 2]
        self.points = list(dict.fromkeys(tuple(space.snapped(point)) for point in every))

    def next_point(self) -> Floats:
        """The best point, or if that has been measured and is in doubt, a safer one."""
        point, risks = self.best()
        doubtful = self._excess(risks) > 0 and tuple(point) in self.measured
        return self._safer(self.focus) if doubtful else point

    def listed(self) -> tuple[list[Floats], Risks]:
        """The best point with its risks, a safer one, and a bolder or a far safer one."""
        point, risks = self.best()
        doubtful = self._excess(risks._replace(errors=SAFER * risks.errors)) > 0
        third = self._safer(point) if doubtful else self.best(-BOLDER)[0]
        return [point, self.best(SAFER)[0], third], risks

    def add(self, point: Floats, episodes: Episodes | None) -> None:
        """Take in a point's own episodes. With None, for a failure, it is no longer proposed."""
        others = [each for each in self.points if each != tuple(point)]
        if episodes is None or episodes.capped.any():
            self.points = others or self.points
        else:
            self.points, self.focus = [*others, tuple(point)], point
            self._note(point, episodes.outcomes)

    def best(self, offset: float = 0.0) -> tuple[Floats, Risks]:
        """The point that the chooser would take, were the risks `offset` standard errors higher."""
        near = self._near()
        pool = Outcomes.pool([self.measured[point] for point in near])
        shares = np.array([self.measured[point].count for point in near]) / pool.count
        points, level = np.array(self.points), self._risks(pool)
        (costs, doubts), *moves = (x.against(points, np.array(near), shares) for x in self.surfaces)
        changes, errors = np.reshape(moves, (-1, 2, len(costs))).transpose(1, 2, 0) * self.slopes
        costs, values = costs + pool.mean_cost, changes + level.values
        # The best of many forecasts is a lucky one, and the surface may know nothing of a point.
        values = values + CAUTION * errors
        errors, standings = np.hypot(level.errors, errors), []
        for place, point in enumerate(self.points):
            cost, risks = costs[place], Risks(values[place], errors[place], level.deviations)
            if (own := self.measured.get(point)) is not None and self._overrules(own, risks):
                risks = self._risks(own)
                cost = own.mean_cost if own.cost_error < doubts[place] else cost
            cost += risks.values @ self.chooser.fixed_prices
            shifted = risks._replace(values=risks.values + offset * level.errors)
            standings.append(Standing(cost, doubts[place], shifted))
        first = self.chooser.rank(standings, math.sqrt(pool.cost_variance))[0]
        return points[first], standings[first].risks

    def _safer(self, point: Floats) -> Floats:
        return self.space.snapped(point + RETREAT * (self.safest - point))

    def _fit(self, generations: list[Generation]) -> Floats:
        """Fit a surface to G and to each limit's stand-in. Returns the points."""
        most = MOST_FITTED // max(len(x.points) for x in generations)
        fitted = generations[-max(min(math.ceil(FITTED * len(generations)), most), 1) :]
        points = np.array([self.space.snapped(point) for x in fitted for point in x.points])
        group = np.repeat(np.arange(len(fitted)), [len(x.points) for x in fitted])
        counts = np.array([x.costs.shape[1] for x in fitted], float)
        pool, share = Outcomes.pool([*self.measured.values()]), min(TAIL_SEEDS / counts.sum(), 0.5)
        columns = [np.concatenate([x.costs.mean(1) for x in fitted])]
        for limit in self.limits:
            own = [stand_ins(limit, x.sums[:, :, limit.column], pool, share) for x in fitted]
            columns.append(np.concatenate(own))
        self.surfaces = [Surface(points, column, group, counts[group]) for column in columns]
        self.slopes = np.array([_slope(limit, pool, share) for limit in self.limits])
        return points

    def _near(self) -> list[Point]:
        """The measured points whose risks differ from those at the focus by less than noise."""
        listed = list(self.measured)
        points = np.array(listed)
        moves = [x.against(points, self.focus[None], np.ones(1)) for x in self.surfaces[1:]]
        gaps = np.reshape([np.hypot(*move) for move in moves], (-1, len(points))).T * self.slopes
        distances = np.linalg.norm(points - self.focus, axis=1)
        first, *order = np.lexsort((distances, (gaps / gaps.mean(0).clip(1e-300)).sum(1)))
        near, pool = [listed[first]], self.measured[listed[first]]
        for place in order:
            risks, own = self._risks(pool), self.measured[listed[place]]
            if self._shows_tail(pool) and (gaps[place] > NEAR * risks.errors).any():
                break
            if not (self._shows_tail(pool) and self._disagrees(own, risks)):
                near, pool = [*near, listed[place]], Outcomes.pool([pool, own])
        return near

    def _overrules(self, own: Outcomes, forecast: Risks) -> bool:
        """A smooth surface can miss a jump, and knows nothing far from its points."""
        precise = (self._risks(own).errors < forecast.errors).any()
        return self._shows_tail(own) and bool(precise or self._disagrees(own, forecast))

    def _disagrees(self, own: Outcomes, other: Risks) -> bool:
        values, errors, _ = self._risks(own)
        return bool((abs(values - other.values) > CERTAIN * np.hypot(errors, other.errors)).any())

    def _shows_tail(self, outcomes: Outcomes) -> bool:
        return outcomes.count >= FEWEST_TAIL * max((x.rarity for x in self.limits), default=0)

    def _excess(self, risks: Risks) -> float:
        """The most by which a risk and its error pass their limit, as a share of the limit."""
        each = zip(self.limits, risks.values + risks.errors, strict=True)
        over = ((x - own.bound) / (abs(own.bound) or 1) for own, x in each if own.price is None)
        return max(over, default=0.0)

    def _note(self, point: Floats, outcomes: Outcomes) -> None:
        before = self.measured.get(key := tuple(point))
        self.measured[key] = outcomes if before is None else Outcomes.pool([before, outcomes])

    def _risks(self, outcomes: Outcomes) -> Risks:
        return risks_of(self.limits, outcomes)


def _slope(limit: Limit, pool: Outcomes, share: float) -> float:
    """How much the statistic moves with its stand-in, were the cost only stretched."""
    if share * limit.rarity <= 1:
        return 1.0
    own = pool.column(limit.column)
    if limit.has_threshold:
        lowest = own.values[0]
        return float((limit.measure(pool) - lowest) / (own.cvar(1 - share) - lowest or 1.0)) or 1.0
    excess = own.excess(min(own.var(1 - share), limit.pivot(pool))) / share
    return limit.measure(pool) / excess if excess else 1.0
