"""Plain environments stepped in turn, in this process.

Gymnasium's own vector environments step every copy whether or not it has an episode, refuse
six-value steps, and take about as long to merge `info` as a light environment takes to step.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cvar_torch.arrays import Floats
from cvar_torch.envs.gym import THIRD_VALUE, Cost, key_of
from cvar_torch.envs.masks import MASK
from cvar_torch.errors import FAULTS, EnvironmentFailure, InputError
from cvar_torch.pools import failures, values
from cvar_torch.pools.base import NOBODY, Pool, Rules, Seeding, Stepped, View, reset_seeds
from cvar_torch.pools.costs import Costs
from cvar_torch.pools.history import History, Series
from cvar_torch.pools.making import close_all, make_copy, overridden, peel
from cvar_torch.pools.seeding import Seeder
from cvar_torch.pools.streams import OwnStreams, Streams

RESET_ATTEMPTS = 3


class Read(NamedTuple):
    """What some copies' steps gave."""

    cost: Floats
    risk_costs: Floats
    seen: Sequence[Any]
    infos: Sequence[Any]
    terminated: list[int]
    """The rows, as in `cut`."""
    cut: list[int]
    logged: list[tuple[str, float]]


class Copies(Pool):
    """Up to `width` copies, made when first needed. One whose episode ends takes the next."""

    def __init__(
        self,
        rules: Rules,
        make: Callable[[], Any],
        width: int,
        place: tuple[int, ...],
        ready: Sequence[Any] = (),
        owned: bool = True,
    ) -> None:
        self.make, self.width, self.place = make, width, place
        self.envs, self.owned = list(ready), owned
        self.seeding, self.seeders = Seeding.FIRST_RESET, list[Seeder]()
        self._streams: Streams | None = None
        self.follow(rules)

    def follow(self, rules: Rules) -> None:
        """See `Pool.follow`."""
        self.rules, self.costs = rules, Costs(rules)

    def grow(self, count: int) -> None:
        """Make copies until there are `count`, or until one more cannot be made."""
        while len(self.envs) < count:
            try:
                env = make_copy(self.rules.name, self.make, *self.place, len(self.envs))
            except EnvironmentFailure as error:
                if not self.envs:
                    raise
                self.width = count = len(self.envs)
                warnings.warn(
                    f"{error}. That was copy {count + 1}, so no more are made. "
                    f"Set env.copies={count} if it allows no more at once.",
                    stacklevel=2,
                )
                break
            if any(env.unwrapped is other.unwrapped for other in self.envs):
                raise InputError(
                    f"{self.rules.name} returned the same environment twice. "
                    "Make a new one at each call, or set env.copies=1."
                )
            self.envs.append(env)
        self.seeders += [Seeder(peel(env)[0]) for env in self.envs[len(self.seeders) : count]]

    def start(
        self, episodes: range, seed: int, survey: bool, group: int = 1, paired: bool = False
    ) -> View:
        """See `Pool.start`."""
        self.grow(min(len(episodes), self.width))
        count = min(len(episodes), self.width)
        self.survey, self.keys, self.seed = survey, set[str](), seed
        self.running: list[Any] = self.seeders[:count]
        self._kept: Callable[[], AbstractContextManager[None]] = nullcontext
        if paired and (streams := self._streams or Streams()).swapped:
            self._streams, self._kept = streams, streams.kept
            self.running = [OwnStreams(seeder, streams) for seeder in self.running]
        self.waiting = iter(episodes[count:])
        self.episode, self.length = np.array(episodes[:count]), np.zeros(count, np.int64)
        self.longest = 0
        """No running episode has taken more steps."""
        seeds = reset_seeds(count if group == 1 and not paired else len(episodes), seed)
        self.seeds = (seeds[place // group] for place in range(len(seeds)))
        """For the episodes in their order. Past the last, a copy goes on with its own series."""
        self.history, self.copy_of = History(), list(range(count))
        self.failures: list[EnvironmentFailure] = []
        try:
            with self._kept():
                firsts = [self._begin_episode(row, next(self.seeds)) for row in range(count)]
            return self._view(*zip(*firsts, strict=True))
        except EnvironmentFailure as error:
            self._trace(error)
            raise

    def step(self, action: NDArray[Any]) -> Stepped:
        """See `Pool.step`."""
        try:
            with self._kept():
                return self._step(action)
        except EnvironmentFailure as error:
            self._trace(error)
            raise

    def _step(self, action: NDArray[Any]) -> Stepped:
        rules, count = self.rules, len(action)
        self.history.step(self.episode, action)
        chosen = self._members(action)
        read, failed = self._tolerantly(chosen) if rules.tolerant else (self._take(chosen), set())
        cost, risk_costs, seen, infos, terminated, cut, logged = read
        over = ended = {*terminated, *cut, *failed}
        self.length += 1
        self.longest += 1
        if self.longest >= rules.stop:
            late = self.length >= rules.stop
            over = ended.union(np.flatnonzero(late).tolist())
            self.longest = int(self.length.max(where=~late, initial=0))
        done = np.zeros(count, np.bool_)
        stopped = (over - ended if rules.stop_is_cap else set()) | failed
        capped = self.episode[list(stopped)] if stopped else NOBODY
        truncated_at = int(self.length[cut].max()) if cut else 0
        if over:
            done[list(over)] = True
            seen, infos = self._go_on(sorted(over), list(seen), list(infos))
        view = self._view(seen, infos) if self.running else None
        met, self.failures = self.failures, []
        return Stepped(cost, risk_costs, done, capped, truncated_at, self.keys, view, logged, met)

    def _take(self, chosen: Any) -> Read:
        """Step every running copy, and read the results."""
        results: list[Any] = []
        keep = results.append
        try:
            for copy, one in zip(self.running, chosen, strict=True):
                keep(copy.env.step(one))
        except FAULTS as error:
            row = len(results)
            raise self.rules.raised("step()", error, self.length[row], row) from error
        return self._read(results, chosen)

    def _read(self, results: list[Any], chosen: Any) -> Read:
        seen, reward, *third, terminated, truncated, infos = self._columns(results)
        cost, risk_costs = self.costs.read(
            self._rewards(reward),
            lambda rule: self._risk_cost(rule, third, chosen, reward, seen, infos),
        )
        logged = [
            (key, self._numbers(f"info[{key!r}]", [info.get(key, 0.0) for info in infos]).sum())
            for key in self.rules.log
            if any(key in info for info in infos)
        ]
        if self.survey:
            self.keys.update(*infos, self.costs.implied(bool(third)))
        cut = self._raised("truncated flag", truncated)
        return Read(
            cost, risk_costs, seen, infos, self._raised("terminated flag", terminated), cut, logged
        )

    def _tolerantly(self, chosen: Any) -> tuple[Read, set[int]]:
        """As `_take`, with the rows that failed. Their step costs nothing, and shows nothing."""
        results: dict[int, Any] = {}
        for row, (copy, one) in enumerate(zip(self.running, chosen, strict=True)):
            try:
                results[row] = copy.env.step(one)
            except FAULTS as error:
                self._tolerate(self.rules.raised("step()", error, self.length[row], row))
        count = len(self.running)
        cost, risk_costs = np.zeros(count), np.zeros((count, len(self.rules.costs)))
        seen, infos = [None] * count, [None] * count
        while rows := list(results):
            try:
                read = self._read_rows(rows, list(results.values()), chosen)
            except EnvironmentFailure as error:
                if error.row is None:
                    raise
                error.row = rows[error.row]
                del results[error.row]
                self._tolerate(error)
                continue
            cost[rows], risk_costs[rows] = read.cost, read.risk_costs
            for row, *shown in zip(rows, read.seen, read.infos, strict=True):
                seen[row], infos[row] = shown
            ends = ([rows[place] for place in each] for each in (read.terminated, read.cut))
            whole = Read(cost, risk_costs, seen, infos, next(ends), next(ends), read.logged)
            return whole, set(range(count)) - set(rows)
        return Read(cost, risk_costs, seen, infos, [], [], []), set(range(count))

    def _read_rows(self, rows: list[int], results: list[Any], chosen: Any) -> Read:
        """`_read` of some rows, with their observations checked too."""
        own: dict[str, Any] = {"length": self.length[rows]}
        if self.costs.has_function:
            own["before"] = [self.before[row] for row in rows]
        with overridden(self, **own):
            read = self._read(results, [chosen[row] for row in rows])
            self._observations(read.seen)
        return read

    def _go_on(self, over: list[int], seen: list[Any], infos: list[Any]) -> tuple[Any, Any]:
        """Give the copies whose episodes are over the next ones, and drop those that get none."""
        going, self.episode = [True] * len(seen), self.episode.copy()
        for row in over:
            self.length[row] = 0
            if (episode := next(self.waiting, None)) is None:
                going[row] = False
            else:
                self.episode[row] = episode
                seen[row], infos[row] = self._begin_episode(row, next(self.seeds, None))
        if not all(going):
            self.running, self.copy_of, seen, infos = (
                list(compress(items, going)) for items in (self.running, self.copy_of, seen, infos)
            )
            kept = np.array(going)
            self.episode, self.length = self.episode[kept], self.length[kept]
        return seen, infos

    def _tolerate(self, error: EnvironmentFailure) -> None:
        self._trace(error)
        self.failures.append(error)

    def _trace(self, error: EnvironmentFailure) -> None:
        if error.row is not None and (series := self.series(int(self.episode[error.row]))):
            failures.trace(error, series)

    def series(self, episode: int) -> Series | None:
        """See `Pool.series`."""
        history, taken = self.history, []
        if episode not in history.starts:
            return None
        for each in (chain := history.chain(episode)):
            if (rows := history.actions(each)) is None:
                return None
            taken.append(list(self._members(np.concatenate(rows))) if rows else [])
        first, last = history.starts[chain[0]], history.starts[episode]
        assert first.seed is not None
        return Series((*self.place, last.copy), first.seed, taken, last.own_seed)

    def skip(self) -> None:
        """Reset the first copy, and take no step."""
        self._reset(self.seeders[0])

    def close(self) -> None:
        """See `Pool.close`."""
        if self.owned:
            close_all(self.envs)
            self.envs, self.seeders = [], []

    def _members(self, action: NDArray[Any]) -> Any:
        """A batch's rows as members of the environment's action space."""
        if self.rules.form is not None:
            return self.rules.form.members(action)
        if isinstance(self.rules.action_space, spaces.Discrete):
            return action.tolist()
        return list(map(np.asarray, action)) if action.ndim == 1 else action  # Not scalars.

    def _begin_episode(self, row: int, seed: int | None) -> tuple[Any, dict[str, Any]]:
        """Under tolerant rules, a reset that fails is tried again with other seeds."""
        copy, episode = self.copy_of[row], int(self.episode[row])
        attempt = 0
        while True:
            try:
                try:
                    return self._reset(self.running[row], seed)
                finally:
                    self.history.begin(episode, copy, seed, self.seeders[copy].given)
            except EnvironmentFailure as error:
                error.row, attempt = row, attempt + 1
                if not self.rules.tolerant or attempt == RESET_ATTEMPTS:
                    raise
                self._tolerate(error)
                seed = reset_seeds(1, self.seed, episode, attempt)[0]

    def _reset(self, copy: Seeder, seed: int | None = None) -> tuple[Any, dict[str, Any]]:
        try:
            result = copy.reset(self.seeding, seed)
        except FAULTS as error:
            raise self.rules.raised("reset()", error, 0) from error
        observation, info = self.rules.check_reset(result)
        if self.survey:
            self.keys.update(info)
        return observation, info

    def _columns(self, results: list[Any]) -> list[Any]:
        """The five or six values of the steps, each over all copies."""
        try:
            columns = list(zip(*results, strict=True))
            usual = len(columns) == 6 or (len(columns) == 5 and THIRD_VALUE not in self.rules.costs)
            if usual and set(map(type, columns[-1])) == {dict}:
                return columns
        except (TypeError, ValueError):
            columns = []
        for result, step in zip(results, self.length.tolist(), strict=True):
            self.rules.check_step(result, step)
        if not columns:
            raise self.rules.returned("five values from one copy and six from another", step)
        return columns

    def _rewards(self, rewards: Sequence[Any]) -> Floats:
        size = self.costs.size or self.costs.expect(np.size(np.array(rewards[0], object)))
        if size == 1:
            return self._numbers("reward", rewards)
        steps = self.length
        return values.checked(
            self.rules, "reward", steps, lambda s: values.vectors(rewards[s], size)
        )

    def _risk_cost(
        self, rule: Cost, third: list[Any], action: Any, reward: Any, seen: Any, infos: Any
    ) -> Floats:
        if callable(rule):
            found: list[Any] = []
            try:
                for arguments in zip(self.before, action, reward, seen, infos, strict=True):
                    found.append(rule(*arguments))
            except FAULTS as error:
                row = len(found)
                raise self.rules.raised(
                    "its cost function", error, self.length[row], row
                ) from error
        elif third and rule in (None, THIRD_VALUE):
            found = third[0]
        else:
            key = key_of(rule)
            found = [info.get(key, 0.0) for info in infos]
        return self._numbers("risk cost", found)

    def _numbers(self, what: str, items: Sequence[Any]) -> Floats:
        return values.checked(self.rules, what, self.length, lambda s: values.numbers(items[s]))

    def _raised(self, what: str, flags: Sequence[Any]) -> list[int]:
        """The rows whose flag is true."""
        rows = range(len(flags))
        return values.checked(self.rules, what, self.length, lambda s: [*compress(rows, flags[s])])

    def _observations(self, seen: Sequence[Any]) -> NDArray[Any]:
        rules, space = self.rules, self.rules.observation_space
        return values.checked(
            rules, "observation", self.length, lambda s: values.observations(space, seen[s])
        )

    def _view(self, seen: Sequence[Any], infos: Sequence[dict[str, Any]]) -> View:
        rules, steps, mask = self.rules, self.length, None
        choices, observation = rules.action_space, self._observations(seen)
        if self.costs.has_function:  # An environment may go on to change its observation in place.
            self.before = [one.copy() if type(one) is np.ndarray else deepcopy(one) for one in seen]
        given = None if isinstance(choices, spaces.Box) else self._masks(observation, infos)
        if given is not None:

            def read(part: slice) -> NDArray[np.bool_]:
                allowed = values.masks(choices, given[part], rules.form)
                return values.playable(
                    choices, values.also_observed(rules, observation[part], allowed)
                )

            mask = values.checked(rules, "action mask", steps, read)
        return View(self.episode, observation, mask)

    def _masks(self, observation: NDArray[Any], infos: Sequence[dict[str, Any]]) -> Any:
        """Those of `info`, or else of the observations, or else of `action_masks()`."""
        given = [info.get(MASK) for info in infos] if any(infos) else [None]
        if set(map(type, given)) != {type(None)}:
            return given
        observed = values.observed_masks(self.rules, observation)
        if observed is not None or self.running[0].masks is None:
            return observed
        asked: list[Any] = []
        try:
            for copy in self.running:
                asked.append(copy.masks and copy.masks())
        except FAULTS as error:
            row = len(asked)
            raise self.rules.raised("action_masks()", error, self.length[row], row) from error
        return asked
