import sys

import pytest
import torch
from forks import run_ranks
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from runs import after_iteration, assert_same_run, write_user_files

from cvar_torch import Budget, Monitor, Simulator, Transition, evaluate_policy, ranks, train_policy
from cvar_torch.algorithms import Replay
from cvar_torch.errors import InputError
from cvar_torch.limits import NoRisk
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.training.trainer import Settings, Trainer

SMALL = {"hidden": (32, 32), "minibatch": 64}
PENDULUM = ("env=gym", "env.id=Pendulum-v1", "env.horizon=10", "env.cost=negated_reward")


class Lock(Simulator):
    """Only the last of three steps pays, and only if every part matched the sign shown before.

    The third option of the second part is forbidden.
    """

    observation_space, action_space = Box(-9, 9, (2,)), MultiDiscrete([2, 3])
    horizon, noise_size = 3, 1

    def reset(self, noise):
        return torch.cat([noise.sign(), torch.ones_like(noise)], dim=1)

    def step(self, state, action, noise, t):
        assert (action[:, 1] != 2).all()
        still = state[:, 1] * (action == (state[:, :1] > 0)).all(1)
        return Transition(torch.column_stack([noise.sign(), still]), -still * (t == 2), 0 * still)

    def action_mask(self, state, t):
        return torch.tensor([True, True, True, True, False]).expand(len(state), -1)


class Throttle(Simulator):
    """Four steps. Speeds a and b earn a + b, and risk a^2 of wear and b^2 of noise.

    Under mean limits of 1 and 4 the best speeds are 0.5 and 1, which earn 6.
    """

    observation_space, action_space = Box(-9, 9, (1,)), Box(-2, 2, (2,))
    horizon, noise_size, risk_names = 4, 1, ("wear", "noise")

    def reset(self, noise):
        return noise.clamp(-9, 9)

    def step(self, state, action, noise, t):
        return Transition(state, -action.sum(1), action**2)


class Shortcuts(Simulator):
    """Each of six shortcuts saves 1, and risks 1 with probability 1/2.

    Taking them until 2 is spent keeps CVaR at 2 and saves 3.75. Without seeing `spent`, a policy
    whose CVaR at 0.9 is within 2.5 takes two and a part of a third, and saves 2.4.
    """

    observation_space, action_space = Box(-9, 9, (1,)), Discrete(2)
    horizon, noise_size = 6, 1

    def reset(self, noise):
        return 0 * noise

    def step(self, state, action, noise, t):
        return Transition(state, -action.float(), action * (noise[:, 0] > 0).float())


class Own(torch.nn.Module):
    def __init__(self, spec, kind=torch.distributions.Normal):
        super().__init__()
        self.first, self.kind = torch.nn.Linear(spec.features, 32), kind
        self.last = torch.nn.Linear(32, 2 * spec.actions)

    def forward(self, inputs):
        centre, spread = self.last(self.first(inputs.features).relu()).chunk(2, dim=1)
        return self.kind(centre, spread.exp())


def train(env, *limit, steps, updates, **settings):
    algorithm = Replay(updates=updates, **SMALL)
    return train_policy(env, *limit, algorithm=algorithm, budget=Budget(steps=steps), **settings)


@pytest.mark.slow
def test_it_carries_a_late_reward_back_through_masked_joint_actions():
    assert train(Lock(), steps=8000, updates=0.15).assessment.expected_cost < -0.95


@pytest.mark.slow
def test_it_spends_a_cvar_limit_as_only_a_policy_that_sees_spent_can():
    result = train(Shortcuts(), 0.9, 2.5, steps=60_000, updates=0.04)
    seen = evaluate_policy(result.policy, Shortcuts(), 0.9, 2.5, episodes=20_000)
    assert seen.cvar <= 2.5
    assert seen.expected_cost < -3.4


@pytest.mark.slow
def test_it_meets_two_limits_near_the_best_with_continuous_actions():
    limits = [{"cost": "wear", "kind": "mean", "limit": 1}]
    limits += [{"cost": "noise", "kind": "mean", "limit": 4}]
    seen = train(Throttle(), limits=limits, steps=40_000, updates=0.08).assessment
    assert seen.verdict == "met"
    assert seen.expected_cost < -5.4


@pytest.mark.slow
def test_it_trains_a_user_s_network_to_the_bounds():
    seen = train(Throttle(), network=Own, steps=2000, updates=0.5).assessment
    assert seen.expected_cost < -15


