import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from runs import ROADS, after_iteration, assert_same_run, contents, write_user_files

from cvar_torch import load_policy
from cvar_torch.cli.build import environment_of
from cvar_torch.storage.run_folder import RunFolder

TABLE = ("env=table", "env.path=roads.csv", "risk.limit=4")
CONVERGE = ("budget.iterations=3000", "budget.episodes=null", "budget.steps=2e7")
QUICKLY = ("env=table", "env.path=roads.csv", *CONVERGE, "algorithm.batch=40")


@pytest.fixture(autouse=True)
def user_files(cli):
    write_user_files()


def test_a_users_table_gives_the_files_and_the_exact_figures(cli):
    out = cli.train("run", *TABLE, "seed=1", "budget.iterations=150", "budget.episodes=300000")
    result = cli.result("run")
    with open("run/policy.csv") as file:
        short = next(
            float(r["probability"]) for r in csv.DictReader(file) if r["action"] == "short"
        )
    assert result["format"] == 1
    assert (result["alpha"], result["limit"]) == (0.95, 4)
    assert result["exact"]["expected_cost"] == pytest.approx(3 - 2 * short)
    assert result["exact"]["cvar"] == pytest.approx(min(20 * short, 10))
    assert result["exact"]["optimum"] == pytest.approx(2.6)
    assert result["exact"]["gap"] == pytest.approx((0.4 - 2 * short) / 2.6)
    assert abs(result["expected_cost"] - (3 - 2 * short)) < 5 * result["expected_cost_error"]
    assert result["verdict_episodes"] < result["episodes"] == result["steps"] <= 300_000
    assert {"var", "cvar", "cvar_upper", "verdict", "seconds"} <= set(result)
    distribution = RunFolder("run").distribution()
    mean = np.dot(distribution["values"], distribution["probabilities"])
    assert mean == pytest.approx(result["mean_risk"])
    for words in ("The optimum costs 2.6", "budget ran out", "Files in run", "meet all of"):
        assert words in out
    assert "\x1b" not in out
    assert load_policy("run").act("home", spent=0.0, step=0) in ("short", "long")


def test_the_seed_decides_the_result(cli):
    for folder, seed in (("a", 3), ("b", 3), ("c", 4)):
        cli.train(folder, f"seed={seed}")
    assert_same_run("a", "b")
    assert cli.result("a")["expected_cost"] != cli.result("c")["expected_cost"]


def test_a_limit_that_cannot_be_met_is_said_plainly_and_exits_0(cli):
    out = cli.train("run", *TABLE, "risk.limit=-1")
    assert cli.result("run")["verdict"] == "not_met"
    assert "The limit cannot be met: the least CVaR of any policy is 0." in out
    assert "least risky policy found" in out


def test_a_limit_that_does_not_bind_is_said_plainly(cli):
    out = cli.train("run", *QUICKLY, "risk.limit=50")
    assert "The limit does not bind" in out
    assert cli.result("run")["exact"]["expected_cost"] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("kind", "optimum"), [("mean", 2.0), ("none", 1.0)])
def test_baselines_are_compared_with_their_own_optimum(cli, kind, optimum):
    cli.train("run", *TABLE, f"risk={kind}", "risk.limit=0.5")
    assert cli.result("run")["exact"]["optimum"] == pytest.approx(optimum)


def test_capped_episodes_are_reported_and_never_a_success(cli):
    out = cli.train("run", "env=lava_grid", "env.max_steps=3", "risk.limit=1000")
    result = cli.result("run")
    assert result["capped"] >= result["verdict_capped"] > 0
    assert (result["verdict"], result["cvar_upper"]) == ("undecided", None)
    assert "reached the step cap" in out


def test_a_table_too_large_to_solve_says_so(cli, monkeypatch):
    monkeypatch.setattr("cvar_torch.exact.is_quick", lambda *_: False)
    assert "Exact evaluation was skipped: the table is too large" in cli.train("run")


def test_broken_conditions_are_named(cli):
    out = cli.train("run", "beta.power=0.55", "gamma.power=0.9", "gamma.scale=0.25")
    assert "beta does not vanish against gamma" in out
    assert RunFolder("run").manifest()["resolved"]["gamma.scale"] == 0.25


def test_a_small_alpha_runs_with_a_warning_of_one_line(cli):
    outcome = cli.run("train", *cli.small, "risk.alpha=0.05")
    assert outcome.code == 0
    assert outcome.err.startswith("Warning: risk.alpha=0.05 means the worst 95%")
    assert len(outcome.err.splitlines()) == 1


@pytest.mark.parametrize("policy", [[], ["policy=softmax"], ["policy=mlp"]])
def test_spent_can_be_hidden(cli, policy):
    cli.train("run", *policy, "policy.budget_aware=false")
    with open("run/policy.csv") as file:
        assert len({row["spent"] for row in csv.DictReader(file)}) == 1


@pytest.mark.parametrize("plus", ["", "+"])
def test_a_users_network_and_simulator(cli, plus):
    out = cli.train(
        "run",
        *(f"{plus}policy._target_=mine.Net", f"{plus}policy.width=8"),
        *(f"{plus}env._target_=mine.Bet", f"{plus}env.later=true"),
    )
    result = cli.result("run")
    assert load_policy("run").network.layers[0].out_features == 8
    assert result["limit"] == 1.5
    assert "this environment's default, 1.5" in out
    assert "A [bold]bet[/bold] [/oops]." in out
    assert result["held_out"]["cvar"] > 5 * result["cvar"] > 0
    assert "held-out later part" in out
    assert "covers the simulator, not the future" in out


