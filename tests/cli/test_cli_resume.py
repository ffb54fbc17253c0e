import shutil
import signal
import sys
from pathlib import Path

import pytest
import torch
from runs import (
    GATE,
    ROADS,
    after_iteration,
    assert_same_run,
    at_gate,
    checkpoints,
    close_gate,
    contents,
    wait_for,
    write_user_files,
)

from cvar_torch.storage.events import read_scalars
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.training.trainer import Trainer

TABLE = ("env=table", "env.path=roads.csv", "risk.limit=4")
STEADY = ("algorithm.batch=30", "algorithm.growth=0.1", "budget.episodes=40000")
BET = ("env._target_=mine.Bet", *STEADY)


@pytest.fixture(autouse=True)
def user_files(cli):
    write_user_files()


@pytest.fixture
def whole(cli):
    """What `stopped_run` would be if it were not stopped."""
    return cli.trained("whole", *STEADY)


def stop_at(cli, iteration, *arguments):
    with after_iteration(iteration):
        outcome = cli.run("train", *arguments)
    assert outcome.code == 128 + signal.SIGTERM, outcome
    assert f"saved at iteration {iteration}. Resume with: python -m cvar_torch.train" in outcome.err


def stopped_run(cli, *arguments):
    stop_at(cli, 7, *cli.small, *STEADY, *arguments, "hydra.run.dir=run")


def assert_curves_go_forward(run):
    steps = [step for step, _ in read_scalars(RunFolder(run).path)["cost/mean"]]
    assert steps == sorted(set(steps))
    assert (steps[0], steps[-1]) == (1, RunFolder(run).result()["iterations"])


@pytest.mark.slow_except("ppo-plain", "mb on a simulator-importance")
@pytest.mark.parametrize("sampling", ["plain", "importance"])
@pytest.mark.parametrize(
    ("arguments", "stops"),
    [
        (("algorithm=pg_cvar_mb", *STEADY, "budget.iterations=450"), (3, 190, 300)),
        (("algorithm=pg_cvar_sa", "budget.episodes=9000", "budget.iterations=500"), (260,)),
        (("algorithm=ppo_cvar", "policy=mlp", *STEADY), (9,)),
        (("algorithm=pg_cvar_mb", *BET), (9,)),
        (("algorithm=ppo_cvar", *BET, "sampling.form=policy"), (9,)),
    ],
    ids=["mb", "sa", "ppo", "mb on a simulator", "ppo on a simulator"],
)
def test_a_resumed_run_equals_an_unbroken_one(cli, arguments, stops, sampling):
    arguments = [a for a in arguments if sampling != "plain" or not a.startswith("sampling.")]
    arguments = [*cli.small, *arguments, f"sampling={sampling}"]
    cli.ok("train", *arguments, "hydra.run.dir=whole")
    stop_at(cli, stops[0], *arguments, "hydra.run.dir=run")
    Path("run").rename("moved")
    for stop in stops[1:]:
        stop_at(cli, stop, "resume=moved")
    assert f"from iteration {stops[-1]}" in cli.ok("train", "resume=moved")
    assert_same_run("whole", "moved")
    assert_curves_go_forward("moved")
    assert not list(Path().glob("outputs/*"))


def test_a_run_killed_outright_resumes_to_the_same_end(cli):
    arguments = (*STEADY, GATE, "budget.iterations=60")
    close_gate(6)
    process = cli.fork("train", *arguments, "checkpoint.seconds=0", "hydra.run.dir=run")
    with at_gate(process):
        assert "still going" in cli.refused("train", "resume=run")
        process.kill()
        assert cli.finish(process).code == -signal.SIGKILL
    assert "has not finished" in cli.refused("evaluate", "run=run")
    cli.ok("train", "resume=run", "checkpoint.seconds=30")
    cli.ok("train", *arguments, "hydra.run.dir=whole")
    assert_same_run("whole", "run")
    assert_curves_go_forward("run")


@pytest.mark.slow_except("stuck-15")
@pytest.mark.parametrize(("fault", "number"), [("slow", signal.SIGINT), ("stuck", signal.SIGTERM)])
def test_a_signal_ends_a_batch_that_would_not_end(cli, fault, number):
    if fault == "stuck" and sys.platform != "linux":
        pytest.skip("the simulator hangs by way of Linux's C library")
    arguments = (*BET, GATE, "budget.iterations=20")
    close_gate(6)
    start = cli.fork if fault == "stuck" else cli.spawn  # Only the slow one ends as Python does.
    process = start("train", *arguments, "checkpoint.seconds=0", "hydra.run.dir=run")
    with at_gate(process):
        Path(fault).touch()
    wait_for(Path("inside").exists, process)
    process.send_signal(number)
    outcome = cli.finish(process)
    assert outcome.code == 128 + number
    assert outcome.err.startswith(f"Stopped by {number.name}.")
    assert outcome.err.endswith("Resume with: python -m cvar_torch.train resume=run\n")
    Path(fault).unlink()
    cli.ok("train", "resume=run", "checkpoint.seconds=30")
    assert cli.result("run")["iterations"] == 20


@pytest.mark.parametrize("stage", ["_evaluator", "_judge"])
def test_a_stop_during_selection_or_the_verdict_loses_nothing(cli, monkeypatch, stage):
    cli.trained("whole")
    method = getattr(Trainer, stage)
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, stage, lambda *a: signal.raise_signal(2) or method(*a))
        assert cli.run("train", *cli.small, "hydra.run.dir=run").code == 130
    cli.ok("train", "resume=run")
    assert_same_run("whole", "run")


