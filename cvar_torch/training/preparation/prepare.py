"""All that is settled before the first iteration."""

import copy
from dataclasses import replace
from functools import partial

import torch

from cvar_torch.algorithms.planning import Planning
from cvar_torch.errors import InputError
from cvar_torch.importance.choose import NO_DRAWS
from cvar_torch.importance.policy_shift import PolicyShift
from cvar_torch.limits import Risk
from cvar_torch.policies.weights import State, sharpened
from cvar_torch.sampling.base import Sampler
from cvar_torch.training.budget import Work
from cvar_torch.training.preparation.algorithm import choose_algorithm
from cvar_torch.training.preparation.first_policy import first_policy, named, note_inputs
from cvar_torch.training.preparation.lengths import what_it_buys
from cvar_torch.training.preparation.pilot import Pilot
from cvar_torch.training.settings import Settings

CLONE_SHARPNESS = 0.999
"""The sharpness at which a clone acts as its rule does."""


class Preparation:
    """Picks the algorithm and the budget, and builds the first policy from a pilot."""

    def __init__(self, sampler: Sampler, risk: Risk, settings: Settings, resumed: bool) -> None:
        self.given = given = settings.warm_start
        if given is not None and (resumed or given.spec.seen_costs):
            risk = risk.after(given.spec.costs)
        if sampler.costs != risk.costs:
            sampler.choose_costs(risk.costs)
        self.start = sampler.start(risk, needs_network=settings.network is None and given is None)
        """What the environment asked training to begin with."""
        self.risk, self.obeyed = risk, risk.inside_by(self.start.margins)
        """Training and selection keep to `obeyed`, and the verdict judges `risk`."""
        self.work, budget = Work(), settings.budget.paced(sampler.allowance)
        piloting = Pilot(
            sampler, budget, self.work, settings.seed, torch.device(settings.device), resumed
        )
        persistence = partial(piloting.persistence, named(sampler.spec, sampler.costs))
        algorithm, self.reason = choose_algorithm(sampler, self.obeyed, settings, persistence)
        self.algorithm, self.pace = algorithm, algorithm.pace(sampler)
        piloting.budget = piloting.budget.or_default(self.pace)
        chosen = replace(settings, network=settings.network or self.start.network)
        policy, self.pilot = first_policy(piloting, algorithm, chosen, self.obeyed, resumed)
        note_inputs(policy, sampler)
        self.budget = piloting.budget
        self.pace = self.pace._replace(episode_seconds=piloting.episode_seconds)
        self.policy, importance = policy, settings.importance
        self.cloned = settings.teacher is not None and not isinstance(algorithm, Planning)
        self.work.add_checks(sampler.allowance)
        if not resumed and (
            buys := what_it_buys(sampler, self.budget, self.obeyed, self.work, self.pilot.length)
        ):
            self.start = self.start._replace(notes=(*self.start.notes, buys))
        self.shift = None if importance is None else importance.build(sampler, policy, self.obeyed)
        if settings.deterministic and isinstance(self.shift, PolicyShift):
            raise InputError(NO_DRAWS)

    def warm_start(self) -> State | None:
        """The first policy, acting as the policy or rule that was given does; None without one."""
        if self.given is None and not self.cloned:
            return None
        amount = CLONE_SHARPNESS if self.given is None else self.given.sharpness.item()
        return sharpened(copy.deepcopy(self.policy.state_dict()), amount)
