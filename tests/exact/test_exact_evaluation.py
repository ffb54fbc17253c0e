"""Exact evaluation against enumerated episodes and closed forms."""

from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from strategies import alphas, tables_with_policies

from cvar_torch.envs.table import TablePolicy
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError, TooLargeError
from cvar_torch.exact import NeverEndsError, evaluate, expected_excess, is_quick


def uniform(table):
    return TablePolicy(np.zeros(1), (table.mask / table.mask.sum(axis=1, keepdims=True))[:, None])


def enumerate_episodes(table, policy):
    """E[G], the values of C and their chances, by following every episode step by step."""
    running, ended, cost = {(table.start, 0.0): 1.0}, defaultdict(float), 0.0
    while running:
        following = defaultdict(float)
        for (state, spent), mass in running.items():
            if state >= table.size:
                ended[spent] += mass
                continue
            level = max(int((policy.spent <= spent + 1e-9).sum()) - 1, 0)
            for slot, pair in enumerate(range(*table.pair_start[state : state + 2])):
                for row in range(*table.row_start[pair : pair + 2]):
                    flow = mass * policy.probability[state, level, slot] * table.probability[row]
                    cost += flow * table.cost[row]
                    following[table.next_state[row], round(spent + table.risk_cost[row], 10)] += (
                        flow
                    )
        running = {node: mass for node, mass in following.items() if mass > 1e-16}
    values = np.array(sorted(ended))
    return cost, values, np.array([ended[value] for value in values])


def cvar_of(values, mass, alpha):
    return min(xi + mass @ np.maximum(values - xi, 0) / (1 - alpha) for xi in values)


@pytest.mark.slow_except("False-False", "False-True", "True-False")
@pytest.mark.parametrize("cycles", [False, True])
@pytest.mark.parametrize("negative", [False, True])
def test_values_equal_those_of_enumerated_episodes(cycles, negative):
    @settings(derandomize=True, deadline=None, max_examples=30)
    @given(tables_with_policies(cycles=cycles, negative=negative, units=(1, 0.1, 250)), alphas)
    def check(case, alpha):
        cost, values, mass = enumerate_episodes(*case)
        found, xi = evaluate(*case, alpha), 1.3 * case[0].risk_grid
        expected = cost, mass @ values, cvar_of(values, mass, alpha)
        assert (found.expected_cost, found.mean_risk, found.cvar) == pytest.approx(
            expected, abs=1e-7
        )
        assert found.var == pytest.approx(values[np.cumsum(mass) >= alpha - 1e-12][0])
        excess = mass @ np.maximum(values - xi, 0)
        assert expected_excess(*case, xi) == pytest.approx(excess, abs=1e-8)

    check()


def test_a_geometric_count_has_its_closed_form():
    table = build_table([("s", "a", "s", 0.99, 2, 1), ("s", "a", "end", 0.01, 2, 1)])
    found, var = evaluate(table, uniform(table), 0.95), np.ceil(np.log(0.05) / np.log(0.99))
    assert (found.expected_cost, found.expected_steps, found.var) == pytest.approx((200, 100, var))
    assert found.cvar == pytest.approx(var + 0.99**var * 100 / 0.05, rel=1e-12)


def test_a_rare_exit_keeps_its_digits():
    table = build_table([("s", "a", "s", 1 - 1e-13, 1, 0), ("s", "a", "end", 1e-13, 1, 3)])
    found = evaluate(table, uniform(table), 0.9)
    assert (found.expected_cost, found.cvar) == pytest.approx((1e13, 3), rel=1e-12)


def test_var_is_the_least_minimiser_at_a_tie():
    table = build_table([("s", "a", "end", 0.1, 0, c) for c in range(10)])
    found = evaluate(table, uniform(table), 0.9)
    assert (found.var, found.cvar) == pytest.approx((8, 9))


def test_a_policy_that_stalls_is_refused_only_where_it_can_get_stuck():
    rows = [("s", "go", "t", 1, 1, 2), ("t", "wait", "t", 1, 0, 0), ("t", "go", "end", 1, 1, 0)]
    table = build_table(rows)
    stalls_above = np.array([[[1, 0], [1, 0]], [[1, 0], [0, 1]]], dtype=float)  # go, wait
    assert evaluate(table, TablePolicy(np.array([0, 3.0]), stalls_above), 0.9).expected_cost == 2
    with pytest.raises(NeverEndsError, match="'t'"):
        evaluate(table, TablePolicy(np.array([0, 2.0]), stalls_above), 0.9)


def test_costs_off_any_grid_are_bracketed():
    rows = [
        (s, a, s + 1, 0.5, a, np.sqrt(c + s + a)) for s in (0, 1) for a in (0, 1) for c in (2, 7)
    ]
    table = build_table(rows)
    bracket = evaluate(table, uniform(table), 0.8).bracket
    low, high = bracket.cvar
    assert bracket.guaranteed
    assert low < cvar_of(*enumerate_episodes(table, uniform(table))[1:], 0.8) < high < low * 1.01
    aware = TablePolicy(np.array([0, 2.0]), np.array([np.eye(2)] * 2))
    assert not evaluate(table, aware, 0.8).bracket.guaranteed


def test_a_dense_tangle_of_states_is_solved():
    rng, size = np.random.default_rng(0), 12_000
    rows = [(s, "a", to, 0.2, 1, 0) for s in range(size) for to in rng.integers(size, size=4)]
    table = build_table(rows + [(s, "a", "end", 0.2, 1, 1) for s in range(size)])
    found = evaluate(table, uniform(table), 0.9)
    assert (found.expected_cost, found.cvar) == pytest.approx((5, 1), rel=1e-10)
    assert not is_quick(table, 0.9, 1)


def test_too_many_sums_are_refused():
    rng = np.random.default_rng(0)
    rows = [(s, "a", s + 1, 0.01, 1, c) for s in range(40) for c in rng.integers(90_000, size=100)]
    table = build_table(rows)
    with pytest.raises(TooLargeError, match="more than"):
        evaluate(table, uniform(table), 0.9)


@pytest.mark.parametrize(
    ("spent", "chance", "message"),
    [
        ([0], [[[0.5, 0.4]]], "no distribution"),
        ([0], [[[np.nan, 1]]], "no distribution"),
        ([0], [[[1.0]]], "shape"),
        ([1, 0], [[[1, 0], [1, 0]]], "increase"),
    ],
)
def test_a_malformed_policy_is_named(spent, chance, message):
    table = build_table([("s", "a", "end", 1, 1, 0), ("s", "b", "end", 1, 2, 0)])
    with pytest.raises(InputError, match=message):
        evaluate(table, TablePolicy(np.array(spent), np.array(chance)), 0.9)
