"""What the tests of the commands share: a user's files, and ways to watch and compare runs."""

import json
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch

from cvar_torch import load_policy
from cvar_torch.training.trainer import Trainer

# The short road costs 1 and is delayed by 10 one time in ten. The long one costs 3 and never is.
# Taking the short one with probability p <= 1/2 gives E[G] = 3 - 2p and CVaR at 0.95 of 20p.
ROADS = """state,action,next_state,probability,cost,risk_cost
home,short,work,0.9,1,0
home,short,work,0.1,1,10
home,long,work,1,3,0
"""

GATE = "monitor._target_=waiting.Gate"

USER_MODULE = '''
import ctypes
import os
import time
from pathlib import Path

import gymnasium
import torch
from gymnasium.spaces import Box, Discrete

from cvar_torch import Simulator, Transition

if "UNHURRIED" in os.environ:
    from cvar_torch.cli import stopping

    stopping.GRACE = 3600


class Net(torch.nn.Module):
    def __init__(self, spec, width=4, between=None):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(spec.features, width),
            between or torch.nn.Tanh(),
            torch.nn.Linear(width, spec.actions),
        )

    def forward(self, inputs):
        return self.layers(inputs.features)


class Bet(Simulator):
    """Stake 0 or 1 twice. A file named like a fault brings that fault on."""

    observation_space, action_space = Box(-9, 9, (1,)), Discrete(2)
    horizon, noise_size, default_limit = 2, 1, 1.5

    def __init__(self, spread=1.0, later=False):
        self.spread, self.later = spread, later

    def reset(self, noise):
        return noise.clamp(-9, 9)

    def step(self, state, action, noise, t):
        loss = action * (self.spread * noise[:, 0] - 0.5)
        if Path("nan").exists():
            loss = loss * float("nan")
        if Path("slow").exists():
            Path("inside").touch()
            time.sleep(1000)
        if Path("stuck").exists():
            Path("inside").touch()
            lock, libc = ctypes.create_string_buffer(64), ctypes.CDLL(None)
            libc.pthread_mutex_lock(lock), libc.pthread_mutex_lock(lock)
        return Transition(state, loss, loss)

    def describe(self):
        return ["A [bold]bet[/bold] [/oops]."]

    def held_out(self):
        return Bet(10 * self.spread) if self.later else None


class Walk(gymnasium.Env):
    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self, toll=1.0):
        self.toll = toll

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, -self.toll, True, False, {"cost": float(action), "other": 7.0}


gymnasium.registry.pop("MyWalk-v0", None)
gymnasium.register("MyWalk-v0", Walk)
'''

GATE_MODULE = '''
import time
from contextlib import suppress
from pathlib import Path

from cvar_torch import Monitor


class Gate(Monitor):
    """See `close_gate`."""

    def step(self, trainer, step):
        with suppress(FileNotFoundError):
            while trainer.work.iterations >= int(Path("gate").read_text()):
                Path("at_gate").touch()
                time.sleep(0.02)
'''


def write_user_files(folder="."):
    Path(folder, "mine.py").write_text(USER_MODULE)
    Path(folder, "waiting.py").write_text(GATE_MODULE)
    Path(folder, "roads.csv").write_text(ROADS)


@contextmanager
def after_iteration(number, action=lambda trainer: signal.raise_signal(signal.SIGTERM)):
    """Do something, by default send this process SIGTERM, as an iteration ends."""
    iterate = Trainer.iterate

    def watched(trainer):
        step = iterate(trainer)
        if trainer.work.iterations == number:
            action(trainer)
        return step

    with mock.patch.object(Trainer, "iterate", watched):
        yield


def wait_for(condition, process, seconds=600):
    end = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < end
        time.sleep(0.02)


def checkpoints(run):
    return sorted(Path(run, "checkpoints").glob("*.pt"))


def close_gate(iteration):
    """Make a run that has the `GATE` wait after this iteration, so that a test never races it."""
    Path("at_gate").unlink(missing_ok=True)
    Path("gate").write_text(str(iteration))


@contextmanager
def at_gate(process):
    """A block during which the run waits."""
    wait_for(Path("at_gate").exists, process)
    yield
    Path("gate").unlink()


def assert_same_run(first, second):
    """Bit for bit, but for the time taken."""
    results = [json.loads(Path(run, "result.json").read_text()) for run in (first, second)]
    assert results[0] | {"seconds": 0} == results[1] | {"seconds": 0}
    states = [load_policy(run).state_dict() for run in (first, second)]
    torch.testing.assert_close(*states, rtol=0, atol=0)


def assert_resumes_exactly(cli, command, iteration):
    """Leaves the runs `whole` and `broken`."""
    cli.ok(*command, "hydra.run.dir=whole")
    with after_iteration(iteration):
        assert f"saved at iteration {iteration}" in cli.run(*command, "hydra.run.dir=broken").err
    cli.ok("train", "resume=broken")
    assert_same_run("whole", "broken")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
