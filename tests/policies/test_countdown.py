"""The features that mark an episode's last steps."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from benchmarks.operations_problems import PROBLEMS
from cvar_torch import Budget, load_policy, save_policy, train_policy
from cvar_torch.policies import Levels, Policy, Spec

PLAIN = Spec(Box(-9, 9, (1,)), Discrete(3), Levels(0, 1, 5), horizon=20)


def context(policy):
    return policy.inputs(torch.zeros(24, 1), torch.ones(24), torch.arange(24)).context.numpy()


def test_each_feature_rises_twice_as_long_and_the_others_stay(tmp_path):
    policy = Policy(replace(PLAIN, countdown=3))
    counted = context(load_policy(save_policy(policy, tmp_path / "policy.pt")))
    own = slice(PLAIN.ramps, PLAIN.ramps + 3)
    rises = [np.interp(range(24), steps, (0, 1.5)) for steps in ((18, 19), (16, 18), (12, 16))]
    assert counted[:, own] == pytest.approx(np.transpose(rises))
    assert np.array_equal(np.delete(counted, own, 1), context(Policy(PLAIN)))


def test_there_are_none_without_a_time_limit():
    policy = Policy(replace(PLAIN, horizon=None, countdown=3))
    assert context(policy).shape[1] == policy.spec.context_size == PLAIN.ramps


@pytest.mark.slow
def test_a_shop_cuts_the_order_that_would_arrive_after_the_end():
    shop = PROBLEMS["perishable"]
    policy = train_policy(shop.make, shop.alpha, shop.limit, budget=Budget(steps=100_000)).policy
    stock = torch.tensor([[0.0, 4.0]] * 2)
    chances = policy(stock, torch.full((2,), 15.0), torch.tensor([27, 29])).probs
    needed, wasted = (chances @ torch.arange(11.0)).tolist()
    assert round(wasted) == 0
    assert round(needed) >= 3
