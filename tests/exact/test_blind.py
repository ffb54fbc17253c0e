"""The bound on policies that do not see `spent`, against every deterministic one."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from strategies import alphas, tables

from benchmarks.importance import built_in
from cvar_torch import exact
from cvar_torch.cli.exact_records import of_run
from cvar_torch.envs.table import TablePolicy
from cvar_torch.envs.table_builder import build_table
from cvar_torch.exact import blind
from cvar_torch.exact.blind import blind_bound
from cvar_torch.limits import Risk
from cvar_torch.wording import exact_lines

# Half the episodes begin with a delay of 4, and only those need the safe road, which costs 2.
# With CVaR 4 the optimum is 1, and a policy that cannot tell them apart pays 2.
DELAYED = [
    ("a", "go", "b", 0.5, 0, 0),
    ("a", "go", "b", 0.5, 0, 4),
    ("b", "fast", "end", 1, 0, 4),
    ("b", "safe", "end", 1, 2, 0),
    ("b", "dear", "end", 1, 5, 0),
]


def always(table, slots):
    return TablePolicy(np.zeros(1), np.eye(table.width)[list(slots)][:, None])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(tables(units=(1.0, 0.1)), alphas, st.floats(0, 1))
def test_the_bound_is_the_cheapest_mixture_of_deterministic_policies(table, alpha, place):
    slots = list(itertools.product(*map(range, np.diff(table.pair_start))))
    assume(1 < len(slots) <= 16)
    policies = [always(table, each) for each in slots]
    found = [exact.evaluate(table, policy, alpha) for policy in policies]
    costs, cvars = [x.expected_cost for x in found], [x.cvar for x in found]
    limit, best = min(cvars) + place * np.ptp(cvars) + 1e-6, np.inf
    for xi in np.arange(0, limit, table.risk_grid):
        excess = [exact.expected_excess(table, policy, xi) for policy in policies]
        mixture = linprog(costs, [excess], [(1 - alpha) * (limit - xi)], [np.ones(len(costs))], [1])
        best = min(best, mixture.fun) if mixture.success else best
    assert blind_bound(table, alpha, limit, max(costs) + 1) == pytest.approx(best, abs=1e-5)


def test_there_is_no_bound_with_a_cycle_or_a_refund_or_after_too_much_work(monkeypatch):
    assert blind_bound(build_table(DELAYED), 0.5, 4, 9) == pytest.approx(2)
    for row in [("b", "back", "a", 1, 1, 0), ("b", "refund", "end", 1, 9, -1)]:
        assert blind_bound(build_table([*DELAYED, row]), 0.5, 4, 9) is None
    monkeypatch.setattr(blind, "MOST_WORK", blind.NODE_WORK)
    assert blind_bound(build_table(DELAYED), 0.5, 4, 9) is None


def summary(table, policy, alpha, limit):
    result = {"risk": "cvar", "limit": limit, "verdict": "met", "limits": []}
    return " ".join(exact_lines(result | {"exact": of_run(table, policy, Risk(alpha, limit))}))


def test_the_summary_blames_on_blindness_only_what_it_costs():
    table = build_table(DELAYED)
    safe, dear = always(table, [0, 1]), always(table, [0, 2])
    assert "less than 2, so most of the gap is the price" in summary(table, safe, 0.5, 4)
    assert "less than 2, so at least 25% of the gap" in summary(table, dear, 0.5, 4)
    assert "spent" not in summary(table, dear, 0.5, 8)
    seeing = TablePolicy(np.array([0.0, 4.0]), np.eye(3)[[[0, 0], [0, 2]]])
    assert "spent" not in summary(table, seeing, 0.5, 4)


def test_the_search_ends_on_the_table_of_the_papers_experiments():
    assert 17 < blind_bound(built_in("routing").table, 0.95, 22, 21) < 18.25
