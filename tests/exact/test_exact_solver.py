"""Exact optima against known figures, a plain linear programme and other policies."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import alphas, tables, tables_with_policies

from benchmarks.problems import KINDS, generate, listed
from benchmarks.solver import plain_programme
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table import TablePolicy
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError, TooLargeError
from cvar_torch.exact import evaluate, frontier, is_quick, solve, solve_mean

ROBOT = Path(__file__).parents[3] / "shared" / "public" / "robot_grid4.csv"
ROADS = [("s", "fast", "end", 0.98, 1, 0), ("s", "fast", "end", 0.02, 1, 20)]
ROADS += [("s", "slow", "end", 1, 3, 0)]
seeded = settings(derandomize=True, deadline=None, max_examples=25)


@pytest.mark.parametrize(
    ("name", "alpha", "limit", "figures"),
    [
        ("two_roads", 0.95, 4, (2, 0, 1, 0)),
        ("duality_gap", 0.9, 7, (2.5, 4, 1, 4)),
        ("lava_grid", 0.95, 4.5, (10.080578, 3, 8.689638, 2.988619)),
        ("maintenance", 0.95, 12.5, (4.584362, 10, 4.275416, 11.472122)),
        ("inventory", 0.95, 2.5, (20.656805, 2, 18.548737, 0)),
        ("routing", 0.95, 22, (15.605377, 21, 12, 15.897070)),
        ("routing", 0.999, 27, (15.067037, 26, 12, 21.386276)),
    ],
)
def test_the_built_in_tables_have_their_known_optima(name, alpha, limit, figures):
    table = next(problem.table for problem in listed() if problem.name == name)
    best = solve(table, alpha, limit)
    found = best.expected_cost, best.threshold, best.risk_neutral_cost, best.least_cvar
    assert found == pytest.approx(figures, abs=1e-6)
    assert best.cvar == pytest.approx(limit)
    assert is_quick(table, alpha, limit)


@pytest.mark.skipif(not ROBOT.exists(), reason="the robot's table is not here")
def test_the_robot_grid_has_its_known_figures():
    best = solve(read_table(ROBOT), 0.9, None)
    assert (best.expected_cost, best.least_cvar) == pytest.approx((6.677979, 10.999565), abs=1e-6)


@pytest.mark.slow_except("True-False")
@pytest.mark.parametrize(("cycles", "negative"), [(False, False), (True, False), (False, True)])
def test_optima_equal_a_plain_linear_programme(cycles, negative):
    @seeded
    @given(tables(cycles=cycles, negative=negative), alphas, st.sampled_from([0, 0.3, 0.8]))
    def check(table, alpha, share):
        free = solve(table, alpha, None)
        limit = free.least_cvar + share * (free.risk_neutral_cvar - free.least_cvar)
        thresholds = np.arange(-12 if negative else 0, limit + 1e-9)
        plain = {xi: plain_programme(table, alpha, limit + 1e-9, xi) for xi in thresholds}
        best = solve(table, alpha, limit)
        assert best.feasible
        assert best.cvar <= limit + 1e-9
        assert best.expected_cost == pytest.approx(min(plain.values()), abs=1e-5)
        on_grid = [xi for xi in thresholds if xi % table.risk_grid == 0]
        each = solve(table, alpha, limit, on_grid).by_threshold
        assert each == pytest.approx({xi: plain[xi] for xi in on_grid}, abs=1e-5)

    check()


@pytest.mark.slow_except("True-True")
@pytest.mark.parametrize("cycles", [False, True])
@pytest.mark.parametrize("negative", [False, True])
def test_no_policy_beats_the_optimum(cycles, negative):
    @seeded
    @given(tables_with_policies(cycles=cycles, negative=negative, units=(1, 0.01, 1e6)), alphas)
    def check(case, alpha):
        table, rival = case[0], evaluate(*case, alpha)
        best, slack = solve(table, alpha, rival.cvar), 1e-8 * table.risk_grid
        assert best.feasible
        assert best.least_cvar - slack <= best.cvar <= rival.cvar + slack
        assert best.risk_neutral_cost - 1e-8 <= best.expected_cost <= rival.expected_cost + 1e-8
        again = evaluate(table, best.policy, alpha)
        assert (again.expected_cost, again.cvar) == pytest.approx((best.expected_cost, best.cvar))
        mean = solve_mean(table, rival.mean_risk)
        again = evaluate(table, mean.policy, alpha)
        assert mean.feasible
        assert again.mean_risk <= rival.mean_risk + slack
        assert again.expected_cost == pytest.approx(mean.expected_cost, abs=1e-9)
        assert mean.expected_cost <= rival.expected_cost + 1e-8

    check()


def test_two_roads_has_its_closed_form_frontier():
    table = build_table(ROADS)
    found = frontier(table, 0.95, [-1, 0, 2, 8, 9, None])
    assert [best.feasible for best in found] == [False] + [True] * 5
    assert [best.expected_cost for best in found] == pytest.approx([3, 3, 2.5, 1, 1, 1])
    assert [best.cvar for best in found] == pytest.approx([0, 0, 2, 8, 8, 8])
    assert solve_mean(table, 0.1).expected_cost == pytest.approx(2.5)
    assert not solve_mean(table, -0.1).feasible


@pytest.mark.parametrize(("cost_unit", "risk_unit"), [(1e-9, 1e9), (1e12, 1e-7), (1, np.pi)])
def test_units_change_nothing(cost_unit, risk_unit):
    table = listed()[-1].table
    table = replace(table, cost=table.cost * cost_unit, risk_cost=table.risk_cost * risk_unit)
    best = solve(table, 0.95, 22 * risk_unit)
    assert (best.expected_cost / cost_unit, best.cvar / risk_unit) == pytest.approx((15.605377, 22))


@pytest.mark.parametrize(
    "extra",
    [
        [("s", "wait", "s", 1, 0, 0)],
        [("s", "out", "t", 1, 0, 0), ("t", "back", "s", 1, 0, 0)],
        [("s", "out", "t", 1, 0, -1), ("t", "back", "s", 1, 0, 1)],
        [
            ("s", "dare", "end", 0.99, 0, 0),
            ("s", "dare", "x", 0.01, 0, 0),
            ("x", "a", "x", 1, -1, 0),
        ],
        [("apart", "spin", "apart", 1, -1, -1), ("apart", "go", "end", 1, 0, 0)],
    ],
    ids=["loop", "cycle", "cancelling cycle", "trap", "unreachable gain"],
)
def test_ways_never_to_end_change_nothing(extra):
    table = build_table(extra + ROADS, start="s")
    best = solve(table, 0.95, 4)
    assert (best.expected_cost, best.cvar, best.risk_neutral_cost) == pytest.approx((2, 4, 1))
    for state in set(range(table.size)) - {i for i, s in enumerate(table.states) if s == "x"}:
        for spent in best.policy.spent:
            moved = TablePolicy(best.policy.spent - spent, best.policy.probability)
            assert evaluate(replace(table, start=state), moved, 0.95).expected_steps >= 1


@pytest.mark.parametrize(("costs", "kind"), [((-1, 0), "mean cost"), ((1, -1), "mean risk cost")])
def test_a_cycle_that_pays_is_refused(costs, kind):
    with pytest.raises(InputError, match=f"'s'.*negative {kind}"):
        solve(build_table([*ROADS, ("s", "spin", "s", 1, *costs)]), 0.95, 4)


def test_degenerate_tables():
    ended = solve(build_table(ROADS, start="end"), 0.9, 0)
    assert (ended.feasible, ended.expected_cost, ended.cvar) == (True, 0, 0)
    constant = build_table([("s", "a", "end", 1, 2, 5), ("s", "b", "end", 1, 1, 5)])
    found = [(s.feasible, s.expected_cost, s.cvar) for s in frontier(constant, 0.9, [4.99, 5])]
    assert found == [(False, 1, 5), (True, 1, 5)]
    tied = build_table([("s", "a", "end", 1, 1, 5), ("s", "b", "end", 1, 1, 0)])
    assert solve(tied, 0.9, 0).expected_cost == 1
    assert solve(build_table(ROADS[:2]), 0.95, 4).cvar == pytest.approx(8)


def test_rounding_brackets_the_optimum():
    table = listed()[-1].table
    rough = solve(table, 0.95, 26, step=2)
    low, high = rough.bracket.expected_cost
    assert low < solve(table, 0.95, 26).expected_cost < high == rough.expected_cost
    assert rough.bracket.cvar[0] < 15.897070 < rough.bracket.cvar[1]
    assert evaluate(table, rough.policy, 0.95, step=2).cvar == pytest.approx(rough.cvar)


def test_too_fine_a_grid_is_refused():
    rows = [(s, a, s + 1, 1, -a, 99_998 + a) for s in range(5) for a in (0, 1)]
    assert not is_quick(build_table(rows), 0.9, 499_992)
    with pytest.raises(TooLargeError, match="coarser step"):
        solve(build_table(rows), 0.9, 499_992)


@pytest.mark.parametrize(
    ("arguments", "message"), [((1, 4), "alpha"), ((0.9, np.nan), "limit"), ((0.9, 4, [3]), "step")]
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(build_table(ROADS), *arguments)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_generated_limits_bind(kind):
    problem = generate(kind, 0)
    best = solve(problem.table, problem.alpha, problem.limit)
    assert best.feasible
    assert best.cvar == pytest.approx(problem.limit)
    assert generate(kind, 0).limit == problem.limit
