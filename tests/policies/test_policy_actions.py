"""What a policy draws: masks, bounds, and `act`."""

from collections import Counter

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from small_problems import Logits, random_policy

from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError
from cvar_torch.policies import MLP, Policy, Softmax, Spec
from cvar_torch.policies.actions import barrier
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.seeds import seeded

UNEVEN = build_table(
    [("a", name, "b", 1, 1, 2) for name in "xyz"] + [("b", name, "end", 1, 1, 0) for name in "zw"]
)


def draws(policy, count, *arguments, **options):
    with seeded(0):
        return [policy.act(*arguments, **options) for _ in range(count)]


@pytest.mark.parametrize("network", [Softmax, MLP])
def test_act_on_a_table_follows_the_tables_policy(network):
    sampler = TableSampler(UNEVEN)
    policy = random_policy(sampler, network, spread=0.2)
    probability = sampler.table_policy(policy).probability
    assert (probability[1, :, 2] == 0).all()
    seen = Counter(draws(policy, 1000, "b", spent=2.0))
    assert set(seen) == {"z", "w"}
    first = UNEVEN.action_names(1)[0]
    assert seen[first] / 1000 == pytest.approx(probability[1, 2, 0], abs=0.06)


def test_a_mask_renormalises_and_passes_no_gradient_to_what_it_forbids():
    policy = Policy(Spec(Discrete(1), Discrete(3)), Logits)
    policy.network.theta.data[0] = torch.tensor([1.0, 500.0, 3.0]).log()
    zero = torch.zeros(1).long()
    distribution = policy(zero, zero, zero, torch.tensor([[True, False, True]]))
    assert distribution.probs[0].tolist() == pytest.approx([0.25, 0, 0.75])
    distribution.log_prob(zero).backward()
    assert policy.network.theta.grad[0].tolist() == pytest.approx([0.75, 0, -0.75])
    assert set(draws(policy, 100, 0, mask=[1, 0, 1])) == {0, 2}


def test_each_part_of_a_multidiscrete_keeps_to_its_range_and_mask():
    policy = Policy(Spec(Discrete(2, start=5), MultiDiscrete([2, 3], start=[-1, 10])))
    seen = {tuple(action) for action in draws(policy, 100, 6, mask=([1, 1], [1, 0, 1]))}
    assert seen == {(-1, 10), (-1, 12), (0, 10), (0, 12)}


def test_box_actions_reach_their_bounds_and_never_pass_them():
    space = Box(np.float32([0.1, -300, 2]), np.float32([0.3, 700, np.inf]))
    observations = Dict({"x": Box(-1, 1, (2,)), "k": Discrete(3)})
    policy = Policy(Spec(observations, space))
    actions = np.array(draws(policy, 300, {"x": np.zeros(2), "k": 1}))
    assert all(space.contains(action) for action in actions)
    assert actions.min(0) == pytest.approx(space.low)
    assert actions.max(0)[:2] == pytest.approx(space.high[:2])
    assert np.median(actions[:, 1]) == pytest.approx(200, abs=80)


@pytest.mark.parametrize("network", [Softmax, MLP])
@pytest.mark.parametrize("aware", [True, False])
def test_only_a_budget_aware_policy_depends_on_spent(network, aware):
    sampler = TableSampler(UNEVEN)
    sampler.spec = Spec(Discrete(2), Discrete(3), menu=sampler.spec.menu, budget_aware=aware)
    probability = sampler.table_policy(random_policy(sampler, network, spread=0.2)).probability
    assert (np.ptp(probability, axis=1).max() > 1e-6) == aware


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"observation": 2}, "observation"),
        ({"observation": 0.5}, "observation"),
        ({"observation": 0, "spent": float("nan")}, "spent"),
        ({"observation": 0, "mask": [0, 0, 0]}, "mask"),
        ({"observation": 0, "mask": [1, 1]}, "mask"),
    ],
)
def test_act_names_what_is_wrong(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Policy(Spec(Discrete(2), Discrete(3))).act(**arguments)


def test_a_bounded_gaussian_can_always_come_back():
    """Far past a bound, and past its widest spread, both still have a gradient that leads back."""
    spec = Spec(Box(-1, 1, (1,)), Box(0, 1, (1,)))
    policy = Policy(spec)
    with torch.no_grad():
        policy.network.mean.head.bias.fill_(30.0)
        policy.network.spread.fill_(0.2)
    distribution = policy(torch.zeros(1, 1), torch.zeros(1), torch.zeros(1))
    assert distribution.stddev.item() == pytest.approx(0.6 / np.e)
    (barrier(distribution) + distribution.entropy()).sum().backward()
    assert policy.network.mean.head.bias.grad.item() == -1
    assert policy.network.spread.grad.item() == pytest.approx(-5)


@pytest.mark.parametrize("sharpness", [0.5, 0.9])
def test_a_narrowed_gaussian_keeps_its_barrier_in_step_with_its_score(sharpness):
    policy = Policy(Spec(Box(-1, 1, (1,)), Box(0, 1, (1,))))
    policy.sharpen(sharpness)
    with torch.no_grad():
        policy.network.mean.head.bias.fill_(30.0)
    barrier(policy(torch.zeros(1, 1), torch.zeros(1), torch.zeros(1))).sum().backward()
    assert policy.network.mean.head.bias.grad.item() == pytest.approx(-1 / (1 - sharpness))
