"""What a policy does, summarised from episodes of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from cvar_torch.arrays import Floats, Indices
from cvar_torch.policies import Policy
from cvar_torch.reporting.labels import Signals, observation_names, signals_of
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.sampling.table.trace import TableTrace
from cvar_torch.seeds import derive

MOST_STATES = 24
MOST_EPISODES = 20_000
MOST_STEPS = 200_000
MOST_NUMBERS = 20_000_000
"""Fewer steps are kept where observations are so long that they would pass this."""


@dataclass(frozen=True)
class StateMap:
    """How often each action is taken, per episode, in the most visited states."""

    states: list[str]
    actions: list[list[str]]
    """The names of each state's actions."""
    taken: Floats
    """`[state, level of spent, action]`."""
    edges: Floats
    """Where each level begins."""
    reached: int
    """The number of states that were visited at all."""
    episodes: int


@dataclass(frozen=True)
class Decisions:
    """One row for each step of some episodes."""

    step: Indices
    spent: Floats
    observation: Floats
    features: list[str]
    signals: Signals
    episodes: int


def watch(sampler: Sampler, policy: Policy, episodes: int | None) -> StateMap | Decisions:
    """Run `episodes`, or as many as suit the environment's speed."""
    spec = policy.spec
    if episodes is None:
        first = sampler.outcomes(policy, 4, derive(0, "report", "length"))
        steps = 5 * sampler.pace.batch_steps
        if isinstance(sampler, TableSampler):
            steps = 10 * MOST_STEPS
        elif spec.states is None:
            steps = min(steps, MOST_NUMBERS // spec.observation_size)
        episodes = int(np.clip(steps * first.count / max(first.steps, 1), 4, MOST_EPISODES))
    if isinstance(sampler, TableSampler):
        return _watch_table(sampler, policy, episodes)

    parts, count = [], 0
    for chunk in sampler.sample(policy, episodes, derive(0, "report"), trace=True):
        assert isinstance(chunk.trace, StepTrace)
        parts.append(_columns(chunk.trace))
        count += len(chunk.length)
        if sum(len(part[0]) for part in parts) >= MOST_STEPS:
            break
    step, spent, level, observation, action = map(np.concatenate, zip(*parts, strict=True))
    source = getattr(sampler, "simulator", None)
    signals = signals_of(source, spec.action_space, observation, action)
    space = spec.observation_space
    if isinstance(space, spaces.Discrete):
        observation = observation + int(space.start)
        if signals.shares:
            states, index = np.unique(observation, return_inverse=True)
            top = _most_visited(np.bincount(index).astype(float))
            taken = np.zeros((len(top), spec.levels.size, spec.actions))
            for row, state in enumerate(top):
                np.add.at(taken[row], level[index == state], action[index == state] / count)
            names = [f"state {states[state]}" for state in top]
            actions = [signals.names] * len(top)
            return StateMap(names, actions, taken, spec.levels.edges, len(states), count)
    observation = observation.reshape(len(step), -1).astype(np.float64)
    return Decisions(step, spent, observation, observation_names(source, space), signals, count)


@torch.no_grad()
def _columns(trace: StepTrace) -> tuple[Any, ...]:
    """A `Discrete` action is given as its probabilities, which are less noisy than the draw."""
    if isinstance(trace.policy.spec.action_space, spaces.Discrete):
        blocks: list[Any] = [trace.distribution(rows) for rows in trace.blocks()]
        action = torch.cat([distribution.probs for distribution in blocks])
    else:
        action = trace.policy.actions.decode(trace.draw).flatten(1)
    level = trace.inputs(slice(None)).with_spent().level
    columns = trace.step, trace.spent, level, trace.observation, action.double()
    return tuple(column.numpy(force=True) for column in columns)


def _watch_table(sampler: TableSampler, policy: Policy, episodes: int) -> StateMap:
    table, levels = sampler.table, policy.spec.levels
    visits = np.zeros((max(table.size, 1), levels.size, 1))
    for chunk in sampler.sample(policy, episodes, derive(0, "report"), trace=True):
        assert isinstance(chunk.trace, TableTrace)
        counts = chunk.trace.spread(np.zeros((len(chunk.length), 2))).counts
        visits += counts[:, :, 2].sum(1).reshape(visits.shape) / episodes
    by_state = visits.sum((1, 2))
    top = _most_visited(by_state)
    return StateMap(
        [table.states[state] for state in top],
        [table.action_names(state) for state in top],
        visits[top] * sampler.table_policy(policy).probability[top],
        levels.edges,
        int(np.count_nonzero(by_state)),
        episodes,
    )


def _most_visited(visits: Floats) -> Indices:
    """In the environment's own order, which users know."""
    top = np.argsort(-visits, kind="stable")[:MOST_STATES]
    return np.sort(top[visits[top] > 0])
