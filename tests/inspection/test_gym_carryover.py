"""State that outlives a reset is reported if episodes depend on it, and only then."""

import datetime
import io
import itertools
import os
import time
from collections import deque
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv, VectorWrapper

from cvar_torch import Budget, GymEnvironment, Simulator, evaluate_policy, train_policy
from cvar_torch.api import make_sampler
from cvar_torch.envs.simulator import Transition
from cvar_torch.policies import Policy

DAYS = 3650
NEXT_DAY = 0


class Calendar(gym.Env):
    """Five steps. On the last tenth of the days, which `pick` chooses from, each loses 2 more."""

    observation_space, action_space = spaces.Box(0, 9, (1,)), spaces.Discrete(2)
    shared = 0

    def __init__(self, pick, **state):
        self.pick = pick
        vars(self).update({name: make() for name, make in state.items()})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.bad = 0, bool(self.pick(self) >= 0.9 * DAYS)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t += 1
        cost = 0.2 * self.noise() + 2.0 * self.bad
        return np.array([self.t], np.float32), 0.0, self.t == 5, False, {"cost": cost}

    def noise(self):
        return self.np_random.random()


class Unseeded(Calendar):
    def noise(self):
        return int.from_bytes(os.urandom(4)) / 2**32


class Wearing(Calendar):
    """Its steps age it, and its resets do not."""

    def step(self, action):
        self.wear += 1e-3
        return super().step(action)


def attribute(env):
    env.day = (env.day + 1) % DAYS
    return env.day


def in_class(env):
    Calendar.shared = (Calendar.shared + 1) % DAYS
    return Calendar.shared


def in_module(env):
    global NEXT_DAY
    NEXT_DAY = (NEXT_DAY + 1) % DAYS
    return NEXT_DAY


def nested(env):
    env.feed.at["row"] += 1
    return env.feed.at["row"] % DAYS


def dated(env):
    env.date += datetime.timedelta(days=1)
    return (env.date - datetime.date(2000, 1, 1)).days % DAYS


def queued(env):
    env.days.rotate(-1)
    return env.days[0]


def last_day(env):
    env.day = 0 if env.day == len(env.data) - 1 else env.day + 1
    return env.data[env.day]


def drawn(env):
    return env.np_random.integers(DAYS)


def counting(env):
    env.episodes += 1
    env.log.append(env.episodes)
    env.recent[env.episodes % 4] = env.episodes
    env.label, env.began = f"episode {next(env.numbers)}", time.time()
    if env.episodes % 1000 == 0:
        env.saved = env.episodes
    return drawn(env)


def remembered(env):
    env.history.append(None)
    return len(env.history)


class NextDay(gym.Wrapper):
    """Its count begins in the class, and goes on in the instance."""

    count = 0

    def reset(self, **options):
        self.count += 1
        self.env.pick = lambda env: self.count % DAYS
        return self.env.reset(**options)


CARRIED = {
    "Calendar.history": partial(Calendar, remembered, history=list),
    "NextDay.count": lambda: NextDay(Calendar(None)),
    "Calendar.day": partial(Calendar, attribute, day=int),
    "Calendar.shared": partial(Calendar, in_class),
    "NEXT_DAY": partial(Calendar, in_module),
    "feed.at['row']": partial(Calendar, nested, feed=lambda: SimpleNamespace(at={"row": 0})),
    "Calendar.date": partial(Calendar, dated, date=lambda: datetime.date(2000, 1, 1)),
    "Calendar.cycle": partial(
        Calendar, lambda env: next(env.cycle), cycle=lambda: itertools.cycle(range(DAYS))
    ),
    "Calendar.days": partial(Calendar, queued, days=lambda: deque(range(DAYS))),
    ".day ": partial(Calendar, last_day, day=int, data=lambda: [0] * 999 + [DAYS]),
    "Wearing.wear": partial(Wearing, lambda env: env.wear, wear=float),
    "Unseeded.day": partial(Unseeded, attribute, day=int),
}
BOOKS = {"episodes": int, "log": list, "recent": lambda: [0] * 4, "numbers": itertools.count}


def examined(factory, **options):
    with closing(make_sampler(GymEnvironment(factory=factory, **options))) as sampler:
        return " ".join(sampler.prepare(limited=True)), sampler.dependence()


