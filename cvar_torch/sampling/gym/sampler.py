"""Sampling a Gymnasium environment."""

import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import Env
from gymnasium.vector import SyncVectorEnv, VectorEnv
from numpy.typing import NDArray

from cvar_torch import ranks
from cvar_torch.envs.gym import DEFAULT_KEY, NEGATED_REWARD, THIRD_VALUE, GymEnvironment, name_of
from cvar_torch.envs.table import common_step
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy, Spec
from cvar_torch.sampling.base import Pace
from cvar_torch.sampling.gym import making
from cvar_torch.sampling.gym.actor import Actor
from cvar_torch.sampling.gym.base import Pool, Rules, Stepped, View, seeded_globals
from cvar_torch.sampling.gym.copies import Copies
from cvar_torch.sampling.gym.values import actions
from cvar_torch.sampling.gym.vector import Vector, wraps_plain_copies
from cvar_torch.sampling.gym.workers import Workers
from cvar_torch.sampling.steps.rollout import Rollout, StepSampler
from cvar_torch.seeds import derive

PLAIN_PACE = Pace(steps=10_000_000, batch_steps=4_000, verdict_steps=1_000_000, seconds=3600)
NATIVE_PACE = Pace(steps=60_000_000, batch_steps=24_000, verdict_steps=6_000_000, seconds=3600)
NATIVE_COPIES = 2048
MOST_FOR_ACTOR = 512
"""PyTorch is the faster on more observations than this."""
MAX_STEPS = 10_000
"""The step cap of an environment with no time limit."""
SURVEY_STEPS = 20_000
"""A cost is missing if this many random steps never show it."""
EARLY_STEPS = 50_000
"""The first steps, the trainer's pilot among them, show the time limit and the costs' grid."""


def gym_sampler(env: Any) -> "GymSampler":
    """The sampler for a `GymEnvironment`, an id, a factory or class, or a ready environment."""
    if isinstance(env, GymEnvironment):
        return GymSampler(env)
    if isinstance(env, str):
        return GymSampler(GymEnvironment(env))
    if isinstance(env, Env | VectorEnv) or callable(env):
        return GymSampler(GymEnvironment(factory=env))
    raise InputError(
        "An environment must be a table or its CSV file, a Simulator, or a Gymnasium id, "
        f"environment or factory, not {type(env).__name__}."
    )


