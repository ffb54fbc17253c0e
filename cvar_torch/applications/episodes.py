"""Playing whole episodes of an application, on noise or on chosen blocks of its history."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from cvar_torch.applications.bootstrap import Bootstrap
from cvar_torch.applications.model import Model, Rule
from cvar_torch.envs.simulator import Simulator
from cvar_torch.limits import Limit
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes

MOST_SOBOL = 500
"""In more dimensions than this, a Sobol sequence is no better than random numbers."""

Actor = Callable[[Tensor, Tensor, int], Tensor]
"""Actions from observations, the risk cost so far and the step."""


class Sums(NamedTuple):
    """G and C of some episodes."""

    cost: Tensor
    risk_cost: Tensor
    """`[n]`, or `[n, k]` for several totals."""

    def of(self, limit: Limit) -> Tensor:
        """The totals that a limit is on."""
        return self.risk_cost.view(len(self.cost), -1)[:, limit.column]

    def outcomes(self) -> Outcomes:
        """Their summary."""
        cost, risk_cost = (np.array(x.detach().numpy(), np.float64) for x in self)
        return Outcomes.of(cost, risk_cost)


def run(
    simulator: Simulator,
    actor: Actor,
    noise: Callable[[int], Tensor],
    steps: list[Tensor] | None = None,
) -> Sums:
    """Episodes to the horizon. `noise(-1)` starts them, and `steps` collects each step's cost."""
    state = simulator.reset(noise(-1))
    totals = simulator.totals if isinstance(simulator, Model) else Model.totals
    cost = torch.zeros(len(state), dtype=torch.float64)
    spent = cost.new_zeros(len(state), len(totals.names))
    for t in range(simulator.horizon):
        action = actor(simulator.observe(state, t), spent.squeeze(1), t)
        step = simulator.step(state, action, noise(t), t)
        weight = simulator.discount**t
        state, cost = step.state, cost.add(step.cost, alpha=weight)
        own = (weight * step.risk_cost.double())[:, None].expand(-1, len(totals.sources))
        spent = spent + (own if totals.plain else torch.stack(totals.added(own, spent, t == 0), 1))
        if steps is not None:
            steps.append(step.cost)
    return Sums(cost, spent.squeeze(1))


def sample(simulator: Simulator, actor: Actor, episodes: int, seed: int | None = None) -> Sums:
    """Episodes on noise of their own, or without a seed on the global generator's."""
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    size = (episodes, simulator.noise_size)
    return run(simulator, actor, lambda t: torch.randn(size, generator=generator))


def even_noise(model: Model, episodes: int) -> Callable[[int], Tensor]:
    """Noise for `run` from a Sobol sequence, whose figures err far less than a random sample's."""
    history, size = model.history, model.noise_size
    draws = model.horizon + 1 if history is None else history.blocks_in(model.horizon)
    if 0 < draws * size <= MOST_SOBOL:
        points = SobolEngine(draws * size, scramble=True, seed=0).draw(episodes)
        noise = torch.special.ndtri(points.clamp(1e-7, 1 - 1e-7)).view(episodes, draws, size)
    else:
        noise = torch.randn(episodes, draws, size, generator=torch.Generator().manual_seed(0))
    return lambda t: noise[:, t if history is None else history.block_at(max(t, 0))]


def replay(model: Model, actor: Actor, starts: Tensor, steps: list[Tensor] | None = None) -> Sums:
    """Episodes whose blocks begin at the positions `starts`, `[block, episode]`."""
    history = model.history
    assert history is not None
    positions = starts.float()[:, :, None]
    scripted = model.on(history.scripted())
    return run(scripted, actor, lambda t: positions[history.block_at(max(t, 0))], steps)


def random_starts(history: Bootstrap, horizon: int, episodes: int) -> Tensor:
    """Starts for `replay` that use every position about equally often."""
    blocks = range(history.blocks_in(horizon))
    count = max(episodes, len(history))
    return torch.stack([torch.randperm(count)[:episodes] * len(history) // count for _ in blocks])


def following(rule: Rule) -> Actor:
    """A rule as an actor."""
    return lambda observation, spent, t: rule(observation, t)


def acting(policy: Policy) -> Actor:
    """A policy as an actor, which draws from the global generator."""
    state: Tensor | None = None

    def act(observation: Tensor, spent: Tensor, t: int) -> Tensor:
        nonlocal state
        spent = spent.view(len(spent), -1)[:, : len(policy.spec.costs)].squeeze(1)
        step = torch.full((len(spent),), t)
        inputs = policy.next_inputs(observation, spent, step, state if t else None)
        draw = policy.distribution(inputs).sample()
        state = policy.next_state(inputs, draw)
        return policy.actions.decode(draw)

    return act


def play(
    simulator: Simulator, rule: Rule, episodes: int = 10_000, seed: int = 0, alpha: float = 0.95
) -> tuple[float, float]:
    """A rule's expected cost and CVaR, on noise of its own. Episodes run to the horizon."""
    cost, risk = sample(simulator, following(rule), episodes, seed)
    tail = risk.view(episodes, -1)[:, 0].topk(max(round((1 - alpha) * episodes), 1)).values
    return float(cost.mean()), float(tail.mean())
