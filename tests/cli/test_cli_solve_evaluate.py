import sys
from pathlib import Path

import pytest
from runs import ROADS, contents, write_user_files

TABLE = ("env=table", "env.path=roads.csv", "risk.alpha=0.95", "risk.limit=4")
OUT = "hydra.run.dir=out"


@pytest.fixture(autouse=True)
def user_files(cli):
    write_user_files()


def test_solve_gives_the_closed_form_without_pytorch(cli):
    code = "import sys, cvar_torch.solve as s; s.main(); assert 'torch' not in sys.modules"
    outcome = cli.finish(cli.start(sys.executable, "-c", code, *TABLE, OUT))
    assert (outcome.code, outcome.err) == (0, "")
    expected = {"format": 1, "alpha": 0.95, "limit": 4, "feasible": True, "expected_cost": 2.6}
    expected |= {"cvar": 4, "risk_neutral_cost": 1, "least_cvar": 0}
    assert {key: cli.result("out")[key] for key in expected} == pytest.approx(expected)
    cli.ok("solve", *TABLE, "policy=out/policy.csv", "hydra.run.dir=again")
    assert cli.result("again")["policy"]["expected_cost"] == pytest.approx(2.6)


def test_an_infeasible_limit_has_no_optimum(cli):
    assert "cannot be met" in cli.ok("solve", *TABLE, "risk.limit=-1", OUT)
    result = cli.result("out")
    assert [result[key] for key in ("feasible", "expected_cost", "cvar")] == [False, None, None]


@pytest.mark.parametrize(("kind", "cost"), [("mean", 2.5), ("none", 1)])
def test_solve_takes_the_other_kinds_of_limit(cli, kind, cost):
    cli.ok("solve", *TABLE, f"risk={kind}", "risk.limit=0.25", OUT)
    assert cli.result("out")["expected_cost"] == pytest.approx(cost)


def test_solve_evaluates_a_policy_written_by_hand(cli):
    Path("p.csv").write_text("state,spent,action,probability\nhome,0,short,0.3\nhome,0,long,0.7\n")
    assert "over the limit" in cli.ok("solve", *TABLE, "policy=p.csv", OUT)
    given = cli.result("out")["policy"]
    assert (given["expected_cost"], given["cvar"]) == pytest.approx((2.4, 6))


def test_solve_evaluates_a_run(cli):
    cli.train("run", *TABLE, "policy=mlp")
    exact = cli.result("run")["exact"]
    cli.ok("solve", "run=run", "risk.limit=2", "hydra.run.dir=a")
    cli.ok("solve", *TABLE, "policy=run/policy.pt", "hydra.run.dir=b")
    assert cli.result("a")["expected_cost"] == pytest.approx(2.8)
    for folder in "ab":
        assert cli.result(folder)["policy"]["cvar"] == pytest.approx(exact["cvar"])


@pytest.mark.parametrize("name", ["1.50", "true", "Zürich (HB)"])
def test_a_start_is_a_name_whatever_it_looks_like(cli, name):
    Path("roads.csv").write_text(f"{ROADS}{name},wait,work,1,7,0\n", encoding="utf-8")
    cli.ok("solve", *TABLE, f"env.start={name}", OUT)
    assert cli.result("out")["expected_cost"] == pytest.approx(7)


def test_solve_refuses_a_simulator(cli):
    assert "solve needs a table" in cli.refused("solve", "env=short_put")


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_evaluate_agrees_with_the_exact_values_and_leaves_the_run_alone(cli, sampling):
    cli.trained("run")
    before = contents("run")
    cli.ok("solve", "run=run", "risk.alpha=0.999", "hydra.run.dir=exact")
    arguments = ("run=run", "episodes=100000", "seed=2", "risk.alpha=0.999", f"sampling={sampling}")
    out = cli.ok("evaluate", *arguments, OUT)
    result, exact = cli.result("out"), cli.result("exact")["policy"]
    assert (result["format"], result["alpha"], result["limit"]) == (1, 0.999, 22)
    assert result["cvar"] == pytest.approx(exact["cvar"], rel=0.03)
    assert abs(result["expected_cost"] - exact["expected_cost"]) < 5 * result["expected_cost_error"]
    assert 99_000 < result["episodes"] <= 100_000
    assert ("transition tilt" in out) == (sampling == "importance")
    assert contents("run") == before


def test_evaluate_takes_other_data_only_when_told_to(cli):
    cli.train("run", *TABLE)
    Path("roads.csv").write_text(ROADS.replace(",1,0", ",3,0").replace(",1,10", ",3,10"))
    assert "roads.csv has changed" in cli.refused("evaluate", "run=run")
    cli.ok("evaluate", "run=run", "env.path=roads.csv", OUT)
    assert cli.result("out")["expected_cost"] == pytest.approx(3)


def test_evaluate_refuses_what_it_cannot_use(cli):
    cli.trained("runs/a")
    cli.ok("solve", "hydra.run.dir=solved")
    for arguments, words in [
        ([], "run is not set"),
        (["run=runs"], "Runs inside it include runs/a"),
        (["run=solved"], "is from solve"),
        (["run=runs/a", "episodes=1"], "episodes must be"),
        (["run=runs/a", "env.strat=x"], "Did you mean env.start?"),
        (["run=runs/a", "risk.alpha=1"], "risk.alpha must be"),
    ]:
        assert words in cli.refused("evaluate", *arguments)
