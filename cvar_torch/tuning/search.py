"""CMA-ES on the Lagrangian. The settings of a generation meet the same episodes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from cmaes import CMA

from cvar_torch.arrays import Floats
from cvar_torch.limits import Limit
from cvar_torch.risk.outcomes import Outcomes, positive_spread
from cvar_torch.sampling.base import Episodes
from cvar_torch.seeds import derive
from cvar_torch.training.selection.chooser import risks_of
from cvar_torch.tuning.space import Space, Values

SIGMA = 0.2
"""The first generation's spread along each axis."""
OVERHANG = 0.1
"""The search may pass a range's end by this much, so that the end itself gets tried."""
CENTRE_SHARE = 4
"""The centre runs this many times a setting's episodes, on seeds of its own, to show its tail."""
POOLED = 3
"""The centres of this many generations show how far from its limit each risk is."""
LAG = 0.5
"""Fewer do, if their error is already under this share of the settings' spread."""
RANKED_TAIL = 5
"""Settings are ranked by their excess over a threshold that about so many episodes of each pass."""
MEMORY = 0.6
"""The share of a log price that is kept from one generation to the next."""
GAIN, ERRORS = 0.5, (-6.0, 6.0)
"""A log price rises by the gain for each large violation, of which it counts this range."""
LARGE_VIOLATION = 3.0
"""In standard errors of the centres' estimate. It is no more than the room that a limit leaves."""
AIM, LEVEL_SHARE = 1.5, 0.15
"""The centre aims this many standard errors inside, of an estimate from this share of episodes."""
STALL, STALL_ERRORS = 8, 2.0
"""A stall is so many centres that get no nearer, each half of them these errors outside a limit."""
STEEPER, MOST_RESTARTS = 3.0, 2
"""It then starts again from its centre, with a penalty this many times as steep."""

Run = Callable[[Sequence[Values], int, int], list[Episodes | None]]
"""From some settings, a count and a seed, their episodes on shared seeds; None if one fails."""


class Generation(NamedTuple):
    """What one generation tried and found."""

    centre: Floats
    ranked: Floats
    """`[settings, axes]`: all of its points, best first."""
    points: Floats
    """Those whose episodes all ended, with no failure."""
    costs: Floats
    """`[points, episodes]`: their G."""
    sums: Floats
    """`[points, episodes, k]`: their risk costs."""
    episodes: Episodes | None
    """The centre's."""


