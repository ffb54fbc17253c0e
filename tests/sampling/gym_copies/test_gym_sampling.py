"""Episodes from Gymnasium environments, however they are run."""

import random
from contextlib import closing
from functools import partial

import gymnasium
import numpy as np
import pytest
from gym_toys import Countdown, Dice, Echo, Endless, countdown_cost
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper
from hypothesis import given, settings
from hypothesis import strategies as st

from cvar_torch import Budget, GymEnvironment, evaluate_policy, train_policy
from cvar_torch.errors import InputError
from cvar_torch.inspection.gym import copies as checked_copies
from cvar_torch.inspection.gym import vector as checked_vector
from cvar_torch.policies import Policy
from cvar_torch.sampling.gym.sampler import gym_sampler


@pytest.fixture(autouse=True, scope="module")
def short_trials():
    """These environments are sound, and most of the time would go on showing that.

    With any shorter trials, only one copy would be run.
    """
    with pytest.MonkeyPatch.context() as patch:
        for module in (checked_copies, checked_vector):
            patch.setattr(module, "STEPS", checked_copies.TOO_SHORT)
            patch.setattr(module, "SHORT_STEPS", checked_copies.TOO_SHORT)
        yield


def vector(make, mode=AutoresetMode.NEXT_STEP, width=5):
    """Wrapped, so that its copies are reached only through the vector interface."""
    return VectorWrapper(SyncVectorEnv([make] * width, autoreset_mode=mode))


def sample(env, count, seed=0, **options):
    with closing(gym_sampler(GymEnvironment(factory=env, **options))) as sampler:
        chunks = sampler.sample(Policy(sampler.spec), count, seed, trace=True)
        return next(chunks), sampler


def assert_countdown(episodes, count):
    long = episodes.length == 9
    assert len(long) == count
    assert (long | (episodes.length == 1)).all()
    assert (episodes.cost == np.where(long, 45, 1)).all()
    assert (episodes.risk_cost == episodes.length + 100).all()
    assert not episodes.capped.any()


WAYS = {
    "class": lambda: (Countdown, {}),
    "instance": lambda: (Countdown(), {}),
    "few copies": lambda: (Countdown, {"copies": 3}),
    "workers": lambda: (Countdown, {"vector": "subprocess", "workers": 2, "copies": 5}),
    "sync vector": lambda: (SyncVectorEnv([Countdown] * 4), {}),
    "async vector": lambda: (lambda: AsyncVectorEnv([Countdown] * 2), {}),
    "six values": lambda: (lambda: gymnasium.wrappers.TimeLimit(Countdown(six=True), 9), {}),
    "third value": lambda: (partial(Countdown, six=True), {"cost": "third_value"}),
    "other key": lambda: (Countdown, {"kwargs": {"key": "harm"}, "cost": "harm"}),
    "function": lambda: (Countdown, {"cost": "gym_toys:countdown_cost"}),
}
for _mode in AutoresetMode:
    WAYS[_mode.value] = lambda mode=_mode: (vector(Countdown, mode), {})
    WAYS[f"{_mode.value} function"] = lambda mode=_mode: (
        vector(Countdown, mode),
        {"cost": countdown_cost},
    )


@pytest.mark.parametrize(
    "way", [pytest.param(way, marks=[pytest.mark.slow] * (way == "async vector")) for way in WAYS]
)
def test_episodes_are_whole_with_no_dummy_step_and_no_lost_cost(way):
    env, options = WAYS[way]()
    episodes, _ = sample(env, 101, **options)
    assert_countdown(episodes, 101)
    assert len(episodes.trace.observation) == episodes.length.sum()


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.integers(1, 30),
    st.integers(1, 7),
    st.sampled_from([None, *AutoresetMode]),
    st.integers(1, 10),
)
def test_any_count_width_and_cap(count, width, mode, cap):
    env = Countdown if mode is None else vector(Countdown, mode, width)
    episodes, _ = sample(env, count, seed=count, copies=width, max_steps=cap)
    length = episodes.length
    assert len(length) == count
    assert set(length) <= {1, min(cap, 9)}
    assert (episodes.cost == length * (length + 1) / 2).all()
    assert (episodes.risk_cost == length + 100 * ~episodes.capped).all()
    assert not episodes.capped[length != cap].any()
    assert episodes.capped[(length > 1) & (length < 9)].all()


