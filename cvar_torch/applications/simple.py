"""The best simple rule under the limits."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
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
MOST_EVALUATIONS, HALVINGS = 40, 8
TOLERANCE = 1e-3
"""In spreads of each cost. The optimiser aims this far inside each limit."""
LEAST_ENTRY = 1e-5
"""At 0 itself a cost such as a fee has a kink, where autograd gives it no slope."""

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
            rules, key=lambda x: _rank(run(model, following(x.rule), noise).outcomes(), limits)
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
    with suppress(StopIteration):
        search.descend(0.95 * search.best() + 0.05 * search.space.starts.mean(0))
    search.close_in()
    point = search.best()
    action = search.space.action(torch.tensor(point * (point > 2 * LEAST_ENTRY)))
    return Optimum(action.clamp(0, 1).float(), search.prices(point))


class _Search:
    """Remembers every point that it plays, since SLSQP may end on a kink, or just outside."""

    def __init__(self, fitter: Fitter) -> None:
        self.model, self.limits, self.space = fitter.model, fitter.limits, fitter.model.constants()
        episodes = MOST_NUMBERS // (self.model.horizon * len(self.space.most))
        self.noise = even_noise(
            self.model, 2 ** int(np.log2(np.clip(episodes, 1024, TUNING_EPISODES)))
        )
        self.units = np.array([fitter.cost_unit, *fitter.units])
        self.bounded = [place for place, x in enumerate(self.limits, 1) if x.price is None]
        bounds = np.array([self.limits[place - 1].bound for place in self.bounded])
        self.aims = bounds / self.units[self.bounded] - TOLERANCE
        self.ranks: dict[Point, tuple[float, float]] = {}
        self.known: dict[Point, tuple[Floats, Floats]] = {}

    def play(self, point: Tensor) -> tuple[Sums, Outcomes]:
        action = self.space.action(point).float()
        sums = run(self.model, lambda seen, spent, t: action.expand(len(seen), -1), self.noise)
        outcomes = sums.outcomes()
        if not self.space.shares or point.sum() < 1 + 1e-4:
            self.ranks[tuple(point.tolist())] = _rank(outcomes, self.limits)
        return sums, outcomes

    def best(self) -> Floats:
        return np.array(min(self.ranks, key=self.ranks.__getitem__))

    def figures(self, point: Floats) -> tuple[Floats, Floats]:
        """E[G] and each limit's statistic in their units, and their gradients."""
        if tuple(point) not in self.known:
            with torch.enable_grad():
                sums, outcomes = self.play(at := torch.tensor(point, requires_grad=True))
                terms = [
                    sums.cost.mean(),
                    *(_differentiable(x, sums, outcomes) for x in self.limits),
                ]
                slopes = torch.stack(
                    [torch.autograd.grad(x, at, retain_graph=True)[0] for x in terms]
                )
            values = np.array([outcomes.mean_cost, *(x.measure(outcomes) for x in self.limits)])
            self.known[tuple(point)] = values / self.units, slopes.numpy() / self.units[:, None]
        return self.known[tuple(point)]

    def room(self, point: Floats) -> tuple[Floats, Floats]:
        """What is left under each limit and of the whole, and its gradients."""
        values, slopes = self.figures(point)
        shared = np.ones((int(self.space.shares), len(point)))
        spare = np.concatenate([self.aims - values[self.bounded], 1 - shared @ point])
        return spare, -np.vstack([slopes[self.bounded], shared])

    def descend(self, start: Floats) -> None:
        weights = np.array([1.0, *(limit.price or 0.0 for limit in self.limits)])

        def objective(point: Floats) -> tuple[Any, ...]:
            if len(self.known) > MOST_EVALUATIONS:
                raise StopIteration
            return tuple(weights @ part / weights.max() for part in self.figures(point))

        bounds = np.column_stack([self.space.most.clip(max=LEAST_ENTRY), self.space.most])
        limits = {
            "type": "ineq",
            "fun": lambda x: self.room(x)[0],
            "jac": lambda x: self.room(x)[1],
        }
        minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=limits,
            tol=TOLERANCE / 10,
        )

    def close_in(self) -> None:
        """Bisect from the best point within the limits to the nearest cheaper one outside them."""
        inside = self.best()
        excess, cost = self.ranks[tuple(inside)]
        cheaper = [
            x for x, rank in self.ranks.items() if rank[1] < cost - 10 * TOLERANCE * self.units[0]
        ]
        if excess or not cheaper:
            return
        outside = np.array(min(cheaper, key=self.ranks.__getitem__))
        for _ in range(HALVINGS):
            middle = (inside + outside) / 2
            over = _rank(self.play(torch.tensor(middle))[1], self.limits)[0]
            inside, outside = (inside, middle) if over else (middle, outside)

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
    totals = sums.risk_cost
    if isinstance(limit, CVaRLimit):
        return totals.topk(max(round(len(totals) / limit.rarity), 1), sorted=False).values.mean()
    payoff: Tensor = smoothed(limit.payoff(limit.pivot(outcomes)), totals, outcomes)
    return limit.weight * payoff.mean()


def _rank(outcomes: Outcomes, limits: Sequence[Limit]) -> tuple[float, float]:
    """The worst relative excess over a limit, or a statistic that is to be least; then E[G]."""
    return max((_excess(limit, outcomes) for limit in limits), default=0.0), outcomes.mean_cost


def _excess(limit: Limit, outcomes: Outcomes) -> float:
    if limit.price is not None:
        return limit.measure(outcomes)
    return max(limit.measure(outcomes) - limit.bound, 0.0) / (abs(limit.bound) or 1.0)