@pytest.mark.parametrize("path", CARRIED)
def test_state_that_shows_thousands_of_episodes_later_is_named_at_once(path):
    notes, cause = examined(CARRIED[path])
    assert path in cause
    assert cause in notes


@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (lambda make: make(), {}),
        (lambda make: VectorWrapper(SyncVectorEnv([make] * 2)), {}),
        (lambda make: make, {"vector": "subprocess", "workers": 1}),
    ],
)
def test_it_is_found_however_the_copies_run(wrap, options):
    assert "Calendar.day" in examined(wrap(CARRIED["Calendar.day"]), **options)[1]


@pytest.mark.parametrize("kind", [Calendar, Unseeded])
def test_bookkeeping_is_let_through_and_stays_true(kind):
    with closing(make_sampler(partial(kind, counting, **BOOKS))) as sampler:
        notes = sampler.prepare(limited=True)
        assert (sampler.dependence(), len(notes)) == (None, kind is Unseeded)
        assert sampler.pool.envs[0].episodes == len(sampler.pool.envs[0].log)


def test_the_next_day_at_each_reset_gets_no_bound_and_a_random_day_does():
    judge = partial(evaluate_policy, lambda o: 0, limit=3, cap=11, episodes=600)
    with pytest.warns(UserWarning, match="Calendar.day"):
        found = judge(CARRIED["Calendar.day"])
    assert (found.verdict, found.cvar_upper, found.cvar_lower) == ("undecided", None, None)
    assert "Have reset() draw it at random" in str(found)
    with pytest.warns(UserWarning, match="cut short.*Calendar.log"):
        found = judge(partial(Calendar, counting, **BOOKS))
    assert (found.verdict, found.cvar) == ("not_met", pytest.approx(10.6, abs=0.1))


def test_training_on_a_small_budget_finds_it_too():
    with pytest.warns(UserWarning, match="Calendar.day"):
        run = train_policy(CARRIED["Calendar.day"], 0.95, 3, cap=11, budget=Budget(steps=1000))
    assert run.assessment.withheld == "dependent episodes"


@pytest.mark.filterwarnings("ignore:.*no seed reaches")
@pytest.mark.parametrize("spell", [1, 50])
def test_state_that_cannot_be_seen_shows_in_the_verdicts_own_episodes(spell):
    days = np.random.default_rng(0).integers(DAYS, size=9000).repeat(spell)
    outside = io.BytesIO(days.astype(">u2").tobytes())  # As another process would hold them.
    make = partial(Calendar, lambda env, read=outside.read: int.from_bytes(read(2)))
    found = evaluate_policy(lambda o: 0, make, limit=12, cap=11, episodes=1000)
    assert found.verdict == ("met" if spell == 1 else "undecided")


class Viewed(Calendar):
    """Adds to a total through a view, and looks at its data through another."""

    def __init__(self):
        self.data, self.books, self.pick = np.arange(20.0).reshape(10, 2), np.zeros(2), drawn
        self.total = self.books[:1]

    def step(self, action):
        self.total += 1
        self.row = self.data[int(self.total[0]) % 7]
        return super().step(action)


def test_probing_leaves_views_and_data_as_they_were():
    with closing(make_sampler(Viewed)) as sampler:
        assert sampler.prepare(limited=True) == []
        env = sampler.pool.envs[0]
        assert env.total.base is env.books
        assert env.data.ravel().tolist() == list(range(20))


class Replayed(Simulator):
    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)
    horizon = noise_size = 1

    def __init__(self, matters):
        self.batches, self.loss = 0, 10.0 * matters

    def reset(self, noise):
        self.batches += 1
        return torch.zeros(len(noise))

    def step(self, state, action, noise, t):
        return Transition(state, state, noise[:, 0] + self.loss * (self.batches > 5000))


@pytest.mark.filterwarnings("ignore:Replayed keeps")
@pytest.mark.parametrize("matters", [True, False])
def test_a_batched_simulator_is_probed_too(matters):
    sampler = make_sampler(Replayed(matters))
    sampler.outcomes(Policy(sampler.spec), 10, 0)
    assert ("Replayed.batches" in (sampler.dependence() or "")) == matters
