"""Whole runs with default settings, judged by the exact solver."""

from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
import torch

from benchmarks.problems import TABLES
from cvar_torch import Budget, exact, train_policy
from cvar_torch.algorithms import PPO, MiniBatch
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table_builder import build_table
from cvar_torch.limits import NoRisk, Risk
from cvar_torch.policies import MLP
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.training.courses.search import Search, windows
from cvar_torch.training.trainer import Settings, Trainer

QUICK = Budget(episodes=3_000_000)


def built_in(name):
    return read_table(files("cvar_torch.envs") / "tables" / f"{name}.csv")


def train(table, alpha, limit, budget=QUICK, **settings):
    """The result, and the exact values of its policy."""
    result = train_policy(table, alpha, limit, budget=budget, **settings)
    return result, exact.evaluate(table, TableSampler(table).table_policy(result.policy), alpha)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "alpha", "limit", "network", "gap"),
    [
        ("duality_gap", 0.9, 7, None, 0.02),
        ("routing", 0.95, 22, None, 0.02),
        ("inventory", 0.95, 2.5, MLP, 0.05),
    ],
)
def test_defaults_stop_inside_the_limit_and_near_the_optimum(name, alpha, limit, network, gap):
    table = built_in(name)
    result, values = train(table, alpha, limit, Budget(), network=network)
    assert values.cvar <= limit
    assert values.expected_cost <= (1 + gap) * exact.solve(table, alpha, limit).expected_cost
    assert (result.assessment.verdict, result.converged, result.binding) == ("met", True, True)
    assert values.cvar <= result.assessment.cvar_upper


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost_unit", "risk_unit", "risk_offset"), [(1000, 1, 0), (1, 0.01, 0), (1e-4, 7.3, -50.5)]
)
def test_units_and_signs_do_not_matter(cost_unit, risk_unit, risk_offset):
    roads = built_in("two_roads")
    scaled = replace(
        roads, cost=roads.cost * cost_unit, risk_cost=roads.risk_cost * risk_unit + risk_offset
    )
    limit = 4 * risk_unit + risk_offset
    _, values = train(scaled, 0.95, limit, Budget())
    assert values.cvar <= limit
    assert values.expected_cost <= 1.02 * 2 * cost_unit


@pytest.mark.slow
def test_only_a_policy_that_sees_spent_can_take_the_second_chance():
    """One failure is affordable and two are not, so the second gamble depends on the first."""
    rows = [("a", "go", "b", 0.5, 0, 0), ("a", "go", "b", 0.5, 0, 1), ("b", "safe", "end", 1, 2, 0)]
    table = build_table([*rows, ("b", "bet", "end", 0.5, 1, 0), ("b", "bet", "end", 0.5, 1, 1)])
    _, aware = train(table, 0.9, 1.1)
    _, blind = train(table, 0.9, 1.1, budget_aware=False)
    # P(C = 2) may be 0.01: always betting at 0 and 4% of the time at 1, or 4% of the time at both.
    assert aware.expected_cost == pytest.approx(1.48, rel=0.02)
    assert blind.expected_cost == pytest.approx(1.96, rel=0.02)
    assert max(aware.cvar, blind.cvar) <= 1.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "alpha", "limit"), [("duality_gap", 0.9, 3), ("routing", 0.95, 10)]
)
def test_a_limit_out_of_reach_gives_the_least_risky_policy(name, alpha, limit):
    table = built_in(name)
    result, values = train(table, alpha, limit, Budget())
    assert (result.assessment.verdict, result.converged) == ("not_met", True)
    assert values.cvar <= 1.02 * exact.solve(table, alpha, limit).least_cvar


@pytest.mark.slow
def test_a_slack_limit_gives_the_risk_neutral_optimum():
    result, values = train(built_in("routing"), 0.95, 60)
    assert not result.binding
    assert result.assessment.verdict == "met"
    assert values.expected_cost == pytest.approx(12, rel=0.005)


@pytest.mark.slow
def test_a_limit_on_the_mean_is_met_but_leaves_the_tail():
    result, values = train(built_in("two_roads"), 0.95, 0.2, Budget(), risk="mean")
    assert values.mean_risk <= 0.2
    assert values.expected_cost == pytest.approx(2, rel=0.02)
    assert result.assessment.verdict == "not_met"


def test_no_limit_ignores_the_risk():
    result, values = train(built_in("two_roads"), 0.95, 4, risk="none")
    assert values.expected_cost == pytest.approx(1, rel=0.001)
    assert (result.binding, result.assessment.verdict) == (False, "not_met")


