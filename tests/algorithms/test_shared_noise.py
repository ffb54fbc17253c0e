"""Episodes that share a seed, and credit that fades by the noise that it passes."""

from contextlib import closing

import numpy as np
import pytest
import torch
from gym_toys import Weather
from small_problems import ROADS

from cvar_torch import Budget, GymEnvironment, InputError
from cvar_torch.algorithms import PPO
from cvar_torch.api import make_sampler
from cvar_torch.baselines.shared_noise import less_shared, noise
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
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
