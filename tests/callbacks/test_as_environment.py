"""A function that owns its loop behaves as an environment, and as it does when it is called."""

import copy
import gc
import pickle
import random
import shutil
import traceback
from types import SimpleNamespace

import greenlet
import gymnasium
import numpy as np
import pytest
import queue_models as models
import simpy
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import assert_resumes_exactly
from scipy import stats

import cvar_torch
from cvar_torch import Budget, Decider, InputError, as_environment
from cvar_torch.errors import EnvironmentFailure
from examples import emergency

simple = as_environment(Box(0, 9, (1,)), Discrete(2))


def steps(env, rule, seed):
    """Yields the totals after the reset and after each step."""
    (observation, _), totals, over = env.reset(seed=seed), np.zeros(2), False
    yield tuple(totals)
    while not over:
        observation, reward, over, _, info = env.step(rule(observation))
        totals += -reward, info.get("cost", 0)
        yield tuple(totals)


def play(env, rule, seed=0):
    return list(steps(env, rule, seed))[-1]


def called(factory, decide, seed, **settings):
    random.seed(seed)
    np.random.seed(seed)
    return factory.__wrapped__(decide, np.random.default_rng(seed), **settings)


@pytest.mark.parametrize("seed", range(3))
def test_the_emergency_department_gives_the_totals_of_its_own_run_day(seed):
    own_seed = int(np.random.default_rng(seed).integers(2**31))
    own = emergency.run_day(emergency.ThresholdRule(3, 5, 10), own_seed, 1.15)
    assert play(emergency.day(rate=1.15), emergency.rule, seed) == pytest.approx(own, rel=1e-12)


@settings(max_examples=25, derandomize=True)
@given(st.lists(st.integers(0, 2**32 - 1), min_size=3, max_size=3), st.randoms())
def test_interleaved_copies_run_as_the_function_does_alone(seeds, order):
    def rule(observation):
        return int(observation[0] > 0)

    def drawing(observation):
        random.random(), np.random.normal()
        return rule(observation)

    alone = [called(models.noisy, lambda seen, **_: rule(seen), seed) for seed in seeds]
    running, last = [steps(models.noisy(), drawing, seed) for seed in seeds], {}
    turns = [0, 1, 2] * 6
    order.shuffle(turns)
    for turn in turns:
        last[turn] = next(running[turn])
    assert np.array([last[turn] for turn in range(3)]) == pytest.approx(np.array(alone))


def test_the_callers_generators_are_left_alone():
    random.seed(1), np.random.seed(1)
    expected = random.random(), np.random.random()
    random.seed(1), np.random.seed(1)
    play(models.noisy(), lambda _: 1)
    assert (random.random(), np.random.random()) == expected


