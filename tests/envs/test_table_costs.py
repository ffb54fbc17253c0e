"""Named costs, horizons and discounts of tables."""

import numpy as np
import pytest

from cvar_torch import exact
from cvar_torch.envs import table as table_module
from cvar_torch.envs.table import TablePolicy
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError, TooLargeError

WEAR = [
    ("new", "run", "new", 0.7, 1, 0, 1),
    ("new", "run", "worn", 0.3, 1, 2, 0),
    ("worn", "run", "worn", 1.0, 3, 1, 0),
    ("worn", "mend", "new", 1.0, 4, 0, 5),
]
NAMES = ("delay", "damage")


def test_costs_are_found_by_name():
    table = build_table([("a", "go", "b", 1, 7, 2, 3)], risk_names=NAMES)
    assert [table.cost_column(name)[0] for name in ("cost", *NAMES)] == [7, 2, 3]
    assert table.with_risk_cost("damage").cost_column(None)[0] == 3
    assert table.cost_column(None)[0] == 7
    with pytest.raises(InputError, match="costs are cost, risk_cost, delay, damage"):
        table.cost_column("noise")


@pytest.mark.parametrize(("horizon", "discount"), [(1, 1.0), (5, 1.0), (12, 0.8)])
def test_unrolling_agrees_with_backward_induction(horizon, discount):
    table = build_table(WEAR, risk_names=NAMES, horizon=horizon, discount=discount)
    new = worn = 0.0
    for _ in range(horizon):
        new, worn = (
            1 + discount * (0.7 * new + 0.3 * worn),
            min(3 + discount * worn, 4 + discount * new),
        )
    assert exact.solve(table, 0.9, None).expected_cost == pytest.approx(new)
    line = table.timeline
    assert [line.base.states[s] for s in line.state] == ["new", *["new", "worn"] * (horizon - 1)]
    damage = table.cost_column("damage")
    step = line.step[table.pair_state[table.row_pair]]
    assert set(np.round(damage / discount**step, 9)) <= {0, 1, 5}


def test_a_discount_needs_a_horizon_only_on_a_table_with_cycles():
    chain = [("a", "go", "b", 1, 1, 1), ("b", "go", "c", 1, 1, 1)]
    assert build_table(chain, discount=0.5).cost.tolist() == [1, 0.5]
    with pytest.raises(InputError, match=r"env\.horizon=88"):
        build_table(WEAR, risk_names=NAMES, discount=0.9)


@pytest.mark.parametrize(
    "bad", [{"horizon": 0}, {"horizon": 2.5}, {"discount": 0}, {"discount": 2}]
)
def test_a_bad_horizon_or_discount_is_named(bad):
    with pytest.raises(InputError, match=f"env.{next(iter(bad))} must be"):
        build_table(WEAR, risk_names=NAMES, **bad)


def test_a_horizon_that_does_not_fit_says_what_does(monkeypatch):
    monkeypatch.setattr(table_module, "MOST_ROWS", 100)
    with pytest.raises(TooLargeError, match="fits is 25"):
        build_table(WEAR, risk_names=NAMES, horizon=26)
    assert len(build_table(WEAR, risk_names=NAMES, horizon=25).cost) == 98


def test_levels_of_several_costs_run_over_their_product():
    policy = TablePolicy(np.arange(2.0), np.ones((1, 6, 1)), NAMES, (np.arange(3.0),))
    assert policy.level(np.array([[0, 0], [0, 9], [1, 1], [5, -1.0]])).tolist() == [0, 2, 4, 3]
