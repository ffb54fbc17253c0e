"""What the first release documented, used as its docs say. Never adapt this to later code."""

import json
import math
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import users_parts as own

import cvar_torch
from cvar_torch import Budget, GymEnvironment, evaluate_policy, exact, train_policy
from cvar_torch.algorithms import PPO, MiniBatch, Parts
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError
from cvar_torch.importance import Importance

SURFACE = json.loads((Path(__file__).parent / "surface.json").read_text())
"""The release's modules, its exported and documented names, and each command's config keys."""
ROADS = build_table(own.ROADS)
SHORT = Budget(episodes=20_000, steps=None, seconds=None, iterations=8)


def motorway(policy):
    zero = torch.zeros(1, dtype=torch.int64)
    return policy(zero, zero.double(), zero).probs[0, 0].item()


def test_training_takes_every_keyword_and_gives_every_field(tmp_path):
    from cvar_torch.baselines import MeanBaseline
    from cvar_torch.policies import MLP
    from cvar_torch.risk.estimators import BatchCVaR, BatchVaR
    from cvar_torch.risk.multipliers import DualAscent
    from cvar_torch.schedules import PowerSchedule

    schedule = partial(PowerSchedule, scale=0.01, power=0.7, delay=10)
    parts = Parts(
        var=BatchVaR(),
        cvar=BatchCVaR(),
        multiplier=DualAscent(initial=0.1, maximum=10),
        baseline=MeanBaseline(),
        optimizer=torch.optim.SGD,
        floor=0.5,
        normalise=False,
        **dict.fromkeys(("zeta1", "zeta2", "gamma", "beta", "entropy"), schedule),
    )
    first = train_policy(ROADS, 0.95, 4, network=MLP, budget_aware=False, parts=parts, budget=SHORT)
    cvar_torch.save_policy(first.policy, tmp_path / "policy.pt")
    result = train_policy(
        env=ROADS,
        alpha=0.95,
        limit=4,
        risk="cvar",
        cap=20,
        algorithm=PPO(batch=100, growth=0.1, average_power=1, epochs=2, minibatches=2, clip=0.1),
        sampling=Importance(form="tilt"),
        budget=SHORT,
        warm_start=cvar_torch.load_policy(tmp_path / "policy.pt"),
        select=True,
        search=False,
        tolerance=1e-3,
        seed=1,
        device="cpu",
    )
    assert isinstance(result.policy.network, MLP)
    actions = [result.policy.act("home", spent=0.0, step=0) for _ in range(400)]
    assert set(actions) <= {"motorway", "lanes"}
    assert actions.count("motorway") / 400 == pytest.approx(motorway(result.policy), abs=0.13)
    assert not result.converged
    assert 0 < result.multiplier < math.inf
    assert result.work.iterations == 8
    assert result.work.steps == result.work.episodes <= 20_000
    judged = result.assessment
    unmet = "not_met" if judged.cvar_lower > 4 else "undecided"
    assert judged.verdict == ("met" if judged.cvar_upper <= 4 else unmet)

    found = evaluate_policy(result.policy, ROADS, 0.95, 20, episodes=9000, seed=1, cap=20)
    share = motorway(result.policy)
    assert found.expected_cost == pytest.approx(3 - 2 * share, abs=5 * found.expected_cost_error)
    assert found.cvar == pytest.approx(20 * found.mean_risk)
    assert found.cvar_lower <= found.cvar <= found.cvar_upper
    assert (found.var, found.bound, found.verdict) == (0, "finite-sample", "met")
    with pytest.raises(InputError):
        train_policy(ROADS, alpha=95)


@pytest.mark.parametrize(
    "settings",
    [
        {"risk": "mean", "limit": 0.2, "algorithm": "pg_cvar_mb"},
        {"risk": "none", "algorithm": "ppo_cvar"},
        {"limit": 4, "algorithm": "pg_cvar_sa"},
        {"limit": 4, "sampling": "importance", "network": own.Net},
    ],
)
def test_parts_are_chosen_by_name(settings):
    assert train_policy(ROADS, budget=SHORT, **settings).work.iterations == 8


@pytest.mark.parametrize(("limit", "binding"), [(4, True), (30, False)])
@pytest.mark.slow
def test_a_result_says_whether_its_limit_binds(limit, binding):
    result = train_policy(ROADS, limit=limit, search=False, budget=Budget(episodes=1_000_000))
    assert result.binding == binding


