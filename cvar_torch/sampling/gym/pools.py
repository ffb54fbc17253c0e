"""Choosing how the copies of a Gymnasium environment run, and when their episodes stop."""

import os
from collections.abc import Callable
from typing import Any

from gymnasium.vector import SyncVectorEnv, VectorEnv

from cvar_torch import ranks
from cvar_torch.envs.gym import GymEnvironment
from cvar_torch.errors import InputError
from cvar_torch.inspection.gym.copies import COPY_DIFFERS, CheckedCopies
from cvar_torch.inspection.gym.settings import lost_in_copying
from cvar_torch.inspection.gym.vector import CheckedVector
from cvar_torch.pools import making
from cvar_torch.pools.base import Pool, Rules
from cvar_torch.pools.cloning import can_clone
from cvar_torch.sampling.gym.workers import Workers

NATIVE_COPIES = 2048
MAX_STEPS = 10_000
"""The step cap of an environment with no time limit."""


def time_limits(source: GymEnvironment, env: Any) -> tuple[int | None, int, bool]:
    """The time limit, the step at which we stop an episode, and whether that is a cap."""
    plain = env.envs[0] if type(env) is SyncVectorEnv else env
    ours = _least(source.horizon, making.peel(plain)[1])
    horizon = _least(ours, making.stated_limit(env))
    if ours is not None and ours <= (source.max_steps or ours):
        return horizon, ours, False
    return horizon, source.max_steps or max(MAX_STEPS, 2 * (horizon or 0)), True


def make_pool(source: GymEnvironment, rules: Rules, env: Any, make: Callable[..., Any]) -> Pool:
    """The pool for a first copy `env`, and more from `make`."""
    name, rank, ready = rules.name, ranks.rank(), env is source.factory
    if isinstance(env, VectorEnv):
        if source.vector == "native" and not ready:
            return CheckedVector(rules, env, True, make, source.copies or NATIVE_COPIES)
        if source.vector == "subprocess" or source.copies not in (None, env.num_envs):
            raise InputError(
                f"{name} is a vector environment already, so env.vector=subprocess and "
                "env.copies do not apply. With env.vector=native a factory is given num_envs."
            )
        if type(env) is SyncVectorEnv:
            return CheckedCopies(rules, make, env.num_envs, (rank,), env.envs, owned=not ready)
        return CheckedVector(rules, env, owned=not ready)
    if source.vector == "native":
        raise InputError(f"env.vector=native needs a VectorEnv, which {name} is not.")
    lost = None
    if ready and (not can_clone(env) or (lost := lost_in_copying(env))):
        cause = f"{name} loses {lost} when it is copied" if lost else f"{name} cannot be copied"
        if source.vector == "subprocess" or (source.copies or 1) > 1:
            raise InputError(f"{cause}. Give its factory instead.")
        pool = CheckedCopies(rules, make, 1, (rank,), [env], owned=False)
        if lost and source.copies is None:
            pool.notes.append(f"{cause}. It is run alone, which is slower. {COPY_DIFFERS[1]}")
        return pool
    usual, original, made = making.usual_copies(env), env if ready else None, [] if ready else [env]
    if source.vector == "sync":
        return CheckedCopies(rules, make, source.copies or usual, (rank,), made, original=original)
    making.close_all(made)
    workers = source.workers or max(_cores() // ranks.size(), 1)
    copies = source.copies or max(usual, 8 * workers)
    return Workers(rules, make, copies, min(workers, copies), rank, original)


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