def test_a_series_of_episodes_is_independent_and_the_same_under_any_actions():
    def firsts(action):
        env = models.noisy(steps=2)
        found = [env.reset(seed=0)[0]]
        while len(found) < 400:
            env.step(action)
            found.append(env.reset()[0])
        return np.array(found)

    seen = firsts(0)
    assert (seen == firsts(1)).all()
    lagged = np.corrcoef(np.hstack([seen[1:], seen[:-1]]).T) - np.eye(6)
    assert np.abs(lagged).max() < 4 / 400**0.5
    assert stats.kstest(seen.ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize("module", [random, np.random], ids=["random", "numpy.random"])
def test_a_model_that_fixes_its_own_seed_is_refused(module):
    @simple
    def day(decide, rng):
        module.seed(42)
        decide([module.random()])
        return 0, module.random()

    with pytest.raises(EnvironmentFailure, match=f"seeds {module.__name__} with the same number"):
        cvar_torch.evaluate_policy(lambda _: 0, day, limit=5, episodes=50)


def test_a_queue_with_an_exact_answer():
    """Three services at rate 2 take a gamma time."""
    stay = stats.gamma(3, scale=0.5)
    exact = stay.expect(lb=stay.ppf(0.9), conditional=True)
    found = cvar_torch.evaluate_policy(
        models.always_fast, models.last_in_line, 0.9, 4, episodes=2000
    )
    assert (found.verdict, found.expected_cost) == ("met", pytest.approx(9))
    assert found.mean_risk == pytest.approx(stay.mean(), abs=4 * stay.std() / 2000**0.5)
    assert found.cvar_lower < exact < found.cvar_upper
    assert found.cvar == pytest.approx(exact, abs=0.3)


def test_a_ciw_model_whose_days_may_have_no_decision():
    """Arrivals are Poisson with a mean of 2, so one day in seven has none."""
    limits = [{"kind": "chance", "above": 0, "limit": 0.95}]
    found = cvar_torch.evaluate_policy(lambda _: 0, models.gate, limits=limits, episodes=600)
    assert (found.verdict, found.expected_cost) == ("met", 0)
    assert found.mean_risk == pytest.approx(2, abs=4 * (2 / 600) ** 0.5)
    assert found.limits[0].value == pytest.approx(1 - np.exp(-2), abs=4 * 0.35 / 600**0.5)


@pytest.mark.filterwarnings("ignore:.*(infinity|render modes)")
def test_it_is_an_ordinary_environment_that_can_be_copied_in_mid_episode():
    env = models.last_in_line(ahead=4)
    check_env(env)
    env.reset(seed=0)
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        with pytest.raises(gymnasium.error.ResetNeeded):
            twin.step(0)
        assert play(twin, models.always_fast, 3) == play(env, models.always_fast, 3)


@pytest.mark.parametrize("ending", ["reset", "close", "drop"])
@pytest.mark.parametrize("inside", ["simpy", "greenlet"])
def test_an_abandoned_episode_is_unwound(ending, inside):
    log = []

    @simple
    def day(decide, rng):
        def process():
            try:
                yield env.timeout(decide([0]))
            except Exception:
                log.append("caught")
            finally:
                log.append("inner")

        env = simpy.Environment()
        env.process(process()) if inside == "simpy" else None
        try:
            env.run() if inside == "simpy" else greenlet.greenlet(list).switch(process())
            log.append("went on")
            return 0, 0
        finally:
            log.append("outer")

    env = day()
    env.reset()
    assert not log
    if ending == "drop":
        del env
        gc.collect(0)
    else:
        getattr(env, ending)()
    assert log == ["inner", "outer"]
    log.clear()
    play(day(), lambda _: 1)
    assert log == ["inner", "went on", "outer"]


def test_a_model_that_swallows_everything_does_not_hang():
    @simple
    def day(decide, rng):
        while True:
            try:
                decide([0])
            except BaseException:
                continue

    env = day()
    env.reset()
    with pytest.warns(UserWarning, match="bare `except:`"):
        env.close()


@pytest.mark.parametrize("vector", ["sync", "subprocess"])
def test_an_exception_shows_the_users_own_lines(cli, vector):
    shutil.copy(models.__file__, "own.py")
    problem = ("env.factory=own:broken", "rule=own:always_fast", f"env.vector={vector}")
    workers = ["env.workers=1"] * (vector == "subprocess")
    failed = cli.run("evaluate", *problem, *workers, "risk.limit=1")
    assert failed.code == 1
    assert "in triage\n    return 1 / beds" in failed.err
    assert "pausing.py" not in failed.err


def test_an_exception_keeps_its_type_and_the_environment_can_be_reset():
    env = models.broken()
    for _ in range(2):
        with pytest.raises(ZeroDivisionError) as caught:
            play(env, models.always_fast)
        assert "return 1 / beds" in "".join(traceback.format_exception(caught.value))


@pytest.mark.filterwarnings("ignore:.*render modes")
@pytest.mark.parametrize(
    "space",
    [
        Box(2, 3, (2, 2)),
        Discrete(3, start=-5),
        Dict(a=MultiDiscrete([1, 4]), b=Tuple([MultiBinary(2), Box(-3, 0, (), int)])),
    ],
)
def test_an_episode_with_no_decision_is_one_step_with_its_totals(space):
    env = as_environment(space, Discrete(2))(lambda decide, rng: (3, 4))()
    assert env.reset()[0] in space
    assert env.step(0)[1:] == (-3, True, False, {"cost": 4})


def test_running_totals_become_each_steps_costs():
    @simple
    def day(decide, rng):
        seen, mask = [1], [1, 0]
        decide(seen, cost=2, risk_cost={"wait": 1}, mask=mask)
        seen[0], mask[1] = 2, 1
        decide(seen)
        decide(seen, 7, {"harm": 3})
        return 6, {"wait": 5, "harm": 3}

    env = day()
    first = env.reset()
    assert [env.step(0)[1:] for _ in range(3)] == [
        (-2, False, False, {"wait": 1}),
        (-5, False, False, {"wait": 0, "harm": 3}),
        (1, True, False, {"wait": 4, "harm": 0}),
    ]
    assert first == ([1], {"action_mask": [1, 0]})


@pytest.mark.parametrize(
    ("arguments", "returned", "message"),
    [
        (([0],), None, "returned None: it must end with `return cost, risk_cost`"),
        (([0],), 3.0, "must end with"),
        (([0],), (1, 2, 3), "must end with"),
        (([0],), (1, None), "must end with"),
        (([0],), (1, [2, 3]), "risk_cost must be one finite number"),
        (([0],), ("1", 2), "cost must be one finite number"),
        (([0], 0, {"wait": 1}), (1, 2), "always a number, or always a dict"),
        (([0], 0, {"wait": 1}), (1, {"harm": 2}), "'wait' is missing"),
        (([0], np.nan), (1, 2), r"test_as_environment.py, line \d+\): cost must be one finite"),
        (([0, 1],), (1, 2), r"has shape \(2,\), and its space has \(1,\)"),
        ((SimpleNamespace(),), (1, 2), "must be made of numbers"),
    ],
)
def test_a_wrong_value_is_named(arguments, returned, message):
    @simple
    def day(decide, rng):
        decide(*arguments)
        return returned

    with pytest.raises(EnvironmentFailure, match=message):
        play(day(), lambda _: 0)


def test_a_wrong_function_or_setting_is_named():
    def process(decide, rng):
        yield

    for mistake, message in [
        (lambda: as_environment(process), "two Gymnasium spaces"),
        (lambda: simple(process), "is a generator"),
        (lambda: simple(lambda decide: (0, 0)), "decide and rng"),
        (lambda: models.last_in_line(ahaed=1), "'ahaed'. Its settings are: ahead"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()


@pytest.mark.filterwarnings("ignore:The budget buys")
def test_a_policy_with_masks_and_named_costs_acts_in_production_as_it_was_judged():
    @as_environment(Box(0, 9, (1,)), Discrete(3))
    def day(decide, rng):
        cost, risks = 0.0, {"wait": 1.0, "harm": 0.0}
        for hour in range(4):
            action = decide([hour], cost, risks, mask=[1, 1, 0])
            assert action != 2
            cost += action
            risks["harm" if action else "wait"] += random.expovariate(1)
        return cost, risks

    limits = [{"cost": "wait", "limit": 6}, {"cost": "harm", "kind": "mean", "limit": 3}]
    policy = cvar_torch.train_policy(
        day, limits=limits, budget=Budget(episodes=100, iterations=1)
    ).policy
    shown = []
    policy.act = lambda *point: shown.append(point[1:3]) or len(shown) % 2
    episode, env, over = cvar_torch.Episode(policy), day(), False
    observation, info = env.reset(seed=5)
    while not over:
        observation, _, over, _, info = env.step(episode.act(observation, info["action_mask"]))
        episode.record(info)
    _, totals = called(day, Decider(policy), 5)
    assert shown[4:] == shown[:4]
    assert totals == pytest.approx(episode.spent)


@pytest.mark.slow
def test_a_run_in_workers_resumes_exactly_and_exports(cli):
    shutil.copy(models.__file__, "own.py")
    command = ("train", "env.factory=own:last_in_line", "env.kwargs.ahead=1", "risk.limit=4")
    command += (
        "budget.episodes=300",
        "budget.iterations=4",
        "env.vector=subprocess",
        "env.workers=1",
    )
    assert_resumes_exactly(cli, command, 2)
    assert "policy.pt2" in cli.ok("export", "run=whole", "onnx=false")
