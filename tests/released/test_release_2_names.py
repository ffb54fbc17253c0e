"""What commit 05998eb documented, used as its docs say. Never adapt this to later code."""

import json
from pathlib import Path

import numpy as np
import pytest
import users_parts
import users_parts_2 as own

import cvar_torch
from cvar_torch import Budget, Episode, evaluate_policy, exact, train_frontier, train_policy
from cvar_torch.algorithms import Parts, Remedies
from cvar_torch.envs.table_builder import build_table

SURFACE = json.loads((Path(__file__).parent / "surface_2.json").read_text())
"""Its old modules, the names that it added, each command's config keys, and a result's keys."""
ROADS = build_table(users_parts.ROADS)
SHORT = Budget(episodes=2000, iterations=4)


@pytest.mark.parametrize("algorithm", ["pg_cvar_mb", "ppo_cvar", "replay_cvar", "pathwise"])
def test_a_monitor_sees_all_that_is_promised(algorithm):
    log = own.Log()
    result = train_policy(
        own.Loud(), limits=own.LIMITS, algorithm=algorithm, monitor=log, budget=SHORT
    )
    iterations, episodes, progress, counts, *_ = steps = np.array(log.steps, dtype=float).T
    assert np.isfinite(steps).all()
    assert iterations.tolist() == [1, 2, 3, 4]
    assert (np.diff(episodes) >= counts[1:]).all()
    assert 0 < progress[0] < progress[-1]
    limits = np.array(log.limits, dtype=float)
    assert (limits[..., 0] == [1.5, 0.5]).all()
    assert np.isfinite(limits[..., 2:]).all()
    assert (limits[..., 3] > 0).all()
    assert (log.stages[0], log.stages[-1]) == ("training", "judging")
    assert len(log.states) > 4
    assert log.policy.act(np.zeros(1), {"wear": 0.5, "noise": 0}, 1).shape == (1,)
    assert (result.algorithm, len(result.multipliers)) == (algorithm, 2)


def moved(algorithm):
    """How far the policy's parameters went after the first iteration."""
    weights = own.Weights()
    train_policy(own.Throttle(), 0.8, 1, algorithm=algorithm, monitor=weights, budget=SHORT)
    first, last = weights.seen[0], weights.seen[-1]
    return max(np.abs(np.subtract(a, b)).max() for a, b in zip(first, last, strict=True))


@pytest.mark.parametrize(("parent", "options"), own.PARENTS.items())
def test_a_users_override_of_a_hook_takes_effect(parent, options):
    assert moved(parent(**options)) > 1e-4
    assert moved(own.frozen(parent)(**options)) == 0
    assert moved(own.still(parent)(**options)) < 1e-12
    log, algorithm = own.Log(), own.marked(parent)(**options)
    train_policy(own.Throttle(), 0.8, 1, algorithm=algorithm, monitor=log, budget=SHORT)
    assert [step[4] for step in log.steps] == [-7] * 4


@pytest.mark.parametrize("algorithm", ["pg_cvar_mb", "ppo_cvar", "replay_cvar", "pathwise"])
def test_a_users_multiplier_prices_every_limit(algorithm):
    log, parts = own.Log(), Parts(multiplier=own.CappedPrice(), remedies=Remedies(warm_up=None))
    options = {"algorithm": algorithm, "parts": parts, "monitor": log, "budget": SHORT}
    train_policy(own.Loud(), limits=own.LIMITS, **options)
    assert [figures[3] for figures in log.limits[-1]] == pytest.approx([1e-6, 1e-6])


@pytest.mark.parametrize("algorithm", ["pg_cvar_mb", "ppo_cvar"])
def test_a_users_baseline_is_taught(algorithm):
    parts = Parts(baseline=own.Impatient())
    with pytest.raises(own.Interrupted):
        train_policy(own.Throttle(), 0.8, 1, algorithm=algorithm, parts=parts, budget=SHORT)


@pytest.mark.slow
def test_a_users_kind_of_limit_is_trained_to_and_judged():
    limits, budget = [{"kind": "users_parts_2:Doubled", "limit": 2}], Budget(episodes=300_000)
    result = train_policy(own.Ferry(), limits=limits, algorithm="pg_cvar_mb", budget=budget)
    found = result.assessment
    assert found.limits[0].value == pytest.approx(2 * found.mean_risk)
    assert found.verdict == "met"
    assert 0.8 < found.mean_risk <= 1


def test_a_rule_is_judged_compared_and_judged_further():
    careful = cvar_torch.batched(lambda observation, spent, step: (spent < 1).astype(int))
    options = {"alpha": 0.8, "limit": 2, "cap": 3, "episodes": 500, "progress": False}
    found = evaluate_policy(careful, own.Ferry(), compare=lambda observation: 0, **options)
    assert (found.expected_cost, found.cvar, found.verdict) == (2, 1, "met")
    assert found.comparison is not None
    more = evaluate_policy(careful, own.Ferry(), go_on=found, **options)
    assert 1 < more.cvar_upper < found.cvar_upper
    options["episodes"] = 10**6
    assert evaluate_policy(careful, own.Ferry(), until_decided=True, **options).episodes < 10**6


@pytest.mark.slow
def test_a_result_is_saved_started_from_and_deployed(tmp_path):
    options = {"alpha": 0.8, "limit": 2, "budget": SHORT, "progress": False}
    result = train_policy(own.Ferry(), algorithm="model_cvar", **options)
    result.save(tmp_path / "run")
    assert set(SURFACE["result"]) <= set(json.loads((tmp_path / "run/result.json").read_text()))
    assert (result.review, result.comparison) == (None, None)
    for start in (result, tmp_path / "run"):
        warm = train_policy(own.Ferry(), algorithm="ppo_cvar", warm_start=start, **options)
        assert type(warm.policy.network) is type(result.policy.network)
    episode = Episode(cvar_torch.load_policy(tmp_path / "run"))
    assert episode.act(0, mask=[0, 1]) == 1
    episode.record(1.0)
    assert episode.spent == 1
    episode.reset()
    assert episode.spent == 0


@pytest.mark.slow
def test_a_frontier_runs_from_the_least_risky_policy_to_the_cheapest(tmp_path):
    runs = train_frontier(ROADS, 0.95, [4], budget=Budget(episodes=60_000, iterations=40))
    least, _, cheapest = (run.assessment.expected_cost for run in runs)
    assert least > cheapest + 1
    runs.save(tmp_path / "runs")
    assert len(list(tmp_path.glob("runs/*/result.json"))) == 3


def test_the_exact_solver_takes_a_list_of_limits():
    limits = [{"alpha": 0.95, "limit": 4}, {"kind": "mean", "limit": 0.1}]
    best = exact.solve_limits(ROADS, limits)
    assert best.expected_cost == pytest.approx(2.5)
    assert exact.evaluate_limits(ROADS, best.policy, limits).values == pytest.approx((2, 0.1))
