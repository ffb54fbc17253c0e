"""The NumPy program that is traced from a network acts as the network does."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn

from cvar_torch.policies import MLP, Gaussian, Levels, Policy, Softmax, Spec
from cvar_torch.sampling.gym.actor import Actor


class Own(nn.Module):
    """Uses the batch size, and layers that no built-in network has."""

    def __init__(self, spec):
        super().__init__()
        self.body = nn.Sequential(
            nn.Linear(spec.features + 1, 8), nn.LayerNorm(8), nn.SiLU(), nn.Dropout()
        )
        self.head = nn.Linear(8, 2 * spec.actions)

    def forward(self, inputs):
        x = torch.cat([inputs.features, torch.ones(len(inputs), 1)], dim=1)
        value, gate = self.head(self.body(x)).view(len(inputs), -1).chunk(2, dim=1)
        return 5 * value * gate.sigmoid() - 1 / (2 + value**2)


class Branching(Own):
    def forward(self, inputs):
        return super().forward(inputs) * (1 if inputs.spent.max() < 1e3 else -1)


class Special(Own):
    def forward(self, inputs):
        return super().forward(inputs).erf()


@pytest.mark.parametrize("sharpness", [0.0, 0.4])
@pytest.mark.parametrize("horizon", [None, 30])
@pytest.mark.parametrize(
    ("seen", "done", "network"),
    [
        (spaces.Discrete(5), spaces.Discrete(4, start=2), Softmax),
        (spaces.Discrete(5), spaces.Discrete(4), MLP),
        (spaces.Discrete(5), spaces.Discrete(4), Own),
        (spaces.Box(-9, 9, (3,)), spaces.Discrete(4), Softmax),
        (spaces.Discrete(5), spaces.Box(0, np.inf, (2,), np.int32), Gaussian),
        (spaces.Box(-9, 9, (3,)), spaces.Discrete(4), partial(MLP, activation="tanh")),
        (
            spaces.Box(-9, 9, (3,)),
            spaces.Box(np.float32([0, -np.inf]), np.float32([4, 1])),
            Gaussian,
        ),
    ],
)
@torch.no_grad()
def test_the_numpy_actor_draws_as_the_policy_does(seen, done, network, horizon, sharpness):
    torch.manual_seed(0)
    seen.seed(0)
    policy = Policy(Spec(seen, done, Levels(-1.0, 0.5, 20), horizon), network)
    for parameter in policy.parameters():
        parameter.normal_(std=0.15 if parameter.ndim > 1 else 0.05)
    policy.sharpness.fill_(sharpness)
    points = np.array([seen.sample() for _ in range(6)])
    if policy.normaliser is not None:
        policy.normaliser.update(torch.from_numpy(points))
    actor, n = Actor.of(policy, points, 0), 20_000
    inputs = points[[1] * n], np.full(n, 3.5), np.full(n, 17)
    mask = None if policy.spec.continuous else np.tile([True, False, True, True], (n, 1))
    draw, action = actor.act(*inputs, mask)
    true = policy(*map(torch.from_numpy, inputs), None if mask is None else torch.from_numpy(mask))
    np.testing.assert_allclose(action, policy.actions.typed(torch.from_numpy(draw)), atol=1e-5)
    assert action.dtype == done.dtype
    if policy.spec.continuous:
        standard = (draw - true.mean.numpy()) / true.stddev.numpy()
        np.testing.assert_allclose(standard.mean(0), 0, atol=4 / n**0.5)
        np.testing.assert_allclose(standard.std(0), 1, atol=4 / n**0.5)
    else:
        shares = np.bincount(draw, minlength=4) / n
        np.testing.assert_allclose(shares, true.logits[0].exp(), atol=2 / n**0.5)


@torch.no_grad()
def test_it_follows_new_weights_and_a_changed_network():
    spec = Spec(spaces.Discrete(5), spaces.Discrete(2), Levels(0.0, 1.0, 3), horizon=4)
    policy = Policy(replace(spec, costs=("a", "b"), more_levels=(Levels(0.0, 1.0, 4),)), MLP)
    point = np.arange(5), np.ones((5, 2)), np.arange(5), None
    actor = Actor.of(policy, point[0], 0)
    policy.network.head.bias += torch.tensor([50.0, 0.0])
    assert actor.follow().act(*point)[1].tolist() == [0] * 5
    policy.network.register_forward_hook(lambda _, __, logits: -logits)
    assert Actor.of(policy, point[0], 0).act(*point)[1].tolist() == [1] * 5
    policy.network.head.bias.data = torch.zeros(2)
    assert actor.follow() is None


@pytest.mark.parametrize("network", [Branching, Special])
@torch.no_grad()
def test_pytorch_acts_for_a_network_that_cannot_be_traced(network):
    policy = Policy(Spec(spaces.Discrete(5), spaces.Discrete(2)), network)
    assert Actor.of(policy, np.arange(5), 0) is None
