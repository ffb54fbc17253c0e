import sys
from pathlib import Path

import pytest


def test_a_rule_is_judged_with_no_run_and_strict_sets_the_exit_code(cli):
    rule = "rule=user_toys:motorway", "env=two_roads", "episodes=20000", "strict=true"
    out = cli.ok("evaluate", *rule, "risk.limit=10", "compare=user_toys:lanes", "hydra.run.dir=a")
    assert "Verdict: met" in out
    assert "a difference of -2 " in out
    assert cli.result("a")["rule"] == "user_toys:motorway"
    again = cli.run("evaluate", "run=a", "risk.limit=5", "strict=true", "hydra.run.dir=b")
    assert (again.code, cli.result("b")["verdict"]) == (3, "not_met")


def test_a_rule_on_gymnasium_needs_no_limit_and_names_its_failure(cli):
    env = "env.factory=user_toys:Dial"
    Path("mine.py").write_text("def rule(observation, spent, step):\n    return 2\n")
    assert "no limit" in cli.ok("evaluate", "rule=mine:rule", env, "episodes=20", "hydra.run.dir=a")
    assert cli.result("a")["cvar"] == 6
    assert "at step 2" in cli.refused("evaluate", "rule=user_toys:fails_late", env)
    assert "cannot import" in cli.refused("evaluate", "rule=mine:other", env)


def test_compare_leaves_the_run_the_same_and_a_broken_rule_stops_it_early(cli):
    cli.trained("plain", "env=two_roads")
    assert "Beside the rule" in cli.train("a", "env=two_roads", "compare=user_toys:lanes")
    plain, compared = cli.result("plain"), cli.result("a")
    assert compared["expected_cost"] == plain["expected_cost"]
    difference = compared["compare"]["differences"][0]["difference"]
    assert difference == pytest.approx(plain["expected_cost"] - 3)
    assert "offers" in cli.refused("train", "compare=user_toys:lanes", "hydra.run.dir=b")
    assert not Path("b/run.json").exists()


def test_strict_training_keeps_its_files_and_finishes_a_sweep(cli):
    arguments = *cli.small, "env=two_roads", "risk=none", "strict=true"
    outcome = cli.run("train", "-m", *arguments, "risk.limit=1,30", "hydra.sweep.dir=s")
    assert outcome.code == 3
    assert [cli.result(f"s/{job}")["verdict"] for job in (0, 1)] == ["not_met", "met"]
    assert cli.run("train", "resume=s/0", "strict=true").code == 3
    assert cli.run("train", "resume=s/0").code == 0


def test_a_warm_start_takes_its_runs_environment_and_alpha(cli):
    cli.train("a", "env=two_roads", "risk.alpha=0.9", "risk.limit=3")
    cli.train("b", "warm_start=a", "risk.limit=2")
    cli.train("c", "warm_start=a/policy.pt", "env.max_steps=7")
    figures = [[cli.result(run)[key] for key in ("environment", "alpha", "limit")] for run in "abc"]
    assert figures[1:] == [[figures[0][0], 0.9, 2], figures[0]]
    assert "max_steps: 7" in Path("c/config.yaml").read_text()
    assert "other states" in cli.refused("train", "warm_start=a", "env=routing")


def test_an_unnamed_cost_after_a_named_one_is_the_tables_own(cli):
    rows = "state,action,next_state,probability,cost,risk_cost,wear\na,go,end,1,1,2,7\n"
    Path("t.csv").write_text(rows)
    cli.train("a", "env.path=t.csv", "limits=[{cost:wear,limit:9},{limit:3}]")
    exact = cli.result("a")["exact"]
    assert [limit["value"] for limit in exact["limits"]] == pytest.approx([7, 2])
    assert exact["feasible"]


def test_each_point_of_a_frontier_is_a_run(cli):
    out = cli.ok("frontier", "env=two_roads", "points=[4]", *cli.small, "hydra.run.dir=f")
    assert [cli.result(f"f/{place}")["limit"] for place in range(3)] == [None, 4, None]
    assert "least risk" in out
    assert Path("f/report.html").exists()
    assert "Verdict" in cli.ok("evaluate", "run=f/1", "episodes=1000")
    assert "Resuming" in cli.ok("train", "resume=f/1", "budget.iterations=25")
    assert "points=" in cli.refused("frontier", "risk.limit=3")


@pytest.mark.parametrize(
    ("argument", "advice"),
    [
        ("gamma=0.99", "env.discount=0.99"),
        ("risk=4", "risk.limit=4"),
        ("policy=true", "must be one of"),
        ("limit=4", "Did you mean risk.limit?"),
        ("alpha=0.9", "Did you mean risk.alpha?"),
        ("steps=9", "Did you mean budget.steps?"),
        ("lr=0.1", "Did you mean gamma.scale?"),
        ("risk.steps=9", "Did you mean budget.steps?"),
        ("env=CartPole-v1", "Did you mean env.id=CartPole-v1?"),
        ("algorithm=ppo", "Did you mean algorithm=ppo_cvar?"),
    ],
)
def test_a_wrong_key_points_to_the_one_that_was_meant(cli, argument, advice):
    assert advice in cli.refused("train", argument)


def test_help_opens_with_the_usual_keys(cli):
    assert "risk.limit=" in "\n".join(cli.ok("train", "--help").splitlines()[:10])


def test_a_wrong_alpha_is_refused_before_pytorch_loads(cli):
    code = (
        "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules));"
        "from cvar_torch.train import main; main(['risk.alpha=95'])"
    )
    outcome = cli.finish(cli.start(sys.executable, "-c", code))
    assert (outcome.code, outcome.out.strip()) == (1, "False")
    assert "risk.alpha" in outcome.err