@pytest.mark.slow_except("5-met")
@pytest.mark.parametrize(("limit", "verdict"), [(5, "met"), (4.9, "not_met")])
def test_constant_risk(limit, verdict):
    table = build_table([("a", "cheap", "end", 1, 1, 5), ("a", "dear", "end", 1, 2, 5)])
    result, values = train(table, 0.95, limit)
    assert (result.assessment.cvar, result.assessment.verdict) == (5, verdict)
    assert values.expected_cost == pytest.approx(1, rel=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "alpha", "limit"), [("two_roads", 0.95, 0), ("duality_gap", 0.9, 4)]
)
def test_a_limit_that_leaves_no_room_is_met_exactly(name, alpha, limit):
    table = built_in(name)
    result, values = train(table, alpha, limit, Budget())
    assert values.cvar == pytest.approx(limit, abs=1e-12)
    assert values.expected_cost <= 1.02 * exact.solve(table, alpha, limit).expected_cost
    assert result.assessment.verdict == "met"


def test_one_action_and_a_tie_at_the_quantile():
    table = build_table([("a", "only", "end", 0.9, 1, 2), ("a", "only", "end", 0.1, 3, 6)])
    found = train(table, 0.9, 6.5)[0].assessment
    assert found.expected_cost == pytest.approx(1.2, rel=0.01)
    assert found.cvar == pytest.approx(6, rel=0.02)
    assert found.verdict == "met"


@pytest.mark.parametrize("algorithm", ["pg_cvar_mb", "pg_cvar_sa", "ppo_cvar"])
def test_a_terminal_start_costs_nothing(algorithm):
    table = build_table([("a", "go", "end", 1, 1, 1)], start="end")
    found = train(table, 0.95, 0, Budget(iterations=50), algorithm=algorithm)[0].assessment
    assert (found.expected_cost, found.cvar, found.steps, found.verdict) == (0, 0, 0, "met")


@pytest.mark.slow
def test_batches_with_no_tail_episode_still_learn():
    """At first four batches in five see no crash."""
    settings = {"algorithm": MiniBatch(batch=20), "budget": Budget(iterations=1500)}
    _, values = train(built_in("two_roads"), 0.95, 4, **settings)
    assert values.cvar <= 4
    assert values.expected_cost <= 2.2


def test_stalling_for_ever_is_not_taken_for_a_success():
    rows = [("a", "wait", "b", 1, 0, 0), ("b", "wait", "a", 1, 0, 0)]
    table = build_table(
        [*rows, ("a", "go", "end", 1, 5, 1), ("b", "go", "end", 1, 7, 1)], max_steps=40
    )
    result, values = train(table, 0.95, 2)
    assert values.expected_cost == pytest.approx(5, rel=0.01)
    assert (result.assessment.outcomes.capped, result.assessment.verdict) == (0, "met")


def test_capped_episodes_are_counted_and_rule_out_met():
    rows = [("a", "go", "a", 0.9, 1, 0), ("a", "go", "end", 0.1, 1, 0)]
    result = train_policy(build_table(rows, max_steps=10), 0.95, 1, budget=Budget(episodes=200_000))
    assert result.work.capped / result.work.episodes == pytest.approx(0.9**10, rel=0.02)
    assert (result.assessment.cvar_upper, result.assessment.verdict) == (None, "undecided")


@pytest.mark.slow_except("plain-100", "plain-5000", "importance-100", "importance-5000")
@pytest.mark.parametrize("episodes", [100, 5000, 300_000])
@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_the_episode_budget_covers_all_the_work(episodes, sampling):
    budget = Budget(episodes=episodes)
    result = train_policy(built_in("routing"), 0.95, 22, budget=budget, sampling=sampling)
    assert 0.7 * episodes <= result.work.episodes <= episodes
    assert not result.converged


@pytest.mark.parametrize("limit", [2, 6])
def test_a_small_budget_still_ends_inside(limit):
    result, values = train(built_in("two_roads"), 0.95, limit, Budget(episodes=100_000))
    assert values.cvar <= limit
    assert result.assessment.verdict == "met"


def test_a_seed_fixes_the_run_and_leaves_the_global_generator_alone():
    table, before = built_in("lava_grid"), torch.get_rng_state()
    runs = [
        train_policy(table, 0.95, 4.5, budget=Budget(episodes=20_000), network=MLP, seed=seed)
        for seed in (1, 1, 2)
    ]
    weights = [torch.nn.utils.parameters_to_vector(run.policy.parameters()) for run in runs]
    assert torch.equal(weights[0], weights[1])
    assert not torch.equal(weights[0], weights[2])
    assert torch.equal(before, torch.get_rng_state())


