"""The description of a Gymnasium environment: how to make it, and where its risk cost is."""

import os
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np

from cvar_torch import checks
from cvar_torch.envs.arguments import own_arguments
from cvar_torch.errors import InputError

DEFAULT_KEY = "cost"
NEGATED_REWARD = "negated_reward"
THIRD_VALUE = "third_value"
COMPONENT = "negated_reward_"
"""Followed by a place, counted from 0: minus that component of a vector reward."""

Cost = str | Callable[[Any, Any, Any, Any, Any], Any] | None
"""A key of `info`, one of the names above, or a function of
`(observation, action, reward, next_observation, info)`."""


@dataclass(frozen=True)
class GymEnvironment:
    """A Gymnasium environment, by its id or its factory. G is minus the reward."""

    id: str | None = None
    """A registered id, or `module:id` to import the module that registers it."""
    factory: Any = None
    """A function or class that returns an environment, or its name as `module:name`."""
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    cost: Cost = None
    """What adds to C. Left as None: the third of six values, or else `info["cost"]`."""
    vector: str = "sync"
    """`sync`, `subprocess`, or `native` for the environment's own vector version."""
    copies: int | None = None
    """The most copies that run at once, over all workers."""
    workers: int | None = None
    """The processes of `subprocess`. Left as None, one for each core."""
    horizon: int | None = None
    """A time limit that belongs to the problem: it ends an episode, and the policy sees time."""
    max_steps: int | None = None
    """A safety stop: an episode that reaches it counts as capped."""
    costs: Mapping[str, Cost] = field(default_factory=dict)
    """Names for limits to use, each for anything that `cost` may be. Keys of `info` need none."""
    reward_weights: Sequence[float] | None = None
    """For a vector reward: G is minus this weighted sum. None: of the components with no limit."""
    discount: float = 1.0
    """Step t's costs, G's and the risk costs alike, count `discount ** t` times."""
    log: Sequence[str] = ()
    """Keys of `info` for TensorBoard, which shows the mean of their episodes' sums."""
    on_failure: str = "stop"
    """`cap` goes on after an episode fails, and counts it as capped. No verdict is then `met`."""

    def __post_init__(self) -> None:
        if (self.id is None) == (self.factory is None):
            raise InputError(
                "Give exactly one of env.id, as in env.id=CartPole-v1 or "
                "env.id=my_module:MyEnv-v0, and env.factory, as in env.factory=my_module:MyEnv."
            )
        if self.id is not None and not isinstance(self.id, str):
            raise InputError(f"env.id must be text like CartPole-v1, not {self.id!r}.")
        if not isinstance(self.kwargs, Mapping):
            raise InputError(f"env.kwargs must map names to values, not {self.kwargs!r}.")
        self._check_costs()
        keys = [self.log] if isinstance(self.log, str) else _plain(self.log) or ()
        if not isinstance(keys, list | tuple) or not all(isinstance(key, str) for key in keys):
            raise InputError(f"env.log must list keys of info, as in [fuel,delay], not {keys!r}.")
        object.__setattr__(self, "log", tuple(keys))
        checks.choice("env.vector", self.vector, ("sync", "subprocess", "native"))
        checks.choice("env.on_failure", self.on_failure, ("stop", "cap"))
        if self.workers is not None and self.vector != "subprocess":
            raise InputError("env.workers needs env.vector=subprocess.")
        for name in ("copies", "workers", "horizon", "max_steps"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.integer(f"env.{name}", value))
        object.__setattr__(self, "kwargs", _plain(self.kwargs))

    def _check_costs(self) -> None:
        if not isinstance(self.costs, Mapping):
            raise InputError(f"env.costs must map names to costs, not {self.costs!r}.")
        named = {f"env.costs.{name}": cost for name, cost in self.costs.items()}
        for key, cost in {"env.cost": self.cost, **named}.items():
            if not (cost is None or isinstance(cost, str) or callable(cost)):
                raise InputError(
                    f"{key} must be a key of info, {NEGATED_REWARD}, {THIRD_VALUE} or a function "
                    f"as module:name, not {cost!r}."
                )
        discount = checks.number("env.discount", self.discount, above=0, most=1)
        object.__setattr__(self, "discount", discount)
        if (given := _plain(self.reward_weights)) is not None:
            if not isinstance(given, list | tuple | np.ndarray) or len(given) == 0:
                raise InputError(
                    "env.reward_weights must list a weight for each component of the reward, "
                    f"as in [1,0], not {given!r}."
                )
            weights = tuple(checks.number("each of env.reward_weights", one) for one in given)
            object.__setattr__(self, "reward_weights", weights)

    @property
    def name(self) -> str:
        """What messages call the environment."""
        source = self.id or getattr(self.factory, "func", self.factory)
        return source if isinstance(source, str) else name_of(source)

    def maker(self) -> Callable[..., Any]:
        """A function that makes one copy, in any process. A native one takes `num_envs`."""
        if self.id is None:
            return own_arguments(_function("env.factory", self.factory), **self.kwargs)
        spec = _registered(self.id)
        if self.vector != "native":
            return own_arguments(
                gymnasium.make, spec, **{"disable_env_checker": True, **self.kwargs}
            )
        if spec.vector_entry_point is None:
            raise InputError(
                f"{self.id} has no native vector version. Use env.vector=sync or subprocess."
            )
        return own_arguments(
            gymnasium.make_vec, spec, vectorization_mode="vector_entry_point", **self.kwargs
        )

    def cost_rule(self, name: str | None = None) -> Cost:
        """What the cost `name`, or else `cost`, stands for. A named function is imported."""
        rule = self.cost if name is None else self.costs.get(name, name)
        key = "env.cost" if name is None else f"The cost {name!r}"
        return _function(key, rule) if isinstance(rule, str) and ":" in rule else rule


