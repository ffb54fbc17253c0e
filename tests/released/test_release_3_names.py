"""What commit 79a596e documented, used as its docs say. Never adapt this to later code."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import users_parts
import users_parts_3 as own

import cvar_torch
from cvar_torch import Budget, Episode, build_table, load_policy, train_policy
from cvar_torch.algorithms import Support
from cvar_torch.policies import MLP

SURFACE = json.loads((Path(__file__).parent / "surface_3.json").read_text())
"""The modules that its docs link to, the names that it added, config keys and a result's keys."""
STORED = Path(__file__).parents[1] / "fixtures" / "release_3"
ROADS = build_table(users_parts.ROADS)
SHORT = Budget(episodes=600, iterations=2)


@pytest.mark.parametrize(("price", "minibatches", "wanted"), [(0.0, 0, 1), (3.0, 2, 0)])
def test_a_users_algorithm_learns_from_a_batchs_decisions(price, minibatches, wanted):
    parts = cvar_torch.algorithms.Parts(multiplier=users_parts.FixedPrice(price))
    options = {"parts": parts, "select": False, "budget": Budget(iterations=40, episodes=200_000)}
    result = train_policy(ROADS, limit=4, algorithm=own.A2C(500, minibatches), **options)
    assert (result.algorithm, result.work.iterations) == ("a2c", 40)
    assert (3 - result.assessment.expected_cost) / 2 == pytest.approx(wanted, abs=0.25)


def test_a_users_algorithm_says_what_it_supports():
    class NoTables(own.A2C):
        support = Support(tables=False)

    with pytest.raises(cvar_torch.InputError, match="table"):
        train_policy(ROADS, limit=4, algorithm=NoTables(), budget=SHORT)


def test_a_users_network_keeps_a_state(tmp_path):
    options = {"algorithm": own.A2C(20), "network": own.Gru, "budget": SHORT}
    train_policy(own.Errand, 0.8, 1.5, **options).save(tmp_path / "run")
    assert set(SURFACE["result"]) <= set(json.loads((tmp_path / "run/result.json").read_text()))
    policy = load_policy(tmp_path / "run")
    assert Episode(policy).act(np.ones(2)) in (0, 1)
    with pytest.raises(cvar_torch.InputError, match="Episode"):
        policy.act(np.ones(2))


def test_a_users_encoder_serves_the_critic_too(monkeypatch):
    monkeypatch.setattr(own.Squashed, "built", 0)
    network = partial(MLP, encoder=own.Squashed)
    train_policy(own.Errand, 0.8, 1.5, algorithm="ppo_cvar", network=network, budget=SHORT)
    assert own.Squashed.built > 1


def test_a_monitor_stops_a_run_which_is_still_judged():
    result = train_policy(ROADS, limit=4, monitor=own.StopAtThree(), budget=Budget(episodes=10**5))
    assert (result.stopped, result.work.iterations) == (True, 3)
    assert result.assessment.episodes > 0


@pytest.mark.parametrize(
    ("name", "kind"), [("memory", own.Errand), ("pictures", own.Camera), ("mixed", own.Gears)]
)
def test_a_stored_policy_runs_an_episode(name, kind):
    episode, env, costs = Episode(load_policy(STORED / name)), kind(), []
    observation, _ = env.reset(seed=0)
    for _ in range(4):
        action = episode.act(observation)
        assert action in env.action_space
        observation, *_, info = env.step(action)
        episode.record(info["cost"])
        costs.append(info["cost"])
    assert (episode.step, episode.spent) == (4, pytest.approx(sum(costs)))


def test_an_episode_keeps_a_drawdown():
    episode = Episode(load_policy(STORED / "drawdown"))
    for cost in (-3, 2, 4, -1):
        episode.act(np.zeros(1))
        episode.record(cost)
    assert sorted(episode.spent.values()) == [5, 6]
