"""PPO's parts of episodes, its pull towards rare observations, its schedules and its restarts."""

import copy
import math
import sys

import numpy as np
import pytest
import torch
from forks import run_ranks
from gymnasium.spaces import Box, Discrete, Tuple

from cvar_torch import Budget, Simulator, Transition, ranks
from cvar_torch.algorithms import PPO
from cvar_torch.algorithms.decisions import decisions_of
from cvar_torch.algorithms.novelty import Novelty
from cvar_torch.errors import InputError
from cvar_torch.lagrangian import Objective
from cvar_torch.limits import NoRisk, Risk
from cvar_torch.policies import Policy
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.steps.hooks import Watcher
from cvar_torch.training.trainer import Settings, Trainer


class Line(Simulator):
    """A walk from 0 that may end at any step. Going right costs 1, and each step risks `toll`."""

    observation_space, action_space = Box(-np.inf, np.inf, (1,)), Discrete(2)
    noise_size = 1

    def __init__(self, horizon=12, ends_above=1.5, toll=1.0):
        self.horizon, self.ends_above, self.toll = horizon, ends_above, toll

    def reset(self, noise):
        return torch.zeros(len(noise), 1)

    def step(self, state, action, noise, t):
        risk_cost = self.toll + 0.1 * noise[:, 0]
        moved = state + 2.0 * action[:, None] - 1
        return Transition(moved, action.float(), risk_cost, noise[:, 0] > self.ends_above)


def trainer_of(line, risk=None, steps=10**6, **options):
    settings = Settings(PPO(**options), budget=Budget(steps=steps))
    return Trainer(SimulatorSampler(line), risk or Risk(0.9, 100), settings)


def train(trainer, until=1.0):
    while trainer.progress < until:
        trainer.iterate()
    return trainer.algorithm


def weights(trainer):
    return torch.nn.utils.parameters_to_vector(trainer.algorithm.policy.parameters()).detach()


def test_parts_hold_every_step_once_and_end_on_the_next_value():
    sampler, traces = SimulatorSampler(Line()), []
    policy = Policy(sampler.spec)
    cutter = Watcher()
    cutter.wants_part, cutter.part = (lambda steps: steps >= 25), lambda x: traces.append(x.trace)
    chunks = sampler.sample(policy, 10, 0, True, watcher=cutter)
    episodes = next(chunks)
    traces.append(episodes.trace)
    assert len(traces) > 2

    def values(trace):
        return np.column_stack([trace.observation[:, 0], trace.step]).astype(float) ** 2

    # With one step of reach, a part's advantages must be those of the uncut episodes.
    def credited(trace):
        credit = trace.cost_to_go(values(trace), 4.0, 0.0, np.zeros(2))
        rows = np.column_stack([trace.episode, trace.step, credit.advantage])
        assert not credit.advantage[credit.weight == 0].any()
        return rows[credit.weight > 0]

    again = sampler.sample(policy, 10, 0, True)
    whole = next(again)
    assert np.array_equal(whole.risk_cost, episodes.risk_cost)
    assert np.concatenate(list(map(credited, traces))) == pytest.approx(credited(whole.trace))


@pytest.mark.slow
@pytest.mark.parametrize(("part_steps", "learns"), [(None, True), (10**9, False)])
def test_long_episodes_teach_before_they_end(part_steps, learns):
    trainer = trainer_of(Line(1000, math.inf), NoRisk(0.9), 100_000, part_steps=part_steps)
    outcomes = trainer.iterate().outcomes
    assert outcomes.steps == 8 * 1000
    assert (outcomes.mean_cost < 470) == learns  # An untrained walk costs 500 +- 6.


@pytest.mark.slow
def test_the_schedules_end_with_a_small_budget():
    trainer = trainer_of(Line(), steps=40_000)
    algorithm = train(trainer)
    assert trainer.work.iterations < trainer.algorithm.clock.duration / 5
    assert 0.85 < algorithm.clock.progress <= 1


def test_a_given_batch_does_not_stop_the_schedules_from_keeping_up():
    assert train(trainer_of(Line(), steps=10_000, batch=50)).clock.progress > 0.85