class Search:
    """Moves a centre to the cheapest settings that are a little inside the limits."""

    def __init__(self, space: Space, limits: Sequence[Limit], seed: int) -> None:
        self.space, self.limits, self.seed = space, limits, seed
        self.population = 8 + 2 * int(math.log2(len(space.axes)))
        self.history: list[Generation] = []
        self.log_prices = np.full(len(limits), np.nan)
        self.restarts: list[int] = []
        """The generations after which it started again."""
        self._start(space.start)

    def step(self, run: Run, episodes: float, in_all: float) -> None:
        """One generation of about so many `episodes`, in a search that has `in_all`."""
        count = max(round(episodes / (self.population + CENTRE_SHARE)), 1)
        seed, centre = derive(self.seed, len(self.history)), self.cma.mean.copy()
        self.cma.reseed_rng(seed % 2**32)
        points = np.array([self.cma.ask() for _ in range(self.population)])
        samples = run([self.space.values(point) for point in points], count, seed)
        (own,) = run([self.space.values(centre)], CENTRE_SHARE * count, derive(seed, "centre"))
        ended = {i: x for i, x in enumerate(samples) if x is not None and not x.capped.any()}
        costs = np.array([x.cost for x in ended.values()])
        sums = np.array([x.risk_costs for x in ended.values()])
        fitness = np.full(len(points), np.inf)
        if ended:
            recent = [own, *(x.episodes for x in self.history[:-POOLED:-1])]
            centres = [x for x in recent if x] or list(ended.values())
            fitness[list(ended)] = self._lagrangian(costs.mean(1), sums, centres, in_all)
        order = np.argsort(fitness, kind="stable")
        self._tell(Generation(centre, points[order], points[list(ended)], costs, sums, own))

    @property
    def fixed_prices(self) -> list[float]:
        """lambda for each limit that has a fixed one, from the spreads of the first episodes."""
        first = next((x.episodes for x in self.history if x.episodes is not None), None)
        return [0.0 if first is None else _fixed_price(x, first) for x in self.limits]

    def state_dict(self) -> dict[str, Any]:
        """The search as tensors and plain values."""
        history = [[*map(torch.tensor, x[:-1]), _stored(x.episodes)] for x in self.history]
        return {"history": history, "log_prices": self.log_prices.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Tell a new search's optimiser the saved generations."""
        self.log_prices = np.array(state["log_prices"])
        for *arrays, own in state["history"]:
            episodes = own and Episodes(*map(np.asarray, own))  # type: ignore[arg-type]
            self._tell(Generation._make([*map(np.asarray, arrays), episodes]))

    def _start(self, centre: Floats) -> None:
        bounds = self.space.bounds + np.array([-OVERHANG, OVERHANG])
        self.cma = CMA(centre, SIGMA, bounds, population_size=self.population)

    def _tell(self, generation: Generation) -> None:
        self.history.append(generation)
        self.cma.tell([(point, float(rank)) for rank, point in enumerate(generation.ranked)])
        if len(self.restarts) < MOST_RESTARTS and self._stalled():
            self.restarts.append(len(self.history))
            self._start(self.space.clipped(self.cma.mean))

    def _stalled(self) -> bool:
        """Few episodes make a mild penalty, which a cheap setting outside a limit can outweigh."""
        since = self.history[max(self.restarts, default=0) :]
        centres = [x.episodes for x in since[-STALL:] if x.episodes]
        if len(centres) < STALL:
            return False
        halves = centres[: STALL // 2], centres[STALL // 2 :]
        early, late = (risks_of(self.limits, Episodes.joined(x).outcomes) for x in halves)
        lowest = np.minimum(*(x.values - STALL_ERRORS * x.errors for x in (early, late)))
        outside = lowest > [limit.bound for limit in self.limits]
        return bool((outside & (late.values >= early.values - late.errors)).any())

    def _lagrangian(
        self, costs: Floats, sums: Floats, centres: list[Episodes], in_all: float
    ) -> Floats:
        """Each setting's cost, and a penalty whose slope grows with its risks. Latest centre first.

        The centres show the risks' level, and the shared episodes how each setting's differ.
        """
        pool, share = Episodes.joined(centres).outcomes, min(RANKED_TAIL / sums.shape[1], 0.5)
        each = [stand_ins(limit, sums[:, :, limit.column], pool, share) for limit in self.limits]
        risks = np.reshape(each, (len(self.limits), len(costs))).T
        risks -= np.median(risks, 0)
        spreads = np.abs(risks).mean(0)
        for depth in range(1, len(centres) + 1):  # Earlier centres add precision, but they lag.
            values, noises, deviations = risks_of(
                self.limits, Episodes.joined(centres[:depth]).outcomes
            )
            if (noises < LAG * spreads).all():
                break
        aims = [x.bound for x in self.limits] - AIM * deviations / math.sqrt(LEVEL_SHARE * in_all)
        rooms = [_room(limit, pool) for limit in self.limits]
        units = np.minimum(LARGE_VIOLATION * noises, rooms).clip(1e-9 * spreads + 1e-200)
        units /= STEEPER ** len(self.restarts)
        over = np.where(np.isfinite(aims), values - aims, 0.0)
        prices = self._holding_prices(np.abs(costs - np.median(costs)).mean(), spreads)
        penalties = prices * units * (_penalty((over + risks) / units) - _penalty(over / units))
        bounded = [limit.price is None for limit in self.limits]
        total: Floats = costs + np.where(bounded, penalties, risks * self.fixed_prices).sum(1)
        return total

    def _holding_prices(self, cost_spread: float, risk_spreads: Floats) -> Floats:
        """On the frontier cost and risk pull equally hard, so their spreads give lambda there."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.log(cost_spread / risk_spreads)
        ratios = np.where(np.isfinite(ratios), ratios, self.log_prices)
        moved = ratios + MEMORY * (self.log_prices - ratios)
        self.log_prices = np.where(np.isnan(moved), ratios, moved)
        return np.exp(np.nan_to_num(self.log_prices))


def _penalty(violations: Floats) -> Floats:
    """Its slope is 1 at 0, and exponential in the violation within `ERRORS`."""
    within = violations.clip(*ERRORS)
    penalty: Floats = np.exp(GAIN * within) * (1 / GAIN + violations - within)
    return penalty


def _room(limit: Limit, pool: Outcomes) -> float:
    lowest = pool.column(limit.column).values[0] if limit.has_threshold else -math.inf
    return abs(limit.bound - lowest) or math.inf


def _fixed_price(limit: Limit, episodes: Episodes) -> float:
    outcomes = episodes.outcomes
    spread = positive_spread(outcomes.cost_variance, outcomes.mean_cost)
    return (limit.price or 0.0) * spread / limit.unit(outcomes)


def _stored(episodes: Episodes | None) -> list[torch.Tensor] | None:
    if episodes is None:
        return None
    totals = episodes.cost, episodes.risk_costs, episodes.length, episodes.capped
    return list(map(torch.tensor, totals))


def stand_ins(limit: Limit, sums: Floats, pool: Outcomes, share: float) -> Floats:
    """A statistic for each row of `sums`, up to a constant. `pool` has episodes like them.

    A few episodes hold no tail, so it is their excess over a threshold that a `share` passes.
    """
    if share * limit.rarity <= 1:
        scores = limit.scores(sums.ravel(), limit.pivot(pool))[1].reshape(sums.shape)
    else:
        xi = min(
            pool.column(limit.column).var(1 - share),
            limit.pivot(pool),
            *[limit.bound] * limit.has_threshold,
        )
        scores = np.maximum(sums - xi, 0) / share
    means: Floats = scores.mean(1)
    return means
