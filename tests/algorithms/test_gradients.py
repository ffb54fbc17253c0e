"""The algorithms' gradient estimates against finite differences of exact values."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from small_problems import (
    ROADS,
    Listing,
    Walk,
    paper_parts,
    random_policy,
    sampler_of,
    started,
)
from torch import nn

from cvar_torch import exact
from cvar_torch.algorithms import MiniBatch
from cvar_torch.baselines import Critic, MeanBaseline
from cvar_torch.importance import Importance
from cvar_torch.limits import Risk
from cvar_torch.policies import MLP, Policy, Softmax
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.table import sampler as table_sampling

ALPHA, EPISODES = 0.8, 60_000
NETWORKS = {"softmax": Softmax, "mlp": partial(MLP, hidden=[6], activation="tanh")}
BASELINES = {"mean": MeanBaseline, "critic": partial(Critic, decay=1.0, hidden=[8])}


def gradient(algorithm, episodes, multiplier):
    algorithm.multiplier.value = multiplier
    step = algorithm.step(episodes)
    return nn.utils.parameters_to_vector(p.grad for p in algorithm.trained).numpy(), step


def estimates(sampler, policy, baseline, form=None):
    """Both gradients and the last step. A huge lambda leaves that of CVaR alone in the sum."""
    shift = form and Importance(form).build(sampler, policy)
    if shift:
        for update in range(4):
            shift.update(sampler, policy, ALPHA, 1000, update)
        shift.gain = 100.0  # Keeps it in use even where it does not pay.
    parts = paper_parts(baseline=baseline)
    algorithm = started(MiniBatch(EPISODES, 0), sampler, policy, Risk(ALPHA, 1.0), parts, shift)
    for _ in range(10):
        algorithm.step(300)
    cost, _ = gradient(algorithm, EPISODES, 0.0)
    risk, step = gradient(algorithm, EPISODES, 1e9)
    return cost, risk / 1e9, step


def assert_same_vector(estimate, truth):
    """Within 8% of its length, so the cosine is above 0.996."""
    assert np.linalg.norm(estimate - truth) < 0.08 * np.linalg.norm(truth)


def test_listing_every_episode_agrees_with_the_exact_solver():
    sampler = sampler_of("table")
    policy = random_policy(sampler)
    truth = exact.evaluate(ROADS, sampler.table_policy(policy), ALPHA)
    assert Listing(ROADS).values(policy, ALPHA) == pytest.approx([truth.expected_cost, truth.cvar])


@pytest.mark.slow_except(
    "table-None-softmax-mean",
    "table-tilt-softmax-critic",
    "steps-noise-mlp-mean",
    "steps-policy-mlp-critic",
)
@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(
    ("kind", "form"),
    [
        ("table", None),
        ("table", "tilt"),
        ("table", "policy"),
        ("steps", None),
        ("steps", "noise"),
        ("steps", "policy"),
    ],
)
def test_estimates_and_both_gradients_match_exact_values(kind, form, network, baseline):
    sampler, listing = sampler_of(kind), Listing(ROADS)
    policy = random_policy(sampler, NETWORKS[network])
    cost, risk, step = estimates(sampler, policy, BASELINES[baseline](), form)
    true_cost, true_risk = listing.gradients(policy, ALPHA)
    assert_same_vector(cost, true_cost)
    assert_same_vector(risk, true_risk)
    values = [step.outcomes.mean_cost, step.v]
    assert values == pytest.approx(listing.values(policy, ALPHA), rel=0.015)
    assert (step.outcomes.effective_count < 0.99 * EPISODES) == (form is not None)


class Bell(nn.Module):
    def __init__(self, spec):
        super().__init__()
        self.theta = nn.Parameter(torch.tensor([0.5, 0.8]))

    def forward(self, inputs):
        return torch.distributions.Normal(self.theta[0].expand(len(inputs), 1), self.theta[1])


@pytest.mark.parametrize("form", [None, "noise", "policy"])
def test_gradients_of_a_gaussian_policy_match_the_closed_form(form):
    # G = a^2 and C = a + x, with a ~ N(m, s^2): E[G] = m^2 + s^2, CVaR = m + k sqrt(s^2 + 1).
    sampler = SimulatorSampler(Walk(lambda action, noise: action + noise[:, 0]))
    cost, risk, _ = estimates(sampler, Policy(sampler.spec, Bell), MeanBaseline(), form)
    k = stats.norm.pdf(stats.norm.ppf(ALPHA)) / (1 - ALPHA)
    assert_same_vector(cost, [2 * 0.5, 2 * 0.8])
    assert_same_vector(risk, [1, k * 0.8 / np.hypot(0.8, 1)])


@pytest.mark.parametrize("form", [None, "tilt"])
@pytest.mark.parametrize("baseline", BASELINES)
def test_a_batch_in_chunks_gives_the_gradient_of_the_whole(monkeypatch, baseline, form):
    def one_step():
        sampler = sampler_of("table")
        policy = random_policy(sampler)
        shift = form and Importance(form).build(sampler, policy)
        if shift:
            shift.eta, shift.threshold, shift.patience, shift.gain = 0.3, 4, 10, 100
        parts = paper_parts(baseline=BASELINES[baseline]())
        algorithm = started(MiniBatch(9000, 0), sampler, policy, Risk(ALPHA, 1), parts, shift)
        monkeypatch.setattr(algorithm.baseline, "learn", lambda *arguments: None)
        return *gradient(algorithm, 9000, 2.0), len(list(sampler.sample(policy, 9000, 0)))

    whole, whole_step, chunks = one_step()
    assert chunks == 1
    monkeypatch.setattr(table_sampling, "CHUNK_EPISODES", 4000)
    parts, parts_step, chunks = one_step()
    assert chunks == 3
    assert parts == pytest.approx(whole)
    assert parts_step.v == pytest.approx(whole_step.v)
    assert parts_step.outcomes.mean_cost == pytest.approx(whole_step.outcomes.mean_cost)
