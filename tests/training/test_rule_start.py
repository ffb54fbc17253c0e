"""Starting from the user's rule."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from small_problems import ROADS

from benchmarks.operations_problems import PROBLEMS
from cvar_torch import (
    Budget,
    Episode,
    InputError,
    Monitor,
    Simulator,
    Transition,
    load_policy,
    train_policy,
)
from cvar_torch.policies import recurrent

DUAL = PROBLEMS["dual_sourcing"]
MODULE = """
from benchmarks.operations_problems import PROBLEMS, Perishable

def rule(observation, spent, step):
    return PROBLEMS["perishable"].rule((8.14, 0.36))(observation, spent, step)
"""


class Tank(Simulator):
    """The best release is 40 + 5 x, far inside the bounds. Releasing under 38 is a risk."""

    observation_space, action_space = Box(-9, 9, (1,)), Box(0, 5000, (1,))
    horizon, noise_size = 4, 1

    def reset(self, noise):
        return noise.clamp(-2, 2)

    def step(self, state, action, noise, t):
        cost = 10 + (action - 40 - 5 * state).abs()[:, 0]
        return Transition(noise.clamp(-2, 2), cost, (38 - action[:, 0]).relu())


def best_release(observation):
    return 40 + 5 * observation


class First(Monitor):
    policy = None

    def step(self, trainer, step):
        self.policy = self.policy or trainer.algorithm.policy.copy()


@pytest.mark.slow
def test_a_clone_acts_as_the_rule_and_one_that_is_not_beaten_is_kept():
    first, budget = First(), Budget(steps=30_000)
    result = train_policy(Tank(), 0.9, 99, warm_start=best_release, budget=budget, monitor=first)
    for policy in (first.policy, result.policy):
        levels = torch.linspace(-2, 2, 9)[:, None]
        mean = policy(levels, torch.zeros(9), torch.zeros(9)).mean.detach()
        assert policy.actions.decode(mean) == pytest.approx(best_release(levels).numpy(), abs=0.25)
    assert result.assessment.expected_cost < 1.01 * 40
    untrained = result.record["untrained"]
    why = "policy is only the untrained copy" if untrained else "trained policy is not clearly"
    assert str(result).startswith(f"Keep your rule: the {why}")


@pytest.mark.slow
def test_from_a_rule_that_is_outside_the_limit_it_ends_inside():
    result = train_policy(Tank(), 0.9, 6, warm_start=best_release, budget=Budget(steps=60_000))
    assert result.assessment.cvar <= 6 < result.comparison.assessment.cvar
    assert "Keep your rule" not in str(result)


@pytest.mark.slow
def test_it_improves_on_a_tuned_rule():
    rule, budget = DUAL.rule(DUAL.tuned), Budget(steps=DUAL.steps // 3)
    result = train_policy(DUAL.make, DUAL.alpha, DUAL.limit, warm_start=rule, budget=budget)
    assert result.assessment.expected_cost < 0.95 * result.comparison.assessment.expected_cost
    assert result.assessment.verdict != "not_met"
    assert "Keep your rule" not in str(result)


def test_a_tables_rule_is_cloned_by_name():
    first, budget = First(), Budget(episodes=5000, iterations=1)
    train_policy(ROADS, 0.8, 9, warm_start=lambda state: "slow", budget=budget, monitor=first)
    chances = first.policy(torch.arange(3), torch.zeros(3), torch.zeros(3)).probs
    assert chances[:, 1].min() > 0.9


@pytest.mark.slow
def test_the_command_compares_the_rule_and_the_policy_runs_without_it(cli):
    Path("shop.py").write_text(MODULE)
    problem = "env.factory=shop:Perishable", "risk.limit=32", "algorithm=ppo_cvar"
    cli.ok("train", *problem, "warm_start=shop:rule", "budget.steps=6000", "hydra.run.dir=run")
    assert cli.result("run")["compare"]["rule"] == "shop:rule"
    cli.ok("train", "resume=run", "budget.steps=9000")
    Path("shop.py").unlink()
    assert load_policy("run").act(np.float32([0, 4]), 0.0, 3) in (3, 4, 5)


def test_what_is_neither_a_policy_nor_a_rule_is_refused():
    with pytest.raises(InputError, match="warm_start must be a trained policy"):
        train_policy(Tank(), warm_start=3)


class Valve(gymnasium.Env):
    observation_space = Box(-9, 9, (1,))
    action_space = gymnasium.spaces.Dict(open=Discrete(2), flow=Box(0, 1, (1,)))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.np_random.uniform(-1, 1, 1).astype(np.float32), {}

    def step(self, action):
        self.t += 1
        return np.float32([0]), 0.0, self.t == 3, False, {"cost": 0.0}


class Latch:
    """Opens for good if the first reading is positive."""

    def reset(self):
        self.first = None

    def __call__(self, observation):
        self.first = observation[0] if self.first is None else self.first
        return {"open": int(self.first > 0), "flow": np.float32([0.8 if self.first > 0 else 0.2])}


@pytest.mark.slow
def test_a_rule_with_a_state_and_mixed_actions_is_cloned_into_a_memory():
    first, budget = First(), Budget(steps=20_000, iterations=1)
    options = {"network": recurrent, "algorithm": "ppo_cvar", "monitor": first, "budget": budget}
    train_policy(Valve, warm_start=Latch(), **options)
    first.policy.sharpness.fill_(0.99)
    for reading, wanted in ((0.7, (1, 0.8)), (-0.7, (0, 0.2))):
        episode = Episode(first.policy)
        for seen in (reading, 0.0, 0.0):
            action = episode.act(np.float32([seen]))
            episode.record(0.0)
            assert (action["open"], action["flow"][0]) == pytest.approx(wanted, abs=0.05)
