"""Sampling a Gymnasium environment."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import Env
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from cvar_torch import ranks
from cvar_torch.envs.allowance import Allowance
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.envs.gym import (
    COMPONENT,
    NEGATED_REWARD,
    THIRD_VALUE,
    GymEnvironment,
    cost_of,
    key_of,
    label_of,
    name_of,
)
from cvar_torch.envs.masks import MASK, holds_unusable_mask
from cvar_torch.envs.table import common_step
from cvar_torch.errors import CvarTorchError, EnvironmentFailure, InputError
from cvar_torch.inspection.carryover import carried_cause
from cvar_torch.inspection.gym.copies import CheckedCopies
from cvar_torch.inspection.gym.plain import PlainEnvironment
from cvar_torch.inspection.gym.settings import first_copy
from cvar_torch.inspection.gym.trials import random_steps
from cvar_torch.limits import Totals
from cvar_torch.policies import Spec
from cvar_torch.pools import failures, making
from cvar_torch.pools.base import Rules, Seeding, Stepped, View
from cvar_torch.pools.cloning import clone
from cvar_torch.pools.copies import Copies
from cvar_torch.pools.costs import default_weights
from cvar_torch.pools.history import Series
from cvar_torch.sampling.base import Pace
from cvar_torch.sampling.gym import pools
from cvar_torch.sampling.gym.workers import Workers
from cvar_torch.sampling.steps.recording import Recorded
from cvar_torch.sampling.steps.rollout import Rollout, StepSampler
from cvar_torch.seeds import derive

PLAIN_PACE = Pace(steps=10_000_000, batch_steps=4_000, verdict_steps=1_000_000)
NATIVE_PACE = Pace(steps=60_000_000, batch_steps=24_000, verdict_steps=6_000_000)
SURVEY_STEPS = 20_000
"""A cost is missing if this many random steps never show it."""
SURVEY_SHARE = 0.2
"""Of the checks' allowance, what is spent on looking for a cost that nothing needs."""
EARLY_STEPS = 50_000
"""The first steps, the trainer's pilot among them, show the time limit and the costs' grids."""
INSPECTION_GAP, INSPECTION_GROWTH = 20_000, 1.5
"""Copies are inspected again once this many more steps are taken, and the total has so grown."""
MOST_FAILURES = 200
"""Beyond this many, failures are tolerated only while most episodes end well."""
UNREPEATED = (
    "A new copy came through those calls, so this also rests on something that the seed of "
    "reset() does not reach, such as another generator than self.np_random."
)
TOLERATING = "To go on after such episodes, and count them as capped, set env.on_failure=cap."
TOLERATED = "Episodes that fail count as capped, and a verdict that has one cannot be met."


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

    allowance: Allowance
    _limited: bool | None
    """What `prepare` was last told; None before it is called."""
    _early: int
    _amounts: list[NDArray[np.float64]]
    _grids: list[float | None]

    def __init__(self, source: GymEnvironment) -> None:
        self.source, self.name, self.discount = source, source.name, source.discount
        self.allowance, cost = Allowance(), source.cost_rule()
        ready = isinstance(source.factory, Env | VectorEnv)
        make = partial(clone, source.factory) if ready else source.maker()
        first = make
        if source.vector == "native":
            first = partial(make, num_envs=min(source.copies or 16, 16))
        env = source.factory if ready else first_copy(self.name, first, ranks.rank(), 0)
        try:
            if self.name == "<lambda>":
                self.name = name_of(env)
            both = making.spaces_of(self.name, env)
            horizon, stop, is_cap = pools.time_limits(source, env)
            self.spec = Spec(*both, horizon=horizon, discount=self.discount)
            if len(list(making.layers(making.peel(env)[0]))) == 1:  # Wrappers may reorder them.
                self.spec = self.spec.named_as(env.unwrapped)
            self._stated = horizon is not None
            self.rules = Rules(
                self.name,
                self.spec.observation_space,
                self.spec.action_space,
                (cost,),
                stop,
                is_cap,
                source.reward_weights,
                ranks.size(),
                self.allowance,
                form=self.spec.form,
                log=source.log,
                tolerant=source.on_failure == "cap",
            )
            native = isinstance(env, VectorEnv) and not making.wraps_plain_copies(env)
            self.pace = NATIVE_PACE if native else PLAIN_PACE
            self.pool = pools.make_pool(source, self.rules, env, make)
        except BaseException:
            making.close_all([] if ready else [env])
            raise
        self._taken = self._ended = self._inspect_at = self._logged_episodes = 0
        self._logged: dict[str, float] = {}
        self._forget()

    def choose_costs(self, names: Sequence[str | None]) -> None:
        """See `Sampler.choose_costs`. Whether a key of `info` exists shows in `prepare`."""
        if tuple(names) != self.costs:
            rules = tuple(map(self.source.cost_rule, Totals(names).sources))
            self.rules, self.costs = replace(self.rules, costs=rules), tuple(names)
            self.pool.follow(self.rules)
            self._forget()

    def prepare(self, limited: bool) -> list[str]:
        """Test the copies, and find each risk cost. With no limit and no cost, C is G."""
        if self._limited is not None and self._limited >= limited:
            return []
        if self._limited is not None:
            self.pool.follow(self.rules)
            self._forget()
        needed = limited or self.totals.sources != (None,) or self.source.cost is not None
        with self._running(0), self.allowance.billing():
            notes = self._inspect(limited)
            keys = self._survey(math.inf if needed else self.allowance.steps * SURVEY_SHARE)
        if missing := self._missing(keys):
            if needed:
                raise self._absent(missing[0], keys)
            self.pool.follow(replace(self.rules, costs=(NEGATED_REWARD,)))
            with self._running(0), self.allowance.billing():
                notes += self._inspect(limited)
            notes.append(
                f"{self.name} gives no info[{missing[0]!r}], so C is taken to be G, "
                "minus the reward."
            )
        size = sum(f"{COMPONENT}{place}" in keys for place in range(len(keys)))
        if size > 1 and self.source.reward_weights is None:
            weights = str(default_weights(self.rules, size)).replace(" ", "")
            notes.append(
                f"{self.name}'s reward has {size} components. G is minus their sum under "
                f"env.reward_weights={weights}; set that to weigh them otherwise."
            )
        self._limited = limited
        return notes

    def dependence(self) -> str | None:
        """See `Sampler.dependence`."""
        with self._running(0):
            path = self.pool.carried()
        if path is not None:
            return carried_cause(self.name, path)
        self.allowance.warn_of_unfinished()
        return None

    @property
    def layout(self) -> tuple[int, ...]:
        """The number of copies, and how much they are seeded."""
        return self.pool.width, int(self.pool.seeding)

    @contextmanager
    def laid_out(self, layout: tuple[int, ...]) -> Iterator[None]:
        """See `Sampler.laid_out`. No more copies run than do now."""
        pool, own = self.pool, (self.pool.width, self.pool.seeding)
        if len(layout) == len(own):
            pool.width, pool.seeding = min(layout[0], pool.width), Seeding(layout[1])
        borrowed = pool.width, pool.seeding
        try:
            yield
        finally:
            if (pool.width, pool.seeding) == borrowed:  # Else a check has found something since.
                pool.width, pool.seeding = own

    @property
    def shares_seeds(self) -> bool:
        """See `StepSampler.shares_seeds`. A vector environment resets its copies by itself."""
        return isinstance(self.pool, Copies | Workers)

    @property
    def noisy_steps(self) -> bool:
        """See `StepSampler.noisy_steps`. The checks have watched the generators in an episode."""
        check = self._checked and self._checked.determinism
        trial = check.reference if check else None
        return bool(trial and trial.streams[:1] != trial.streams[1:2])

    @property
    def sources(self) -> tuple[str, ...]:
        """See `Spec.sources`."""
        return tuple(map(label_of, self.pool.rules.costs[: len(self.rules.costs)]))

    def grid(self, column: int) -> float | None:
        """See `Sampler.grid`."""
        return self._grids[self.totals.source[column]]

    @property
    def longest(self) -> int:
        """See `Sampler.longest`."""
        return self.spec.horizon or self.rules.stop

    @contextmanager
    def stopped_at(self, steps: int) -> Iterator[None]:
        """See `Sampler.stopped_at`."""
        rules = self.pool.rules
        if steps >= rules.stop:
            yield
            return
        self.pool.follow(replace(rules, stop=steps, stop_is_cap=True))
        try:
            yield
        finally:
            self.pool.follow(rules)

    def run(self, rollout: Rollout, seed: int) -> None:
        """See `StepSampler.run`."""
        notes = self.prepare(limited=True) if self._limited is None else []
        if self._taken >= self._inspect_at:
            with self._running(0):
                notes += self._inspect(bool(self._limited))
        for note in notes:
            warnings.warn(note, stacklevel=2)
        amounts, shown = [], self._shown_columns(rollout.policy.spec)
        with self._running(seed):
            for stepped in self._steps(rollout, seed, shown):
                self._taken += len(stepped.cost)
                if self.rules.tolerant:
                    self._note_failures(stepped)
                for key, amount in stepped.logged:
                    self._logged[key] = self._logged.get(key, 0.0) + amount
                if self._early > 0:
                    self._early -= len(stepped.cost)
                    self._note_truncation(stepped.truncated_at)
                    amounts.append(stepped.risk_costs)
        self._logged_episodes += rollout.count
        if amounts and self.discount == 1:
            columns = zip(self._amounts, np.concatenate(amounts).T, strict=True)
            self._amounts = [np.union1d(*pair) for pair in columns]
            self._grids = [common_step(seen) if seen.any() else None for seen in self._amounts]
            self.risk_grid = self._grids[0]

    def series(self, episode: int) -> Series | None:
        """See `StepSampler.series`. No seed repeats the episodes of some environments."""
        pool = self._checked
        return self.pool.series(episode) if pool and pool.diagnosis.repeats else None

    @contextmanager
    def plain_environment(self, episode: Recorded, own: bool = False) -> Iterator[PlainEnvironment]:
        """See `StepSampler.plain_environment`.

        The user's is their instance, or a new one from their factory. The sampler's own stands in
        if copies differ by design or no more can be made, and a new one for that of a worker.
        """
        pool, series, made = self._checked, episode.series, []
        assert pool is not None
        assert series is not None
        env, local = self.source.factory, pool is self.pool
        own = own or (not isinstance(env, Env) and local and (pool.width == 1 or pool.given))
        if own or not isinstance(env, Env):
            if not (local and (own or not pool.diagnosis.alike)):
                with suppress(*[EnvironmentFailure] * local):
                    made.append(making.make_copy(self.name, pool.make, *series.place))
            env = made[0] if made else pool.envs[series.place[-1]]
        try:
            with seeded_globals(series.seed):
                yield PlainEnvironment(env, self.pool.rules, pool.seeding, episode.paired)
        finally:
            making.close_all(made)

    def take_logged(self) -> tuple[dict[str, float], int]:
        """The sum of each of `env.log` that was ever given, and the episodes, since last time."""
        taken = self._logged, self._logged_episodes
        self._logged, self._logged_episodes = dict.fromkeys(self._logged, 0.0), 0
        return taken

    def close(self) -> None:
        """Close the copies and end the workers. A ready environment stays its owner's to close."""
        self.pool.close()

    @property
    def _checked(self) -> CheckedCopies | None:
        """The plain copies, or what a worker's are made from."""
        pool = self.pool.pools[0] if isinstance(self.pool, Workers) else self.pool
        return pool if isinstance(pool, CheckedCopies) else None

    def _forget(self) -> None:
        """Drop what was learned about the costs."""
        self._limited = None
        self._read_too: dict[str, int | None] = {}
        """The pool's column of each cost that is only shown to a policy."""
        self._early, self._amounts = EARLY_STEPS, [np.zeros(0) for _ in self.rules.costs]
        self._grids = [None] * len(self.rules.costs)
        self.risk_grid = None

    @contextmanager
    def _running(self, seed: int) -> Iterator[None]:
        try:
            with seeded_globals(seed):
                yield
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            if isinstance(self.pool, Workers):  # They may be in mid-answer, and will start anew.
                self.pool.close()
            if isinstance(error, EnvironmentFailure) and error.seed is not None:
                self._advise(error)
            raise

    def _advise(self, error: EnvironmentFailure) -> None:
        """Say if an error's seed and actions do not repeat it, and how to get past a rare one."""
        pool = self.pool
        if isinstance(pool, CheckedCopies) and pool.diagnosis.repeats and pool.width > 1:
            with suppress(CvarTorchError):
                env = making.make_copy(self.name, pool.make, *error.place)
                if not failures.recurs(error, making.peel(env)[0]):
                    failures.extend(error, UNREPEATED)
                making.close_all([env])
        if self._taken and not self.rules.tolerant:
            failures.extend(error, TOLERATING)

    def _note_failures(self, stepped: Stepped) -> None:
        """Warn of the first that is tolerated, and stop if they are the rule."""
        self._ended += int(stepped.done.sum())
        for error in stepped.failures:
            if not self.failures:
                warnings.warn(f"{error} {TOLERATED}", stacklevel=2)
            self.failures += 1
            if self.failures > max(MOST_FAILURES, self._ended / 2):
                failures.extend(error, "Most episodes fail, so the run stops.")
                raise error

    def _inspect(self, limited: bool) -> list[str]:
        self._inspect_at = max(self._taken + INSPECTION_GAP, int(self._taken * INSPECTION_GROWTH))
        notes = self.pool.inspect(limited)
        self.exchangeable = self.pool.exchangeable
        return notes

    def _shown_columns(self, spec: Spec) -> list[int] | None:
        """Where the costs that a policy was trained on are, if they are not those that are summed.

        The pool is made to read them too.
        """
        own = self.sources
        if not spec.ramps or spec.sources == own[: len(spec.sources)]:
            return None
        columns = list(range(len(own)))
        for place, label in enumerate(spec.sources[: len(own)]):
            if label != own[place] and label not in self._read_too:
                self._read_too[label] = self._also_read(label)
            columns[place] = self._read_too.get(label) or place
        return columns

    def _also_read(self, label: str) -> int | None:
        """The column of one more cost; None if the environment does not give it."""
        rules = self.pool.rules
        with suppress(InputError, EnvironmentFailure), self._running(0):
            self.pool.follow(replace(rules, costs=(*rules.costs, cost_of(label))))
            if key_of(cost_of(label)) not in self._missing(self._survey(math.inf)):
                return len(rules.costs)
        self.pool.follow(rules)
        warnings.warn(
            f"The policy was trained on the risk cost {label or 'cost'}, which {self.name} does "
            "not give here. It is shown the cost that is judged, so record that one in use.",
            stacklevel=2,
        )
        return None

    def _steps(self, rollout: Rollout, seed: int, shown: list[int] | None) -> Iterator[Stepped]:
        view: View | None = self.pool.start(
            range(rollout.count), seed, False, rollout.group, rollout.paired
        )
        left = math.inf if rollout.recording is None else rollout.recording.most_steps
        while view is not None and (left := left - 1) >= 0:
            mask = None if view.mask is None else torch.from_numpy(view.mask)
            draw = rollout.draw(view.episode, torch.from_numpy(view.observation), mask)
            stepped = self.pool.step(rollout.policy.actions.typed(draw).numpy())
            if len(stepped.capped):
                rollout.capped[stepped.capped] = True
            told = None if shown is None else stepped.risk_costs[:, shown]
            if self._read_too:
                stepped = stepped._replace(
                    risk_costs=stepped.risk_costs[:, : len(self.rules.costs)]
                )
            rollout.record(stepped.cost, stepped.risk_costs, stepped.done, told)
            view = stepped.view
            yield stepped
        if not (self.masked or rollout.masked):
            self._refuse_unusable_mask()

    def _refuse_unusable_mask(self) -> None:
        if holds_unusable_mask(self.spec.observation_space, self.spec.action_space):
            raise InputError(
                f"{self.name}'s observation[{MASK!r}] cannot be applied to "
                f"{self.spec.own_actions}, so forbidden actions would be taken. Give the mask as "
                f"info[{MASK!r}], with a flag for each of the {sum(self.spec.choices)} options, "
                "or rename that part."
            )

    def _missing(self, keys: set[str]) -> list[str]:
        """The costs' keys of `info` that are not among `keys`."""
        wanted = *self.rules.costs, *self.pool.rules.costs[len(self.rules.costs) :]
        rules = [rule for rule in wanted if rule is not None or THIRD_VALUE not in keys]
        return [key for key in map(key_of, rules) if key is not None and key not in keys]

    def _survey(self, most: float) -> set[str]:
        """The keys of `info` under random actions, up to the first sight of every cost's."""
        first = 8 if self.allowance.left > 8 else 1
        batches = (
            random_steps(
                self.pool, range(min(first << n, 1024)), derive(0, "survey", n), survey=True
            )
            for n in itertools.count()
        )
        steps, keys, taken = itertools.chain.from_iterable(batches), set[str](), 0
        while not taken or (self._missing(keys) and taken < min(most, SURVEY_STEPS)):
            stepped = next(steps)
            keys, taken = keys | stepped.keys, taken + len(stepped.cost)
        return keys

    def _absent(self, key: str, keys: set[str]) -> InputError:
        listed = ", ".join(sorted(map(repr, keys | set(self.source.costs)))) or "none"
        how = f"Name the risk cost with env.cost=KEY, env.cost={NEGATED_REWARD} or env.cost="
        if None not in self.totals.sources:
            how = f"A limit's cost is one of those, {NEGATED_REWARD} or "
        return InputError(
            f"{self.name} never gave info[{key!r}] in {SURVEY_STEPS:,} random steps. "
            f"Keys seen: {listed}. {how}module:function. If it is only rare, "
            "put the key in the info that reset() returns."
        )

    def _note_truncation(self, length: int) -> None:
        """A time limit that is stated nowhere shows when the environment truncates an episode."""
        if not self._stated and length > (self.spec.horizon or 0):
            self.spec = replace(self.spec, horizon=length)
