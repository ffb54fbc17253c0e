"""Small problems, and their exact values by listing every episode."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from torch import nn

from cvar_torch.algorithms import Parts
from cvar_torch.baselines import MeanBaseline
from cvar_torch.envs.simulator import Simulator, Transition
from cvar_torch.envs.table_builder import build_table
from cvar_torch.policies import Levels, Policy
from cvar_torch.risk.multipliers import DualAscent
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.schedules import PowerSchedule
from cvar_torch.seeds import seeded

ROADS = build_table(
    [
        ("a", "fast", "b", 0.7, 1, 0),
        ("a", "fast", "c", 0.3, 1, 3),
        ("a", "slow", "b", 0.9, 3, 1),
        ("a", "slow", "c", 0.1, 3, 2),
        ("b", "fast", "c", 0.8, 0, 0),
        ("b", "fast", "c", 0.2, 2, 5),
        ("b", "slow", "c", 0.5, 3, 0),
        ("b", "slow", "end", 0.5, 5, 1),
        ("c", "fast", "end", 0.75, 1, -1),
        ("c", "fast", "end", 0.25, 1, 4),
        ("c", "slow", "end", 0.6, 4, 0),
        ("c", "slow", "end", 0.4, 2, 1),
    ]
)


class Stepwise(Simulator):
    """An acyclic table whose states all offer every action, driven by Gaussian noise."""

    noise_size = 1

    def __init__(self, table):
        self.table, self.horizon = table, table.size
        self.observation_space, self.action_space = Discrete(table.size), Discrete(table.width)

    def reset(self, noise):
        return torch.full((len(noise),), self.table.start)

    def step(self, state, action, noise, t):
        table = self.table
        pair = table.pair_start[state.numpy()] + action.numpy()
        # Each pair's probabilities sum to 1, so pair p owns (p, p + 1) of the running sum.
        uniform = torch.special.ndtr(noise[:, 0].double()).numpy().clip(1e-9, 1 - 1e-9)
        row = np.searchsorted(table.probability.cumsum(), pair + uniform)
        columns = table.next_state, table.cost, table.risk_cost, table.next_state >= table.size
        return Transition(*(torch.from_numpy(column[row]) for column in columns))


class Walk(Simulator):
    """The risk cost of a step is `loss(action, noise)`, and its cost the action's square."""

    observation_space = action_space = Box(-np.inf, np.inf, (1,))

    def __init__(self, loss, horizon=1, noise_size=1):
        self.loss, self.horizon, self.noise_size = loss, horizon, noise_size

    def reset(self, noise):
        return torch.zeros(len(noise), 1)

    def step(self, state, action, noise, t):
        return Transition(state, action[:, 0] ** 2, self.loss(action[:, 0], noise.double()))


class Logits(nn.Module):
    """One parameter for each state and action, so that the score is easy to work by hand."""

    def __init__(self, spec):
        super().__init__()
        self.theta = nn.Parameter(torch.zeros(spec.states, spec.actions))

    def forward(self, inputs):
        return self.theta[inputs.observation]


def sampler_of(kind, table=ROADS):
    return TableSampler(table) if kind == "table" else SimulatorSampler(Stepwise(table))


def random_policy(sampler, network=None, spread=0.4, seed=0):
    """A budget-aware policy in double precision, with its parameters moved at random."""
    with seeded(seed), torch.no_grad():
        policy = Policy(replace(sampler.spec, levels=Levels(0.0, 1.0, 5)), network).double()
        for parameter in policy.parameters():
            parameter += spread * torch.randn_like(parameter)
    return policy


def schedule(scale, power=0.0, delay=1.0):
    return partial(PowerSchedule, scale=scale, power=power, delay=delay)


def paper_parts(multiplier=0.0, **changes):
    """The paper's plain parts. Theta and lambda stand still unless they are given a schedule."""
    parts = Parts(
        multiplier=DualAscent(multiplier, maximum=1e12),
        baseline=MeanBaseline(),
        optimizer=torch.optim.SGD,
        gamma=schedule(0.0),
        beta=schedule(0.0),
        entropy=schedule(0.0),
        normalise=False,
    )
    return replace(parts, **changes)


def started(algorithm, sampler, policy, risk, parts, shift=None):
    algorithm.start(sampler, policy, risk, parts, sampler.outcomes(policy, 200, 7), 0, shift)
    return algorithm


class Listing:
    """Every episode of an acyclic table."""

    def __init__(self, table):
        decisions, ends = [], []

        def walk(state, taken, chance, cost, spent):
            if state >= table.size:
                decisions.extend((len(ends), *decision) for decision in taken)
                ends.append((chance, cost, spent))
                return
            for row in np.flatnonzero(table.pair_state[table.row_pair] == state):
                slot = table.row_pair[row] - table.pair_start[state]
                walk(
                    table.next_state[row],
                    [*taken, (state, spent, len(taken), slot)],
                    chance * table.probability[row],
                    cost + table.cost[row],
                    spent + table.risk_cost[row],
                )

        walk(table.start, [], 1.0, 0.0, 0.0)
        self.decisions = torch.tensor(decisions).long().T
        self.chance, self.cost, self.risk_cost = np.array(ends).T

    @torch.no_grad()
    def values(self, policy, alpha):
        """E[G] and CVaR."""
        episode, state, spent, step, slot = self.decisions
        log_p = policy(state, spent.double(), step).log_prob(slot)
        chance = self.chance * np.exp(np.bincount(episode, log_p))
        c = self.risk_cost
        v = c + np.maximum(c - c[:, None], 0) @ chance / (1 - alpha)
        return np.array([chance @ self.cost, v.min()])

    def gradients(self, policy, alpha, h=1e-5):
        """`[2, parameters]`: central differences of `values`."""
        columns = []
        for parameter in policy.parameters():
            flat = parameter.data.view(-1)
            for index, value in enumerate(flat.tolist()):
                flat[index] = value + h
                up = self.values(policy, alpha)
                flat[index] = value - h
                columns.append((up - self.values(policy, alpha)) / (2 * h))
                flat[index] = value
        return np.array(columns).T
