import gc
import hashlib
import json
import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import pytest
import quick_hydra
from filelock import FileLock
from forks import Forked
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")

# No test may fail because the machine is busy.
settings.register_profile("untimed", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("untimed")

pytest_plugins = ["schedule"]

ROOT = Path(__file__).resolve().parents[1]


def pytest_collection_finish():
    """Keep the garbage collector from walking through the imported libraries again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def hydra_reads_once():
    with pytest.MonkeyPatch.context() as patch:
        quick_hydra.install(patch)
        yield


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


class Commands:
    """Runs the package's commands in a folder of the test's own."""

    small = ("budget.iterations=20", "budget.episodes=30000")

    def __init__(self, capsys, scratch):
        self.capsys, self.scratch, self.processes = capsys, scratch, []

    def run(self, command, *arguments):
        """In this process, which saves the seconds that importing PyTorch takes."""
        self.capsys.readouterr()
        code = 0
        try:
            import_module(f"cvar_torch.{command}").main([str(a) for a in arguments])
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *self.capsys.readouterr())

    def ok(self, command, *arguments):
        outcome = self.run(command, *arguments)
        assert outcome.code == 0, outcome.err
        return outcome.out

    def train(self, folder, *arguments):
        """A short training run. Later overrides win."""
        return self.ok("train", *self.small, *arguments, f"hydra.run.dir={folder}")

    def trained(self, folder, *arguments):
        """A copy of a short run on a built-in problem, which is trained once for all tests."""
        root = self.scratch.parent if "PYTEST_XDIST_WORKER" in os.environ else self.scratch
        kept = root / f"trained_{hashlib.sha256(repr(arguments).encode()).hexdigest()[:12]}"
        with FileLock(kept.with_suffix(".lock")):
            if not (kept / "result.json").exists():
                self.train(kept, *arguments)
        return Path(shutil.copytree(kept, folder))

    def refused(self, command, *arguments):
        """The message of a command that must fail."""
        outcome = self.run(command, *arguments)
        assert outcome.code == 1, outcome
        assert outcome.err.startswith("Error: ")
        assert len(outcome.err.splitlines()) <= 2
        return outcome.err

    def start(self, *command, **variables):
        """A process of its own, which is killed if it outlives the test."""
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        process = subprocess.Popen(
            [str(part) for part in command],
            env=os.environ | {"PYTHONPATH": path} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        self.processes.append(process)
        return process

    def spawn(self, command, *arguments, **variables):
        return self.start(sys.executable, "-m", f"cvar_torch.{command}", *arguments, **variables)

    def fork(self, command, *arguments, **variables):
        """As `spawn`, without the wait for a new interpreter."""
        process = Forked(f"cvar_torch.{command}", arguments, os.environ | variables, self.scratch)
        self.processes.append(process)
        return process

    @staticmethod
    def finish(process, timeout=600):
        out, err = process.communicate(timeout=timeout)
        return Outcome(process.returncode, out, err)

    @staticmethod
    def result(folder):
        return json.loads((Path(folder) / "result.json").read_text())


@pytest.fixture
def cli(tmp_path, tmp_path_factory, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("HYDRA_FULL_ERROR", "RANK", "WORLD_SIZE", "SLURM_RESTART_COUNT"):
        monkeypatch.delenv(name, raising=False)
    # A signal that a test sends to this process must never be enforced by the clock.
    monkeypatch.setattr("cvar_torch.cli.stopping.GRACE", 3600)
    commands = Commands(capsys, tmp_path_factory.getbasetemp())
    yield commands
    for process in commands.processes:
        process.kill()
        process.wait()
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__") if module else "").startswith(str(tmp_path)):
            del sys.modules[name]
