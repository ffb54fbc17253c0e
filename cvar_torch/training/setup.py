"""Building the first policy: its levels of `spent` and its normaliser come from a pilot."""

import copy
from dataclasses import replace
from typing import cast

import torch
from torch import nn

from cvar_torch import ranks
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.policies import Inputs, Levels, NetworkFactory, Policy, Softmax, Spec
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Episodes, Sampler, pool_ranks
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.seeds import derive, seeded
from cvar_torch.training.budget import Budget, Work

FIRST_EPISODES = 8
PILOT_SHARE = 0.02


class _Uninformed(nn.Module):
    """Acts at random, before there is a policy."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec = spec

    def forward(self, inputs: Inputs) -> torch.distributions.Distribution | torch.Tensor:
        zeros = torch.zeros(len(inputs), self.spec.actions, device=inputs.spent.device)
        return torch.distributions.Normal(zeros, 0.6) if self.spec.continuous else zeros


def first_policy(
    sampler: Sampler,
    network: NetworkFactory | None,
    budget_aware: bool,
    warm_start: Policy | None,
    risk: Risk,
    budget: Budget,
    seed: int,
    device: torch.device,
    work: Work,
    resumed: bool,
) -> tuple[Policy, Outcomes]:
    """The policy to start from, and the outcomes of a pilot that sets the problem's units."""
    if warm_start is None:
        with seeded(seed):
            trial = Policy(
                sampler.spec, network
            )  # A wrong architecture is refused before any work.
        scout = Policy(sampler.spec, _Uninformed).to(device)
    else:
        check_fit(warm_start, sampler)
        scout = copy.deepcopy(warm_start).to(device)
        scout.sharpness.zero_()
    count = max(min(FIRST_EPISODES, (budget.episodes or FIRST_EPISODES * 4) // 4), ranks.size())
    first = work.add(sampler.outcomes(scout, count, derive(seed, "first")))
    length = first.length
    room = PILOT_SHARE * Work().episodes_left(budget, length, timed=False)
    count = max(int(min(2 * sampler.pace.batch_steps / length, room)), count)
    episodes = next(iter(sampler.sample(scout, count, derive(seed, "pilot"), trace=True)))
    pilot = Outcomes.pool([first, work.add(pool_ranks([episodes.outcomes]))])
    levels = _levels(sampler, risk, pilot, episodes)
    if warm_start is not None:
        return scout if resumed or risk.kind == "none" else _with_levels(scout, levels), pilot
    if risk.kind == "none" and _tabular(trial):
        levels = Levels()  # With no limit, `spent` cannot matter. A warm start adds levels.
    with seeded(derive(seed, "network")):
        policy = Policy(replace(sampler.spec, levels=levels, budget_aware=budget_aware), network)
    policy.to(device)
    if policy.normaliser is not None and isinstance(episodes.trace, StepTrace):
        policy.normaliser.update(episodes.trace.observation)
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
    if not same_observations or ours.action_space != theirs.action_space:
        raise InputError(
            f"The policy maps {ours.observation_space} to {ours.action_space}, but {sampler.name} "
            f"has {theirs.observation_space} and {theirs.action_space}."
        )


def _tabular(policy: Policy) -> bool:
    return type(policy.network) is Softmax and policy.network.tabular


def _with_levels(policy: Policy, levels: Levels) -> Policy:
    """The same policy, able to depend on `spent` if it is a tabular one that had no levels."""
    if not _tabular(policy) or policy.spec.levels.size > 1:
        return policy
    wider = Policy(replace(policy.spec, levels=levels), policy.factory).to(policy.sharpness)
    cast(Softmax, wider.network).take_over(cast(Softmax, policy.network))
    return wider


def _levels(sampler: Sampler, risk: Risk, pilot: Outcomes, episodes: Episodes) -> Levels:
    """Levels that cover every amount of `spent` at which a decision can depend on it.

    That is up to xi <= K. They reach further, for a limit that cannot be met or is raised later,
    and for negative risk costs, which let `spent` come back down.
    """
    low, grid = min(ranks.gather(episodes.lowest_spent)), sampler.risk_grid
    var, most = pilot.var(risk.alpha), float(pilot.values[-1])
    limit = var if risk.limit is None else min(risk.limit, most + (most - low))
    reach = max(limit - low, 16 * (grid or 0.0)) or var - low
    high = max(limit, min(max(var, most if low < 0 else var, -low), limit + reach))
    return Levels.covering(low, high, grid, sampler.most_levels)