@pytest.mark.slow
def test_resuming_does_not_need_the_warm_start(cli):
    cli.trained("first", "policy=mlp")
    cli.train("whole", *STEADY, "warm_start=first")
    stopped_run(cli, "warm_start=first")
    shutil.rmtree("first")
    cli.ok("train", "resume=run")
    assert_same_run("whole", "run")


def test_a_larger_budget_carries_a_finished_run_on(cli):
    cli.train("run", *STEADY)
    before = contents("run")
    assert "finished already" in cli.ok("train", "resume=run")
    assert contents("run") == before
    stop_at(cli, 25, "resume=run", "budget.iterations=40", "budget.episodes=1e5")
    cli.ok("train", "resume=run")
    assert cli.result("run")["iterations"] == 40
    assert_curves_go_forward("run")


def test_resuming_into_another_folder_leaves_the_run_as_it_was(cli):
    stopped_run(cli)
    before = contents("run")
    cli.ok("train", "resume=run", "hydra.run.dir=copy")
    assert contents("run") == before
    cli.ok("train", "resume=run", "hydra.run.dir=run")
    assert_same_run("copy", "run")
    assert_curves_go_forward("copy")


def test_a_job_that_the_scheduler_restarts_resumes(cli, monkeypatch):
    stopped_run(cli)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "from iteration 7" in cli.train("run", *STEADY)


def test_overrides_that_would_make_it_another_run_are_refused_by_name(cli):
    arguments = (*TABLE, "policy=mlp", "policy.hidden=[8]")
    stopped_run(cli, *arguments)
    before = contents("run")
    for override in ("risk.limit=5", "seed=1", "policy=softmax", "policy.hidden=[9]"):
        assert f"{override} cannot be given" in cli.refused("train", "resume=run", override)
    assert "Did you mean budget.steps?" in cli.refused("train", "resume=run", "budget.step=5")
    assert "budget.steps must be" in cli.refused("train", "resume=run", "budget.steps=-5")
    assert contents("run") == before
    assert "from iteration 7" in cli.ok("train", *arguments, "resume=run")


def test_a_changed_data_file_is_refused_by_name(cli):
    stopped_run(cli, *TABLE)
    Path("roads.csv").write_text(ROADS.replace("1,3,0", "1,4,0"))
    assert "roads.csv has changed" in cli.refused("train", "resume=run")
    shutil.rmtree("run/data")
    Path("roads.csv").unlink()
    assert "roads.csv is missing" in cli.refused("train", "resume=run")
    Path("renamed.csv").write_text(ROADS)
    cli.ok("train", "resume=run", "env.path=renamed.csv")
    assert cli.result("run")["exact"]["optimum"] == pytest.approx(2.6)


@pytest.mark.parametrize("damage", ["cut short", "one bit"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, whole, damage):
    stopped_run(cli, "checkpoint.seconds=0")
    stop_at(cli, 12, "resume=run", "checkpoint.seconds=30")
    newest = checkpoints("run")[-1]
    content = bytearray(newest.read_bytes())
    content[len(content) // 2] ^= 1
    newest.write_bytes(content if damage == "one bit" else content[:1000])
    outcome = cli.run("train", "resume=run")
    assert outcome.err.startswith(f"Warning: {newest.absolute()} is damaged")
    assert "from iteration 7" in outcome.out
    assert_same_run(whole, "run")
    assert_curves_go_forward("run")


def test_with_no_good_checkpoint_the_user_decides(cli, whole):
    stopped_run(cli)
    for path in checkpoints("run"):
        path.write_bytes(b"")
    assert "Every checkpoint" in cli.refused("train", "resume=run")
    shutil.rmtree("run/checkpoints")
    cli.ok("train", "resume=run")
    assert_same_run(whole, "run")
    assert_curves_go_forward("run")


@pytest.mark.slow_except(".policy.pt")
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("file", ["checkpoints/.000002.pt", ".policy.pt", ".result.json"])
def test_a_full_disk_loses_nothing(cli, whole, file):
    stopped_run(cli)
    Path(f"run/{file}.partial").symlink_to("/dev/full")
    message = cli.refused("train", "resume=run")
    assert "No space left on device" in message
    assert not Path("run/result.json").exists()
    assert all(torch.load(path, weights_only=True)["format"] == 4 for path in checkpoints("run"))
    cli.ok("train", "resume=run")
    assert_same_run(whole, "run")


@pytest.mark.slow_except("weights")
@pytest.mark.parametrize("fault", ["cost", "weights"])
def test_a_nan_stops_the_run_and_is_never_saved(cli, fault):
    def spoil(trainer):
        if fault == "cost":
            Path("nan").touch()
        else:
            next(trainer.algorithm.policy.parameters()).data.fill_(float("nan"))

    cli.train("whole", *BET)
    with after_iteration(7, spoil):
        message = cli.refused(
            "train", *cli.small, *BET, "checkpoint.seconds=0", "hydra.run.dir=run"
        )
    assert ("Bet" if fault == "cost" else "weights are not finite") in message
    assert "resume=run" in message
    Path("nan").unlink(missing_ok=True)
    cli.ok("train", "resume=run")
    assert_same_run("whole", "run")
