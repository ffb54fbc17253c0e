"""What a policy does, summarised from episodes of its own."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import common_step, level_of
from cvar_torch.envs.totals import DRAWDOWN, SUM, Series
from cvar_torch.policies import Levels, Policy, Spec
from cvar_torch.recordings.picking import Picker, stepwise
from cvar_torch.reporting.labels import Signals, observed_of, signals_of
from cvar_torch.rules.policy import RulePolicy
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.seeds import derive

SPENT, STEP = "risk cost spent", "step"
MOST_LEVELS = 40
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
    against: str = SPENT
    """What the levels are of."""
    others: tuple["StateMap", ...] = ()
    """The same decisions against each further sum, and against the step."""


@dataclass(frozen=True)
class Decisions:
    """One row for each step of some episodes."""

    step: Indices
    spent: Floats
    observation: Floats
    features: list[str]
    signals: Signals
    episodes: int
    spent_name: str = SPENT
    more_spent: dict[str, Floats] = field(default_factory=dict)
    """Each further sum that the policy is given."""


def watch(
    sampler: Sampler, policy: Policy, episodes: int | None, picker: Picker | None = None
) -> StateMap | Decisions:
    """Run `episodes`, or as many as suit the environment's speed, and show them to `picker`."""
    sampler, spec = stepwise(sampler), policy.spec
    first = sampler.outcomes(policy, 4, derive(0, "report", "length"))
    if first.steps == 0:
        return StateMap([], [], np.zeros((0, 1, 1)), np.zeros(1), 0, first.count)
    numbers = spec.actions + (1 if spec.states else spec.observation_size)
    most = min(MOST_STEPS, MOST_NUMBERS // numbers)
    if episodes is None:
        steps = most if spec.menu is not None else min(5 * sampler.pace.batch_steps, most)
        episodes = int(np.clip(steps / first.length, 4, MOST_EPISODES))
    parts, count = [], 0
    for chunk in sampler.sample(policy, episodes, derive(0, "report"), trace=True):
        assert isinstance(chunk.trace, StepTrace)
        parts.append(_columns(chunk.trace))
        count += len(chunk.length)
        if picker is not None:
            picker.add(chunk)
        if sum(len(part[0]) for part in parts) >= most:
            break
    step, spent, observation, action = map(np.concatenate, zip(*parts, strict=True))
    names = [spent_name(series) for series in spec.totals.series]
    sums = dict(zip(names, spent.reshape(len(step), -1).T, strict=True))
    source = getattr(sampler, "simulator", None) or sampler.spec
    signals = signals_of(source, spec.action_space, observation, action)
    if _is_an_amount(spec) and not sampler.spec.action_names:
        first_option = int(getattr(spec.action_space, "start", 0))
        mean = action @ np.arange(first_option, first_option + spec.actions)
        signals = Signals(["action"], mean[:, None], "action")
    signals = signals if spec.form is None else replace(signals, names=spec.form.names)
    signals = replace(signals, names=list(spec.part_names)) if spec.part_names else signals
    space = spec.observation_space
    if isinstance(space, spaces.Discrete):
        if signals.shares:
            return _state_map(spec, observation, signals, sums, step, count)
        observation = observation + int(space.start)
    observation = observation.reshape(len(step), -1).astype(np.float64)
    (features, observation), lead = observed_of(source, space, observation), sums.pop(names[0])
    return Decisions(step, lead, observation, features, signals, count, names[0], sums)


def _is_an_amount(spec: Spec) -> bool:
    """Whether a `Discrete` action's options are in order, so that their mean says enough."""
    single = isinstance(spec.action_space, spaces.Discrete)
    return single and spec.amounts > 0 and spec.menu is None


def spent_name(series: Series) -> str:
    """What a page calls one of the sums in `spent`."""
    if series.total == SUM:
        return SPENT if series.cost is None else f"{series.cost} spent"
    total = f"deepest {DRAWDOWN}" if series.total == DRAWDOWN else series.total
    return total if series.cost is None else f"{total} of {series.cost}"


@torch.no_grad()
def _columns(trace: StepTrace) -> tuple[Any, ...]:
    """A `Discrete` action is given as its probabilities, which are less noisy than the draw."""
    policy, space = trace.policy, trace.policy.spec.action_space
    if not isinstance(space, spaces.Discrete):
        action = policy.actions.decode(trace.draw).reshape(len(trace), -1)
    elif isinstance(policy, RulePolicy):
        action = torch.nn.functional.one_hot(trace.draw.long() - int(space.start), int(space.n))
    else:
        blocks: list[Any] = [trace.distribution(rows) for rows in trace.blocks()]
        action = torch.cat([distribution.probs for distribution in blocks])
    columns = trace.step, trace.spent, trace.raw(), action.double()
    return tuple(column.numpy(force=True) for column in columns)


def _state_map(
    spec: Spec, state: Indices, signals: Signals, sums: dict[str, Floats], step: Indices, count: int
) -> StateMap:
    """A map for each sum that the policy tells apart, and for the step if it sees that."""
    visits = np.bincount(state).astype(float)
    top = _most_visited(visits)
    if spec.menu is None:
        start = int(getattr(spec.observation_space, "start", 0))
        states, actions = [f"state {start + index}" for index in top], [signals.names] * len(top)
    else:
        states = np.array(list(spec.menu), object)[top].tolist()
        actions = [spec.menu[name] for name in states]
    kept = np.isin(state, top)

    def against(name: str, amount: Any, levels: Levels) -> StateMap:
        if levels.size == 1:
            grid = common_step(np.unique(amount)) if amount.any() else None
            levels = Levels.covering(float(amount.min()), float(amount.max()), grid, MOST_LEVELS)
        taken = np.zeros((len(top), levels.size, spec.actions))
        cell = np.searchsorted(top, state[kept]), level_of(levels.edges, amount[kept])
        np.add.at(taken, cell, signals.values[kept] / count)
        return StateMap(
            states, actions, taken, levels.edges, int(np.count_nonzero(visits)), count, name
        )

    maps = [against(*pair, own) for pair, own in zip(sums.items(), spec.all_levels, strict=True)]
    maps = [each for each, own in zip(maps, spec.all_levels, strict=True) if own.size > 1] or maps
    if spec.horizon is not None and step.any():
        maps.append(against(STEP, step.astype(np.float64), Levels()))
    return replace(maps[0], others=tuple(maps[1:]))


def _most_visited(visits: Floats) -> Indices:
    """In the environment's own order, which users know."""
    top = np.argsort(-visits, kind="stable")[:MOST_STATES]
    return np.sort(top[visits[top] > 0])