class GymSampler(StepSampler):
    """Reseeds the environment for each chunk, and runs whole episodes on a pool of copies."""

    def __init__(self, source: GymEnvironment) -> None:
        self.source, self.name = source, source.name
        cost = source.cost_rule()
        self.key = None
        """The key of `info` that has yet to be seen."""
        if not callable(cost) and cost not in (NEGATED_REWARD, THIRD_VALUE):
            self.key = DEFAULT_KEY if cost is None else cost
        self.costless, self._early, self._amounts = False, EARLY_STEPS, np.zeros(0)
        ready = isinstance(source.factory, Env | VectorEnv)
        make = partial(making.clone, source.factory) if ready else source.maker()
        first = make
        if source.vector == "native":
            first = partial(make, num_envs=min(source.copies or 16, 16))
        env = source.factory if ready else making.make_copy(self.name, first, ranks.rank(), 0)
        try:
            if self.name == "<lambda>":
                self.name = name_of(env)
            observation_space, action_space = making.spaces_of(self.name, env)
            horizon, stop, stop_is_cap = self._limits(env)
            self.spec = Spec(observation_space, action_space, horizon=horizon)
            rules = Rules(self.name, observation_space, action_space, cost, stop, stop_is_cap)
            native = isinstance(env, VectorEnv) and not wraps_plain_copies(env)
            self.pace = NATIVE_PACE if native else PLAIN_PACE
            self.pool = self._pool(rules, env, make, ready)
        except BaseException:
            making.close_all([] if ready else [env])
            raise

    def prepare(self, limited: bool) -> list[str]:
        """Make sure that the risk cost exists. With no limit and no cost, C is G."""
        keys = None if self.key is None or self.costless else self._survey()
        if keys is not None and self.key in keys:
            self.key = None
        elif keys is not None:
            listed = ", ".join(sorted(map(repr, keys))) or "none"
            self._missing = (
                f"{self.name} never gave info[{self.key!r}] in {SURVEY_STEPS:,} random steps. "
                f"Keys seen: {listed}. Name the risk cost with env.cost=KEY, "
                f"env.cost={NEGATED_REWARD} or env.cost=module:function. If it is only rare, "
                "put the key in the info that reset() returns."
            )
        if self.key is None:
            return []
        if limited or self.source.cost is not None:
            raise InputError(self._missing)
        self.costless, self._early, self._amounts = True, EARLY_STEPS, np.zeros(0)
        return [
            f"{self.name} gives no info[{self.key!r}], so C is taken to be G, minus the reward."
        ]

    def run(self, rollout: Rollout, seed: int) -> None:
        """See `StepSampler.run`."""
        if self.key is not None and not self.costless:
            self.prepare(limited=True)
        early, amounts = self._early > 0, [self._amounts]
        with seeded_globals(seed):
            for stepped in self._steps(rollout, seed):
                if self._early > 0:
                    self._early -= len(stepped.cost)
                    self._note_truncation(stepped.truncated_at)
                    amounts.append(stepped.cost if self.costless else stepped.risk_cost)
        if early:
            self._amounts = np.unique(np.concatenate(amounts))
            self.risk_grid = common_step(self._amounts) if self._amounts.any() else None

    def close(self) -> None:
        """Close the copies and end the workers. A ready environment stays its owner's to close."""
        self.pool.close()

    def _steps(self, rollout: Rollout, seed: int, survey: bool = False) -> Iterator[Stepped]:
        pool, space = self.pool, self.spec.action_space
        try:
            view: View | None = pool.start(range(rollout.count), seed, survey)
            actor = None
            if view is not None and rollout.draws is None:
                actor = Actor.of(rollout.policy, view.observation, derive(seed, "actions"))
            while view is not None:
                stepped = pool.step(actions(space, _act(rollout, view, actor)))
                rollout.record(stepped.cost, stepped.cost if self.costless else stepped.risk_cost)
                if len(stepped.capped):
                    rollout.capped[stepped.capped] = True
                view = stepped.view
                yield stepped
        except (Exception, KeyboardInterrupt, SystemExit):
            if isinstance(pool, Workers):  # They may be in mid-answer. The next batch starts anew.
                pool.close()
            raise

    def _survey(self) -> set[str]:
        """The keys of `info` under random actions, up to the first sight of the cost's."""
        keys: set[str] = set()
        steps = 0
        with torch.no_grad(), seeded_globals(0):
            policy = Policy(self.spec)
            for attempt in itertools.count():
                count = min(8 << attempt, 1024)
                rollout = Rollout(self.name, policy, 0, count, False, None, 0)
                for stepped in self._steps(rollout, derive(0, "survey", attempt), survey=True):
                    keys |= stepped.keys
                    steps += len(stepped.cost)
                    if self.key in keys or steps >= SURVEY_STEPS:
                        return keys
        return keys

    def _note_truncation(self, length: int) -> None:
        """A time limit that is stated nowhere shows when the environment truncates an episode."""
        if not self._stated and length > (self.spec.horizon or 0):
            self.spec = replace(self.spec, horizon=length)

    def _limits(self, env: Any) -> tuple[int | None, int, bool]:
        """The time limit, the step at which we stop an episode, and whether that is a cap."""
        source = self.source
        plain = env.envs[0] if type(env) is SyncVectorEnv else env
        ours = _least(source.horizon, making.peel(plain)[1])
        horizon = _least(ours, making.stated_limit(env))
        self._stated = horizon is not None
        if ours is not None and ours <= (source.max_steps or ours):
            return horizon, ours, False
        return horizon, source.max_steps or max(MAX_STEPS, 2 * (horizon or 0)), True

    def _pool(self, rules: Rules, env: Any, make: Callable[..., Any], ready: bool) -> Pool:
        source, rank = self.source, ranks.rank()
        if isinstance(env, VectorEnv):
            if source.vector == "native" and not ready:
                return Vector(rules, env, True, make, source.copies or NATIVE_COPIES)
            if source.vector == "subprocess" or source.copies not in (None, env.num_envs):
                raise InputError(
                    f"{self.name} is a vector environment already, so env.vector=subprocess and "
                    "env.copies do not apply. With env.vector=native a factory is given num_envs."
                )
            if type(env) is SyncVectorEnv:
                return Copies(rules, make, env.num_envs, (rank,), env.envs, owned=not ready)
            return Vector(rules, env, owned=not ready)
        if source.vector == "native":
            raise InputError(f"env.vector=native needs a VectorEnv, which {self.name} is not.")
        if ready and not making.can_clone(env):
            if source.vector == "subprocess" or (source.copies or 1) > 1:
                raise InputError(f"{self.name} cannot be copied. Give its factory instead.")
            return Copies(rules, make, 1, (rank,), [env], owned=False)
        usual = making.usual_copies(env)
        if source.vector == "sync":
            return Copies(rules, make, source.copies or usual, (rank,), [] if ready else [env])
        making.close_all([] if ready else [env])
        workers = source.workers or max(_cores() // ranks.size(), 1)
        copies = source.copies or max(usual, 8 * workers)
        return Workers(rules, make, copies, min(workers, copies), rank)


def _act(rollout: Rollout, view: View, actor: Actor | None) -> NDArray[Any]:
    episode, observation, mask = view
    if actor is None or len(episode) > MOST_FOR_ACTOR:
        allowed = None if mask is None else torch.from_numpy(mask)
        return rollout.act(episode, torch.from_numpy(observation), allowed).cpu().numpy()
    seen = observation, rollout.spent[episode], rollout.length[episode]
    draw, action = actor.act(*seen, mask)
    rollout.acted(episode, *seen, draw, mask)
    return action


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
