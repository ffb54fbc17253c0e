"""A function that runs one episode, as a Gymnasium environment."""

import inspect
import weakref
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import wraps
from typing import Any

import gymnasium
import numpy as np

from cvar_torch.callbacks import values
from cvar_torch.callbacks.pausing import Question, Returned, Runner
from cvar_torch.envs.masks import MASK
from cvar_torch.errors import EnvironmentFailure, InputError

Model = Callable[..., Any]


def as_environment(
    observation_space: gymnasium.Space[Any],
    action_space: gymnasium.Space[Any] | None = None,
    *,
    observation_names: Sequence[str] | None = None,
    action_names: Sequence[str] | None = None,
) -> Callable[[Model], Callable[..., "CallbackEnv"]]:
    """Turn `model(decide, rng, **settings)` into a factory of environments with those settings.

    The model runs one episode and returns its two totals, `cost, risk_cost`. Wherever it needs an
    action it calls `decide(observation, cost=None, risk_cost=None, mask=None)`, with the totals so
    far. `risk_cost` may be a dict of named costs. The factory's `__wrapped__` is the model.
    """
    if not all(isinstance(space, gymnasium.Space) for space in (observation_space, action_space)):
        raise InputError(
            "as_environment needs two Gymnasium spaces, as in "
            "@as_environment(Box(0, 100, (3,)), Discrete(2)): the observations' and the actions'."
        )
    attributes = {
        "observation_space": observation_space,
        "action_space": action_space,
        "observation_names": observation_names,
        "action_names": action_names,
    }

    def decorate(model: Model) -> Callable[..., CallbackEnv]:
        signature = _checked_signature(model)

        @wraps(model)
        def factory(*arguments: Any, **settings: Any) -> CallbackEnv:
            try:
                signature.bind(None, None, *arguments, **settings)
            except TypeError as error:
                own = ", ".join(list(signature.parameters)[2:]) or "none"
                raise InputError(f"{_name(model)}: {error}. Its settings are: {own}.") from None
            return CallbackEnv(factory, arguments, settings, **deepcopy(attributes))

        parameters = list(signature.parameters.values())
        taken = [each for each in parameters[:2] if each.kind != each.VAR_POSITIONAL]
        vars(factory)["__signature__"] = inspect.Signature(parameters[len(taken) :])
        return factory

    return decorate


class CallbackEnv(gymnasium.Env[Any, Any]):
    """Each step answers one call of `decide`, and runs the model on to the next.

    After `reset(seed=s)`, the model's `rng`, `random` and `numpy.random` all start from seed s.
    What it spends before its first decision counts in the first step. An episode with no decision
    has one step, whose action is ignored.
    """

    _totals: values.RunningTotals | None
    """None unless a step may follow."""

    def __init__(
        self, factory: Any, arguments: Sequence[Any], settings: dict[str, Any], **attributes: Any
    ) -> None:
        # The factory, since pickle finds that under the model's name.
        self.factory, self.arguments, self.settings = factory, arguments, settings
        self.__name__ = _name(factory.__wrapped__)
        vars(self).update(attributes)
        self._idle()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Unwind any unfinished episode, and run a new one up to its first decision."""
        super().reset(seed=seed)
        own = int(self.np_random.integers(2**63)) if seed is None else seed
        model, rng = self.factory.__wrapped__, np.random.default_rng(own)
        arguments, settings = self.arguments, self.settings
        self._totals = None
        reached = self._runner.start(lambda ask: model(ask, rng, *arguments, **settings), own)
        totals = values.RunningTotals()
        observation, info = self._read(reached, totals)
        self._totals = totals
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """The reward is minus what the cost gained, and `info` holds the risk costs' gains."""
        totals, self._totals = self._totals, None
        if totals is None:
            raise gymnasium.error.ResetNeeded(f"{self.__name__} has no episode. Call reset first.")
        if self._runner.paused:
            observation, info = self._read(self._runner.answer(action), totals)
        else:
            observation, info = values.placeholder(self.observation_space), {}
        cost, risk_costs = totals.take()
        self._totals = totals if self._runner.paused else None
        return observation, -cost, not self._runner.paused, False, risk_costs | info

    def close(self) -> None:
        """Unwind any unfinished episode."""
        self._totals = None
        self._runner.abandon()

    def __getstate__(self) -> dict[str, Any]:
        """A running function cannot be copied, so a copy needs a reset."""
        return {name: part for name, part in vars(self).items() if name not in _OF_AN_EPISODE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._idle()

    def _idle(self) -> None:
        self._runner = Runner(self.__name__)
        self._totals = None
        weakref.finalize(self, self._runner.abandon)

    def _read(
        self, reached: Question | Returned, totals: values.RunningTotals
    ) -> tuple[Any, dict[str, Any]]:
        """The observation and the mask's `info`. It is checked here, where no model can catch."""
        try:
            if isinstance(reached, Returned):
                totals.finish(reached.value)
                return values.placeholder(self.observation_space), {}
            totals.note(reached.cost, reached.risk_cost)
            observation = values.member(self.observation_space, reached.observation)
        except ValueError as error:
            what = (
                f"returned {reached.value!r:.80}"
                if isinstance(reached, Returned)
                else f"called decide wrongly ({self._runner.place})"
            )
            self._runner.abandon()
            raise EnvironmentFailure(f"{self.__name__} {what}: {error}.") from None
        return observation, {} if reached.mask is None else {MASK: deepcopy(reached.mask)}


_OF_AN_EPISODE = ("_runner", "_totals")


def _name(model: Model) -> str:
    model = getattr(model, "func", model)
    return str(getattr(model, "__name__", type(model).__name__))


def _checked_signature(model: Model) -> inspect.Signature:
    if inspect.isgeneratorfunction(model) or inspect.iscoroutinefunction(model):
        raise InputError(
            f"{_name(model)} is a generator or a coroutine, so calling it runs nothing. Decorate "
            "the plain function that builds the model, runs it, and returns its totals."
        )
    try:
        signature = inspect.signature(model)
        signature.bind_partial(None, None)
    except (TypeError, ValueError):
        raise InputError(
            f"{_name(model)} must be a function whose first two parameters are decide and rng."
        ) from None
    return signature