@pytest.mark.slow_except("None")
@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_small_batches_do_not_favour_short_episodes(mode):
    env = Countdown if mode is None else vector(Countdown, mode, 4)
    sampler = gym_sampler(GymEnvironment(factory=env, copies=4))
    policy = Policy(sampler.spec)
    steps = sum(sampler.outcomes(policy, 6, seed).steps for seed in range(100))
    assert abs(steps / 600 - 5) < 4 * 4 / 600**0.5


@pytest.mark.parametrize(
    "how", ["sync", pytest.param("subprocess", marks=pytest.mark.slow), "instance", "vector"]
)
@pytest.mark.parametrize("source", ["np_random", "numpy", "python", "own"])
def test_a_batch_depends_on_its_seed_alone_and_shares_no_stream(source, how):
    make = partial(Dice, source)
    env = {"instance": make(), "vector": vector(make)}.get(how, make)
    options = {"vector": how, "workers": 2} if how == "subprocess" else {}
    with closing(gym_sampler(GymEnvironment(factory=env, **options))) as sampler:
        policy = Policy(sampler.spec)
        before = np.random.get_state()[1].tolist(), random.getstate()
        batches = [
            next(sampler.sample(policy, count, seed)).risk_cost
            for count, seed in [(40, 0), (90, 1), (40, 2), (40, 0)]
        ]
    assert (batches[0] == batches[3]).all()
    assert len(set(np.concatenate(batches))) == 170
    assert before == (np.random.get_state()[1].tolist(), random.getstate())


def test_what_a_worker_prints_does_no_harm():
    episodes, _ = sample(partial(Dice, "noisy"), 5, vector="subprocess", workers=1)
    assert episodes.length.tolist() == [1] * 5


def test_native_cartpole_has_the_episodes_of_the_plain_one():
    means = []
    for how in ("sync", "native"):
        env = GymEnvironment("CartPole-v1", cost="negated_reward", vector=how, copies=100)
        with closing(gym_sampler(env)) as sampler:
            episodes = next(sampler.sample(Policy(sampler.spec), 1500, 0))
        assert sampler.spec.horizon == 500
        assert (episodes.cost == -episodes.length).all()
        means.append(episodes.length.mean())
    assert abs(means[0] - means[1]) < 4 * 12 * (2 / 1500) ** 0.5


@pytest.mark.parametrize(
    ("env", "options", "horizon", "length", "capped"),
    [
        (lambda: gymnasium.wrappers.TimeLimit(Endless(), 7), {}, 7, 7, False),
        (lambda: gymnasium.Wrapper(gymnasium.wrappers.TimeLimit(Endless(), 7)), {}, 7, 7, False),
        (lambda: gymnasium.wrappers.TimeLimit(Endless(), 7), {"max_steps": 4}, 7, 4, True),
        (lambda: vector(lambda: gymnasium.wrappers.TimeLimit(Endless(), 7)), {}, 7, 7, False),
        (Endless, {"horizon": 6}, 6, 6, False),
        (Endless, {"max_steps": 6}, None, 6, True),
        (lambda: vector(Endless), {"max_steps": 6}, None, 6, True),
    ],
)
def test_a_time_limit_ends_an_episode_and_a_cap_marks_it(env, options, horizon, length, capped):
    episodes, sampler = sample(env, 12, **options)
    assert sampler.spec.horizon == horizon
    assert (episodes.length == length).all()
    assert (episodes.capped == capped).all()


def test_the_policy_sees_a_time_limit_that_is_stated_nowhere():
    env = partial(Countdown, end="truncated")
    result = train_policy(env, limit=200, budget=Budget(steps=3000))
    assert result.policy.spec.horizon == 9
    assert result.work.capped == 0


