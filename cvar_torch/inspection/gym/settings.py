"""Comparing the state of a copy with its original's, since a trial cannot see a rare event."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np

from cvar_torch.envs.generators import is_users, module_of, reachable, seeded_globals
from cvar_torch.errors import EnvironmentFailure, InputError
from cvar_torch.inspection.variables import Variable, has_moved, variables
from cvar_torch.pools.cloning import clone
from cvar_torch.pools.making import close_all, layers, make_copy, peel

COPY_METHODS = ("__deepcopy__", "__getstate__", "__setstate__", "__reduce__", "__reduce_ex__")
NO_SETTINGS = ("spec", "_np_random", "_np_random_seed", "_ezpickle_args", "_ezpickle_kwargs")


def difference(original: Any, copy: Any) -> str | None:
    """The path of a value that one environment holds, and another lacks or holds otherwise."""
    ours, theirs = variables(original, labels=True), variables(copy, labels=True)
    for path, own in ours.items():
        if not any(f".{name}" in path for name in NO_SETTINGS) and _differs(own, theirs.get(path)):
            return path
    return None


def lost_in(original: Any, copy: Any) -> str | None:
    """`difference` of any object and its deep copy."""
    return difference(original, copy) if _copies_itself(original) else None


def lost_in_copying(env: Any) -> str | None:
    """The path of a setting that a clone lacks, as one made after an `EzPickle`'s constructor."""
    if not _copies_itself(env):
        return None
    twin = clone(env)
    try:
        if (path := difference(env, twin)) is None:
            return None
        with suppress(Exception):  # It may only be in the middle of an episode.
            for each in (env, twin):
                with seeded_globals(0):
                    peel(each)[0].reset(seed=0)
            return difference(env, twin)
        return path
    finally:
        close_all([twin])


def first_copy(name: str, make: Callable[[], Any], *place: int) -> Any:
    """`make_copy`, refusing a constructor that uses up something which later copies need."""
    before = variables(make, labels=True)
    env = make_copy(name, make, *place)
    after, made = variables(make, labels=True), []
    if used := [path for path, own in before.items() if _used_up(path, own, after.get(path))]:
        with suppress(EnvironmentFailure):  # Making the pool's second copy will say so.
            made.append(make_copy(name, make, *place))
        path = difference(env, made[0]) if made else None
        close_all(made)
        if path is not None:
            close_all([env])
            raise InputError(
                f"Making {name} changes {used[0]}, which all its copies share, so they differ in "
                f"{path}. Have the constructor work on a copy of it, or pass it in env.kwargs, "
                "of which each copy gets its own."
            )
    return env


class Restored:
    """Pickles as an environment, with the attributes that its own way of pickling loses."""

    def __init__(self, env: Any) -> None:
        self.env, self.lost = env, list[dict[str, Any]]()
        if not _copies_itself(env):
            return
        twin = pickle.loads(cloudpickle.dumps(env))
        for ours, theirs in zip(map(vars, layers(env)), map(vars, layers(twin)), strict=False):
            names = [name for name in ours if name != "env" and name not in NO_SETTINGS]
            lost = (x for x in names if x not in theirs or difference([ours[x]], [theirs[x]]))
            self.lost.append({name: ours[name] for name in lost})
        close_all([twin])

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self.env, self.lost)


def restore(env: Any, lost: list[dict[str, Any]]) -> Any:
    """Unpickle a `Restored`. Saved runs name this function."""
    for layer, attributes in zip(layers(env), lost, strict=False):
        vars(layer).update(attributes)
    return env


def _copies_itself(env: Any) -> bool:
    """Whether some part has its own way of being copied. A plain deep copy loses nothing."""
    kinds = {type(item) for item in reachable(env)}
    bases = {base for kind in kinds if is_users(module_of(kind)) for base in kind.__mro__}
    bases |= {base for layer in layers(env) for base in type(layer).__mro__}
    own = (x for x in bases if is_users(module_of(x)) or module_of(x).startswith("gymnasium"))
    return any(method in vars(base) for base in own for method in COPY_METHODS)


def _differs(own: Variable, other: Variable | None) -> bool:
    if other is None:
        return True
    if hasattr(own.value, "__next__"):
        return False
    return np.shape(own.value) != np.shape(other.value) or has_moved(own, other)


def _used_up(path: str, before: Variable, after: Variable | None) -> bool:
    """Whether a named entry is gone, or a number other than a count has changed."""
    if after is None:
        return path.endswith("']")
    return not isinstance(before.value, int | str) and _differs(before, after)
