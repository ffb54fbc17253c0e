"""The best simple rule under the limits."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import flatdim
from scipy.optimize import minimize, nnls
from torch import Tensor

from cvar_torch.applications.episodes import Sums, even_noise, following, run, sample
from cvar_torch.applications.fitting import Fit, Fitter
from cvar_torch.applications.model import Model, SimpleRule
from cvar_torch.arrays import Floats
from cvar_torch.limits import CVaRLimit, Limit
from cvar_torch.limits.smoothing import smoothed
from cvar_torch.risk.outcomes import Outcomes

FITTING_EPISODES, SCREENING_EPISODES, TUNING_EPISODES = 800, 2048, 16_384
FINALISTS = 6
MOST_NUMBERS = 2_000_000
"""The optimiser takes fewer episodes where their actions would hold more numbers than this."""
MOST_EVALUATIONS, INTERPOLATIONS = 30, 3
CHECKING = 8
"""The optimiser's figures are corrected on this many times its episodes."""
TOLERANCE = 1e-3
"""In spreads of each cost. The optimiser aims this far inside each limit."""
LEAST_ENTRY = 1e-5
"""Points keep this far from 0 and from the whole, where a kink would spoil the gradient."""

Point = tuple[float, ...]


class Optimum(NamedTuple):
    """The best constant action, and the cost of each limit's last unit there."""

    action: Tensor
    prices: Floats


def fit_rule(fitter: Fitter) -> Fit:
    """The simple rule's form, fitted to all that training may see."""
    fit = fitter.fresh(fitter.model.forms()[0], 1)
    fitter.fit([fit], lambda actor: sample(fitter.model, actor, FITTING_EPISODES))
    return fit


def best_listed(model: Model, rules: Sequence[SimpleRule], limits: Sequence[Limit]) -> SimpleRule:
    """The cheapest of some rules that keeps the limits, or else the nearest to keeping them."""

    def ranked(rules: Sequence[SimpleRule], episodes: int) -> list[SimpleRule]:
        noise = even_noise(model, episodes)
        return sorted(
            rules,
            key=lambda x: _rank(
                figures_of(run(model, following(x.rule), noise).outcomes(), limits), limits
            ),
        )

    if len(rules) > FINALISTS:
        # The first is the safest, and stays in case all the finalists were lucky.
        rules = [rules[0], *ranked(rules[1:], SCREENING_EPISODES)[:FINALISTS]]
    return ranked(rules, TUNING_EPISODES)[0]


