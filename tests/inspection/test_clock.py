"""Only a budget of seconds lets the clock shorten a check, and a shortened check says so."""

import itertools
import time
import warnings
from contextlib import closing
from functools import partial

import pytest
from carryover_toys import CARRIED, Calendar, drawn
from runs import assert_same_run
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_gym_carryover import Replayed

from cvar_torch import Budget, GymEnvironment, evaluate_policy, train_policy
from cvar_torch.api import make_sampler
from cvar_torch.policies import Policy
from cvar_torch.sampling.gym import sampler as gym_sampler

CYCLING = CARRIED["Calendar.cycle"]
pytestmark = pytest.mark.filterwarnings("ignore:A spare copy of")


@pytest.fixture
def slow_down(monkeypatch):
    """Makes each reading of the clock so many seconds later than the last."""
    return lambda seconds: monkeypatch.setattr(
        time, "monotonic", itertools.count(time.monotonic(), seconds).__next__
    )


def logged(env):
    env.log.append(None)
    return drawn(env)


def counted(env):
    env.count += 1
    return drawn(env)


class Returns(Calendar):
    """Keeps a log that only its steps add to."""

    resets = 0

    def __init__(self):
        super().__init__(drawn, log=list)

    def reset(self, **options):
        Returns.resets += 1
        return super().reset(**options)

    def step(self, action):
        self.log.append(action)
        return super().step(action)


def searched(factory, steps=None, seconds=None, episodes=None, **options):
    """The cause of dependence, and what the user is warned of."""
    sampler = make_sampler(GymEnvironment(factory=factory, **options))
    with closing(sampler), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sampler.fit_checks(steps, seconds, episodes)
        sampler.prepare(limited=True)
        cause = sampler.dependence()
        assert sampler.dependence() == cause
    return cause, [str(each.message) for each in caught]


@pytest.mark.slow_except("Calendar.cycle")
@pytest.mark.parametrize("path", ["Calendar.cycle", "Calendar.days", "Calendar.history"])
def test_a_slow_machine_finds_carried_state_and_explains_the_wait(path, slow_down):
    slow_down(60)
    cause, (said,) = searched(CARRIED[path])
    assert path in cause
    assert f"whether its episodes depend on {path}" in said


def test_a_slow_machine_evaluates_as_a_fast_one_does(slow_down):
    judge = partial(evaluate_policy, lambda o: 0, partial(Calendar, drawn), episodes=200)
    fast = judge()
    slow_down(60)
    slow = judge()
    assert (slow.cvar, slow.evidence.fingerprints) == (fast.cvar, fast.evidence.fingerprints)


def test_a_slow_machine_trains_under_the_default_budget_as_a_fast_one_does(
    cli, slow_down, monkeypatch
):
    pace = gym_sampler.PLAIN_PACE._replace(steps=6000, batch_steps=200)
    monkeypatch.setattr(gym_sampler, "PLAIN_PACE", pace)
    problem = "env.factory=gym_toys:Dice", "algorithm=pg_cvar_mb", "risk.limit=5"
    cli.ok("train", *problem, "hydra.run.dir=fast")
    slow_down(600)
    cli.ok("train", *problem, "hydra.run.dir=slow")
    assert cli.result("slow")["seconds"] > 3600
    assert_same_run("fast", "slow")
    curves = [EventAccumulator(run).Reload().Scalars("cost/mean") for run in ("fast", "slow")]
    fast, slow = ([(point.step, point.value) for point in curve] for curve in curves)
    assert fast == slow
    assert len(fast) < cli.result("fast")["iterations"]


def test_a_budget_of_seconds_cuts_the_search_short_and_says_so(slow_down):
    slow_down(1e-4)
    cause, (said,) = searched(CYCLING, seconds=4)
    assert cause is None
    assert "cut short to fit the budget. If its episodes depend on Calendar.cycle," in said


@pytest.mark.parametrize(
    ("factory", "options", "expected"),
    [
        (CYCLING, {"episodes": 100}, "to fit the budget. If its episodes depend on Calendar.cycle"),
        (CYCLING, {"steps": 500}, "to fit the budget. If its episodes depend on Calendar.cycle"),
        (CYCLING, {"copies": 1}, "since no spare copy can be made"),
        (CYCLING, {"steps": 500, "vector": "subprocess", "workers": 1}, "to fit the budget"),
        (partial(Calendar, counted, count=int), {"steps": 500}, "depend on Calendar.count"),
    ],
)
def test_state_that_was_not_followed_up_in_full_is_named_once(factory, options, expected):
    cause, (said,) = searched(factory, **options)
    assert cause is None
    assert expected in said


@pytest.mark.parametrize("budget", [{"episodes": 200}, {"steps": 1000}])
def test_a_small_budget_still_makes_the_last_comparison(budget):
    cause, said = searched(CARRIED["Calendar.history"], **budget)
    assert "Calendar.history" in cause
    assert said == []


@pytest.mark.parametrize(
    ("factory", "budget"),
    [
        (partial(Calendar, logged, log=list), {}),
        (partial(Calendar, counted, count=int), {}),
        (partial(Calendar, drawn), {"steps": 500}),
    ],
)
def test_nothing_is_said_of_a_whole_search(factory, budget):
    assert searched(factory, **budget) == (None, [])


@pytest.mark.slow
def test_a_log_that_resets_leave_alone_is_not_waited_for():
    Returns.resets = 0
    assert searched(Returns) == (None, [])
    assert Returns.resets < 5000


def test_a_simulators_search_says_when_it_was_cut_short():
    sampler = make_sampler(Replayed(matters=False))
    sampler.fit_checks(500, None)
    sampler.outcomes(Policy(sampler.spec), 10, 0)
    with pytest.warns(UserWarning, match="cut short to fit the budget.*Replayed.batches"):
        assert sampler.dependence() is None


@pytest.mark.parametrize(("budget", "short"), [({"steps": 500}, True), ({"episodes": 100}, False)])
def test_the_summary_says_when_the_trials_were_cut_short(budget, short):
    run = train_policy(partial(Calendar, drawn), 0.95, 3, budget=Budget(**budget))
    assert ("in trials that the budget cut short" in str(run)) == short
