"""Making copies of an environment, and what one copy tells about the rest."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from gymnasium import Env, Space, spaces
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from cvar_torch.envs.generators import module_of, seeded_globals
from cvar_torch.errors import FAULTS, CvarTorchError, EnvironmentFailure, InputError
from cvar_torch.pools.base import OLD_API

ENGINES = frozenset(
    {"ale_py", "Box2D", "dm_control", "mujoco", "pybullet", "pybullet_utils", "safety_gymnasium"}
)
"""An environment that holds an object of one of these packages is heavy."""
MASK_METHOD = "action_masks"


def make_copy(name: str, make: Callable[[], Any], *place: int) -> Any:
    """One environment. What its constructor draws at random depends on `place` alone."""
    try:
        with seeded_globals(*place):
            env = make()
    except CvarTorchError:
        raise
    except FAULTS as error:
        raise EnvironmentFailure(
            f"{name} raised {type(error).__name__} while it was being made: {error}"
        ) from error
    if not isinstance(env, Env | VectorEnv):
        cure = OLD_API if hasattr(env, "reset") and hasattr(env, "step") else ""
        raise InputError(
            f"{name} must return a Gymnasium environment, not {type(env).__name__}.{cure}"
        )
    return env


def close_all(envs: Iterable[Any]) -> None:
    """Close each environment. One that has failed may fail again, which must hide nothing."""
    for env in envs:
        with suppress(Exception):
            env.close()


def spaces_of(name: str, env: Any) -> tuple[Space[Any], Space[Any]]:
    """The observation and action spaces of one copy."""
    prefix = "single_" if isinstance(env, VectorEnv) else ""
    observations, actions = f"{prefix}observation_space", f"{prefix}action_space"
    for attribute in (observations, actions):
        if not isinstance(getattr(env, attribute, None), Space):
            raise InputError(f"{name}.{attribute} must be a Gymnasium space.")
    return getattr(env, observations), getattr(env, actions)


def peel(env: Any) -> tuple[Any, int | None]:
    """The environment without the outer wrappers that `gymnasium.make` adds, and their time limit.

    The sampler does their work for all copies at once, and they refuse six-value steps.
    """
    limits = []
    while type(env) in (TimeLimit, OrderEnforcing, PassiveEnvChecker):
        if type(env) is TimeLimit:
            limits.append(env._max_episode_steps)
        env = env.env
    return env, min(limits, default=None)


def stated_limit(env: Any) -> int | None:
    """The time limit that an environment or any of its wrappers states."""
    if isinstance(env, VectorEnv) and (copies := getattr(env.unwrapped, "envs", None)):
        return stated_limit(copies[0])
    stated = [getattr(getattr(env, "spec", None), "max_episode_steps", None)]
    names = ("_max_episode_steps", "max_episode_steps")
    stated = [vars(layer).get(name) for layer in layers(env) for name in names] + stated
    whole = (limit for limit in stated if isinstance(limit, int | np.integer) and limit > 0)
    return next(map(int, whole), None)


def is_heavy(env: Any) -> bool:
    """Whether the environment runs on a physics engine or an emulator."""
    held = [env.unwrapped, *vars(env.unwrapped).values()]
    modules = {getattr(item, "__name__", "") for item in held if isinstance(item, ModuleType)}
    modules |= {module_of(type(item)) for item in held}
    return any(module.partition(".")[0] in ENGINES for module in modules)


def usual_copies(env: Any) -> int:
    """Enough copies to hide the cost of calling the policy, and fewer of a large environment."""
    if is_heavy(env):
        return 16
    space = env.observation_space
    size = 1 if isinstance(space, spaces.Discrete) else spaces.flatdim(space)
    return min(max(2048 // max(size, 1), 16), 128)


def layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outside in, then the environment itself."""
    while isinstance(env, Env | VectorEnv):
        yield env
        env = vars(env).get("env")


def mask_method(env: Any) -> Callable[[], Any] | None:
    """What reads sb3-contrib's `action_masks`, from a layer with the environment's own actions."""
    for layer in layers(env):
        if hasattr(type(layer), MASK_METHOD) or MASK_METHOD in vars(layer):
            fits = layer is env or layer.action_space == env.action_space
            return partial(_read_masks, layer) if fits else None
    return None


def _read_masks(layer: Any) -> Any:
    masks = getattr(layer, MASK_METHOD)
    return masks() if callable(masks) else masks


def wraps_plain_copies(env: VectorEnv) -> bool:
    """Whether a vector environment only loops over plain ones."""
    return isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)


@contextmanager
def overridden(target: Any, **methods: Any) -> Iterator[None]:
    """Give one object other methods for a block."""
    own = vars(target)
    before = {name: own[name] for name in methods if name in own}
    own.update(methods)
    try:
        yield
    finally:
        for name in methods:
            del own[name]
        own.update(before)
