import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from runs import GATE, assert_same_run, at_gate, checkpoints, close_gate, write_user_files

from cvar_torch import load_policy
from cvar_torch.storage.events import read_scalars
from cvar_torch.storage.run_folder import RunFolder

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs the loopback interface lo")

STEPS = ("algorithm.batch=301", "budget.iterations=5", "training.select=false", "optimizer=sgd")
LONG = ("algorithm.batch=30", "algorithm.growth=0.1", "budget.episodes=40000")

# The Gloo library in PyTorch 2.9 prints this in every rank.
GLOO_GREETING = re.compile(r"\A\[Gloo\] Rank \d is connected to 1 peer ranks\..*\n")

# torchrun listens on every interface, so it runs where loopback is the only one.
ISOLATE = ("unshare", "--user", "--map-root-user", "--net")
RAISE_LOOPBACK = """
import fcntl, os, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
"""


def start_ranks(cli, store, *arguments):
    meeting = f"distributed.init_method=file://{Path(store).absolute()}"
    shared = {"WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "lo", "UNHURRIED": "1"}
    return [cli.fork("train", *arguments, meeting, RANK=rank, **shared) for rank in "01"]


@pytest.mark.slow
@linux
def test_two_ranks_under_torchrun_take_the_same_steps_as_one_process(cli):
    if not shutil.which("unshare") or subprocess.run([*ISOLATE, "true"], check=False).returncode:
        pytest.skip("cannot make a network namespace")
    arguments = (*STEPS, "budget.episodes=50000", "distributed.direct=true")
    job = cli.start(
        *(*ISOLATE, sys.executable, "-c", RAISE_LOOPBACK, "-m", "torch.distributed.run"),
        *("--nproc-per-node=2", "--master-addr=127.0.0.1", "-m", "cvar_torch.train", *arguments),
        GLOO_SOCKET_IFNAME="lo",
    )
    outcome = cli.finish(job)
    assert outcome.code == 0, outcome.err
    assert outcome.out.count("Verdict") == outcome.out.count("2 processes") == 1
    (shared,) = Path("outputs").iterdir()
    cli.train("alone", *arguments)
    ours, theirs = (load_policy(run).network.terms for run in (shared, "alone"))
    assert theirs.abs().max() > 1e-3
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-7)
    curves = [read_scalars(RunFolder(run).path) for run in (shared, "alone")]
    for tag in ("estimates/xi", "batch/size", "work/steps"):
        assert curves[0][tag] == curves[1][tag]


@linux
def test_ranks_stop_together_and_a_killed_one_ends_the_job_resumably(cli):
    write_user_files()
    arguments = (
        *LONG,
        "env._target_=mine.Bet",
        "sampling=importance",
        GATE,
        "budget.iterations=40",
    )
    close_gate(6)
    ranks = start_ranks(cli, "a", *arguments, "checkpoint.seconds=0", "hydra.run.dir=run")
    with at_gate(ranks[0]):
        ranks[1].kill()
        ranks[1].wait()
    outcome = cli.finish(ranks[0])
    assert outcome.code == 1
    assert outcome.err.startswith("Error: Another rank ended")
    assert outcome.err.endswith("resume=run\n")

    close_gate(int(checkpoints("run")[-1].stem) + 4)
    ranks = start_ranks(cli, "b", "resume=run")
    with at_gate(ranks[0]):
        ranks[1].terminate()
    first, second = map(cli.finish, ranks)
    assert first.code == second.code == 128 + signal.SIGTERM
    assert "Resume with" in first.err
    assert GLOO_GREETING.sub("", second.out) == second.err == ""

    alone = cli.run("train", "resume=run", "checkpoint.seconds=30")
    assert "had 2 processes and now has 1" in alone.err
    assert cli.result("run")["iterations"] == 40
    assert not list(Path().glob("outputs/*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plugin", "launcher"),
    [
        ("hydra_joblib_launcher", ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]),
        ("hydra_submitit_launcher", ["hydra/launcher=submitit_local"]),
    ],
)
def test_a_launchers_jobs_equal_runs_made_alone(cli, plugin, launcher):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    write_user_files()
    arguments = ("env=table", "env.path=roads.csv", "policy._target_=mine.Net")
    sweep = cli.spawn("train", "-m", *launcher, *cli.small, *arguments, "risk.limit=2,4")
    outcome = cli.finish(sweep)
    assert outcome.code == 0, outcome.err
    (folder,) = Path("outputs").iterdir()
    assert [run.result()["limit"] for run in RunFolder(folder).runs()] == [2, 4]
    cli.train("alone", *arguments, "risk.limit=4")
    assert_same_run("alone", folder / "1")
