"""A Gymnasium vector environment under any autoreset mode, with no loop over its copies."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from numpy.typing import NDArray

from cvar_torch.arrays import Floats
from cvar_torch.envs.gym import THIRD_VALUE, Cost, key_of
from cvar_torch.envs.masks import MASK
from cvar_torch.errors import FAULTS, EnvironmentFailure, InputError
from cvar_torch.pools import batches, failures, values
from cvar_torch.pools.base import (
    NOBODY,
    Flags,
    Pool,
    Rules,
    Seeding,
    Stepped,
    View,
    reset_seeds,
)
from cvar_torch.pools.costs import Costs
from cvar_torch.pools.making import close_all, make_copy, wraps_plain_copies
from cvar_torch.pools.seeding import Seeder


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
        self.owned, self.make = owned, make
        self.most = width or ready.num_envs
        self.env, self.envs = ready, {ready.num_envs: ready}
        self.seeding, self.seeders = Seeding.FIRST_RESET, dict[int, Seeder]()
        self.mask: Flags | None
        self.resetting: Flags
        """Under next-step autoreset, the copies whose next step is a dummy."""
        self.follow(rules)

    def follow(self, rules: Rules) -> None:
        """See `Pool.follow`."""
        self.rules, self.costs = rules, Costs(rules)

    def start(
        self, episodes: range, seed: int, survey: bool, group: int = 1, paired: bool = False
    ) -> View:
        """See `Pool.start`."""
        if self.make is not None:
            width = min(max(1 << (len(episodes) - 1).bit_length(), 16), self.most)
            if width not in self.envs:
                make = partial(self.make, num_envs=width)
                self.envs[width] = make_copy(self.rules.name, make, width)
            self.env = self.envs[width]
        self.width = self.env.num_envs
        try:
            self.mode = batches.autoreset_mode(self.env)
        except ValueError as error:
            raise InputError(f"{self.rules.name} has an unknown autoreset mode: {error}") from None
        self.waiting, self.seed = episodes, seed
        self.mask_method = self._call("reset", batches.masks_of, self.env)
        self.survey, self.keys = survey, set[str]()
        return self._begin()

    def step(self, action: NDArray[Any]) -> Stepped:
        """See `Pool.step`."""
        rows = self.rows
        try:
            return self._step(action)
        except EnvironmentFailure as error:
            if error.row is not None and np.array_equal(self.rows, rows):
                failures.extend(error, f"Its last action was {action[error.row].tolist()}.")
            raise

    def _step(self, action: NDArray[Any]) -> Stepped:
        rules, rows = self.rules, self.rows
        if len(rows) < self.width:
            action, ours = self._idle_actions(rules.action_space), action
            action[rows] = ours
        action = action if rules.form is None else rules.form.batch(action)
        result = self._call("step", self.env.step, action)
        rules.check_step(result, self._steps)
        seen, reward, *third, terminated, truncated, info = result
        cut = self._flags("truncated flag", truncated)
        done = self._flags("terminated flag", terminated) | cut
        cost, risk_costs = self.costs.read(
            self._rewards(reward),
            lambda rule: self._risk_cost(rule, third, action, reward, seen, info, done),
        )
        logged = [
            (key, self._of_info(info, key, done, f"info[{key!r}]").sum())
            for key in rules.log
            if key in batches.keys(info)
        ]
        if self.survey:
            self.keys.update(batches.keys(info), self.costs.implied(bool(third)))
        self.length += 1
        ends = done[rows] | (self.length[rows] >= rules.stop)
        over = rows[ends]
        capped = self.episode[over[~done[over]]] if rules.stop_is_cap else NOBODY
        truncated_at = int(self.length[over].max(where=cut[over], initial=0))
        self.episode[over] = -1
        if len(over) == len(rows):
            view = self._begin() if self.waiting else None
            return Stepped(cost, risk_costs, ends, capped, truncated_at, self.keys, view, logged)
        fresh, mask = done, self._masks(info)
        if self.mode == AutoresetMode.NEXT_STEP:
            fresh, self.resetting = self.resetting, done
        elif self.mode == AutoresetMode.DISABLED and done.any():
            seen, info = self._reset(partial(self.env.reset, options={"reset_mask": done.copy()}))
            first = self._masks(info)
            if mask is not None or first is not None:
                old, new = (True if one is None else one for one in (mask, first))
                mask = np.where(done[:, None], new, old)
        view = self._view(fresh, seen, mask)
        return Stepped(cost, risk_costs, ends, capped, truncated_at, self.keys, view, logged)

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
        seeder = self.seeders.setdefault(self.width, Seeder(self.env))
        seed = seeds if wraps_plain_copies(self.env) else seeds[0]
        seen, info = self._reset(partial(seeder.reset, self.seeding, seed))
        return self._view(np.ones(self.width, np.bool_), seen, self._masks(info))

    def _reset(self, reset: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
        seen, info = self.rules.check_reset(self._call("reset", reset))
        if self.survey:
            self.keys.update(batches.keys(info))
        return seen, info

    def _call(self, name: str, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with batches.lossless_info(self.env):
                return method(*arguments)
        except FAULTS as error:
            step = self._steps if name == "step" else 0
            raise batches.failure(self.rules, self.env, f"{name}()", error, step) from error

    def _view(self, fresh: Flags, seen: Any, mask: Flags | None) -> View:
        """Give waiting episodes to the copies that have just been reset."""
        rules = self.rules
        if self.waiting:
            taken = np.flatnonzero(fresh)[: len(self.waiting)]
            self.episode[taken] = self.waiting.start + np.arange(len(taken))
            self.length[taken] = 0
            self.waiting = self.waiting[len(taken) :]
        self.rows = rows = np.flatnonzero(self.episode >= 0)
        steps = self.length[rows]
        self.before = deepcopy(seen) if self.costs.has_function else None
        space = rules.observation_space
        observation = values.checked(
            rules, "observation", steps, lambda s: values.observations(space, seen, rows[s])
        )
        if rules.mask_columns is not None:
            everyone = partial(values.observations, space, seen, np.arange(self.width))
            flat = values.checked(rules, "observation", steps, lambda _: everyone())
            both = partial(values.also_observed, rules, flat, True if mask is None else mask)
            mask = values.checked(rules, "action mask", steps, lambda _: both())
        self.mask = mask
        if mask is not None:
            ours = mask[rows]
            mask = values.checked(
                rules, "action mask", steps, lambda s: values.playable(rules.action_space, ours[s])
            )
        return View(self.episode[rows], observation, mask)

    def _masks(self, info: dict[str, Any]) -> Flags | None:
        """The mask of every copy. One whose episode has just ended may allow nothing."""
        space = self.rules.action_space
        if isinstance(space, spaces.Box):
            return None
        if MASK not in info:
            if self.mask_method is None or self.rules.mask_columns is not None:
                return None
            info = {MASK: self._call("action_masks", self.mask_method)}

        def read(_: slice) -> Flags:
            given = info[MASK]
            if not isinstance(given, dict):
                given = np.hstack(given) if isinstance(given, tuple) else np.asarray(given)
                given = list(given) if given.dtype == object else given
            mask = values.masks(space, given, self.rules.form)
            if len(mask) != self.width:
                raise ValueError(f"{len(mask)} rows, not {self.width}")
            mask[~np.asarray(info.get(f"_{MASK}", np.ones(self.width, np.bool_)))] = True
            return mask

        return values.checked(self.rules, "action mask", self.length[self.rows], read)

    def _idle_actions(self, space: Any) -> NDArray[Any]:
        if isinstance(space, spaces.Tuple):
            return np.hstack([self._idle_actions(half) for half in space])
        action = np.zeros((self.width, *space.shape), space.dtype)
        if isinstance(space, spaces.Box):
            return action.clip(space.low, space.high)
        if self.mask is not None:
            edges = np.cumsum(getattr(space, "nvec", [0]))[:-1]
            firsts = [
                part.argmax(axis=1)
                for part in np.split(self.mask[:, : spaces.flatdim(space)], edges, axis=1)
            ]
            action[:] = np.stack(firsts, axis=1).reshape(action.shape)
        action += space.start
        return action

    def _rewards(self, rewards: Any) -> Floats:
        size = self.costs.size or self.costs.expect(int(np.prod(np.shape(rewards)[1:])))
        if size == 1:
            return self._column("reward", rewards)

        def read(part: slice) -> Floats:
            return values.vectors(np.asarray(rewards)[self.rows[part]], size)

        return values.checked(self.rules, "reward", self.length[self.rows], read)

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
        rule: Cost,
        third: list[Any],
        action: Any,
        reward: Any,
        seen: Any,
        info: dict[str, Any],
        done: Flags,
    ) -> Floats:
        if third and rule in (None, THIRD_VALUE):
            return self._column("risk cost", third[0])
        # Under same-step autoreset, a finished copy's `seen` and `info` are its next episode's.
        final = info.get("final_info") if self.mode == AutoresetMode.SAME_STEP else None
        if callable(rule):
            if self.mode == AutoresetMode.SAME_STEP and "final_obs" in info:
                seen = batches.with_final(self.env, seen, info["final_obs"], done)
            info = info if final is None else batches.merged(info, final, done)
            try:
                found = rule(self.before, action, reward, seen, info)
            except FAULTS as error:
                raise self.rules.raised("its cost function", error, self._steps) from error
            return self._column("risk cost", found)
        key = key_of(rule)
        assert key is not None
        return self._of_info(info, key, done, "risk cost")

    def _of_info(self, info: dict[str, Any], key: str, done: Flags, what: str) -> Floats:
        found = self._entry(info, key, what)
        if self.mode != AutoresetMode.SAME_STEP or (final := info.get("final_info")) is None:
            return found
        return np.where(done[self.rows], self._entry(final, key, what), found)

    def _entry(self, info: dict[str, Any], key: str, what: str) -> Floats:
        if key not in info:
            return np.zeros(len(self.rows))
        found = info[key]
        if f"_{key}" in info and np.ndim(found) == 1:
            found = np.where(info[f"_{key}"], found, 0.0)
        return self._column(what, found)
