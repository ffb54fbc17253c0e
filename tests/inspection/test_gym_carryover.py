"""State that outlives a reset is reported if episodes depend on it, and only then."""

import io
from contextlib import closing
from functools import partial

import numpy as np
import pytest
import torch
from carryover_toys import BOOKS, CARRIED, DAYS, Calendar, Unseeded, counting, drawn
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv, VectorWrapper

from cvar_torch import Budget, GymEnvironment, Simulator, evaluate_policy, train_policy
from cvar_torch.api import make_sampler
from cvar_torch.envs.simulator import Transition
from cvar_torch.policies import Policy


def examined(factory, **options):
    with closing(make_sampler(GymEnvironment(factory=factory, **options))) as sampler:
        return " ".join(sampler.prepare(limited=True)), sampler.dependence()


@pytest.mark.slow_except(
    "Calendar.day", "NEXT_DAY", "Calendar.date", "Calendar.days", "Wearing.wear"
)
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


@pytest.mark.slow_except("Calendar")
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
