"""Several limits, against published optima and against one linear programme per threshold."""

from dataclasses import replace
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

from cvar_torch import exact
from cvar_torch.data.policy_csv import read_policy, write_policy
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table import TablePolicy
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError, TooLargeError
from cvar_torch.limits import ChanceLimit, CVaRLimit, LeastCVaR, MeanLimit

TABLES = Path(__file__).parents[2] / "benchmarks" / "tables"
NAMES = ("a", "b")
DELAY = {"cost": "delay", "alpha": 0.95, "limit": 13}
LATE = {"cost": "delay", "kind": "chance", "above": 12, "limit": 0.03}
DAMAGE = {"cost": "damage", "alpha": 0.9, "limit": 4}
PUBLISHED = [
    ([], 6.17),
    ([DELAY], 6.470659),
    ([DELAY, DAMAGE], 6.825710),
    ([DELAY, {"cost": "damage", "kind": "mean", "limit": 0.8}], 7.543088),
    ([LATE], 6.295995),
    ([LATE, DAMAGE], 6.665320),
    ([DELAY | {"alpha": 0.8, "limit": 12}, DELAY | {"alpha": 0.99, "limit": 16}], 6.260399),
]


def random_table(rng, lowest=0, cycles=False, **options):
    rows = []
    for state, action in product(range(3), range(2)):
        for outcome, chance in enumerate(np.sort(rng.dirichlet([2, 2]))):
            to = rng.integers(0 if cycles and not outcome else state + 1, min(state + 3, 4))
            rows.append((state, action, to, chance, rng.random(), *rng.integers(lowest, 4, 2)))
    return build_table(rows, risk_names=NAMES, **options)


class Tree:
    """Every history of a table without cycles, and the linear programme over their chances."""

    def __init__(self, table):
        self.table, self.parents, self.ends, self.choices = table, [], [], []
        self._grow(table.start, None, 1.0, np.zeros(3))
        self.flow = np.zeros((len(self.parents), len(self.choices)))
        for choice, (node, *_) in enumerate(self.choices):
            self.flow[node, choice] = 1
        for node, (parent, chance) in enumerate(self.parents[1:], 1):
            self.flow[node, parent] = -chance

    def _grow(self, state, parent, chance, sums):
        table = self.table
        if state >= table.size:
            return self.ends.append(
                (parent, chance, dict(zip(("cost", *NAMES), sums, strict=True)))
            )
        node = len(self.parents)
        self.parents.append((parent, chance))
        for slot, pair in enumerate(range(*table.pair_start[state : state + 2])):
            choice = len(self.choices)
            self.choices.append((node, state, slot, sums))
            for row in range(*table.row_start[pair : pair + 2]):
                added = [table.cost_column(name)[row] for name in ("cost", *NAMES)]
                self._grow(table.next_state[row], choice, table.probability[row], sums + added)

    def expect(self, name, function):
        row = np.zeros(len(self.choices))
        for choice, chance, sums in self.ends:
            row[choice] += chance * function(sums[name])
        return row

    def rows(self, limit):
        """The limit's statistic is the least of these."""
        if limit.kind == "mean":
            return [self.expect(limit.cost, lambda c: c)]
        if limit.kind == "chance":
            return [self.expect(limit.cost, lambda c: c > limit.above)]
        return [
            self.expect(limit.cost, lambda c, xi=xi: xi + max(c - xi, 0) / (1 - limit.alpha))
            for xi in {sums[limit.cost] for *_, sums in self.ends}
        ]

    def least(self, objective, rows=None, bounds=None):
        found = linprog(objective, rows, bounds, self.flow, np.arange(len(self.flow)) == 0)
        return found.fun if found.status == 0 else np.inf

    def optimum(self, limits):
        cost, bounds = self.expect("cost", lambda g: g), [limit.limit for limit in limits]
        options = [[r for r in self.rows(k) if self.least(r) <= k.limit + 1e-9] for k in limits]
        costs = (self.least(cost, rows or None, bounds or None) for rows in product(*options))
        return min(costs, default=np.inf)

    def values(self, policy, limits):
        taken = []
        for node, state, slot, sums in self.choices:
            parent, chance = self.parents[node]
            spent = np.array(
                [[dict(zip(NAMES, sums[1:], strict=True)).get(n, 0) for n in policy.costs]]
            )
            level = policy.level(spent if policy.more else spent[:, 0])[0]
            reach = 1 if parent is None else taken[parent] * chance
            taken.append(reach * policy.probability[state, level, slot])
        return [min(row @ taken for row in self.rows(limit)) for limit in limits]


