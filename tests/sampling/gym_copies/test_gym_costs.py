"""Several named costs, vector rewards and a discount, however the copies are run."""

from contextlib import closing

import numpy as np
import pytest
from gym_toys import Three, reached
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from cvar_torch import GymEnvironment
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.sampling.gym.sampler import gym_sampler
from cvar_torch.sampling.steps.hooks import Watcher


class NativeThree(VectorEnv):
    single_observation_space, single_action_space = Three.observation_space, Three.action_space

    def __init__(self, num_envs):
        self.num_envs, self.one = num_envs, Three()

    def reset(self, *, seed=None, options=None):
        return np.full(self.num_envs, self.one.reset()[0]), {}

    def step(self, actions):
        *parts, info = self.one.step(0)
        many = [np.array([part] * self.num_envs) for part in parts]
        return *many, {key: np.full(self.num_envs, value) for key, value in info.items()}


def sample(names, count=20, watcher=None, **options):
    with closing(gym_sampler(GymEnvironment(**{"factory": Three} | options))) as sampler:
        sampler.choose_costs(names)
        notes = sampler.prepare(limited=True)
        return next(sampler.sample(Policy(sampler.spec), count, 0, watcher=watcher)), notes, sampler


@pytest.mark.parametrize(
    "way",
    [{}, {"vector": "subprocess", "workers": 1}, {"vector": "native", "factory": NativeThree}],
)
def test_every_kind_of_cost_at_once_with_a_discount(way):
    names = ["damage", "negated_reward_2", "far", None, "negated_reward"]
    options = {"cost": "delay", "costs": {"far": reached}, "reward_weights": [3, 0.5, 0]}
    episodes, notes, sampler = sample(names, discount=0.5, **options, **way)
    assert episodes.cost.tolist() == [-2 * 1.75] * 20
    assert episodes.risk_costs.tolist() == [[4, 4 * 1.75, 2.75, 8 * 1.75, -2 * 1.75]] * 20
    assert (notes, sampler.spec.discount, sampler.grid(0)) == ([], 0.5, None)


def test_by_default_g_is_the_components_that_have_no_limit():
    episodes, (note,), sampler = sample(["negated_reward_1", "damage"])
    assert (episodes.cost == 9).all()
    assert (episodes.risk_costs == [6, 16]).all()
    assert "env.reward_weights=[1,0,1]" in note
    assert [sampler.grid(0), sampler.grid(1)] == [2, 16]


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_a_watcher_is_told_each_episodes_last_step(mode):
    seen, watcher = [], Watcher()
    watcher.stepped = seen.append
    env = {"kwargs": {"reward": 1}, "copies": 2}
    if mode is not None:
        env = {"factory": VectorWrapper(SyncVectorEnv([lambda: Three(1)] * 2, autoreset_mode=mode))}
    episodes, *_ = sample(["damage", "delay"], 5, watcher, **env)
    assert (episodes.risk_costs == [16, 24]).all()
    assert sum(steps.done.sum() for steps in seen) == 5
    assert all((steps.done == (steps.step.numpy() == 2)).all() for steps in seen)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["delay", "harm"], {}, r"info\['harm'\].*'damage', 'delay', 'negated_reward_0'"),
        (["negated_reward_3"], {}, "no cost negated_reward_3: its reward has 3 components"),
        (["delay"], {"reward_weights": [1, 0]}, "has 2 weights, but Three's reward has 3"),
        (["delay"], {"reward_weights": 1}, "must list a weight for each component"),
        (["delay"], {"discount": 0}, "env.discount must be"),
        (["delay"], {"costs": {"far": 3}}, "env.costs.far must be"),
    ],
)
def test_what_is_wrong_is_named(names, options, message, monkeypatch):
    monkeypatch.setattr("cvar_torch.sampling.gym.sampler.SURVEY_STEPS", 100)
    with pytest.raises(InputError, match=message):
        sample(names, **options)


def test_an_mo_gymnasium_environment_and_its_vector():
    from mo_gymnasium.wrappers.vector import MOSyncVectorEnv

    source = GymEnvironment("deep-sea-treasure-v0")
    for env in (source.maker(), MOSyncVectorEnv([source.maker()] * 3)):
        episodes, *_ = sample(["negated_reward_1"], factory=env)
        assert (episodes.risk_cost == episodes.length).all()
        assert (episodes.cost[episodes.length < 100] < 0).all()
