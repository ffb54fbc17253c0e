"""The losses against their textbook forms, and the order of the decisions that they are given."""

import numpy as np
import pytest
import torch
from small_problems import Walk, random_policy, sampler_of

from cvar_torch.algorithms import PPO, MiniBatch
from cvar_torch.algorithms.decisions import SEQUENCE, decisions_of
from cvar_torch.lagrangian import Objective
from cvar_torch.policies import Policy
from cvar_torch.sampling.simulator.sampler import SimulatorSampler

OBJECTIVE = Objective(1.0, 0.0, 0.3, 0.2)


def gradient(policy, loss):
    return torch.cat([x.flatten() for x in torch.autograd.grad(loss, list(policy.parameters()))])


@pytest.mark.parametrize("kind", ["table", "steps"])
@pytest.mark.parametrize("clipped", [False, True])
def test_a_loss_has_the_gradient_of_the_textbook_one(kind, clipped):
    sampler = sampler_of(kind)
    policy = random_policy(sampler)
    chunks = sampler.sample(policy, 200, 0, True)
    episodes = next(chunks)
    trace = episodes.trace
    credit = trace.spread(np.column_stack([episodes.cost - 5, episodes.cost]))
    decisions = decisions_of(credit, OBJECTIVE)
    if kind == "table":
        log_p, visits = policy.log_probabilities(trace.batch.cells.inputs), credit.counts[:, :, 2]
        drawn, advantage, weight = log_p, credit.counts[:, :, 0], visits.sum(1)
    else:
        log_p = policy.log_probabilities(trace.all_inputs)
        drawn, advantage = log_p.gather(1, trace.draw[:, None])[:, 0], credit.advantage[:, 0]
        weight = credit.weight
    advantage, weight = torch.tensor(advantage), torch.tensor(weight)
    old = drawn.detach() + torch.from_numpy(np.random.default_rng(0).normal(0, 0.3, drawn.shape))
    ratio = (drawn - old).exp()
    clip = 0.2 * (advantage.abs() / advantage.abs().mean()).clamp(min=1) if kind == "steps" else 0.2
    free = torch.where(advantage > 0, ratio > 1 - clip, ratio < 1 + clip)
    assert 0.5 < free.double().mean() < 0.95
    loss = (advantage * (ratio * free if clipped else drawn)).sum()
    loss = loss + (0.3 * (log_p.exp() * log_p).sum(1) - 0.2 * log_p.mean(1)) @ weight
    found = PPO().loss(decisions, old) if clipped else MiniBatch().loss(decisions)
    torch.testing.assert_close(gradient(policy, found), gradient(policy, loss))


def test_minibatches_hold_each_step_once_in_runs_of_its_episode():
    sampler = SimulatorSampler(Walk(lambda action, noise: action, horizon=4 * SEQUENCE))
    chunks = sampler.sample(Policy(sampler.spec), 6, 0, True)
    credit = next(chunks).trace.spread(np.column_stack([np.arange(6.0)] * 2))
    dealt = decisions_of(credit, OBJECTIVE).minibatches(3, np.random.default_rng(0))
    places = torch.cat([each.advantage * 4 * SEQUENCE + each.inputs.step for each in dealt])
    assert sorted(places.tolist()) == list(range(24 * SEQUENCE)) != places.tolist()
    assert (places.view(-1, SEQUENCE).diff() == 1).all()