def random_policy(rng, table):
    edges = np.array([-1.0, 1, 2.5]), np.array([0.0, 2])
    return TablePolicy(edges[0], rng.dirichlet([1, 1], (table.size, 6)), NAMES, edges[1:])


def random_limits(rng, table):
    """Three limits near the values of some policy, so that they may bind or conflict."""
    kinds = [
        *(
            CVaRLimit(cost=name, alpha=alpha)
            for name, alpha in [("a", 0.9), ("a", 0.5), ("b", 0.8)]
        ),
        MeanLimit(cost="b"),
        ChanceLimit(cost="b", above=2),
    ]
    chosen = [kinds[i] for i in rng.choice(5, 3, replace=False)]
    values = exact.evaluate_limits(table, random_policy(rng, table), chosen).values
    return [
        replace(limit, limit=value - abs(value) * rng.uniform(0, 0.15))
        for limit, value in zip(chosen, values, strict=True)
    ]


@pytest.mark.parametrize(("limits", "optimum"), PUBLISHED)
def test_the_published_optima_of_two_costs(limits, optimum):
    best = exact.solve_limits(read_table(TABLES / "two_costs.csv"), limits, quick=True)
    assert best.expected_cost == pytest.approx(optimum, abs=1e-6)
    assert best.found.values[:1] == pytest.approx([limit["limit"] for limit in limits[:1]])
    assert all(best.found.kept)


@pytest.mark.parametrize("seed", range(16))
def test_values_optima_and_conflicts_are_those_over_all_histories(seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng, lowest=-2 * (seed % 2))
    tree, limits, policy = Tree(table), random_limits(rng, table), random_policy(rng, table)
    found = exact.evaluate_limits(table, policy, limits)
    assert found.values == pytest.approx(tree.values(policy, limits))

    best, optimum = exact.solve_limits(table, limits), tree.optimum(limits)
    assert best.found.values == pytest.approx(tree.values(best.policy, limits))
    assert best.feasible == np.isfinite(optimum) == all(best.found.kept)
    if best.feasible:
        assert best.expected_cost == pytest.approx(optimum, abs=1e-7)
        return
    conflict = [limits[place] for place in best.conflict]
    assert tree.optimum(conflict) == np.inf
    assert all(tree.optimum(rest) < np.inf for rest in combinations(conflict, len(conflict) - 1))
    if len(conflict) == 1:
        assert best.least == pytest.approx(min(map(tree.least, tree.rows(conflict[0]))))


@pytest.mark.parametrize("lowest", [0, -1])
def test_with_cycles_a_limit_listed_twice_is_that_limit_once(lowest):
    rng, room = np.random.default_rng(0), 0
    while room < 0.5:
        table = random_table(rng, lowest, cycles=True)
        alone = table.with_risk_cost("a")
        ends = exact.solve(alone, 0.8, None)
        room = ends.risk_neutral_cvar - ends.least_cvar
    limit = CVaRLimit(cost="a", alpha=0.8, limit=(ends.least_cvar + ends.risk_neutral_cvar) / 2)
    once = exact.solve(alone, 0.8, limit.limit).expected_cost
    assert once > ends.expected_cost + 1e-3
    assert exact.solve_limits(table, [limit, limit]).expected_cost == pytest.approx(once, abs=1e-7)


def test_only_the_limits_that_conflict_are_named():
    rows = [("s", "x", "end", 1, 1, 4, 0), ("s", "y", "end", 1, 2, 0, 4)]
    limits = [
        MeanLimit(cost="a", limit=1),
        CVaRLimit(cost="cost", limit=5),
        ChanceLimit(cost="b", above=3, limit=0.5),
    ]
    best = exact.solve_limits(build_table(rows, risk_names=NAMES), limits)
    assert (best.feasible, best.conflict, best.found.kept) == (False, (0, 2), (True, True, False))
    assert best.expected_cost == pytest.approx(1.75)


def test_the_least_cvar_and_among_ties_the_least_cost():
    found = exact.solve_limits(read_table(TABLES / "three_routes.csv"), [LeastCVaR()]).found
    assert found.values[0] == pytest.approx(3.250211, abs=1e-6)
    rows = [("s", "x", "end", 1, 3, 1), ("s", "y", "end", 1, 2, 1), ("s", "z", "end", 1, 1, 2)]
    assert exact.solve_limits(build_table(rows), [LeastCVaR()]).expected_cost == 2


