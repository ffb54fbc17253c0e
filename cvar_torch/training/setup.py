"""Choosing the algorithm, and building the first policy from a pilot."""

import copy
import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from cvar_torch import ranks
from cvar_torch.algorithms import Algorithm, Auto
from cvar_torch.algorithms.auto import refuse_unsupported
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.policies import Inputs, Levels, Policy, Spec
from cvar_torch.policies.undeclared_state import refuse_memory
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Episodes, Sampler, pool_ranks
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.seeds import derive, seeded
from cvar_torch.training.budget import Budget, Work
from cvar_torch.training.lengths import ADVICE, affordable
from cvar_torch.training.settings import Settings

FIRST_EPISODES = 8
PILOT_SHARE = 0.02
FADED = 0.02
"""With no time limit, a policy tells steps apart until they are discounted to this."""


class _Uninformed(nn.Module):
    """Acts at random, before there is a policy."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec = spec

    def forward(self, inputs: Inputs) -> torch.distributions.Distribution | torch.Tensor:
        zeros = torch.zeros(len(inputs), self.spec.actions, device=inputs.spent.device)
        return torch.distributions.Normal(zeros, 0.6) if self.spec.continuous else zeros


def choose_algorithm(sampler: Sampler, risk: Risk, settings: Settings) -> tuple[Algorithm, str]:
    """The algorithm that is to run, and a clause that says why if it is not the one asked for."""
    asked, reason = copy.deepcopy(settings.algorithm), ""
    problem = settings.problem(sampler)
    if isinstance(asked, Auto):
        asked, reason = asked.pick(problem, settings.budget.steps)
    refuse_unsupported(asked, problem)
    algorithm = asked.resolve(sampler, risk)
    return algorithm, reason if algorithm.name == asked.name else f"{asked.name} fell back to it"


def warn_of_idle_settings(algorithm: Algorithm, settings: Settings) -> None:
    """Name each setting that was given, but that a started algorithm does not use."""
    sampler = algorithm.sampler
    idle = {"zeta1", "zeta2"} - set(algorithm.clock.timescales) | {*algorithm.ignored(sampler)}
    if isinstance(sampler, StepSampler):
        idle.add("remedies.exploring_starts")
    if settings.warm_start is not None:  # A frontier sets it for its own warm starts.
        idle.discard("training.patience")
    for key in filter(idle.__contains__, settings.given()):
        warnings.warn(
            f"{key} has no effect, since {algorithm.name} does not use it here.", stacklevel=2
        )


def first_policy(
    sampler: Sampler,
    algorithm: Algorithm,
    settings: Settings,
    risk: Risk,
    budget: Budget,
    work: Work,
    resumed: bool,
) -> tuple[Policy, Outcomes]:
    """The policy to start from, and the outcomes of a pilot that sets the problem's units."""
    network, warm_start, seed = settings.network, settings.warm_start, settings.seed
    device, budget_aware = torch.device(settings.device), settings.budget_aware
    if warm_start is None:
        with seeded(seed):
            trial = Policy(sampler.spec, network)  # Refuses a wrong architecture before any work.
        refuse_memory(trial)
        scout = Policy(_naming(sampler.spec, sampler.costs), _Uninformed).to(device)
    else:
        check_fit(warm_start, sampler)
        scout = copy.deepcopy(warm_start).to(device)
        if scout.spec.costs != sampler.costs:
            scout = _rebuilt(scout, _naming(scout.spec, sampler.costs))
        scout = _retimed(scout, _timed(sampler), resumed)
        scout.sharpness.zero_()
    count = max(min(FIRST_EPISODES, (budget.episodes or FIRST_EPISODES * 4) // 4), ranks.size())
    count = affordable(count, sampler, scout, budget, work, derive(seed, "probe"))
    first = work.add(sampler.outcomes(scout, count, derive(seed, "first")))
    length = first.length
    room = PILOT_SHARE * Work().episodes_left(budget, length, timed=False)
    count = max(int(min(2 * sampler.pace.batch_steps / length, room)), count)
    episodes = next(iter(sampler.sample(scout, count, derive(seed, "pilot"), trace=True)))
    pilot = Outcomes.pool([first, work.add(pool_ranks([episodes.outcomes]))])
    if pilot.capped == pilot.count and not resumed:
        warnings.warn(f"No episode of {sampler.name} has ended so far. {ADVICE}", stacklevel=2)
    levels = _levels(sampler, risk, pilot, episodes)
    if warm_start is not None:
        return scout if resumed or not risk.limits else _with_levels(scout, levels), pilot
    if not risk.limits and _tabular(trial):
        levels = [Levels()]  # With no limit, `spent` cannot matter. A warm start adds levels.
    spec = replace(_having(_timed(sampler), levels), costs=sampler.costs, budget_aware=budget_aware)
    spec, network = algorithm.design(spec, network, sampler, risk, episodes)
    with seeded(derive(seed, "network")):
        policy = Policy(spec, network)
        algorithm.initialise(policy)
    policy.to(device)
    seen = None if episodes.trace is None else episodes.trace.observations()
    if policy.normaliser is not None and seen is not None:
        policy.normaliser.update(seen)
    if policy.memory is not None and isinstance(episodes.trace, StepTrace):
        states = cast(torch.Tensor, episodes.trace.states_for(policy))
        policy.memory.normaliser.update(policy.memory.summary(states))
    return policy, pilot


def check_fit(policy: Policy, sampler: Sampler) -> None:
    """Refuse a policy that was made for other spaces than the environment's."""
    ours, theirs = policy.spec, sampler.spec
    if ours.menu != theirs.menu:
        raise InputError(f"The policy was made for other states or actions than {sampler.name}'s.")
    same_observations = (ours.states, ours.observation_size) == (
        theirs.states,
        theirs.observation_size,
    )
    if not same_observations or ours.own_actions != theirs.own_actions:
        raise InputError(
            f"The policy maps {ours.observation_space} to {ours.own_actions}, but {sampler.name} "
            f"has {theirs.observation_space} and {theirs.own_actions}."
        )


def _timed(sampler: Sampler) -> Spec:
    """The sampler's spec. Under a discount the step matters even if there is no time limit."""
    spec, discount = sampler.spec, sampler.discount
    if discount == 1:
        return spec
    horizon = spec.horizon or math.ceil(math.log(FADED) / math.log(discount))
    return replace(spec, horizon=horizon, discount=discount)


def _having(spec: Spec, levels: list[Levels]) -> Spec:
    return replace(spec, levels=levels[0], more_levels=tuple(levels[1:]))


def _naming(spec: Spec, costs: tuple[str | None, ...]) -> Spec:
    """The spec over these sums. Those that it did not have get a single level."""
    known = dict(zip(spec.costs, spec.all_levels, strict=True))
    return replace(_having(spec, [known.get(name, Levels()) for name in costs]), costs=costs)


def _retimed(policy: Policy, wanted: Spec, resumed: bool) -> Policy:
    """The same weights under another problem's discount, and over its time limit if they fit."""
    spec = replace(policy.spec, discount=wanted.discount)
    if not resumed and spec.horizon is not None and wanted.horizon not in (None, spec.horizon):
        with suppress(RuntimeError):  # A user's network may have a weight for each step.
            return _rebuilt(policy, replace(spec, horizon=wanted.horizon))
    policy.spec = spec
    return policy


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
        wider = Policy(_having(spec, levels), policy.factory).to(policy.sharpness)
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

    That is up to xi <= K. Those of a lone sum reach further, for a limit that cannot be met or is
    raised later. So do those of a cost that can be negative, which lets its sum come back down.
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
        high = min(decisive.get(column, low), most + (most - low))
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
