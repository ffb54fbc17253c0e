"""Whole runs of `model_cvar`."""

from functools import partial

import gymnasium
import numpy as np
import pytest
import runs
import torch
from counted_problems import Corridor, Legs, Lock
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TransformObservation
from scipy import stats
from small_problems import ROADS

from cvar_torch import Budget, GymEnvironment, exact, train_policy
from cvar_torch.algorithms.model.algorithm import FEWEST_TRIES
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError
from cvar_torch.policies import Softmax
from cvar_torch.training.trainer import Monitor


class Last(Monitor):
    def pause(self, trainer):
        self.algorithm = trainer.algorithm


def trained(factory, *request, steps=30_000, horizon=None, **settings):
    """The result, and the algorithm as training left it."""
    env, last = GymEnvironment(factory=factory, horizon=horizon), Last()
    result = train_policy(env, *request, budget=Budget(steps=steps), monitor=last, **settings)
    return result, last.algorithm


@torch.no_grad()
def true_values(policy, chances_of_loss, alpha=0.9):
    """E[G] and CVaR on `Legs`, whose chance of a loss is drawn from these for each episode."""
    step, spent = torch.from_numpy(np.indices((6, 7)).reshape(2, -1))
    quick_road = policy(torch.zeros_like(step), spent.double(), step).probs[:, 1]
    cost, law = 0.0, 0.0
    for chance in chances_of_loss:
        mass = np.eye(7)[0] / len(chances_of_loss)
        for quick in quick_road.double().view(6, 7).numpy():
            cost, lost = cost + mass @ (2 - quick), mass * quick * chance
            mass = mass - lost + np.roll(lost, 1)
        law = law + mass
    spent = np.arange(7)
    return cost, (spent + (spent - spent[:, None]).clip(0) @ law / (1 - alpha)).min()


@pytest.mark.slow
@pytest.mark.parametrize("truncate", [True, False])
def test_auto_counts_a_model_and_ends_just_inside(truncate):
    result, algorithm = trained(partial(Legs, truncate=truncate), 0.9, 2.3, steps=60_000)
    rows = [("s", "sure", "s", 1, 2, 0), ("s", "quick", "s", 0.8, 1, 0)]
    table = build_table([*rows, ("s", "quick", "s", 0.2, 1, 1)], horizon=6)
    cost, cvar = true_values(result.policy, [0.2])
    assert (algorithm.name, result.assessment.verdict) == ("model_cvar", "met")
    assert cvar <= 2.3
    assert cost <= 1.03 * exact.solve(table, 0.9, 2.3).expected_cost
    assert result.work.steps <= 60_000
    assert not algorithm.placement.audit.suspect


@pytest.mark.slow
def test_real_episodes_correct_a_model_that_misses_hidden_state():
    """With every road quick, the counted model's CVaR is inside the limit, and the true one not."""
    limit, counted = 3.5, stats.binom(6, 0.2)
    assert 2 + counted.expect(lambda x: (x - 2).clip(0)) / 0.1 < limit
    result, algorithm = trained(partial(Legs, moods=True), 0.9, limit, steps=60_000)
    cost, cvar = true_values(result.policy, [0.0, 0.4])
    assert algorithm.placement.audit.suspect
    assert cvar <= limit
    assert cost < 6.5


@pytest.mark.slow
def test_covering_opens_a_lock_that_random_actions_never_would():
    result, _ = trained(Lock)
    assert result.assessment.expected_cost == pytest.approx(-10 + 24 * 0.01)


def test_a_few_states_among_many_are_planned_for_under_their_own_numbers():
    def scattered():
        return TransformObservation(Lock(5), lambda place: 9973 * place + 7, Discrete(50_000))

    result, algorithm = trained(scattered, steps=3_000)
    assert algorithm.name == "model_cvar"
    assert result.assessment.expected_cost == pytest.approx(-10 + 4 * 0.01)


@pytest.mark.slow
def test_a_refuted_model_hands_over():
    result, algorithm = trained(Corridor, steps=60_000, horizon=100)
    assert algorithm.name == result.algorithm == "ppo_cvar"
    assert "refuted" in result.reason
    assert result.assessment.expected_cost < 1.25 * 11.66


@pytest.mark.slow_except("Legs-3")
@pytest.mark.parametrize(("env", "stop"), [("Legs", 3), ("Corridor", 6)])
def test_a_resumed_run_equals_an_unbroken_one(cli, env, stop):
    risk = ["risk.limit=2.3"] if env == "Legs" else ["risk=none", "env.horizon=100"]
    command = "train", "env=gym", f"env.factory=counted_problems:{env}", "budget.steps=25000", *risk
    cli.ok(*command, "hydra.run.dir=whole")
    with runs.after_iteration(stop):
        assert cli.run(*command, "hydra.run.dir=broken").code != 0
    cli.ok("train", "resume=broken")
    runs.assert_same_run("whole", "broken")


@pytest.mark.slow
def test_a_warm_start_is_planned_anew_for_a_limit_beyond_its_levels():
    env = partial(Legs, loss=5.0, spread=0.5)
    first, _ = trained(env, 0.9, 4.0, steps=4_000)
    second, algorithm = trained(env, 0.9, 13.0, steps=20_000, warm_start=first.policy)
    assert algorithm.name == "model_cvar"
    assert 11 < second.assessment.cvar < 13
    assert second.assessment.expected_cost < first.assessment.expected_cost - 3


@pytest.mark.parametrize(
    ("env", "settings", "cause"),
    [
        (ROADS, {}, "a table is sampled in whole episodes"),
        ("CartPole-v1", {}, "needs Discrete observations"),
        (Legs, {"network": Softmax}, "writes its own table"),
        (Legs, {"budget_aware": False}, "writes its own table"),
    ],
)
def test_what_cannot_be_planned_is_refused(env, settings, cause):
    with pytest.raises(InputError, match=cause):
        train_policy(env, algorithm="model_cvar", budget=Budget(steps=1000), **settings)


class Lottery(gymnasium.Env):
    """One draw, in one of 1,000 states. Every action costs the same normal number."""

    observation_space, action_space = Discrete(1000), Discrete(10)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return int(self.np_random.integers(1000)), {}

    def step(self, action):
        return 0, self.np_random.normal(), True, False, {"cost": 0.0}


@pytest.mark.slow
@pytest.mark.parametrize(("tries", "name"), [(FEWEST_TRIES, "model_cvar"), (0, "ppo_cvar")])
def test_a_plan_that_was_only_lucky_does_not_refute_its_model(monkeypatch, tries, name):
    monkeypatch.setattr("cvar_torch.algorithms.model.algorithm.FEWEST_TRIES", tries)
    assert trained(Lottery, steps=20_000)[0].algorithm == name
