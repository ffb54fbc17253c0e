"""The switch in front of amounts: its distribution, when a policy gets one, and its copies."""

import itertools
from contextlib import closing
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from benchmarks import everyday_problems, more_problems
from benchmarks.operations_problems import DualSourcing, LostSales
from cvar_torch import Budget, InputError, load_policy, save_policy, train_policy
from cvar_torch.algorithms import PPO
from cvar_torch.api import make_sampler
from cvar_torch.exporting import programs
from cvar_torch.exporting.standalone import Standalone
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy, Spec
from cvar_torch.training.preparation.fixed_costs import has_fixed_cost
from cvar_torch.training.trainer import Settings, Trainer

SEEN = Box(-9, 9, (1,))
SPACES = {
    "discrete": Discrete(7, start=-2),
    "several": MultiDiscrete([4, 5]),
    "box": Box(np.float32([0, -7]), np.float32([9, 9])),
}


def switched(kind, output=0.3):
    scales = ((2.1, 1.7),) * (1 if kind == "discrete" else 2)
    policy = Policy(Spec(SEEN, SPACES[kind], action_scales=scales, switch=True))
    head = getattr(policy.network, "mean", policy.network).head
    with torch.no_grad():
        head.weight.zero_()
        head.bias[-1] = output
    return policy


def chance_of(output):
    return special.expit(2 * output - np.log(2))


def many(policy, count=20_000):
    torch.manual_seed(0)
    return policy(torch.zeros(count, 1), torch.zeros(count), torch.zeros(count))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-3, 3))
def test_discrete_amounts_are_a_mixture_of_rest_and_the_bumps(output):
    policy, acts = switched("several", output), chance_of(output)
    bumps = [stats.norm(2.1, 1.7 * 0.6).pdf(np.arange(n)) for n in (4, 5)]
    wanted = acts * np.outer(*bumps) / np.outer(*bumps).sum()
    wanted[0, 0] += 1 - acts
    draws = torch.tensor(list(itertools.product(range(4), range(5))))
    assert many(policy, 20).log_prob(draws).exp().tolist() == pytest.approx(
        wanted.ravel(), abs=1e-5
    )
    marginals = policy.log_probabilities(policy.example())[0].exp()
    assert marginals[1].tolist() == pytest.approx(wanted.sum(0), abs=1e-5)
    seen = np.bincount(many(policy).sample() @ torch.tensor([5, 1]), minlength=20) / 20_000
    assert seen == pytest.approx(wanted.ravel(), abs=0.015)


def test_a_box_rests_at_exactly_zero():
    policy = switched("box")
    draw = (distribution := many(policy)).sample()
    for action in (policy.actions.typed(draw), policy.actions.decode(draw)):
        rests = (action == 0).all(1)
        assert rests.float().mean().item() == pytest.approx(1 - chance_of(0.3), abs=0.015)
    density = stats.norm(0, 0.6).logpdf(draw).sum(1) + np.log(chance_of(0.3))
    wanted = np.where(rests, np.log(1 - chance_of(0.3)), density)
    assert distribution.log_prob(draw).tolist() == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("sharpness", [0.0, 1.0])
def test_a_mask_that_forbids_resting_turns_the_switch_on(sharpness):
    policy = switched("discrete", -9.0)
    policy.sharpen(sharpness)
    assert {policy.act(np.zeros(1)) for _ in range(20)} == {0}
    assert 0 not in {policy.act(np.zeros(1), mask=np.arange(7) != 2) for _ in range(20)}


@pytest.mark.parametrize("kind", SPACES)
def test_a_saved_or_exported_policy_keeps_its_switch(kind, tmp_path):
    module = Standalone(load_policy(save_policy(switched(kind), tmp_path / "policy.pt")))
    unmasked = module.probe(4000) | {"mask": None}
    outputs = module(**unmasked, noise=module.noise(4000))
    assert outputs["acts"].tolist() == pytest.approx([chance_of(0.3)] * 4000)
    if kind == "box":
        rests = (outputs["action"] == 0).all(1).float().mean().item()
        assert rests == pytest.approx(1 - chance_of(0.3), abs=0.03)
    assert programs.as_pt2(module)  # It checks the program against the policy.
    if kind != "discrete" and programs.has_onnx():
        assert all(programs.as_onnx(module))


@pytest.mark.parametrize(
    ("cost", "found"),
    [
        (lambda a, t: 5 * (a > 0) + a + 0 * t, True),
        (lambda a, t: 5 * (a > 0) + 4 * (6 - a) * t, True),  # A backlog that piles up.
        (lambda a, t: 5 * (a == 0) + a + 0 * t, True),  # Stopping costs something.
        (lambda a, t: 0.1 * (a > 0) + a + 0 * t, False),
        (lambda a, t: (a - 3) ** 2 + t, False),
        (lambda a, t: np.sqrt(a) + t, False),
        (lambda a, t: 50 * np.random.default_rng(int(a * 1e6)).normal(size=len(t)), False),
    ],
)
@pytest.mark.parametrize("space", [Discrete(30), Box(0, 30, (1,))])
def test_only_a_clear_jump_from_doing_nothing_is_a_fixed_cost(cost, found, space):
    spec = Spec(SEEN, space, action_scales=((6.0, 4.0),))
    assert has_fixed_cost(spec, lambda action: cost(action[0], np.arange(50.0)), 10.0) == found


@pytest.mark.parametrize(
    ("env", "found"),
    [
        (everyday_problems.Truck, True),
        (more_problems.Depot, True),
        (LostSales, False),
        (DualSourcing, False),
        (everyday_problems.Pension, False),
    ],
)
def test_the_pilot_gives_a_switch_where_orders_have_a_fixed_cost(env, found):
    with closing(make_sampler(env)) as sampler:
        trainer = Trainer(sampler, Risk(0.9, 20), Settings(PPO(), budget=Budget(steps=200_000)))
    assert trainer.algorithm.policy.spec.switch == found


def test_a_rule_of_nothing_or_a_lot_is_cloned_and_replay_refuses_the_result():
    train = partial(train_policy, more_problems.Depot, 0.9, 40)
    budget = Budget(steps=60_000, iterations=1)
    policy = train(algorithm="ppo_cvar", warm_start=more_problems.reorder, budget=budget).policy
    policy.sharpen(1.0)
    assert policy.act(np.float32([28, 0]), 0.0, 20) == 0
    assert policy.act(np.float32([13, 0]), 0.0, 20) == pytest.approx(32, abs=3)
    with pytest.raises(InputError, match="has a switch"):
        train(algorithm="replay_cvar", warm_start=policy, budget=budget)