OBSERVATIONS = [
    spaces.Box(-5, 5, (2, 3)),
    spaces.Box(0, 9, (), np.int64),
    spaces.Tuple([spaces.Discrete(3, start=-1), spaces.Box(0, 1, (2,), np.float64)]),
    spaces.Dict(
        z=spaces.MultiDiscrete([2, 3], start=[1, -1]),
        a=spaces.Tuple([spaces.MultiBinary(3), spaces.Discrete(4)]),
    ),
]
ACTIONS = [
    spaces.Discrete(3, start=7),
    spaces.MultiDiscrete([2, 4], start=[3, -2]),
    spaces.Box(0.1, 0.3, (2, 2), np.float64),
    spaces.Box(-2, 2, (2,), np.int32),
]


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize(("seen", "done"), list(zip(OBSERVATIONS, ACTIONS, strict=True)))
def test_every_kind_of_space(seen, done, vectorised):
    seen.seed(0)
    observation = seen.sample()
    make = partial(Echo, seen, done, observation)
    episodes, _ = sample(vector(make) if vectorised else make, 33)
    expected = np.tile(spaces.flatten(seen, observation), (66, 1))
    np.testing.assert_array_equal(episodes.trace.observation, expected)


def test_a_missing_cost_lists_the_keys_seen(monkeypatch):
    monkeypatch.setattr("cvar_torch.sampling.gym.sampler.SURVEY_STEPS", 500)
    message = r"Dice never gave info\['cost'\].*Keys seen: 'other'"
    with pytest.raises(InputError, match=message):
        train_policy(partial(Dice, chance=0), limit=1)
    with pytest.raises(InputError, match=r"info\['harm'\].*'cost'"):
        train_policy(GymEnvironment(factory=Dice, cost="harm"))
    with pytest.raises(InputError, match="Keys seen: 'other'"):
        sample(vector(partial(Dice, chance=0), width=64), 1)


def test_a_rare_cost_is_not_refused():
    episodes, _ = sample(partial(Dice, chance=0.002), 8000)
    assert 0 < np.count_nonzero(episodes.risk_cost) < 40


def test_with_no_limit_and_no_cost_c_is_g():
    with pytest.warns(UserWarning, match="C is taken to be G"):
        result = train_policy("CartPole-v1", algorithm="ppo_cvar", budget=Budget(steps=3000))
    with pytest.warns(UserWarning, match="C is taken to be G"):
        again = evaluate_policy(result.policy, "CartPole-v1", episodes=50)
    for found in (result.assessment, again):
        assert found.mean_risk == pytest.approx(found.expected_cost)
        assert found.mean_risk < -8


def test_a_module_in_the_current_folder_is_found(tmp_path, monkeypatch):
    (tmp_path / "own_dice.py").write_text(
        "import gymnasium\ngymnasium.register('OwnDice-v0', 'gym_toys:Dice')"
    )
    monkeypatch.chdir(tmp_path)
    env = GymEnvironment("own_dice:OwnDice-v0", vector="subprocess", workers=1)
    with closing(gym_sampler(env)) as sampler:
        assert sampler.outcomes(Policy(sampler.spec), 9, 0).mean_cost == pytest.approx(-1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of env.id"),
        ({"id": "Nothing-v0"}, "not registered"),
        ({"id": "no_such_module:Env-v0"}, "cannot import no_such_module"),
        ({"factory": "gym_toys:Nothing"}, "env.factory: cannot import"),
        ({"factory": dict}, "must return a Gymnasium environment"),
        ({"id": "Taxi", "vector": "native"}, "no native vector version"),
        ({"id": "Taxi", "vector": "threads"}, "env.vector must be one of"),
        ({"id": "Taxi", "copies": 0}, "env.copies must be a whole number"),
        ({"id": "Taxi", "cost": 3}, "env.cost must be"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        gym_sampler(GymEnvironment(**options))


def test_what_is_no_environment_is_refused():
    with pytest.raises(InputError, match="not int"):
        gym_sampler(3)