def test_the_exact_solver(tmp_path):
    rows = [("state", "action", "next_state", "probability", "cost", "risk_cost"), *own.ROADS]
    (tmp_path / "roads.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    table = read_table(tmp_path / "roads.csv")
    best = exact.solve(table, alpha=0.95, limit=4, thresholds=None, step=None)
    assert (best.feasible, best.threshold, best.bracket) == (True, 0, None)
    assert (best.expected_cost, best.cvar, best.least_cvar) == pytest.approx((2, 4, 0))
    assert (best.risk_neutral_cost, best.risk_neutral_cvar) == pytest.approx((1, 8))
    assert best.by_threshold[0] == pytest.approx(2)
    found = exact.evaluate(table, best.policy, 0.95)
    figures = found.expected_cost, found.mean_risk, found.var, found.cvar, found.expected_steps
    assert figures == pytest.approx((2, 0.2, 0, 4, 1))
    assert exact.expected_excess(table, best.policy, 10) == pytest.approx(0.1)
    costs = [point.expected_cost for point in exact.frontier(table, 0.95, [2, 6])]
    assert costs == pytest.approx([2.5, 1.5])
    assert exact.solve_mean(table, 0.1).expected_cost == pytest.approx(2.5)
    assert exact.is_quick(table, 0.95, 4)


def test_a_users_monitor_sees_the_whole_run():
    log = own.Log()
    train_policy(ROADS, limit=4, monitor=log, budget=SHORT)
    assert [step[0] for step in log.steps] == list(range(1, 9))
    assert np.isfinite(np.array(log.steps, dtype=float)).all()
    assert min(log.pauses, log.polls, len(log.state)) > 0


@pytest.mark.parametrize("algorithm", [MiniBatch(500), own.FixedBatch(500)])
@pytest.mark.parametrize(("price", "wanted"), [(0.0, 1), (3.0, 0)])
def test_a_users_multiplier_baseline_and_algorithm_steer_the_policy(algorithm, price, wanted):
    parts = Parts(multiplier=own.FixedPrice(price), baseline=own.NoBaseline())
    budget = Budget(iterations=40, episodes=200_000)
    result = train_policy(
        ROADS, limit=4, algorithm=algorithm, parts=parts, select=False, budget=budget
    )
    assert result.multiplier == price
    assert abs(motorway(result.policy) - wanted) < 0.25


def test_a_users_override_of_an_update_is_called():
    result = train_policy(ROADS, limit=4, algorithm=own.Frozen(), select=False, budget=SHORT)
    assert motorway(result.policy) == pytest.approx(0.5)


def test_a_users_simulator_and_network(tmp_path):
    from cvar_torch.exporting import export_policy

    result = train_policy(own.Bet(), limit=1.5, network=own.Net, budget=SHORT)
    assert result.assessment.bound == "finite-sample"
    assert result.policy.act(np.zeros(1), spent=0.5, step=1, mask=[0, 1, 0]) == 1
    rare = evaluate_policy(result.policy, own.Bet(), 0.99, episodes=4000, sampling="importance")
    assert 0 < rare.cvar <= 1.4
    cvar_torch.save_policy(result.policy, tmp_path / "policy.pt")
    assert isinstance(
        cvar_torch.load_policy(tmp_path / "policy.pt", network=own.Net).network, own.Net
    )
    export_policy(result.policy, tmp_path, onnx=False)
    manifest = json.loads((tmp_path / "policy.json").read_text())
    assert [each["name"] for each in manifest["inputs"]] == ["observation", "spent", "step", "mask"]
    assert (manifest["uses_spent"], manifest["horizon"]) == (True, 2)


@pytest.mark.parametrize(
    ("env", "risk_cost"),
    [
        (own.Toll, 2),
        (own.Toll(), 2),
        (GymEnvironment(factory=own.Toll, kwargs={"toll": 3}, cost="negated_reward"), 3),
        (GymEnvironment(factory=own.Toll, cost="damage", vector="sync", copies=4, horizon=1), 7),
        (GymEnvironment("FrozenLake-v1", cost=lambda s, a, reward, reached, info: 0.0), 0),
    ],
)
@pytest.mark.slow
def test_gymnasium_environments_give_their_risk_cost(env, risk_cost):
    result = train_policy(env, limit=9, budget=Budget(episodes=300, iterations=2))
    assert result.assessment.mean_risk == pytest.approx(risk_cost)


@pytest.mark.slow
def test_the_applications_run_from_their_old_modules():
    from cvar_torch.envs.portfolio import Portfolio
    from cvar_torch.envs.reinsurance import Reinsurance
    from cvar_torch.envs.short_put import ShortPut
    from cvar_torch.envs.storage import Storage

    for env in (Portfolio(), Reinsurance(), ShortPut(), Storage()):
        result = train_policy(env, limit=20, budget=Budget(episodes=600, iterations=1))
        assert math.isfinite(result.assessment.cvar)


def test_the_commands_take_a_users_parts_and_write_every_key(cli):
    from cvar_torch.reporting import write_report

    shutil.copy(own.__file__, "mine.py")
    cli.train(
        "run",
        "env._target_=mine.Bet",
        "env.edge=0.2",
        "policy._target_=mine.Net",
        "policy.width=3",
        "multiplier._target_=mine.FixedPrice",
        "multiplier.price=0.25",
        "baseline._target_=mine.NoBaseline",
        "algorithm._target_=mine.FixedBatch",
        "gamma._target_=torch.optim.lr_scheduler.CosineAnnealingLR",
        "gamma.T_max=2000",
        "distributed.direct=false",
    )
    result = cli.result("run")
    assert (result["multiplier"], result["limit"], result["iterations"]) == (0.25, 1.5, 20)
    assert set(SURFACE["result"]) <= set(result)
    assert result["held_out"] is not None
    assert "CVaR" in write_report("run", episodes=0).read_text()

    cli.ok("solve", "env=two_roads", "risk.alpha=0.95", "risk.limit=4", "hydra.run.dir=solved")
    assert set(SURFACE["solved"]) <= set(cli.result("solved"))
    assert Path("solved/policy.csv").read_text().startswith("state,spent,action,probability\n")