def test_windows_separate_atoms_near_the_limit_and_group_far_ones():
    found = windows(np.arange(30.0), 22)
    assert found[-3:] == [(20, 20), (21, 21), (22, 22)]
    assert [x for low, high in found for x in range(int(low), int(high) + 1)] == list(range(23))
    assert len(found) < 12


def test_the_search_crosses_one_worse_window_but_not_two():
    costs = {10: 5.0, 9: 6.0, 8: 4.0, 7: 6.0, 6: 6.0, 5: 1.0}
    search = Search()
    search.record((0.0, costs[10]), 1.0)
    search.ahead = [[], [(xi, xi) for xi in (9, 8, 7, 6, 5)]]
    while (window := search.next_window()) is not None:
        search.record((0.0, costs[window[0]]), 1.0)
    assert (search.best, search.trials) == ((0.0, 4.0), 5)


@pytest.mark.slow
def test_a_route_is_still_found_after_the_search_has_swung_wildly():
    """With this seed lambda swings a hundredfold, and the search ends without the middle route."""
    table = read_table(TABLES / "three_routes.csv")
    _, values = train(table, 0.95, 5.5, Budget(), seed=6)
    assert values.cvar <= 5.5
    assert values.expected_cost <= 1.015 * exact.solve(table, 0.95, 5.5).expected_cost


@pytest.mark.slow
def test_a_risk_neutral_policy_has_no_levels_until_it_starts_a_limited_run():
    table = built_in("routing")
    neutral, before = train(table, 0.95, None, Budget(episodes=200_000))
    assert neutral.policy.spec.levels.size == 1
    settings = Settings(warm_start=neutral.policy)
    start = Trainer(TableSampler(table), Risk(0.95, 22), settings).algorithm.policy
    assert start.spec.levels.edges[-1] >= 22
    chances = TableSampler(table).table_policy(start).probability
    assert chances == pytest.approx(np.broadcast_to(chances[:, :1], chances.shape))
    neutral.policy.sharpness.zero_()
    assert chances[:, :1] == pytest.approx(
        TableSampler(table).table_policy(neutral.policy).probability, abs=1e-6
    )

    _, after = train(table, 0.95, 22, warm_start=neutral.policy)
    assert after.cvar <= 22 < before.cvar
    assert after.expected_cost < 1.05 * exact.solve(table, 0.95, 22).expected_cost


@pytest.mark.parametrize(("back", "cyclic"), [("end", False), ("b", True), ("a", True)])
def test_values_are_bootstrapped_only_on_a_table_without_a_cycle(back, cyclic):
    rows = [("a", "x", "b", 1, 1, 0), ("b", "x", "end", 0.5, 2, 1), ("b", "x", back, 0.5, 4, 0)]
    table = build_table(rows)
    trainer = Trainer(TableSampler(table), NoRisk(), Settings(MiniBatch(20_000, 0)))
    for _ in range(40):
        trainer.iterate()
    values = trainer.algorithm.baseline.values
    assert values.bootstrap != cyclic
    truth = exact.solve(table, 0.95, None).expected_cost
    assert values.values[table.start, 0].item() == pytest.approx(truth, rel=0.02)


def test_lambda_is_discounted_for_an_untrained_policy_but_not_because_the_cost_is_steady():
    trainer = Trainer(TableSampler(built_in("lava_grid")), Risk(0.95, 4.5), Settings(PPO()))
    trainer.iterate()
    algorithm, scales = trainer.algorithm, trainer.algorithm.scales

    def share_charged():
        objective = algorithm.objective(1)
        return objective.risk / objective.cost / algorithm.risk.slope / algorithm.multiplier.value

    assert 0.05 - 1e-9 <= share_charged() < 0.5
    scales.cost_variance = 0.0
    assert share_charged() == pytest.approx(0.05)
    algorithm.constraints[0].scales.mean = 4.0
    assert share_charged() == pytest.approx(1.0)


def test_shrinking_draws_a_states_levels_together_and_keeps_what_they_share():
    sampler = TableSampler(built_in("routing"))
    policy = Trainer(sampler, Risk(0.95, 22), Settings()).algorithm.policy
    torch.manual_seed(0)
    torch.nn.init.normal_(policy.network.terms)

    def odds():
        chances = sampler.table_policy(policy).probability[0]
        return np.log(chances[:, 0] / chances[:, 1])

    before = odds()
    policy.network.shrink(0.25)
    shrunk = odds()
    policy.network.shrink(0.0)
    shared = odds()
    assert np.ptp(shared) < 1e-6 < abs(shared[0])
    assert shrunk - shared == pytest.approx((before - shared) / 4, abs=1e-5)
