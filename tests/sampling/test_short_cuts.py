"""Each quick way of computing something, against the plain way."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from hypothesis import given, settings
from hypothesis import strategies as st
from small_problems import random_policy, sampler_of

from cvar_torch.policies import MLP, Levels, Policy, Spec
from cvar_torch.policies.actions import barrier
from cvar_torch.policies.mlp import TILE
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Objective
from cvar_torch.sampling.steps.decisions import Decisions
from cvar_torch.sampling.steps.encoding import Encoder
from cvar_torch.seeds import seeded

quick = settings(max_examples=30, deadline=None, derandomize=True)


def points(count, actions=None, network=None, **options):
    """A policy with moved parameters and a fitted normaliser, and raw points for it."""
    spec = Spec(Box(-np.inf, np.inf, (3,)), actions or Discrete(4), Levels(-1.0, 0.5, 12), 30)
    with seeded(0), torch.no_grad():
        policy = Policy(replace(spec, **options), network)
        for parameter in policy.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
        observation = 5 + torch.randn(count, 3) ** 3
        policy.normaliser.update(observation[2:])
        observation[0], observation[1] = 1e4, -1e4
        return policy, (observation, 4 * torch.randn(count).double(), torch.randint(40, (count,)))


def gradients(policy):
    flat = torch.cat([parameter.grad.flatten() for parameter in policy.parameters()])
    policy.zero_grad()
    return flat


@quick
@given(st.sampled_from([2, 50, 5000]), st.integers(1, 3000), st.booleans())
def test_outcomes_equal_numpys_summaries(count, distinct, weighted):
    rng = np.random.default_rng(distinct)
    risk_cost = rng.integers(distinct, size=count) * rng.choice([-0.1, 0.1], count)
    cost, weight = 1e6 + rng.normal(size=count), rng.random(count) if weighted else np.ones(count)
    outcomes = Outcomes.of(cost, risk_cost, weight if weighted else None)
    values, index = np.unique(risk_cost, return_inverse=True)
    assert np.array_equal(outcomes.values, values)
    assert outcomes.weights == pytest.approx(np.bincount(index, weight))
    assert outcomes.squared_weights == pytest.approx(np.bincount(index, weight**2))
    assert outcomes.mean_cost == pytest.approx(np.average(cost, weights=weight), abs=1e-8)
    assert outcomes.cost_variance == pytest.approx(np.cov(cost, aweights=weight, ddof=0))
    assert outcomes.largest_cost == cost.max()


@pytest.mark.parametrize("options", [{}, {"horizon": None}, {"budget_aware": False}])
def test_the_compiled_encoding_is_the_policys(options):
    policy, raw = points(700, **options)
    ours, theirs = Encoder(policy).inputs(*raw), policy.inputs(*raw)
    assert theirs.observation.abs().max() == 10
    for name in ("features", "observation", "context", "level"):
        torch.testing.assert_close(getattr(ours, name), getattr(theirs, name))


@pytest.mark.parametrize("activation", ["relu", "tanh", "silu"])
@pytest.mark.parametrize("hidden", [[5], [8, 70, 3]])
def test_a_network_gives_the_same_in_tiles(hidden, activation):
    policy, raw = points(2 * TILE + 7, network=lambda spec: MLP(spec, hidden, activation))
    whole = policy(*raw).logits
    with torch.no_grad():
        first, _ = policy(*raw).logits, policy(raw[0] + 1, *raw[1:])
    torch.testing.assert_close(first, whole)


@pytest.mark.parametrize("levels", [2, 5, 23])
def test_a_softmax_gives_the_same_at_all_cells_together_as_at_each(levels):
    sampler = sampler_of("table")
    policy = Policy(replace(random_policy(sampler).spec, levels=Levels(0.0, 1.0, levels)))
    with seeded(0):
        torch.nn.init.normal_(policy.network.terms)
    together = sampler.cells(policy).inputs
    assert together.every_cell
    torch.testing.assert_close(policy.network(together), policy.network(replace(together)))


@pytest.mark.parametrize("clipped", [False, True])
@pytest.mark.parametrize("actions", [Discrete(4), MultiDiscrete([2, 2]), Box(-1, 1, (2,))])
def test_the_surrogate_has_the_gradient_of_the_textbook_loss(actions, clipped):
    policy, raw = points(300, actions)
    inputs, objective = policy.inputs(*raw), Objective(0.0, 0.0, 0.3, 0.2)
    with seeded(1):
        mask = None if isinstance(actions, Box) else torch.rand(300, 4) < torch.tensor([1, 0.5] * 2)
        distribution = policy.distribution(inputs, mask)
        draw, advantage, weight = distribution.sample(), torch.randn(300), torch.rand(300)
        drawn = distribution.log_prob(draw)
        old = drawn.detach() + 0.3 * torch.randn(300)
    ratio, entropy = (drawn - old).exp(), distribution.entropy() @ weight
    loss = torch.maximum(ratio * advantage, ratio.clamp(0.8, 1.2) * advantage)
    loss = loss.sum() if clipped else drawn @ advantage
    (loss - 0.3 * entropy - 0.2 * barrier(distribution) @ weight).backward()
    expected = gradients(policy)

    decisions = Decisions(policy, inputs, mask, draw, advantage, weight)
    found = decisions.descend(objective, old if clipped else None, 0.2)
    assert found == pytest.approx(entropy.item(), rel=1e-5)
    torch.testing.assert_close(gradients(policy), expected, rtol=1e-4, atol=1e-4)