@pytest.mark.slow_except("a ring that wraps")
@pytest.mark.parametrize(
    "arguments",
    [
        ("env._target_=mine.Bet", "budget.steps=2000", "algorithm.megabytes=0.01"),
        (*PENDULUM, "risk.limit=90", "budget.steps=1200"),
    ],
    ids=["a ring that wraps", "wandering on gymnasium"],
)
def test_a_resumed_run_equals_an_unbroken_one(cli, arguments):
    write_user_files()
    run = ("algorithm=replay_cvar", "algorithm.updates=0.1", "algorithm.hidden=[8]", *arguments)
    cli.ok("train", *run, "hydra.run.dir=whole")
    with after_iteration(12 if "env=gym" in arguments else 50):
        assert "saved at iteration" in cli.run("train", *run, "hydra.run.dir=broken").err
    cli.ok("train", "resume=broken")
    assert_same_run("whole", "broken")


class Wide(Shortcuts):
    action_space = MultiDiscrete([40, 40])


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (Wide(), {}, "at most 1,024 discrete actions, and there are 1,600"),
        (Throttle(), {"sampling": "importance"}, "sampling=importance"),
        (Throttle(), {"algorithm": Replay(megabytes=1e-3)}, "algorithm.megabytes=0.001 holds"),
        (
            Throttle(),
            {"network": lambda spec: Own(spec, torch.distributions.VonMises)},
            "VonMises lacks",
        ),
    ],
)
def test_what_it_cannot_honour_is_refused_by_name(env, settings, message):
    with pytest.raises(InputError, match=message):
        train_policy(env, budget=Budget(steps=2000), **{"algorithm": "replay_cvar"} | settings)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("env=routing", "a table is sampled in whole episodes"),
        ("algorithm.hidden=[]", "algorithm.hidden"),
        ("algorithm.discount=1.5", "algorithm.discount"),
        ("algorithm.updates=0", "algorithm.updates"),
    ],
)
def test_the_command_refuses_bad_settings(cli, setting, message):
    assert message in cli.refused("train", "algorithm=replay_cvar", setting)


def test_a_pilot_that_takes_much_of_the_budget_costs_no_exploration():
    spreads = []

    class Watch(Monitor):
        def step(self, trainer, step):
            spreads.append((trainer.progress, trainer.algorithm.clock.size("entropy")))

    options = {"algorithm": Replay(**SMALL), "budget": Budget(steps=300), "monitor": Watch()}
    train_policy(Throttle(), limits=[{"cost": "wear", "kind": "mean", "limit": 1}], **options)
    (used, first), (_, last) = spreads[0], spreads[-1]
    assert used > 0.25
    assert first == pytest.approx(0.6 / (1 + 1 / 24))  # The second term.
    assert last < 0.15


class Lengthening(Simulator):
    """Episodes last one step, until `long` is set."""

    observation_space, action_space = Box(-9, 9, (1,)), Discrete(2)
    horizon, noise_size, long = 50, 1, False

    def reset(self, noise):
        return 0 * noise

    def step(self, state, action, noise, t):
        done = torch.full((len(state),), not self.long)
        return Transition(state, action.float(), action.float(), done)


@pytest.mark.slow
def test_a_batch_stops_early_when_its_episodes_prove_far_longer():
    env, batches = Lengthening(), []

    class Watch(Monitor):
        def step(self, trainer, step):
            batches.append(step.outcomes)
            env.long = env.long or step.outcomes.count > 150

    train(env, steps=30_000, updates=0.002, monitor=Watch())
    assert max(batch.count for batch in batches) > 150
    assert 1000 < max(batch.steps for batch in batches) <= 32 * env.horizon


def member(rank):
    def trainer():
        algorithm = Replay(updates=0.2, megabytes=0.02, **SMALL)
        settings = Settings(algorithm, budget=Budget(steps=4000))
        return Trainer(SimulatorSampler(Uneven()), NoRisk(), settings)

    whole, resumed = trainer(), trainer()
    while whole.progress < 0.8:
        whole.iterate()
    resumed.load_state_dict(ranks.gather(whole.state_dict())[0])
    for each in (whole, resumed):
        costs = [each.iterate().outcomes.mean_cost for _ in range(5)]
    assert sum(costs) / 5 < -6  # Full speed earns about 10, and an untrained policy nothing.
    states = [each.algorithm.state_dict() for each in (whole, resumed)]
    weights = [{k: x for k, x in state.items() if "weight" in k} for state in states]
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    torch.testing.assert_close(*ranks.gather(weights[0]), rtol=0, atol=0)
    torch.testing.assert_close(*ranks.gather(states[0]["buffer._extra_state"]), rtol=0, atol=0)


class Uneven(Throttle):
    def step(self, state, action, noise, t):
        return super().step(state, action, noise, t)._replace(done=noise[:, 0] > 0.6)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs the loopback interface lo")
def test_ranks_learn_one_policy_and_resume_from_the_first_ones_state(tmp_path):
    run_ranks(member, 2, tmp_path)


@pytest.mark.slow
def test_it_follows_the_policys_precision():
    start = train(Throttle(), steps=300, updates=0.1).policy.double()
    result = train(Throttle(), steps=2000, updates=0.5, warm_start=start)
    assert result.policy.sharpness.dtype == torch.float64
    assert result.assessment.expected_cost < -15
