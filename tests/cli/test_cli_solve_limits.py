"""`solve` with several limits, the least CVaR, a horizon and a discount."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TWO_COSTS = f"env.path={ROOT / 'benchmarks' / 'tables' / 'two_costs.csv'}"
PUBLIC = ROOT.parent / "shared" / "public"
DELAY = "{cost:delay,alpha:0.95,limit:13}"


def test_the_optimum_is_written_and_evaluates_to_itself(cli):
    limits = f"limits=[{DELAY},{{cost:damage,alpha:0.9,limit:4}}]"
    said = cli.ok("solve", TWO_COSTS, limits, "hydra.run.dir=best")
    assert "CVaR at 0.9 of damage is 4, within the limit of 4." in said
    best = cli.result("best")
    assert (best["expected_cost"], best["cvar"]) == pytest.approx((6.825710, 13), abs=1e-6)
    assert (best["risk_neutral_cost"], best["conflict"]) == (pytest.approx(6.17), [])
    cli.ok("solve", TWO_COSTS, limits, "policy=best/policy.csv", "hydra.run.dir=again")
    again = cli.result("again")["policy"]
    assert again["expected_cost"] == pytest.approx(best["expected_cost"])
    assert [own["value"] for own in again["limits"]] == pytest.approx([13, 4])


def test_a_chance_limit_alone(cli):
    limits = "limits=[{cost:delay,kind:chance,above:12,limit:0.03}]"
    assert "P(delay > 12) at most 0.03" in cli.ok("solve", TWO_COSTS, limits, "hydra.run.dir=out")
    assert cli.result("out")["expected_cost"] == pytest.approx(6.295995, abs=1e-6)


def test_a_conflict_is_named(cli):
    Path("t.csv").write_text(
        "state,action,next_state,probability,cost,a,b\ns,x,end,1,1,4,0\ns,y,end,1,2,0,4\n"
    )
    limits = "limits=[{cost:a,kind:mean,limit:1},{limit:9},{cost:b,kind:mean,limit:1}]"
    said = cli.ok("solve", "env.path=t.csv", limits, "hydra.run.dir=out")
    assert "These limits conflict: mean a within 1 and mean b within 1." in said
    result = cli.result("out")
    assert (result["feasible"], result["expected_cost"], result["conflict"]) == (
        False,
        None,
        [0, 2],
    )
    assert "no cost 'c'" in cli.refused("solve", "env.path=t.csv", "limits=[{cost:c,limit:1}]")
    assert "beside risk.limit" in cli.refused("solve", "env.path=t.csv", limits, "risk.limit=1")


def test_the_least_cvar(cli):
    cli.ok("solve", "env=routing", "risk=least", "hydra.run.dir=out")
    result = cli.result("out")
    assert (result["cvar"], result["least_cvar"]) == pytest.approx((15.897070,) * 2, abs=1e-6)


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="Other people's files are not here.")
@pytest.mark.parametrize(
    ("name", "start", "optimum"),
    [("machine_replacement", 1, 2.384952), ("inventory_discounted", 10, -245.011674)],
)
def test_the_published_discounted_tables(cli, name, start, optimum):
    table = f"env.path={PUBLIC / name}.csv", f"env.start={start}"
    cli.ok("solve", *table, "env.horizon=100", "env.discount=0.9", "risk=none", "hydra.run.dir=out")
    assert cli.result("out")["expected_cost"] == pytest.approx(optimum, abs=1e-6)
    assert Path("out/policy.csv").read_text().startswith("state,step,")


def test_a_runs_exact_figures_are_those_of_its_policy_file(cli):
    limits = f"limits=[{DELAY},{{cost:damage,kind:mean,limit:0.8}}]"
    cli.train("run", TWO_COSTS, limits)
    figures = cli.result("run")["exact"]
    assert figures["optimum"] == pytest.approx(7.543088, abs=1e-6)
    cli.ok("solve", "run=run", "hydra.run.dir=solved")
    again = cli.result("solved")["policy"]
    assert again["expected_cost"] == pytest.approx(figures["expected_cost"])
    for own, stored in zip(again["limits"], figures["limits"], strict=True):
        assert own["value"] == pytest.approx(stored["value"])
