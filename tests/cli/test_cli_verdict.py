"""`evaluate` under several limits, and going on with an undecided verdict."""

from pathlib import Path

import pytest
from runs import contents

TABLE = """state,action,next_state,probability,cost,delay,damage
home,short,work,0.9,1,0,1
home,short,work,0.1,1,10,1
"""
"""CVaR at 0.8 of delay is 5, and mean damage is 1."""
LIMITS = "limits=[{cost:delay,alpha:0.8,limit:5.5},{cost:damage,kind:mean,limit:2}]"


@pytest.fixture
def undecided(cli):
    Path("t.csv").write_text(TABLE)
    table = ("env=table", "env.path=t.csv", LIMITS)
    out = cli.ok("train", *table, "budget.episodes=1500", "hydra.run.dir=run")
    assert "evaluate run=run" in out
    result = cli.result("run")
    assert [result["verdict"], *(x["verdict"] for x in result["limits"])] == [
        "undecided",
        "undecided",
        "met",
    ]
    return result


def test_evaluate_goes_on_from_a_run_and_from_an_evaluation(cli, undecided):
    before = contents("run")
    assert "Going on" in cli.ok("evaluate", "run=run", "episodes=50", "hydra.run.dir=a")
    assert cli.result("a")["verdict_episodes"] == undecided["verdict_episodes"] + 50
    cli.ok("evaluate", "run=a", "episodes=40000", "hydra.run.dir=b")
    result = cli.result("b")
    assert result["verdict_episodes"] == undecided["verdict_episodes"] + 40_050
    assert result["verdict"] == "met"
    delay = result["limits"][0]
    assert {key: delay[key] for key in ("cost", "kind", "alpha", "limit")} == {
        "cost": "delay",
        "kind": "cvar",
        "alpha": 0.8,
        "limit": 5.5,
    }
    assert delay["value"] == pytest.approx(5, abs=0.3)
    assert contents("run") == before


def test_evaluate_starts_afresh_when_asked_or_on_other_limits(cli, undecided):
    cli.ok("evaluate", "run=run", "episodes=50", "fresh=true", "hydra.run.dir=a")
    other = "limits=[{cost:delay,kind:chance,above:1,limit:0.01}]"
    assert "not met" in cli.ok("evaluate", "run=run", "episodes=900", other, "hydra.run.dir=b")
    assert [cli.result(name)["verdict_episodes"] for name in "ab"] == [50, 900]
