"""Training under several limits, against exact values."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from small_problems import Stepwise, paper_parts, random_policy, started
from torch import nn

from benchmarks.problems import cvar_and_mean
from cvar_torch import Budget, evaluate_policy, exact, train_policy
from cvar_torch.algorithms import ALGORITHMS, MiniBatch, Parts, Remedies
from cvar_torch.algorithms.steering import Steering
from cvar_torch.baselines import Critic, MeanBaseline
from cvar_torch.envs.simulator import Transition
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError
from cvar_torch.importance import Importance
from cvar_torch.limits import Limits, NoRisk, Risk, parse_limits
from cvar_torch.policies import Levels, Policy
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.training.trainer import Settings, Trainer

ROWS = [
    row
    for here, there in (("a", "b"), ("b", "c"), ("c", "end"))
    for row in [
        (here, "town", there, 0.7, 1, 0, 0),
        (here, "town", there, 0.3, 1, 2, 0),
        (here, "track", there, 0.8, 1.2, 0, 0),
        (here, "track", there, 0.2, 1.2, 0, 1),
        (here, "toll", there, 1.0, 2, 0, 0),
    ]
]
TABLE = build_table(ROWS, risk_names=["delay", "damage"])
LIMITS = [
    {"cost": "delay", "alpha": 0.9, "limit": 2.4},
    {"cost": "damage", "kind": "chance", "above": 1, "limit": 0.01},
    {"cost": "damage", "kind": "mean", "limit": 0.2},
]
RISK = Limits(parse_limits(LIMITS))


class TwoCosts(Stepwise):
    """`TABLE` as a simulator, whose risk costs come in the other order."""

    risk_names = ("damage", "delay")

    def __init__(self, discount=1.0):
        code = TABLE.risk_costs["damage"] + 10 * TABLE.risk_costs["delay"]
        super().__init__(replace(TABLE, risk_cost=code))
        self.discount = discount

    def step(self, *arguments):
        state, cost, code, done = super().step(*arguments)
        return Transition(state, cost, torch.stack([code % 10, code // 10], 1), done)


def seeing_both(sampler):
    """A random policy, and its exact E[G] and statistics as a function of its parameters."""
    sampler.choose_costs(RISK.costs)
    spec = replace(sampler.spec, costs=RISK.costs, more_levels=(Levels(0.0, 1.0, 3),), horizon=None)
    policy = random_policy(type("Spaces", (), {"spec": spec}))
    table = TableSampler(TABLE)
    table.choose_costs(RISK.costs)
    twin = copy.deepcopy(policy)
    twin.spec = replace(policy.spec, menu=table.spec.menu)

    def values(parameters):
        nn.utils.vector_to_parameters(parameters, twin.parameters())
        found = exact.evaluate_limits(TABLE, table.table_policy(twin), RISK.limits)
        return np.array([found.expected_cost, *found.values])

    return policy, values


@pytest.mark.slow_except("table-baseline0")
@pytest.mark.parametrize("baseline", [MeanBaseline(), Critic(decay=1.0, hidden=[8])])
@pytest.mark.parametrize("kind", ["table", "steps"])
def test_each_limits_estimate_and_gradient_match_exact_values(kind, baseline):
    sampler = TableSampler(TABLE) if kind == "table" else SimulatorSampler(TwoCosts())
    policy, values = seeing_both(sampler)
    theta = nn.utils.parameters_to_vector(policy.parameters()).detach().clone()
    algorithm = started(
        MiniBatch(100_000, 0), sampler, policy, RISK, paper_parts(baseline=baseline)
    )
    for _ in range(10):
        algorithm.step(300)
    for priced in range(3):
        for place, constraint in enumerate(algorithm.constraints):
            constraint.multiplier.value = 1e9 * (place == priced)
        algorithm.step()
        found = nn.utils.parameters_to_vector(p.grad for p in algorithm.trained) / 1e9
        # Along the estimate, the true slope equals the estimate's length only if the two agree.
        nudge = 1e-5 * found / found.norm()
        slope = (values(theta + nudge) - values(theta - nudge))[1 + priced] / 2e-5
        assert slope == pytest.approx(found.norm().item(), rel=0.08)
    estimates = [constraint.cvar.psi for constraint in algorithm.constraints]
    assert estimates == pytest.approx(values(theta)[1:], rel=0.04)


@pytest.mark.slow
def test_training_keeps_every_limit_close_to_the_optimum():
    sampler, best = TableSampler(TABLE), exact.solve_limits(TABLE, LIMITS)
    result = train_policy(sampler, limits=LIMITS, budget=Budget(steps=20_000_000))
    found = exact.evaluate_limits(TABLE, sampler.table_policy(result.policy), LIMITS)
    assert all(found.kept)
    assert found.expected_cost <= 1.02 * best.expected_cost
    assert result.policy.act("b", spent={"damage": 1, "delay": 0}) in ("town", "track", "toll")
    with pytest.raises(InputError, match="no sum for 'damage'"):
        result.policy.act("b", spent={"delay": 0})
    with pytest.raises(InputError, match="must name each cost"):
        result.policy.act("b", spent=2)
    # Limits in another order, or on fewer costs, leave the policy its own sums.
    alone = evaluate_policy(result.policy, TABLE, limits=LIMITS[2:], episodes=100_000)
    assert alone.limits[0].value == pytest.approx(found.values[2], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_two_limits_that_pull_apart_are_both_used_up(seed):
    # The actions that shorten the delay add damage, so a line of snapshots can break either limit.
    problem = cvar_and_mean()[0]
    sampler = TableSampler(problem.table)
    policy = train_policy(sampler, limits=problem.limits, seed=seed).policy
    found = exact.evaluate_limits(problem.table, sampler.table_policy(policy), problem.limits)
    assert all(found.kept)
    assert found.expected_cost <= 1.02 * problem.optimum


@pytest.mark.slow_except("pg_cvar_mb-sampling1", "pg_cvar_sa-plain")
@pytest.mark.parametrize("sampling", ["plain", Importance(limit="damage")])
@pytest.mark.parametrize("name", ["pg_cvar_mb", "pg_cvar_sa", "ppo_cvar"])
def test_a_run_with_several_limits_resumes_exactly(name, sampling):
    importance = None if sampling == "plain" else sampling
    settings = Settings(ALGORITHMS[name](), importance=importance, budget=Budget(steps=200_000))
    first, second = (Trainer(TableSampler(TABLE), RISK, settings) for _ in range(2))
    assert importance is None or first.algorithm.shift.column == 1
    for _ in range(45):
        first.iterate()
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    for _ in range(5):
        first.iterate(), second.iterate()
    states = (trainer.algorithm.by_limit.state_dict() for trainer in (first, second))
    torch.testing.assert_close(*states, rtol=0, atol=0)
    states = (trainer.algorithm.policy.state_dict() for trainer in (first, second))
    torch.testing.assert_close(*states, rtol=0, atol=0)


def test_a_discount_weighs_each_steps_costs_on_a_simulator_as_on_a_table():
    weights = 1 + 0.5 + 0.25
    for sampler in (SimulatorSampler(TwoCosts(0.5)), TableSampler(TABLE.unrolled(3, 0.5))):
        sampler.choose_costs(["damage"])
        outcomes = sampler.outcomes(random_policy(sampler, spread=0), 100_000, 0)
        assert outcomes.mean_cost == pytest.approx(weights * 4.2 / 3, rel=0.005)
        assert outcomes.mean_risk == pytest.approx(weights * 0.2 / 3, rel=0.03)


def test_over_a_horizon_a_policy_learns_what_only_the_last_step_allows():
    # Skipping the upkeep is free at the last step, and costs 5 at any other.
    rows = [(0, "keep", 0, 1, 1, 0), (0, "skip", 1, 1, 0, 0), (1, "mend", 0, 1, 5, 0)]
    table = build_table(rows, horizon=12)
    policy = train_policy(table, budget=Budget(steps=1_000_000)).policy
    assert [policy.act("0", step=t) for t in range(12)] == ["keep"] * 11 + ["skip"]


def test_the_least_cvar_is_found_and_its_ties_go_to_the_cheapest():
    rows = [(0, "bold", 1, 0.9, 0, 0), (0, "bold", 1, 0.1, 0, 9)]
    rows += [(0, "dear", 1, 1, 5, 1), (0, "cheap", 1, 1, 4, 1)]
    found = train_policy(build_table(rows), risk="least", budget=Budget(steps=2_000_000)).assessment
    assert (found.cvar, found.expected_cost) == pytest.approx((1, 4), rel=0.01)


def test_exploring_starts_find_a_route_that_random_actions_never_finish():
    # Twelve right choices in a row lead to a gain. Any wrong one ends the episode at a loss.
    rows = [("s", "stay", "end", 1, 0, 0), ("s", "go", 0, 1, 0, 0), (12, "cash", "end", 1, -1, 0)]
    for state in range(12):
        rows += [(state, "on", state + 1, 1, 0, 0), *[(state, a, "end", 1, 1, 0) for a in "xyz"]]

    def cost(remedies):
        parts, budget = Parts(remedies=Remedies.of(remedies)), Budget(steps=2_000_000)
        return train_policy(build_table(rows), parts=parts, budget=budget).assessment.expected_cost

    assert (cost({}), cost({"exploring_starts": False})) == pytest.approx((-1, 0), abs=0.02)


def test_the_critic_learns_the_values_of_cells_that_only_exploring_starts_visit():
    rows = [("s", "stay", "end", 1, 1, 0), ("s", "go", "near", 1, 0, 0)]
    table = build_table([*rows, ("near", "on", "far", 1, 0, 0), ("far", "on", "end", 1, 7, 0)])
    sampler = TableSampler(table)
    policy = Policy(sampler.spec)
    with torch.no_grad():
        policy.network.terms[0] = torch.tensor([50.0, -50.0])
    algorithm = started(MiniBatch(batch=40), sampler, policy, NoRisk(), Parts())
    step = algorithm.iterate(Steering(explore=True))
    assert step.outcomes.mean_cost == 1
    assert algorithm.baseline.values.values[table.states.index("far"), 0] == pytest.approx(7)


def test_a_cap_that_training_sees_broken_is_an_error():
    with pytest.raises(InputError, match="above the stated cap"):
        Trainer(TableSampler(TABLE.with_risk_cost("delay")), Risk(0.9, 1, cap=3), Settings())


def test_the_command_takes_a_list_and_refuses_a_wrong_one(cli):
    with open("two.csv", "w") as file:
        print("state,action,next_state,probability,cost,delay,damage", file=file)
        file.writelines(",".join(map(str, row)) + "\n" for row in ROWS)
    table = "env=table", "env.path=two.csv"
    both = "limits=[{cost:delay,alpha:0.8,limit:2.2},{cost:damage,kind:mean,limit:0.2}]"
    cli.train("run", *table, both, "remedies.warm_up=false", "remedies.smoothing.tail=5")
    assert [limit["cost"] for limit in cli.result("run")["limits"]] == ["delay", "damage"]
    cli.ok("train", "resume=run", "budget.iterations=25", "budget.episodes=60000")
    for overrides, words in [
        (["limits=[{cost:dent,limit:1}]"], "has no cost 'dent'. Its costs are"),
        ([both, "risk.limit=3"], "limits cannot be given beside risk.limit=3"),
        ([both, "sampling=importance", "sampling.limit=dent"], "neither a limit's cost nor"),
        ([both, "remedies.smoothing.tail=-1"], "remedies.smoothing.tail must be"),
    ]:
        assert words in cli.refused("train", *table, *overrides)