@pytest.mark.slow_except("arguments0-7")
@pytest.mark.parametrize(
    ("arguments", "cvar"),
    [
        (["env=gym", "env.id=mine:MyWalk-v0", "env.kwargs.toll=2", "env.cost=other"], 7),
        (["env=gym", "env._target_=mine.Walk", "env.toll=2", "env.cost=other"], 7),
        (["env.factory=mine:Walk", "+env.kwargs.toll=2", "env.cost=other"], 7),
        (["env._target_=mine.Walk", "env.toll=2", "algorithm=ppo_cvar"], 1),
    ],
)
def test_a_users_gymnasium_environment(cli, arguments, cvar):
    cli.train("run", *arguments, "risk.limit=25", "budget.episodes=600")
    cli.ok("evaluate", "run=run", "episodes=300", "risk.alpha=0.999", "hydra.run.dir=judged")
    result = cli.result("judged")
    assert (result["expected_cost"], result["cvar"]) == pytest.approx((2, cvar))


@pytest.mark.slow
def test_a_network_with_a_module_for_an_argument_is_rebuilt_from_the_config(cli):
    network = ("policy._target_=mine.Net", "policy.between._target_=torch.nn.ReLU")
    cli.train("whole", *network)
    with after_iteration(3):
        cli.run("train", *cli.small, *network, "hydra.run.dir=run")
    cli.ok("train", "resume=run")
    assert cli.result("run")["cvar"] == cli.result("whole")["cvar"]
    assert "Verdict" in cli.ok("evaluate", "run=run")


def test_a_run_works_from_another_folder_after_it_and_its_data_have_moved(cli, monkeypatch):
    cli.train("run", *TABLE, "policy._target_=mine.Net")
    cli.train("bet", "env._target_=mine.Bet")
    home = Path.cwd()
    Path("roads.csv").unlink()
    Path("elsewhere").mkdir()
    for name in ("run", "bet"):
        Path(name).rename(f"elsewhere/{name}")
    monkeypatch.chdir("elsewhere")
    for name in ("run", "bet"):
        del sys.modules["mine"]
        sys.path.remove(str(home))
        assert "Verdict" in cli.ok("evaluate", f"run={name}", "episodes=1000")
    assert environment_of("run").states == ("home", "work")


def test_a_path_with_characters_that_hydra_would_refuse(cli):
    Path("Straßen [neu] (2),b.csv").write_text(ROADS)
    cli.train("läuft hier", "env.path=Straßen [neu] (2),b.csv", "risk.limit=4")
    assert cli.result("läuft hier")["exact"]["optimum"] == pytest.approx(2.6)
    assert RunFolder("läuft hier").resume_command().endswith("""train "resume='läuft hier'\"""")
    assert "finished already" in cli.ok("train", "resume='läuft hier'")


def test_a_warm_start_begins_with_the_saved_policy(cli):
    cli.train("first", "policy=mlp", "policy.hidden=[8,8]")
    cli.train("second", "warm_start=first", "gamma.scale=0", "training.select=false")
    first, second = (load_policy(run).network.state_dict() for run in ("first", "second"))
    torch.testing.assert_close(first, second)
    assert "policy.hidden" in cli.refused(
        "train", "warm_start=first", "policy=mlp", "policy.hidden=[9]"
    )
    assert "Leave policy out" in cli.refused("train", "warm_start=first", "policy=softmax")
    assert "other states" in cli.refused("train", "warm_start=first", "env=two_roads")


def test_a_run_never_overwrites_another(cli):
    cli.trained("run")
    before = contents("run")
    for command in (["train", "seed=5"], ["solve"], ["evaluate", "run=run"]):
        assert "already holds a run" in cli.refused(*command, "hydra.run.dir=run")
    assert contents("run") == before


def test_runs_and_sweeps_go_under_outputs_and_a_refusal_leaves_no_folder(cli):
    cli.ok("train", *cli.small)
    cli.ok("train", "-m", *cli.small, "risk.limit=18,26")
    cli.refused("train", "risk.alpha=2")
    single, sweep = sorted(Path("outputs").iterdir())
    assert cli.result(single)["limit"] == 22
    assert [run.result()["limit"] for run in RunFolder(sweep).runs()] == [18, 26]


def test_a_sweep_goes_on_past_a_bad_job(cli):
    outcome = cli.run("train", "-m", *cli.small, "risk.alpha=2,0.9", "hydra.sweep.dir=sweep")
    assert outcome.code == 1
    assert "Job 0 failed: risk.alpha" in outcome.err
    assert cli.result("sweep/1")["alpha"] == 0.9


def test_a_sweep_never_overwrites_another(cli):
    cli.ok("train", "-m", *cli.small, "seed=1", "hydra.sweep.dir=sweep")
    before = contents("sweep")
    assert "already holds" in cli.refused("train", "-m", "seed=2,3", "hydra.sweep.dir=sweep")
    assert contents("sweep") == before


def test_the_bar_shows_on_a_terminal(cli, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True)
    assert "iteration 1  cost" in cli.run("train", *cli.small).err
