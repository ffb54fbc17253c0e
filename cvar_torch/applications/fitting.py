"""Fitting many small policies at once by backpropagation, each under the limits."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from gymnasium.spaces import Box, flatdim
from torch import Tensor

from cvar_torch.applications.episodes import Actor, Sums, sample
from cvar_torch.applications.forms import Form, Response, features
from cvar_torch.applications.model import Model
from cvar_torch.limits import Limit
from cvar_torch.limits.smoothing import smoothed
from cvar_torch.policies.normaliser import CLIP
from cvar_torch.risk.multipliers import DampedMultiplier
from cvar_torch.risk.outcomes import positive_spread

PILOT_EPISODES = 1000
ITERATIONS = 80
STEP_SIZE, MULTIPLIER_STEP, TRUST = 0.08, 0.15, 0.5
FIRST_NOISE = 0.15
FIRST_PRICES = (0.03, 3.0)
"""The range of a first multiplier, in spreads of G for each spread of the cost."""


@dataclass
class Fit:
    """One form's members, and each member's multiplier for each limit."""

    response: Response
    multipliers: list[list[DampedMultiplier]]
    recent: list[np.ndarray] = field(default_factory=list)
    """The lambdas of every member in the later iterations."""

    @property
    def prices(self) -> np.ndarray:
        """Each limit's usual lambda."""
        prices: np.ndarray = np.median(self.recent, axis=0)
        return prices


class Fitter:
    """Fits forms to one problem. It draws from the global generator."""

    def __init__(self, model: Model, limits: Sequence[Limit]) -> None:
        self.model, self.limits = model, limits
        self.prices: np.ndarray | None = None
        """Where the multipliers start, if that is known."""
        self.observed = flatdim(model.observation_space)
        self.inputs = self.observed + len(model.totals.names) + 1
        self.outputs = flatdim(model.action_space)
        seen: list[Tensor] = []

        def at_random(observation: Tensor, spent: Tensor, t: int) -> Tensor:
            seen.append(torch.column_stack([observation, spent]))
            return model.relaxed(0.6 * torch.randn(len(spent), self.outputs))

        pilot = sample(model, at_random, PILOT_EPISODES).outcomes()
        spread, self.centre = torch.std_mean(torch.cat(seen).float(), dim=0)
        self.spread = torch.where(spread > 1e-6 * self.centre.abs(), spread, 1.0)
        self.cost_unit = positive_spread(pilot.cost_variance, pilot.mean_cost)
        self.units = [limit.unit(pilot) for limit in limits]

    def fresh(self, form: Form, members: int, rule: Fit | None = None) -> Fit:
        """Members that are yet to be fitted. Given a fitted `rule`, each starts as its member."""
        response = Response(form, self.inputs, self.outputs, members, len(self.model.totals.names))
        if rule is not None:
            response.start_from(rule.response.bias, rule.response.coefficients)
            return Fit(response, copy.deepcopy(rule.multipliers))
        multipliers = [
            [self._multiplier(i) for i in range(len(self.limits))] for _ in range(members)
        ]
        return Fit(response, multipliers)

    def _multiplier(self, index: int) -> DampedMultiplier:
        ratio = self.cost_unit / self.units[index]
        if self.prices is None:
            multiplier = DampedMultiplier()
        else:
            multiplier = DampedMultiplier(
                initial=float(np.clip(self.prices[index] / ratio, *FIRST_PRICES))
            )
        multiplier.start(ratio)
        return multiplier

    def encode(self, observation: Tensor, spent: Tensor, t: int) -> Tensor:
        """A form's inputs."""
        raw = torch.column_stack([observation, spent.float()])
        raw = ((raw - self.centre) / self.spread).clamp(-CLIP, CLIP)
        return features(
            raw[:, : self.observed],
            raw[:, self.observed :],
            torch.full((len(raw),), t / self.model.horizon),
        )

    def fit(self, fits: Sequence[Fit], play: Callable[[Actor], Sums]) -> None:
        """Train on batches from `play`, in which each member in turn has as many episodes."""
        counts = [len(fit.multipliers) for fit in fits]
        bounded, first = isinstance(self.model.action_space, Box), torch.eye(self.outputs)[0]

        def actor(observation: Tensor, spent: Tensor, t: int) -> Tensor:
            parts = self.encode(observation, spent, t).unflatten(0, (sum(counts), -1)).split(counts)
            outputs = [fit.response(x) for fit, x in zip(fits, parts, strict=True)]
            output = torch.cat(outputs).flatten(0, 1)
            if bounded and (noise := FIRST_NOISE * (1 - 1.5 * iteration / ITERATIONS)) > 0:
                # Trying other amounts of risk finds the way back from a flat stretch.
                output = output.add(torch.randn(len(output), 1) * first, alpha=noise)
            return self.model.relaxed(output)

        parameters = [parameter for fit in fits for parameter in fit.response.parameters()]
        optimizer = torch.optim.Adam(parameters, STEP_SIZE, betas=(0.7, 0.99), fused=True)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.02, ITERATIONS)
        members = [(fit, own) for fit in fits for own in fit.multipliers]
        for iteration in range(ITERATIONS):
            with torch.enable_grad():
                costs, risks = (x.unflatten(0, (len(members), -1)) for x in play(actor))
                loss = costs.mean(1).sum()
                for (fit, own), cost, risk in zip(members, costs, risks, strict=True):
                    prices, penalty = self._price(own, Sums(cost, risk))
                    loss = loss + penalty
                    if 2 * iteration >= ITERATIONS:
                        fit.recent.append(prices)
                optimizer.zero_grad()
                (loss / self.cost_unit).backward()
            optimizer.step()
            schedule.step()
            if bounded:
                for fit in fits:
                    fit.response.bias.data.clamp_(-1, 1)  # Past a bound there is no gradient.

    def _price(
        self, multipliers: list[DampedMultiplier], sums: Sums
    ) -> tuple[np.ndarray, Tensor | float]:
        """Step one member's multipliers. Returns them, and its limits' terms of the loss."""
        outcomes, prices = sums.outcomes(), np.zeros(len(self.limits))
        penalty: Tensor | float = 0.0
        for index, (limit, unit) in enumerate(zip(self.limits, self.units, strict=True)):
            xi, psi = outcomes.column(limit.column).var(limit.level), limit.measure(outcomes)
            if limit.price is None:
                large = max(limit.large_violation(psi, xi, limit.bound, unit), 1e-3 * unit)
                price = multipliers[index].step(psi - limit.bound, MULTIPLIER_STEP, large, TRUST)
            else:
                price = limit.price * self.cost_unit / unit
            payoff = smoothed(limit.payoff(xi), sums.of(limit), outcomes)
            prices[index], penalty = price, penalty + price * limit.weight * payoff.mean()
        return prices, penalty
