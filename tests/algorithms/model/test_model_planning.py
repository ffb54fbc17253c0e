"""Planning on counts, against the exact solver and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Discrete

import cvar_torch
from cvar_torch import exact
from cvar_torch.algorithms.model import counts as counting
from cvar_torch.algorithms.model.bootstrap import model_errors
from cvar_torch.algorithms.model.cells import Cells
from cvar_torch.algorithms.model.counts import Counts, Rows
from cvar_torch.algorithms.model.influence import influences
from cvar_torch.algorithms.model.model import Model
from cvar_torch.algorithms.model.planner import Goal, Planner
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table_builder import build_table
from cvar_torch.limits import ChanceLimit, CVaRLimit, MeanLimit
from cvar_torch.policies import Levels, Spec

TABLES = Path(cvar_torch.__file__).parent / "envs" / "tables"
LEG = [
    ("leg", "sure", "leg", 1.0, 2, -1),
    ("leg", "quick", "leg", 0.7, 1, 0),
    ("leg", "quick", "leg", 0.3, 1, 3),
]


def model_of(table, levels, tries=1.0, horizon=None, discount=1.0, apart=1):
    """The model of counts that are in just the table's proportions, with states so far `apart`."""
    counts = Counts(apart * table.size, table.width, 1, horizon)
    state, count = table.pair_state[table.row_pair], tries * table.probability
    pair = apart * state * table.width + table.row_pair - table.pair_start[state]
    sums = count * table.cost, count * table.cost**2, (count * table.risk_cost)[:, None]
    counts.rows = Rows(pair, apart * table.next_state.clip(max=table.size), count, *sums).merged(8)
    counts.starts[apart * table.start], counts.allowed[::apart] = 1.0, table.mask
    spaces = Discrete(counts.states), Discrete(table.width)
    spec = Spec(*spaces, levels, horizon, discount=discount, phases=horizon or 1)
    return Model(counts, Cells(spec, horizon), 1.0, 1e3)


def planned(model, limits):
    """The plan, and the figures of the one policy that carries it out."""
    goals, none = [Goal(x, x.limit, 1e4, 1.0) for x in limits], [0.0] * len(limits)
    plan = Planner(model).plan(goals, none, none, np.inf, 0)
    return plan, model.figures(model.follow(model.mixed(plan.parts))[0], limits, plan.xis)


@pytest.mark.parametrize(
    ("name", "alpha", "limit", "levels"),
    [
        ("duality_gap", 0.9, 7.0, Levels(0, 1, 10)),
        ("routing", 0.95, 22.0, Levels(0, 1, 25)),
        ("lava_grid", 0.95, 4.5, Levels(0, 3, 3)),
        ("inventory", 0.95, 2.5, Levels(0, 1, 4)),
    ],
)
def test_a_plan_on_the_true_table_is_the_optimum(name, alpha, limit, levels):
    table = read_table(str(TABLES / f"{name}.csv"))
    _, (cost, cvar) = planned(model_of(table, levels), [CVaRLimit(alpha=alpha, limit=limit)])
    assert cost == pytest.approx(exact.solve(table, alpha, limit).expected_cost, abs=1e-3)
    assert cvar == pytest.approx(limit, abs=1e-3)


def test_several_kinds_of_limit_at_once():
    table = read_table(str(TABLES / "routing.csv"))
    limits = [
        CVaRLimit(alpha=0.95, limit=24.0),
        ChanceLimit(above=18.0, limit=0.12),
        MeanLimit(limit=14.0),
    ]
    _, (cost, *values) = planned(model_of(table, Levels(0, 1, 27)), limits)
    assert cost == pytest.approx(exact.solve_limits(table, limits).expected_cost, abs=1e-3)
    assert all(value <= x.limit + 1e-5 for value, x in zip(values, limits, strict=True))


@pytest.mark.parametrize(
    ("discount", "levels"), [(1.0, Levels(-5, 1, 16)), (0.5, Levels(-2, 1 / 16, 100))]
)
def test_a_time_limit_a_discount_and_negative_costs(discount, levels):
    model = model_of(build_table(LEG, horizon=5).timeline.base, levels, 1.0, 5, discount)
    best = exact.solve(build_table(LEG, horizon=5, discount=discount), 0.8, 2.5).expected_cost
    _, (cost, cvar) = planned(model, [CVaRLimit(alpha=0.8, limit=2.5)])
    assert (cost, cvar) == pytest.approx((best, 2.5), abs=1e-3)


def test_a_free_loop_is_never_taken_for_a_way_out():
    rows = [("a", "wait", "a", 1.0, 0, 0), ("a", "go", "end", 1.0, 5, 0)]
    table = build_table(rows, horizon=2).timeline.base
    assert planned(model_of(table, Levels()), [])[1] == pytest.approx([5.0])


def coins(*chances):
    """A table of one toss after another, each of which costs 1 with its chance."""
    names = [*map(str, range(len(chances))), "end"]
    return build_table(
        [
            (names[i], "toss", names[i + 1], share, cost, cost)
            for i, chance in enumerate(chances)
            for share, cost in ((chance, 1), (1 - chance, 0))
        ]
    )


def test_resampling_gives_the_binomial_variance():
    model = model_of(coins(0.5, 0.1), Levels(), tries=400)
    plan = planned(model, [])[0]
    found = [model_errors(model, [], plan, np.inf, seed)[0].variances[0] for seed in range(20)]
    assert np.mean(found) == pytest.approx((0.25 + 0.09) / 400, rel=0.2)


def test_influence_is_in_proportion_to_the_standard_deviation():
    model = model_of(coins(0.5, 0.1), Levels(), tries=400)
    solution = model.best([], [], [])
    first, second, start = influences(model, solution, [(1.0, solution.choice)])
    assert first / second == pytest.approx(0.5 / 0.3)
    assert start < second / 10


def test_states_that_were_never_seen_take_no_part_in_planning():
    table, limits = read_table(TABLES / "routing.csv"), [CVaRLimit(alpha=0.95, limit=22.0)]
    dense, sparse = (model_of(table, Levels(0, 1, 25), apart=apart) for apart in (1, 1000))
    assert sparse.cells.shape == dense.cells.shape
    assert sparse.pairs == dense.pairs
    (plan, figures), (same_plan, same_figures) = planned(dense, limits), planned(sparse, limits)
    assert same_figures == pytest.approx(figures)

    chances = sparse.widened(sparse.mixed(same_plan.parts))
    assert chances[:, ::1000] == pytest.approx(dense.mixed(plan.parts))
    assert chances[:, 1::1000] == pytest.approx(1 / table.width)

    solution = dense.best(limits, plan.xis, plan.prices)
    narrow, wide = (
        influences(model, solution, plan.parts)[:-1].reshape(-1, table.width)
        for model in (dense, sparse)
    )
    assert wide[::1000] == pytest.approx(narrow)


def test_continuous_costs_fit_in_bounded_rows_and_keep_their_mean(monkeypatch):
    monkeypatch.setattr(counting, "MOST_ROWS", 50)
    costs, zeros = np.random.default_rng(0).lognormal(size=(5000, 1)), np.zeros(5000, np.int64)
    counts, more = Counts(1, 1, 1, None), Counts(1, 1, 1, None)
    more.rows = Rows(zeros, zeros + 1, zeros + 1.0, zeros + 0.0, zeros + 0.0, costs)
    counts.add(more)
    assert 12 < len(counts.rows.pair) <= 50
    assert (counts.steps, counts.rows.risk_costs.sum()) == pytest.approx((5000, costs.sum()))