def best_constant(fitter: Fitter) -> Optimum:
    """Optimise a constant action by SLSQP, on one set of episodes with autograd's gradients."""
    search = _Search(fitter)
    for start in search.space.starts:
        search.play(torch.tensor(start))
    search.descend(0.95 * search.best() + 0.05 * search.space.starts.mean(0), MOST_EVALUATIONS)
    search.close_in()
    point = search.correct()
    search.descend(point, MOST_EVALUATIONS // 5)
    search.close_in()
    point = search.best()
    action = search.space.action(torch.tensor(point * (point > 2 * LEAST_ENTRY)))
    return Optimum(action.clamp(0, 1).float(), search.prices(point))


class _Search:
    """Remembers every point that it plays, since SLSQP may end on a kink, or just outside."""

    def __init__(self, fitter: Fitter) -> None:
        self.model, self.limits, self.space = fitter.model, fitter.limits, fitter.model.constants()
        self.noise = even_noise(self.model, search_episodes(self.model))
        self.units = np.array([fitter.cost_unit, *fitter.units])
        self.bounded = [place for place, x in enumerate(self.limits, 1) if x.price is None]
        bounds = np.array([self.limits[place - 1].bound for place in self.bounded])
        self.aims = bounds / self.units[self.bounded] - TOLERANCE
        self.bias = np.zeros(len(self.units))
        self.values: dict[Point, Floats] = {}
        self.slopes: dict[Point, Floats] = {}

    def episodes(self, point: Tensor, noise: Callable[[int], Tensor]) -> Sums:
        action = self.space.action(point * (1 - LEAST_ENTRY * self.space.shares)).float()
        return run(self.model, lambda seen, spent, t: action.expand(len(seen), -1), noise)

    def play(self, point: Tensor) -> tuple[Sums, Outcomes]:
        outcomes = (sums := self.episodes(point, self.noise)).outcomes()
        self.values[tuple(point.tolist())] = figures_of(outcomes, self.limits)
        return sums, outcomes

    def rank(self, point: Any) -> tuple[float, float]:
        if self.space.shares and sum(point) > 1 + 1e-4:
            return np.inf, np.inf
        return _rank(self.values[tuple(point)] - self.bias, self.limits)

    def best(self) -> Floats:
        return np.array(min(self.values, key=self.rank))

    def correct(self) -> Floats:
        """Give the best point, and take out the error that many more episodes show there."""
        point, noise = self.best(), even_noise(self.model, CHECKING * search_episodes(self.model))
        true = figures_of(self.episodes(torch.tensor(point), noise).outcomes(), self.limits)
        self.bias = self.values[tuple(point)] - true
        return point

    def figures(self, point: Floats) -> tuple[Floats, Floats]:
        """E[G] and each limit's statistic in their units, and their gradients."""
        if (key := tuple(point)) not in self.slopes:
            with torch.enable_grad():
                sums, outcomes = self.play(at := torch.tensor(point, requires_grad=True))
                terms = [
                    sums.cost.mean(),
                    *(_differentiable(x, sums, outcomes) for x in self.limits),
                ]
                slopes = [torch.autograd.grad(term, at, retain_graph=True)[0] for term in terms]
            self.slopes[key] = torch.stack(slopes).numpy()
        return (self.values[key] - self.bias) / self.units, self.slopes[key] / self.units[:, None]

    def room(self, point: Floats) -> tuple[Floats, Floats]:
        """What is left under each limit and of the whole, and its gradients."""
        values, slopes = self.figures(point)
        shared = np.ones((int(self.space.shares), len(point)))
        spare = np.concatenate([self.aims - values[self.bounded], 1 - shared @ point])
        return spare, -np.vstack([slopes[self.bounded], shared])

    def descend(self, start: Floats, evaluations: int) -> None:
        weights = np.array([1.0, *(limit.price or 0.0 for limit in self.limits)])
        last = len(self.slopes) + evaluations

        def objective(point: Floats) -> tuple[Any, ...]:
            if len(self.slopes) > last:
                raise StopIteration
            return tuple(weights @ part / weights.max() for part in self.figures(point))

        bounds = np.column_stack([self.space.most.clip(max=LEAST_ENTRY), self.space.most])
        limits = {
            "type": "ineq",
            "fun": lambda x: self.room(x)[0],
            "jac": lambda x: self.room(x)[1],
        }
        with suppress(StopIteration):
            minimize(
                objective, start, jac=True, bounds=bounds, constraints=limits, tol=TOLERANCE / 10
            )

    def close_in(self) -> None:
        """Try the cheapest point between two others that should be just within the limits."""
        for _ in range(INTERPOLATIONS if self.bounded else 0):
            points = [x for x in self.values if np.isfinite(self.rank(x)[0])]
            values = (np.array([self.values[x] for x in points]) - self.bias) / self.units
            over = (values[:, self.bounded] - self.aims).max(1) - TOLERANCE
            inside, outside = np.flatnonzero(over <= 0), np.flatnonzero(over > 0)
            if not len(inside) or not len(outside):
                return
            room = (-over[inside, None] - TOLERANCE / 10).clip(min=0)
            share = room / (over[outside] - over[inside, None])
            cost = (1 - share) * values[inside, :1] + share * values[outside, 0]
            if cost.min() > values[inside, 0].min() - TOLERANCE / 10:
                return
            one, other = np.unravel_index(cost.argmin(), cost.shape)
            ends = np.array([points[inside[one]], points[outside[other]]])
            self.play(torch.tensor(ends[0] + share[one, other] * (ends[1] - ends[0])))

    def prices(self, point: Floats) -> Floats:
        """The limits' Lagrange multipliers: with them, all that binds balances the gradient."""
        (spare, slopes), axes = self.room(point), np.eye(len(point))
        binding = np.concatenate([spare, point, self.space.most - point]) < 10 * TOLERANCE
        normals = np.vstack([slopes, axes, -axes]) * binding[:, None]
        prices = np.zeros(len(self.units))
        prices[self.bounded] = nnls(normals.T, self.figures(point)[1][0])[0][: len(self.bounded)]
        return np.asarray(prices * self.units[0] / self.units)[1:]


def _differentiable(limit: Limit, sums: Sums, outcomes: Outcomes) -> Tensor:
    """A function of the episodes that has the statistic's gradient, even where totals are tied."""
    totals = sums.of(limit)
    if isinstance(limit, CVaRLimit):
        return totals.topk(max(round(len(totals) / limit.rarity), 1), sorted=False).values.mean()
    payoff: Tensor = smoothed(limit.payoff(limit.pivot(outcomes)), totals, outcomes)
    return limit.weight * payoff.mean()


def figures_of(outcomes: Outcomes, limits: Sequence[Limit]) -> Floats:
    """E[G], then each limit's statistic."""
    return np.array([outcomes.mean_cost, *(limit.measure(outcomes) for limit in limits)])


def search_episodes(model: Model) -> int:
    """How many episodes the optimiser plays at each point."""
    episodes = MOST_NUMBERS // (model.horizon * flatdim(model.action_space))
    return int(2 ** int(np.log2(np.clip(episodes, 1024, TUNING_EPISODES))))


def _rank(figures: Floats, limits: Sequence[Limit]) -> tuple[float, float]:
    """The worst relative excess over a limit, or a statistic that is to be least; then E[G]."""
    return max(map(_excess, limits, figures[1:]), default=0.0), figures[0]


def _excess(limit: Limit, value: float) -> float:
    if limit.price is not None:
        return value
    return max(value - limit.bound, 0.0) / (abs(limit.bound) or 1.0)