def component_of(cost: Cost) -> int | None:
    """The component of a vector reward that a cost stands for, if any."""
    if isinstance(cost, str) and cost.startswith(COMPONENT) and cost[len(COMPONENT) :].isdecimal():
        return int(cost[len(COMPONENT) :])
    return None


def key_of(cost: Cost) -> str | None:
    """The key of `info` that a cost stands for, if any."""
    if callable(cost) or cost in (NEGATED_REWARD, THIRD_VALUE) or component_of(cost) is not None:
        return None
    return DEFAULT_KEY if cost is None else cost


def label_of(cost: Cost) -> str:
    """Text that stands for a cost in a saved policy. The default's is empty."""
    if not callable(cost):
        return cost or ""
    function: Any = getattr(cost, "func", cost)
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}" + "()" * (named is not cost)


def cost_of(label: str) -> Cost:
    """Undo `label_of`. An `InputError` says if it names a function that cannot be imported."""
    return _function("The policy's cost", label) if ":" in label else label or None


def name_of(source: Any) -> str:
    """The name of an environment, a class or a function."""
    source = getattr(source, "unwrapped", source) if not isinstance(source, type) else source
    registered = getattr(getattr(source, "spec", None), "id", None)
    return str(registered or getattr(source, "__name__", type(source).__name__))


def _registered(identifier: str) -> gymnasium.envs.registration.EnvSpec:
    module, _, name = identifier.rpartition(":")
    if module:
        _find("env.id", f"{module}:")
    versions = [spec for key, spec in gymnasium.registry.items() if key.rpartition("-v")[0] == name]
    if versions and name not in gymnasium.registry:
        return max(versions, key=lambda spec: spec.version or 0)
    try:
        return gymnasium.spec(name)
    except gymnasium.error.Error as error:
        hint = "" if module else " If a module registers it, write env.id=module:id."
        raise InputError(f"env.id={identifier} is not registered: {error}{hint}") from None


def _function(key: str, value: Any) -> Callable[..., Any]:
    found = _find(key, value) if isinstance(value, str) else value
    if not callable(found):
        raise InputError(f"{key} must be a function or class, as module:name, not {value!r}.")
    function: Callable[..., Any] = found
    return function


def _find(key: str, name: str) -> Any:
    """Import `module:name`, looking in the current folder too."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:
        raise InputError(
            f"{key}: cannot import {name.rstrip(':')}: {type(error).__name__}: {error}"
        ) from error


def _plain(value: Any) -> Any:
    """Dicts and lists in place of a configuration library's containers."""
    if isinstance(value, Mapping) and not isinstance(value, dict | gymnasium.Space):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and type(value).__module__.startswith("omegaconf"):
        return [_plain(item) for item in value]
    return value
