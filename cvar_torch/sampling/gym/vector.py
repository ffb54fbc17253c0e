"""A Gymnasium vector environment under any autoreset mode, with no loop over its copies."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate
from numpy.typing import NDArray

from cvar_torch.arrays import Floats
from cvar_torch.envs.gym import DEFAULT_KEY, NEGATED_REWARD, THIRD_VALUE
from cvar_torch.errors import EnvironmentFailure, InputError
from cvar_torch.sampling.gym import values
from cvar_torch.sampling.gym.base import NOBODY, Pool, Rules, Stepped, View, reset_seeds
from cvar_torch.sampling.gym.making import close_all, make_copy, own_generators, reseed

Flags = NDArray[np.bool_]


def wraps_plain_copies(env: VectorEnv) -> bool:
    """Whether a vector environment only loops over plain ones."""
    return isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)


class Vector(Pool):
    """A copy with no episode of ours still steps, on an allowed action, and is ignored.

    With `make`, a small batch gets a narrower environment than `width`.
    """

    def __init__(
        self,
        rules: Rules,
        ready: VectorEnv,
        owned: bool,
        make: Callable[..., Any] | None = None,
        width: int | None = None,
    ) -> None:
        self.rules, self.owned, self.make = rules, owned, make
        self.most = width or ready.num_envs
        self.env, self.envs = ready, {ready.num_envs: ready}
        self.cost_kinds: set[bool] = set()
        self.resetting: Flags
        """Under next-step autoreset, the copies whose next step is a dummy."""

    def start(self, episodes: range, seed: int, survey: bool) -> View:
        """See `Pool.start`."""
        if self.make is not None:
            width = min(max(1 << (len(episodes) - 1).bit_length(), 16), self.most)
            if width not in self.envs:
                make = partial(self.make, num_envs=width)
                self.envs[width] = make_copy(self.rules.name, make, width)
            self.env = self.envs[width]
        self.width = self.env.num_envs
        try:
            self.mode = AutoresetMode(self.env.metadata.get("autoreset_mode", "NextStep"))
        except ValueError as error:
            raise InputError(f"{self.rules.name} has an unknown autoreset mode: {error}") from None
        self.waiting, self.seed = episodes, seed
        self.survey, self.keys = survey, set[str]()
        return self._begin()

    def step(self, action: NDArray[Any]) -> Stepped:
        """See `Pool.step`."""
        rules, rows = self.rules, self.rows
        if len(rows) < self.width:
            action, ours = self._idle_actions(), action
            action[rows] = ours
        result = self._call("step", action)
        rules.check_step(result, self._steps)
        seen, reward, *third, terminated, truncated, info = result
        cut = self._flags("truncated flag", truncated)
        done = self._flags("terminated flag", terminated) | cut
        cost = -self._column("reward", reward)
        risk_cost = self._risk_cost(cost, third, action, reward, seen, info, done)
        if self.survey:
            self.keys.update(_keys(info), [DEFAULT_KEY] if third and rules.cost is None else [])
        self.length += 1
        over = rows[done[rows] | (self.length[rows] >= rules.stop)]
        capped = self.episode[over[~done[over]]] if rules.stop_is_cap else NOBODY
        truncated_at = int(self.length[over].max(where=cut[over], initial=0))
        self.episode[over] = -1
        if len(over) == len(rows):
            view = self._begin() if self.waiting else None
            return Stepped(cost, risk_cost, capped, truncated_at, self.keys, view)
        fresh, mask = done, self._masks(info)
        if self.mode == AutoresetMode.NEXT_STEP:
            fresh, self.resetting = self.resetting, done
        elif self.mode == AutoresetMode.DISABLED and done.any():
            seen, info = self._reset(options={"reset_mask": done.copy()})
            first = self._masks(info)
            if mask is not None or first is not None:
                old, new = (True if one is None else one for one in (mask, first))
                mask = np.where(done[:, None], new, old)
        view = self._view(fresh, seen, mask)
        return Stepped(cost, risk_cost, capped, truncated_at, self.keys, view)

    def close(self) -> None:
        """See `Pool.close`."""
        if self.owned:
            close_all(self.envs.values())
            self.envs = {}

    @property
    def _steps(self) -> str:
        """The steps that our episodes are at. An exception does not tell which copy raised it."""
        steps = self.length[self.rows]
        least, most = steps.min(), steps.max()
        return f"{least}" if least == most else f"{least} to {most}"

    def _begin(self) -> View:
        """Reset every copy: at the start, and whenever none has an episode of ours."""
        self.episode, self.length = np.full(self.width, -1), np.zeros(self.width, np.int64)
        self.rows, self.resetting = np.arange(self.width), np.zeros(self.width, np.bool_)
        seeds = reset_seeds(self.width, self.seed, self.waiting.start)
        reseed(own_generators(self.env), seeds[0])
        seen, info = self._reset(seed=seeds if wraps_plain_copies(self.env) else seeds[0])
        return self._view(np.ones(self.width, np.bool_), seen, self._masks(info))

    def _reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        seen, info = self.rules.check_reset(self._call("reset", **arguments))
        if self.survey:
            self.keys.update(_keys(info))
        return seen, info

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        try:
            return getattr(self.env, method)(*arguments, **options)
        except Exception as error:
            step = self._steps if method == "step" else 0
            if isinstance(self.env.unwrapped, AsyncVectorEnv):
                for process in self.env.unwrapped.processes:  # Its own close() may wait for ever.
                    process.kill()
                    process.join()
                self.env.unwrapped.closed = True
                if isinstance(error, EOFError | ConnectionError):
                    message = f"A worker process of {self.rules.name} died at step {step}."
                    raise EnvironmentFailure(message) from error
            raise self.rules.raised(f"{method}()", error, step) from error

    def _view(self, fresh: Flags, seen: Any, mask: Flags | None) -> View:
        """Give waiting episodes to the copies that have just been reset."""
        rules = self.rules
        if self.waiting:
            taken = np.flatnonzero(fresh)[: len(self.waiting)]
            self.episode[taken] = self.waiting.start + np.arange(len(taken))
            self.length[taken] = 0
            self.waiting = self.waiting[len(taken) :]
        self.rows = rows = np.flatnonzero(self.episode >= 0)
        self.mask, steps = mask, self.length[rows]
        self.before = deepcopy(seen) if callable(rules.cost) else None
        space = rules.observation_space
        observation = values.checked(
            rules, "observation", steps, lambda s: values.observations(space, seen, rows[s])
        )
        if mask is not None:
            ours = mask[rows]
            mask = values.checked(
                rules, "action mask", steps, lambda s: values.playable(rules.action_space, ours[s])
            )
        return View(self.episode[rows], observation, mask)

    def _masks(self, info: dict[str, Any]) -> Flags | None:
        """The mask of every copy. One whose episode has just ended may allow nothing."""
        space = self.rules.action_space
        if values.MASK not in info or isinstance(space, spaces.Box):
            return None

        def read(_: slice) -> Flags:
            given = info[values.MASK]
            given = np.hstack(given) if isinstance(given, tuple) else np.asarray(given)
            mask = values.masks(space, list(given) if given.dtype == object else given)
            if len(mask) != self.width:
                raise ValueError(f"{len(mask)} rows, not {self.width}")
            mask[~np.asarray(info.get(f"_{values.MASK}", np.ones(self.width, np.bool_)))] = True
            return mask

        return values.checked(self.rules, "action mask", self.length[self.rows], read)

    def _idle_actions(self) -> NDArray[Any]:
        space: Any = self.rules.action_space
        action = np.zeros((self.width, *space.shape), space.dtype)
        if isinstance(space, spaces.Box):
            return action.clip(space.low, space.high)
        if self.mask is not None:
            edges = np.cumsum(getattr(space, "nvec", [0]))[:-1]
            firsts = [part.argmax(axis=1) for part in np.split(self.mask, edges, axis=1)]
            action[:] = np.stack(firsts, axis=1).reshape(action.shape)
        action += space.start
        return action

    def _column(self, what: str, items: Any) -> Floats:
        rows = self.rows
        return values.checked(
            self.rules, what, self.length[rows], lambda s: values.column(items, self.width, rows[s])
        )

    def _flags(self, what: str, items: Any) -> Flags:
        flags = np.array(items, np.bool_)
        if flags.shape != (self.width,):
            shape = f"shape {list(flags.shape)}, not [{self.width}]"
            raise self.rules.returned(f"an unusable {what} ({shape})", self._steps)
        return flags

    def _risk_cost(
        self,
        cost: Floats,
        third: list[Any],
        action: Any,
        reward: Any,
        seen: Any,
        info: dict[str, Any],
        done: Flags,
    ) -> Floats:
        rule = self.rules.cost
        if rule == NEGATED_REWARD:
            return cost
        if third and rule in (None, THIRD_VALUE):
            return self._column("risk cost", third[0])
        # Under same-step autoreset, a finished copy's `seen` and `info` are its next episode's.
        final = info.get("final_info") if self.mode == AutoresetMode.SAME_STEP else None
        if callable(rule):
            if self.mode == AutoresetMode.SAME_STEP and "final_obs" in info:
                seen = self._with_final(seen, info["final_obs"], done)
            info = info if final is None else _merged(info, final, done)
            try:
                found = rule(self.before, action, reward, seen, info)
            except Exception as error:
                raise self.rules.raised("its cost function", error, self._steps) from error
            return self._column("risk cost", found)
        key = DEFAULT_KEY if rule is None else rule
        assert isinstance(key, str)
        risk_cost = self._entry(info, key)
        if final is None:
            return risk_cost
        return np.where(done[self.rows], self._entry(final, key), risk_cost)

    def _entry(self, info: dict[str, Any], key: str) -> Floats:
        if key not in info:
            return np.zeros(len(self.rows))
        found = info[key]
        if wraps_plain_copies(self.env) and isinstance(found, np.ndarray):
            self.cost_kinds.add(found.dtype.kind in "iub")
            if len(self.cost_kinds) > 1:
                raise EnvironmentFailure(
                    f"{self.rules.name} gives info[{key!r}] now as an integer and now as a float "
                    f"(step {self._steps}). Gymnasium's vector environments cast all copies' "
                    "values to the first one's type, which loses fractions. Always give a float."
                )
        if f"_{key}" in info and np.ndim(found) == 1:
            found = np.where(info[f"_{key}"], found, 0.0)
        return self._column("risk cost", found)

    def _with_final(self, seen: Any, final: Any, done: Flags) -> Any:
        space, rows = self.rules.observation_space, list(iterate(self.env.observation_space, seen))
        for row in np.flatnonzero(done):
            rows[row] = final[row]
        out: Any = create_empty_array(space, self.width)
        return concatenate(space, rows, out)


def _keys(info: dict[str, Any]) -> set[str]:
    """The environment's own keys, without those that vector environments add."""
    final = info.get("final_info")
    keys = {key for key in info if not (str(key).startswith("_") and key[1:] in info)}
    return (keys | (_keys(final) if isinstance(final, dict) else set())) - {
        "final_info",
        "final_obs",
    }


def _merged(info: dict[str, Any], final: dict[str, Any], done: Flags) -> dict[str, Any]:
    """`info`, with the rows of finished copies taken from `final`."""
    merged = {}
    for key in (info.keys() | final.keys()) - {"final_info", "final_obs"}:
        old, new = info.get(key), final.get(key)
        either: Any = old if new is None else new
        merged[key] = either
        if isinstance(either, dict):
            merged[key] = _merged(old or {}, new or {}, done)
            continue
        with suppress(ValueError):  # What has no row for each copy is passed on as it is.
            old, new = (np.zeros_like(either) if one is None else one for one in (old, new))
            merged[key] = np.where(done.reshape(-1, *[1] * (np.ndim(either) - 1)), new, old)
    return merged
