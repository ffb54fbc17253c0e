"""A rule is called as it is deployed: with its own defaults, and through its own statistics."""

from functools import partial, wraps

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from cvar_torch import evaluate_policy
from cvar_torch.errors import InputError
from cvar_torch.rules import Rule


def tuned(observation, threshold=0.8, spent=0.0, step=0):
    return observation, threshold, spent, step


@wraps(tuned)
def decorated(*arguments, **keywords):
    return tuned(*arguments, **keywords)


class Agent:
    def act(self, state, deterministic=False):
        return state, deterministic


class Network(torch.nn.Module):
    def forward(self, x, temperature=2.0):
        return x, temperature


@pytest.mark.parametrize(
    ("rule", "got"),
    [
        (lambda o: (o,), "O"),
        (lambda a, b: (a, b), "OS"),
        (lambda a, b, c: (a, b, c), "OST"),
        (lambda o, s=0.0, t=0: (o, s, t), "OST"),
        (lambda *given: given, "OST"),
        (lambda o, *rest, mask: (o, *rest, mask), "OSTM"),
        (lambda o, **rest: (o, *rest), "O"),
        (lambda o, step: (o, step), "OT"),
        (lambda o, step, spent: (o, step, spent), "OTS"),
        (lambda spent, state: (spent, state), "SO"),
        (lambda step: (step,), "O"),
        (lambda o, mask, *, step: (o, mask, step), "OMT"),
        (lambda o, action_masks=None: (o, action_masks), "OM"),
        (lambda o, k=3, step=0, /: (o, k, step), ("O", 3, "T")),
        (lambda o, t=0.8: (o, t), ("O", 0.8)),
        (lambda o, s, low=1, high=2: (o, s, low, high), ("O", "S", 1, 2)),
        (lambda o, step=0.25: (o, step), ("O", 0.25)),
        (tuned, ("O", 0.8, "S", "T")),
        (decorated, ("O", 0.8, "S", "T")),
        (partial(tuned, threshold=0.1, step=7), ("O", 0.1, "S", 7)),
        (Agent(), ("O", False)),
        (Network(), ("O", 2.0)),
    ],
)
def test_arguments_go_by_name_and_defaults_stay(rule, got):
    assert Rule.of(rule)("O", "S", "T", "M") == tuple(got)


def test_a_default_that_might_stand_for_spent_is_kept_with_a_warning():
    with pytest.warns(UserWarning, match="keeps its default used=0.0.*name it spent"):
        assert Rule.of(lambda o, used=0.0: used)("O", "S") == 0


@pytest.mark.parametrize("rule", [lambda: 0, lambda a, b, c, d: 0, lambda o, *, gain: 0])
def test_a_parameter_that_nothing_fills_is_refused(rule):
    with pytest.raises(InputError, match="other parameters need defaults"):
        Rule.of(rule)


class Boiler(gym.Env):
    """Action 1 costs 1. Raw observations are all positive, and normalised ones are not."""

    observation_space, action_space = gym.spaces.Box(90, 110, (1,)), gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(90, 110, 1).astype("f"), {}

    def step(self, action):
        return np.full(1, 100, "f"), 0.0, True, False, {"cost": float(action)}


class Normalised:
    """The part of a model of Stable-Baselines3 that tells of `VecNormalize`."""

    observation_space, action_space = Boiler.observation_space, Boiler.action_space
    _last_original_obs, _last_obs = np.full((1, 1), 95, "f"), np.full((1, 1), -1, "f")

    def __init__(self, attached):
        self.get_vec_normalize_env = lambda: self if attached else None

    def normalize_obs(self, observation):
        return (observation - 100) / 5

    def predict(self, observation, deterministic):
        return (observation[:, 0] < 0).astype(int), None


def test_a_models_statistics_are_applied_or_asked_for():
    found = evaluate_policy(Normalised(True), Boiler, episodes=400)
    assert found.mean_risk == pytest.approx(0.5, abs=0.1)
    with pytest.raises(InputError, match="trained under VecNormalize"):
        evaluate_policy(Normalised(False), Boiler)


@pytest.mark.parametrize("norm_obs", [True, False])
def test_a_saved_model_is_judged_as_it_is_deployed(tmp_path, norm_obs):
    venv = VecNormalize(DummyVecEnv([Boiler]), norm_obs=norm_obs)
    model = PPO("MlpPolicy", venv, n_steps=64, n_epochs=1, seed=0).learn(64)
    model.save(path := tmp_path / "m.zip")
    if norm_obs:
        with pytest.raises(InputError, match=r"m_vecnormalize\.pkl"):
            Rule.of(path)
        venv.save(tmp_path / "m_vecnormalize.pkl")
    seen = np.linspace(90, 110, 50, dtype="f")[:, None]
    deployed = model.predict(venv.normalize_obs(seen), deterministic=True)[0]
    assert len(set(deployed)) == 1 + norm_obs
    assert (Rule.of(model)(seen) == deployed).all()
    assert (Rule.of(path)(seen) == deployed).all()
