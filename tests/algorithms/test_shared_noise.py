"""Episodes that share a seed, and credit that fades by the noise that it passes."""

from contextlib import closing

import numpy as np
import pytest
import torch
from gym_toys import Weather
from gymnasium.spaces import Box, Discrete
from scipy import stats
from small_problems import ROADS

from benchmarks.everyday_problems import Changeover, Dosing
from cvar_torch import Budget, GymEnvironment, InputError
from cvar_torch.algorithms import PPO
from cvar_torch.algorithms.mirroring import Mirror
from cvar_torch.api import make_sampler
from cvar_torch.baselines.shared_noise import less_shared, noise
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy, Spec
from cvar_torch.sampling.steps.hooks import Watcher
from cvar_torch.training.trainer import Settings, Trainer


def traced(group, count=600, vector="sync", copies=50, **options):
    torch.manual_seed(0)
    source = GymEnvironment(factory=Weather, kwargs=options, vector=vector, copies=copies)
    watcher = Watcher()
    watcher.group = group
    with closing(make_sampler(source)) as sampler:
        episodes = next(sampler.sample(Policy(sampler.spec), count, 0, True, watcher=watcher))
        return episodes.trace, episodes


@pytest.mark.parametrize(("group", "copies"), [(1, 4), (2, 1), (2, 5), (3, 50)])
def test_a_group_meets_the_same_noise_and_no_other_does(group, copies):
    luck = traced(group, 18, copies=copies)[1].risk_cost.reshape(-1, group)
    assert (luck == luck[:, :1]).all()
    assert len(set(luck[:, 0])) == len(luck)


def test_workers_do_not_split_a_group():
    luck = traced(2, 10, vector="subprocess", copies=4)[1].risk_cost.reshape(-1, 2)
    assert (luck == luck[:, :1]).all()
    assert len(set(luck[:, 0])) == len(luck)


@pytest.mark.parametrize("group", [2, 4])
def test_the_gradient_keeps_its_mean_and_loses_the_shared_noise(group):
    trace, _ = traced(group)
    chance = trace.distribution(slice(None)).probs[:, 1].detach().numpy()
    score = trace.draw.numpy() - chance
    plain, reduced = score * trace.cost, score * less_shared(trace, trace.cost[:, None])[:, 0]
    exact = np.mean(chance * (1 - chance))  # Of the expected cost, by the logit of action 1.
    assert reduced.std() < plain.std() / 10
    assert reduced.mean() == pytest.approx(
        exact, abs=4 * reduced.std() * (group / len(score)) ** 0.5
    )


def test_noise_that_a_seed_does_not_share_is_left_alone():
    trace, _ = traced(2, shared=False)
    reduced = less_shared(trace, trace.cost[:, None])[:, 0]
    assert reduced.std() == pytest.approx(trace.cost.std(), rel=0.01)


def test_credit_fades_only_where_there_is_noise():
    steady, late = (traced(1, late=x)[0] for x in (False, True))
    assert noise(steady, steady.cost[:, None]) == pytest.approx(1, abs=0.25)
    last = late.step.numpy() == Weather.length - 1
    assert noise(late, late.cost[:, None])[:, 0] == pytest.approx(Weather.length * last)


def test_ppo_runs_whole_groups_and_refuses_an_empty_one():
    settings = Settings(PPO(group=3), budget=Budget(steps=100_000))
    with closing(make_sampler(Weather)) as sampler:
        outcomes = Trainer(sampler, Risk(0.9, 5), settings).iterate().outcomes
    assert outcomes.count == 3 * len(outcomes.values)
    with pytest.raises(InputError, match=r"algorithm\.group"):
        PPO(group=0)


def test_a_group_that_cannot_share_a_seed_is_said_to_have_no_effect():
    with pytest.warns(UserWarning, match=r"algorithm\.group has no effect"):
        trainer = Trainer(make_sampler(ROADS), Risk(0.9, 5), Settings(PPO(group=3)))
    assert trainer.algorithm.group == 1


@pytest.mark.parametrize("space", [Box(-9, 9, (1,)), Discrete(21)])
def test_mirrored_episodes_are_the_policys_own_and_opposite_to_each_other(space):
    torch.manual_seed(0)
    spec = Spec(Box(-1, 1, (1,)), space, action_scales=((10.0, 3.0),))
    mirror, step = Mirror(spec, 4000), torch.full((2000,), 300)
    distribution = Policy(spec)(torch.zeros(2000, 1), torch.zeros(2000), step)
    first, second, earlier = (
        mirror.draw(np.arange(start, 4000, 2), step - back, distribution).flatten().tolist()
        for start, back in ((0, 0), (1, 0), (0, 1))
    )
    plain = distribution.sample().flatten().tolist()
    assert min(stats.ks_2samp(x, plain).pvalue for x in (first, second)) > 1e-3
    assert np.corrcoef(first, second)[0, 1] < -0.95
    assert abs(np.corrcoef(first, earlier)[0, 1]) < 0.1


def test_options_in_no_order_are_not_mirrored():
    """The middle one of three would always meet itself, and so never be compared."""
    settings = Settings(PPO(), budget=Budget(steps=100_000))
    for env, mirrors in ((Changeover, False), (Dosing, True)):
        with closing(make_sampler(env)) as sampler:
            assert Trainer(sampler, Risk(0.9, 5), settings).algorithm.mirrors() == mirrors


def test_a_discount_weighs_later_costs_geometrically():
    trace, _ = traced(1, 3)
    zeros = np.zeros((len(trace), 2))
    advantage = trace.cost_to_go(zeros, 0.0, 1.0, np.zeros(2), 0.9).advantage[trace.by_episode, 0]
    costs = trace.cost[trace.by_episode].reshape(3, -1)
    assert advantage[:: Weather.length] == pytest.approx(costs @ 0.9 ** np.arange(Weather.length))
