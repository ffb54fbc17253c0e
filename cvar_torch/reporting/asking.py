"""A policy's actions and a rule's at the same decisions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cvar_torch.arrays import Floats, Indices
from cvar_torch.policies import Policy, Spec
from cvar_torch.reporting.behaviour import MOST_NUMBERS
from cvar_torch.rules import Rule, RuleError, bound
from cvar_torch.rules.policy import RulePolicy
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.seeds import derive, seeded

MOST_DECISIONS = 50_000


@dataclass(frozen=True)
class Answers:
    """One row for each decision. Actions are flat and in the environment's units."""

    episodes: int
    spec: Spec
    """With the environment's names, and the policy's `action_scales`."""
    source: Any
    """The simulator, if there is one."""
    rule_led: bool
    """Whether the episodes are the rule's."""
    step: Indices
    spent: Floats
    """`[decisions, costs]`."""
    observation: Any
    ours: Floats
    again: Floats
    """The policy's answer when it is asked a second time."""
    theirs: Floats
    failure: str = ""
    """What went wrong when the rule was asked about the policy's episodes."""
    both_remember: bool = False
    """Whether two rules have a state, so that one was asked about episodes that it did not lead."""


def ask_both(sampler: Sampler, policy: Policy, rule: Rule, episodes: int) -> Answers | None:
    """In at most `episodes` of the policy's, or else of the rule's. None if nothing is decided.

    A rule's state may rest on its own earlier actions, so such a rule leads the episodes.
    """
    sampler, theirs = bound(rule, sampler)
    if rule.states is not None:
        return _answers(sampler, policy, theirs, episodes, rule_led=True)
    try:
        return _answers(sampler, policy, theirs, episodes, rule_led=False)
    except RuleError as error:
        found = _answers(sampler, policy, theirs, episodes, rule_led=True)
        return found and replace(found, failure=str(error))


def _answers(
    sampler: Sampler, ours: Policy, theirs: Policy, episodes: int, rule_led: bool
) -> Answers | None:
    leader, spec = theirs if rule_led else ours, theirs.spec
    first = sampler.outcomes(leader, min(episodes, 4), derive(0, "contrast", "length"))
    most = min(MOST_DECISIONS, MOST_NUMBERS // (1 if spec.states else spec.observation_size))
    if first.steps == 0:
        return None
    episodes, count, parts = int(np.clip(most / first.length, 1, episodes)), 0, []
    for chunk in sampler.sample(leader, episodes, derive(0, "contrast"), trace=True):
        trace = chunk.trace
        assert isinstance(trace, StepTrace)
        with torch.no_grad(), seeded(derive(0, "contrast", count), leader.device):
            spent, taken = _spent(trace), _flat(leader, trace.draw)
            own = _asked(ours, trace, spent) if rule_led else taken
            other = taken if rule_led else _asked(theirs, trace, spent)
            again = own if isinstance(ours, RulePolicy) else _asked(ours, trace, spent)
        columns = trace.step, spent, trace.raw(), own, again, other
        parts.append([column.numpy(force=True) for column in columns])
        count += len(chunk.length)
        if sum(len(part[0]) for part in parts) >= most:
            break
    joined: Any = map(np.concatenate, zip(*parts, strict=True))
    spec = replace(spec, action_scales=ours.spec.action_scales)
    source = getattr(sampler, "simulator", None) or spec
    found = Answers(count, spec, source, rule_led, *joined)
    return replace(found, both_remember=rule_led and _has_state(ours))


def _has_state(policy: Policy) -> bool:
    return isinstance(policy, RulePolicy) and policy.kept is not None


def _spent(trace: StepTrace) -> Tensor:
    """Every sum before each step. The trace has only those that its own policy is given."""
    spent, shown = np.zeros_like(trace.risk_costs), trace.spent.reshape(len(trace), -1)
    if shown.shape[1] < spent.shape[1]:
        sums = np.zeros_like(trace.episodes.risk_costs)
        for rows in (run.numpy(force=True) for run in trace.runs()):
            spent[rows] = sums[trace.episode[rows]]
            sums[trace.episode[rows]] += trace.risk_costs[rows]
    spent[:, : shown.shape[1]] = shown.numpy(force=True)
    return torch.from_numpy(spent)


def _asked(policy: Policy, trace: StepTrace, spent: Tensor) -> Tensor:
    """What `policy` would do at each of a trace's decisions."""
    spent, blocks = spent[:, : len(policy.spec.all_levels)].squeeze(1), list[Any](trace.blocks())
    state = trace.state if policy is trace.policy else None
    if _has_state(policy):
        state, blocks = torch.from_numpy(trace.episode), trace.runs()
    elif policy.memory is not None and state is None:
        state = policy.memory.replayed(trace.observation, _remembered(policy, trace), trace.runs())
    actions = torch.empty(len(trace), trace.draw[0].numel(), dtype=torch.float64)
    for rows in blocks:
        own, mask = (x if x is None else x[rows] for x in (state, trace.mask))
        inputs = policy.inputs(trace.raw(rows), spent[rows], trace.step[rows], own)
        actions[rows] = _flat(policy, policy.distribution(inputs, mask).sample())
    return actions


def _remembered(policy: Policy, trace: StepTrace) -> Tensor:
    """A rule's actions as a policy's memory keeps its own: choices one-hot, then the numbers."""
    spec, actions = policy.spec, _flat(trace.policy, trace.draw)
    columns = [
        actions[:, [place]] == start + torch.arange(size)
        for place, (start, size) in enumerate(zip(starts_of(spec), spec.choices, strict=True))
    ]
    return torch.cat([*columns, actions[:, len(columns) :]], dim=1).to(policy.sharpness)


def starts_of(spec: Spec) -> list[int]:
    """The first option of each discrete part of an action."""
    space = (spec.halves[0] if spec.mixed else spec).action_space
    return np.ravel(getattr(space, "start", ())).astype(int).tolist()


def _flat(policy: Policy, draw: Tensor) -> Tensor:
    return policy.actions.typed(draw).reshape(len(draw), -1).double()
