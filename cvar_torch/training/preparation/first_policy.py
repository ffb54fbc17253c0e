"""Building the first policy from a pilot."""

import copy
import math
import warnings
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import Any, cast

import numpy as np
import torch

from cvar_torch import ranks
from cvar_torch.algorithms import Algorithm
from cvar_torch.algorithms.base import WARM_SPREAD
from cvar_torch.algorithms.planning import Planning
from cvar_torch.envs.parts import leaves
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.policies import MLP, Gaussian, Levels, Policy, Spec
from cvar_torch.policies.undeclared_state import refuse_memory
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.seeds import derive, seeded
from cvar_torch.training.preparation.action_scales import nominal_scales
from cvar_torch.training.preparation.cloning import Demonstrations, clone
from cvar_torch.training.preparation.lengths import ADVICE
from cvar_torch.training.preparation.pilot import Pilot
from cvar_torch.training.settings import Settings
from cvar_torch.verdict.reloading import refuse_unsaved

ORDER = " Their parts must have the same names, order and shapes."
FADED = 0.02
"""With no time limit, a policy tells steps apart until they are discounted to this."""


def first_policy(
    piloting: Pilot, algorithm: Algorithm, settings: Settings, risk: Risk, resumed: bool
) -> tuple[Policy, Outcomes]:
    """The policy to start from, and the outcomes of a pilot that sets the problem's units."""
    if settings.warm_start is not None:
        return _continued(settings.warm_start, piloting, risk, resumed)
    sampler, network, seed = piloting.sampler, settings.network, settings.seed
    with seeded(seed):
        trial = Policy(sampler.spec, network)  # Refuses a wrong architecture before any work.
    refuse_memory(trial)
    refuse_unsaved(trial)
    spec = named(sampler.spec, sampler.costs)
    spec = replace(spec, action_scales=nominal_scales(spec))
    scalable = isinstance(sampler, StepSampler) and _scalable(trial)
    switchable = algorithm.learns_switch
    # A planner counts its own model, and has no use for a start.
    teacher = None if isinstance(algorithm, Planning) else settings.teacher
    if teacher is not None:
        runner, rule = teacher.bind(sampler)
        pilot, episodes = piloting.run(rule.to(piloting.device), sampler=runner)
        spec = piloting.scaled_like(spec, episodes, switchable) if scalable else spec
    elif scalable:
        spec, pilot, episodes = piloting.scaled(spec, risk, switchable)
    else:
        pilot, episodes = piloting.run(piloting.uninformed(spec))
    _warn_if_endless(sampler, pilot)
    # With no limit, `spent` cannot matter. A warm start adds levels to a table.
    blind = not risk.limits and _tabular(trial)
    timed = _timed(sampler).with_levels(
        [Levels()] if blind else _levels(sampler, risk, pilot, episodes)
    )
    spec = replace(timed, costs=sampler.costs, action_scales=spec.action_scales, switch=spec.switch)
    spec = replace(spec, budget_aware=settings.budget_aware)
    spec, network = algorithm.design(spec, network, sampler, risk, episodes)
    with seeded(derive(seed, "network")):
        policy = Policy(spec, network)
        algorithm.initialise(policy)
    policy.to(piloting.device)
    if not isinstance(trace := episodes.trace, StepTrace):
        return policy, pilot
    if teacher is None:
        _normalise(policy, trace.observation, trace.states_for(policy))
        return policy, pilot
    examples = Demonstrations.of(episodes, policy, rule)
    _normalise(policy, examples.observation, examples.state)
    clone(policy, examples, derive(seed, "clone"))
    if teacher.stateless:
        # The policy will stray from the rule's states, so it is taught there too.
        policy.sharpen((1 - WARM_SPREAD) * bool(spec.continuous or spec.amounts))
        _, episodes = piloting.run(policy, sampler=runner, label="clone")
        policy.sharpen(0.0)
        clone(
            policy,
            examples.joined(Demonstrations.of(episodes, policy, rule)),
            derive(seed, "again"),
        )
    return policy, pilot


def _continued(
    start: Policy, piloting: Pilot, risk: Risk, resumed: bool
) -> tuple[Policy, Outcomes]:
    """A copy of a policy, fitted to the problem, and its pilot."""
    sampler = piloting.sampler
    check_fit(start, sampler)
    policy = copy.deepcopy(start).to(piloting.device)
    policy.spec = replace(policy.spec, sources=(), masked=resumed and policy.spec.masked)
    if policy.spec.costs != sampler.costs:
        policy = _rebuilt(policy, named(policy.spec, sampler.costs))
    policy = _retimed(policy, _timed(sampler), resumed)
    policy.sharpen(0.0)
    pilot, episodes = piloting.run(policy)
    if resumed:
        return policy, pilot
    _warn_if_endless(sampler, pilot)
    levels = _levels(sampler, risk, pilot, episodes)
    return _with_levels(policy, levels) if risk.limits else policy, pilot


def _warn_if_endless(sampler: Sampler, pilot: Outcomes) -> None:
    if pilot.capped == pilot.count:
        warnings.warn(f"No episode of {sampler.name} has ended so far. {ADVICE}", stacklevel=3)


def _normalise(policy: Policy, observation: torch.Tensor, state: torch.Tensor | None) -> None:
    if policy.normaliser is not None:
        policy.normaliser.update(observation)
    if policy.memory is not None and state is not None:
        policy.memory.normaliser.update(policy.memory.summary(state))


