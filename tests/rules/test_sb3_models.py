"""Models of Stable-Baselines3 are judged on the observations that they were trained on."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from sb3_contrib import ARS, CrossQ, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from cvar_torch import InputError
from cvar_torch.rules import Rule, teacher

pytestmark = pytest.mark.filterwarnings("error::UserWarning:cvar_torch")


class Gauge(gymnasium.Env):
    """Reads between `low` and `low` + 4, and states those bounds only if it is `bounded`."""

    def __init__(self, low=50, bounded=True, discrete=False):
        self.low, self.action_space = low, Discrete(5) if discrete else Box(-1, 1, (1,))
        self.observation_space = Box(*((low, low + 4) if bounded else (-99, 99)), (2,))

    def read(self):
        return self.np_random.uniform(self.low, self.low + 4, 2).astype("f")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.read(), {}

    def step(self, action):
        return self.read(), 0.0, False, False, {}


def trained(kind, normalised=False, **settings):
    """A model, and the `VecNormalize` that it had, or that another run on its environment had."""
    plain, other = (DummyVecEnv([lambda: Gauge(discrete=kind is DQN, **settings)]) for _ in "ab")
    venv = VecNormalize(other)
    venv.seed(1)
    venv.reset()
    for _ in range(30):
        venv.step(np.array([venv.action_space.sample()]))
    options = {"n_steps": 8, "batch_size": 8} if kind is PPO else {"buffer_size": 20}
    options |= {"seed": 0, "policy_kwargs": {"net_arch": [8]}}
    return kind("MlpPolicy", venv if normalised else plain, **options).learn(8), venv


def assert_acts_as_deployed(given, model, venv, low=50):
    seen = np.random.default_rng(0).uniform(low, low + 4, (40, 2)).astype("f")
    raw, scaled = (
        model.predict(x, deterministic=True)[0] for x in (seen, venv.normalize_obs(seen))
    )
    assert not np.array_equal(raw, scaled)
    deployed = raw if model.get_vec_normalize_env() is None else scaled
    np.testing.assert_array_equal(Rule.of(given)(seen), deployed)


@pytest.mark.parametrize("kind", [DQN, SAC, TD3, CrossQ])
def test_a_plain_off_policy_model_is_judged(tmp_path, kind):
    model, venv = trained(kind, low=3)
    assert_acts_as_deployed(model, model, venv, 3)
    model.save(path := tmp_path / "m.zip")
    with pytest.warns(UserWarning, match="does not show whether"):
        assert_acts_as_deployed(path, model, venv, 3)


def test_observations_too_large_to_be_normalised_need_no_warning(tmp_path):
    model, venv = trained(SAC)
    model.save(path := tmp_path / "m.zip")
    assert_acts_as_deployed(path, model, venv)


@pytest.mark.parametrize(("kind", "bounded"), [(PPO, False), (SAC, True), (SAC, False)])
def test_a_normalised_model_is_never_silently_given_raw_observations(tmp_path, kind, bounded):
    model, venv = trained(kind, normalised=True, bounded=bounded)
    model.save(path := tmp_path / "m.zip")
    shown = kind is PPO or bounded
    expectation = (
        pytest.raises(InputError) if shown else pytest.warns(UserWarning, match="does not")
    )
    with expectation:
        Rule.of(path)
    venv.save(tmp_path / "m_vecnormalize.pkl")
    assert_acts_as_deployed(path, model, venv)


def test_a_plain_off_policy_model_of_a_dict_is_judged(tmp_path):
    space = Dict(reading=Box(3, 7, (2,)), mode=Discrete(2))
    env = gymnasium.wrappers.TransformObservation(
        Gauge(3), lambda reading: {"reading": reading, "mode": 1}, space
    )
    model = SAC("MultiInputPolicy", env, buffer_size=20, seed=0).learn(8)
    model.save(path := tmp_path / "m.zip")
    seen = {"reading": np.float32([[4, 5]]), "mode": np.array([1])}
    with pytest.warns(UserWarning, match="does not show whether"):
        assert Rule.of(path)(seen) == model.predict(seen, deterministic=True)[0]


@pytest.mark.parametrize("kind", [PPO, SAC])
def test_another_runs_statistics_are_ignored(tmp_path, kind):
    model, venv = trained(kind)
    model.save(path := tmp_path / "m.zip")
    venv.save(tmp_path / "m_vecnormalize.pkl")
    with pytest.warns(UserWarning, match="m_vecnormalize.pkl is ignored"):
        assert_acts_as_deployed(path, model, venv)


@pytest.mark.parametrize("name", ["best_model", "rl_model_100_steps", "Gauge-v0"])
def test_rl_zoos_models_share_their_runs_statistics(tmp_path, name):
    model, venv = trained(PPO, normalised=True)
    (tmp_path / "Gauge-v0").mkdir()
    venv.save(tmp_path / "Gauge-v0" / "vecnormalize.pkl")
    model.save(path := tmp_path / f"{name}.zip")
    assert_acts_as_deployed(path, model, venv)


def test_a_models_policy_alone_comes_with_a_warning():
    with pytest.warns(UserWarning, match="give the whole model"):
        Rule.of(trained(PPO, normalised=True)[0].policy)


def test_ars_is_loaded(tmp_path):
    model = ARS("MlpPolicy", Gauge(), zero_policy=False, seed=0)
    model.save(path := tmp_path / "m.zip")
    seen = np.float32([[1, 2]])
    assert Rule.of(path)(seen) == model.predict(seen, deterministic=True)[0] != 0


def test_only_a_recurrent_model_counts_as_having_a_state():
    assert teacher(Rule.of(trained(PPO)[0])).stateless
    assert not teacher(Rule.of(RecurrentPPO("MlpLstmPolicy", Gauge()))).stateless