@pytest.mark.parametrize("seed", range(3))
def test_interpolation_keeps_means_and_comes_close_to_a_discounted_tail(seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng, cycles=True, horizon=3, discount=1 / np.sqrt(2))
    tree, policy = Tree(table), TablePolicy(np.zeros(1), np.full((table.size, 1, 2), 0.5))
    limits = [CVaRLimit(cost="a", alpha=0.7), MeanLimit(cost="b")]
    found, true = exact.evaluate_limits(table, policy, limits), tree.values(policy, limits)
    assert set(found.interpolated) == {"a"}
    assert -1e-12 <= found.values[0] - true[0] <= found.interpolated["a"]
    assert found.values[1] == pytest.approx(true[1])
    limits = [replace(limit, limit=value) for limit, value in zip(limits, true, strict=True)]
    best = exact.solve_limits(table, limits, step=0.01)
    assert best.expected_cost == pytest.approx(tree.optimum(limits), rel=0.01)


@pytest.mark.parametrize("options", [{}, {"horizon": 4, "cycles": True}])
def test_a_policy_with_several_sums_and_steps_survives_its_file(tmp_path, options):
    rng = np.random.default_rng(0)
    table = random_table(rng, -1, **options)
    policy = random_policy(rng, table)
    policy.probability[:] = rng.choice([0.25, 1.0], (table.size, 6, 1), p=[0.2, 0.8]) * [1, -1] + [
        0,
        1,
    ]
    write_policy(tmp_path / "p.csv", table, policy)
    header, *rows = (tmp_path / "p.csv").read_text().splitlines()
    assert header == f"state,{'step,' * bool(options)}spent_a,spent_b,action,probability"
    assert len(rows) < policy.probability.size
    read, spent = read_policy(tmp_path / "p.csv", table), rng.uniform(-3, 5, (200, 2))
    assert read.costs == NAMES
    assert (
        read.probability[:, read.level(spent)] == policy.probability[:, policy.level(spent)]
    ).all()


def test_neither_the_order_of_sums_nor_that_of_columns_matters(tmp_path):
    rng, file = np.random.default_rng(0), tmp_path / "p.csv"
    table = random_table(rng)
    policy = replace(random_policy(rng, table), costs=NAMES[::-1])
    policy.probability[:, :4] = 0.5
    write_policy(file, table, policy)
    rows = [line.split(",")[::-1] for line in file.read_text().splitlines()]
    file.write_text("\n".join(map(",".join, rows)))
    read, spent = read_policy(file, table), rng.uniform(-3, 5, (200, 2))
    expected = policy.probability[:, policy.level(spent[:, ::-1])]
    assert read.probability[:, read.level(spent)] == pytest.approx(expected)


def test_a_file_written_by_hand_may_leave_out_steps_and_sums(tmp_path):
    rows = [("s", "x", "s", 1, 1, 1, 0), ("s", "y", "s", 1, 10, 0, 0)]
    table, file = build_table(rows, risk_names=NAMES, horizon=5), tmp_path / "p.csv"
    for text, cost in [
        ("state,action,probability\ns,y,1", 50),
        ("state,step,action,probability\ns,0,x,1\ns,3,y,1", 23),
        ("state,spent_a,action,probability\ns,0,x,1\ns,1,y,1", 41),
    ]:
        file.write_text(text)
        assert exact.evaluate_limits(table, read_policy(file, table), []).expected_cost == cost
    with pytest.raises(InputError, match="needs evaluate_limits"):
        exact.evaluate(table, read_policy(file, table), 0.9)
    file.write_text("state,spent_c,action,probability\ns,0,x,1")
    with pytest.raises(InputError, match="spent_c"):
        read_policy(file, table)


def test_bad_requests_name_their_cause():
    table = read_table(TABLES / "two_costs.csv")
    with pytest.raises(InputError, match=r"no cost 'noise'.*delay, damage"):
        exact.solve_limits(table, [DELAY | {"cost": "noise"}])
    with pytest.raises(InputError, match="beside other limits"):
        exact.solve_limits(table, [LeastCVaR(), MeanLimit(limit=1)])
    long = build_table([("s", "x", "s", 1, 1, 1)], horizon=1500)
    with pytest.raises(TooLargeError):
        exact.solve_limits(long, [], quick=True)