def check_fit(policy: Policy, sampler: Sampler) -> None:
    """Refuse a policy that was made for other spaces than the environment's."""
    ours, theirs = policy.spec, sampler.spec
    if ours.menu != theirs.menu:
        raise InputError(f"The policy was made for other states or actions than {sampler.name}'s.")
    spaces = attrgetter("states", "observation_size", "own_actions")
    if spaces(ours) != spaces(theirs) or _layout(ours) != _layout(theirs):
        raise InputError(
            f"The policy maps {ours.observation_space} to {ours.own_actions}, but {sampler.name} "
            f"has {theirs.observation_space} and {theirs.own_actions}."
            + ORDER
            * (spaces(ours) == spaces(theirs))
        )


def _layout(spec: Spec) -> list[Any]:
    """What each number of a flat observation or action stands for, bounds aside."""
    return [
        (path, part.shape if len(path) else None, *map(np.ndarray.tolist, _options(part)))
        for space in (spec.observation_space, spec.own_actions)
        for path, part in leaves(space)
    ]


def _options(space: Any) -> list[np.ndarray]:
    return [np.ravel(getattr(space, name)) for name in ("nvec", "start") if hasattr(space, name)]


def note_inputs(policy: Policy, sampler: Sampler) -> None:
    """Have a policy remember which costs it is trained on, and whether it was ever given a mask."""
    masked = any(ranks.gather(sampler.masked)) or policy.spec.masked
    gaps = masked and (False in ranks.gather(sampler.always_masked) or policy.spec.mask_gaps)
    policy.spec = replace(policy.spec, masked=masked, mask_gaps=gaps, sources=sampler.sources)


def _timed(sampler: Sampler) -> Spec:
    """The sampler's spec. Under a discount the step matters even if there is no time limit."""
    spec, discount = sampler.spec, sampler.discount
    if discount == 1:
        return spec
    horizon = spec.horizon or math.ceil(math.log(FADED) / math.log(discount))
    return replace(spec, horizon=horizon, discount=discount)


def named(spec: Spec, costs: tuple[str | None, ...]) -> Spec:
    """The spec over these sums. Those that it did not have get a single level."""
    known = dict(zip(spec.costs, spec.all_levels, strict=True))
    return replace(spec.with_levels([known.get(name, Levels()) for name in costs]), costs=costs)


def _retimed(policy: Policy, wanted: Spec, resumed: bool) -> Policy:
    """The same weights under another problem's discount, and over its time limit if they fit."""
    spec = replace(policy.spec, discount=wanted.discount)
    if not resumed and spec.horizon is not None and wanted.horizon not in (None, spec.horizon):
        with suppress(RuntimeError):  # A user's network may have a weight for each step.
            return _rebuilt(policy, replace(spec, horizon=wanted.horizon))
    policy.spec = spec
    return policy


def _scalable(policy: Policy) -> bool:
    """Whether the network is one that takes its units from `Spec.action_scales`."""
    flat = policy.spec.states is None
    return type(policy.network) is Gaussian or (type(policy.network) is MLP and flat)


def _tabular(policy: Policy) -> bool:
    return bool(getattr(policy.network, "tabular", False)) and hasattr(policy.network, "take_over")


def _rebuilt(policy: Policy, spec: Spec) -> Policy:
    """The same weights, under a spec that gives the network the same inputs."""
    other = Policy(spec, policy.factory).to(policy.sharpness)
    other.load_state_dict(policy.state_dict())
    return other


def _with_levels(policy: Policy, levels: list[Levels]) -> Policy:
    """The same policy, able to depend on `spent` if it is a tabular one that had no levels."""
    spec = policy.spec
    if _tabular(policy) and all(own.size == 1 for own in spec.all_levels):
        wider = Policy(spec.with_levels(levels), policy.factory).to(policy.sharpness)
        cast(Any, wider.network).take_over(policy.network)
        return wider
    for name, own, wanted in zip(spec.costs, spec.all_levels, levels, strict=True):
        if spec.budget_aware and name is not None and own.size == 1 < wanted.size:
            warnings.warn(
                f"The warm start's policy does not see the sum of {name}, and keeps its "
                "architecture. A new policy may do better.",
                stacklevel=2,
            )
    return policy


def _levels(sampler: Sampler, risk: Risk, pilot: Outcomes, episodes: Episodes) -> list[Levels]:
    """Levels that cover every amount of each sum at which a decision can depend on it.

    That is up to xi <= K, even if the pilot's policy was far safer. Those of a lone sum reach
    further, for a limit that cannot be met or is raised later. So do those of a cost that can be
    negative, which lets its sum come back down.
    """
    lowest, limits = np.min(ranks.gather(episodes.lowest), axis=0), (*risk.limits, *risk.judged)
    decisive: dict[int, float] = {}
    for limit in limits:
        if (amount := limit.last_decisive(pilot)) is not None:
            if limit.payoff(amount).jump:  # A sum just over the knot is unlike one on it.
                amount += sampler.grid(limit.column) or 0.0
            decisive[limit.column] = max(amount, decisive.get(limit.column, amount))
    ranges = []
    for column, low in enumerate(lowest.tolist()):
        own, grid = pilot.column(column), sampler.grid(column)
        var, most = own.var(risk.alpha), float(own.values[-1])
        high = decisive.get(column, low)
        if sampler.spec.states is not None:  # Each level is a row of weights there.
            high = min(high, most + (most - low))
        if column in decisive and (len(decisive) == 1 or low < 0):
            reach = max(high - low, 16 * (grid or 0.0)) or var - low
            high = max(high, min(max(var, most if low < 0 else var, -low), high + reach))
        elif column in decisive:
            high = max(high, grid or var - low)  # Even a limit of 0 tells none from some.
        ranges.append((low, high, grid))
    for most_levels in range(sampler.most_levels, 0, -1):
        levels = [Levels.covering(*ends, most_levels) for ends in sampler.totals.alike(ranges)]
        if math.prod(each.size for each in levels) <= sampler.most_joint_levels:
            break
    return levels
