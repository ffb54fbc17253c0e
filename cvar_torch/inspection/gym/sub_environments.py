"""Testing and seeding the plain environments inside a `SyncVectorEnv` or an `AsyncVectorEnv`."""

import gc
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from gymnasium import Env
from gymnasium.vector import AsyncVectorEnv

from cvar_torch.envs.allowance import Usage
from cvar_torch.envs.generators import seed_globals
from cvar_torch.envs.gym import NEGATED_REWARD
from cvar_torch.errors import CvarTorchError
from cvar_torch.inspection.gym.copies import CheckedCopies, Diagnosis
from cvar_torch.pools.base import Rules, Seeding
from cvar_torch.pools.making import overridden, peel
from cvar_torch.pools.seeding import Seeder

ATTRIBUTE = "cvar_torch_members"


class SubEnvironments:
    """Those in one process. Until `release`, a seed that the vector passes reaches all of each."""

    def __init__(self, envs: Sequence[Any], own_process: bool) -> None:
        self.envs, self.own_process = envs, own_process
        self.copies: CheckedCopies | None = None
        self.seeding, self.idling, self.overrides = Seeding.FIRST_RESET, False, ExitStack()
        self.seeders = [Seeder(env, env.reset) for env in envs]
        self._install()

    def examine(self, rules: Rules, limited: bool) -> tuple[Diagnosis, Usage]:
        """See `CheckedCopies.examine`. `rules` are the vector's, with no function among them.

        Also returns what was spent.
        """
        first = self.envs[0]
        own = replace(
            rules,
            observation_space=first.observation_space,
            action_space=first.action_space,
            costs=rules.costs or (NEGATED_REWARD,),
            stop=peel(first)[1] or rules.stop,
            reward_weights=None,
            allowance=replace(rules.allowance),
        )
        if self.copies is None or self.copies.rules != own:
            self.copies = CheckedCopies(own, Env, len(self.envs), (0,), self.envs, owned=False)
        self.release()
        try:
            order = "examine", limited and bool(rules.costs)
            found, usage = self.copies.metered(rules.allowance, *order)
        finally:
            self._install()
        self.copies.adopt(found)
        self.seeding = found.seeding
        return found, usage

    def idle(self) -> None:
        """Let the vector's next step pass without reaching the environment, or ending anything."""
        self.idling = True

    def release(self) -> None:
        """Leave the environments as they were found."""
        self.overrides.close()

    def _install(self) -> None:
        for env, seeder in zip(self.envs, self.seeders, strict=True):
            methods = {"reset": partial(self._reset, seeder)}
            if self.own_process:
                methods["step"] = partial(self._step, env.step)
            self.overrides.enter_context(overridden(env, **methods))

    def _reset(self, seeder: Seeder, seed: int | None = None, **options: Any) -> Any:
        self.idling = False
        if seed is not None and self.own_process:
            seed_globals(seed)  # Forked workers all begin with their parent's.
        return seeder.reset(self.seeding, seed, **options)

    def _step(self, step: Any, action: Any) -> Any:
        if not self.idling:
            return step(action)
        self.idling = False
        return self.envs[0].observation_space.sample(), 0, False, False, {}


class _RemoteCall:
    """Set as an attribute of the environment in a worker, where `AsyncVectorEnv.call` calls it."""

    sub_environments: SubEnvironments | None = None

    def __call__(self, method: str, *arguments: Any) -> Any:
        if self.sub_environments is None:
            envs = [item for item in gc.get_objects() if issubclass(type(item), Env)]
            self.host = env = next(env for env in envs if vars(env).get(ATTRIBUTE) is self)
            while outer := [other for other in envs if vars(other).get("env") is env]:
                env = outer[0]
            self.sub_environments = SubEnvironments([env], own_process=True)
        if method == "release":
            delattr(self.host, ATTRIBUTE)
        try:
            return getattr(self.sub_environments, method)(*arguments)
        except CvarTorchError as error:  # If it were raised here, the worker would end.
            return error


class VectorSubEnvironments:
    """Those of one vector, wherever they run."""

    def __init__(self, vector: Any) -> None:
        self.vector, self.local = vector, None
        if isinstance(vector, AsyncVectorEnv):
            vector.set_attr(ATTRIBUTE, _RemoteCall())
            self.call("idle")
        else:
            self.local = SubEnvironments(vector.envs, own_process=False)

    def call(self, method: str, *arguments: Any) -> Sequence[Any]:
        """A method of `SubEnvironments`, in each process."""
        if self.local is not None:
            return [getattr(self.local, method)(*arguments)]
        answers: Sequence[Any] = self.vector.call(ATTRIBUTE, method, *arguments)
        for answer in answers:
            if isinstance(answer, CvarTorchError):
                raise answer
        return answers

    def release(self) -> None:
        """See `SubEnvironments.release`. The vector may have failed, or been closed."""
        with suppress(Exception):
            self.call("release")