def test_novelty_favours_the_step_away_from_the_crowd():
    sampler = SimulatorSampler(Line(6, math.inf))
    chunks = sampler.sample(Policy(sampler.spec), 500, 0, True)
    trace = next(chunks).trace
    novelty = Novelty(1.0)
    novelty.remember(trace.observation, 0)
    at, gaps = trace.observation[:, 0].numpy(), trace.observation - novelty.seen.T
    kernel = torch.distributions.Normal(0, 0.25).log_prob
    share = (kernel(gaps) - kernel(torch.zeros(()))).exp().mean(1).numpy()
    assert novelty.log_density(trace.observation) == pytest.approx(
        np.log(share + 1 / 1024), abs=1e-3
    )
    outwards = at * (2 * trace.draw.numpy() - 1)
    decisions = decisions_of(trace.spread(np.zeros((500, 2))), Objective(1.0, 0.0, 0.0))
    advantage, moved = novelty.advantage(decisions), trace.step.numpy() < 5
    assert advantage[moved & (outwards > 1)].mean() < 0 < advantage[moved & (outwards < -1)].mean()


@pytest.mark.slow
def test_only_a_policy_that_is_stuck_outside_starts_again():
    inside, stuck = (trainer_of(Line(), Risk(0.9, limit), 60_000, epochs=1) for limit in (20, 2))
    assert train(inside, 0.7).iterations == inside.work.iterations
    while not stuck.attempt:
        assert stuck.progress < 0.7
        stuck.iterate()
    algorithm = stuck.algorithm
    first = algorithm.policy(torch.zeros(1, 1), torch.zeros(1), torch.zeros(1))
    assert first.probs[0].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    assert algorithm.clock.time == 0

    resumed = trainer_of(Line(), Risk(0.9, 2), 60_000, epochs=1)
    resumed.load_state_dict(copy.deepcopy(stuck.state_dict()))
    assert train(resumed).clock.progress == train(stuck).clock.progress > 0.5
    assert torch.equal(weights(resumed), weights(stuck))


class Aim(Simulator):
    """Any noise in the dial costs. Beside a choice, a dial's spread is learned."""

    observation_space, action_space = Box(-1, 1, (1,)), Tuple([Discrete(2), Box(-1, 1, (1,))])
    horizon, noise_size = 1, 1

    def reset(self, noise):
        return torch.zeros(len(noise), 1)

    def step(self, state, action, noise, t):
        return Transition(state, action[1][:, 0].abs(), 0 * noise[:, 0])


@pytest.mark.parametrize("spread", [-1.0, 1.0])
def test_a_spread_that_one_step_would_leap_over_is_widened(spread):
    trainer = trainer_of(Aim(), NoRisk(0.9), epochs=1, batch=64)
    policy = trainer.algorithm.policy
    torch.nn.init.constant_(policy.network.dials.spread, spread)
    step_size = trainer.algorithm.clock.size("gamma")
    assert policy.distribution(policy.example()).dials.stddev.item() < 5 * step_size
    trainer.iterate()
    assert 100 * step_size < policy.distribution(policy.example()).dials.stddev.item() < 0.4


def test_a_warm_start_that_is_stuck_outside_is_not_thrown_away():
    start = trainer_of(Line(), Risk(0.9, 2)).algorithm.policy
    settings = Settings(PPO(epochs=1), budget=Budget(steps=60_000), warm_start=start)
    stuck = Trainer(SimulatorSampler(Line()), Risk(0.9, 2), settings)
    assert train(stuck, 0.7).iterations == stuck.work.iterations


@pytest.mark.parametrize(
    "options", [{"minibatches": 0}, {"part_steps": 0}, {"novelty": -1}, {"restarts": 0.5}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=f"algorithm.{next(iter(options))}"):
        PPO(**options)


def member(rank):
    # One process's episodes are much the longer, so it would cut more often.
    line = Line(40, (1.3, math.inf)[rank])
    trainer = trainer_of(line, Risk(0.9, 2), batch=8, part_steps=40, epochs=1)
    before = weights(trainer)
    for _ in range(3):
        trainer.iterate()
        assert trainer.algorithm.visits.seen is not None
    ours, theirs = ranks.gather(weights(trainer))
    assert torch.equal(ours, theirs)
    assert not torch.equal(ours, before)


@pytest.mark.skipif(sys.platform != "linux", reason="needs the loopback interface lo")
def test_ranks_stay_together_though_their_episodes_differ_in_length(tmp_path):
    run_ranks(member, 2, tmp_path)
