"""A failing environment is named with its step, and leaves no process behind."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from gym_toys import Countdown, Endless
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper

from cvar_torch import GymEnvironment, evaluate_policy, train_policy
from cvar_torch.errors import CvarTorchError, EnvironmentFailure

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

FAULTS = {
    "raise": "raised KeyError in step.. at step 3: 'broken'",
    "reward": "reward .NaN.* at step 3",
    "cost": "risk cost .infinite. at step 3",
    "observation": "observation .NaN.* at step 4",
    "mask": "mask .it allows no action. at step 4",
    "shape": r"observation .shape \[3\], not \[2\]. at step 4",
    "rewards": r"reward .shape \[2\], not one number. at step 3",
    "old": "4 values in place of .* at step 3",
}


def running(folder):
    """The processes that stepped an environment and have not ended."""
    found = []
    for path in folder.iterdir():
        with suppress(OSError):
            if Path(f"/proc/{path.name}/stat").read_text().rpartition(")")[2].split()[0] != "Z":
                found.append(int(path.name))
    return found


def wait_for(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_plain_environment(fault):
    with pytest.raises(EnvironmentFailure, match=f"Endless .*{FAULTS[fault]}"):
        train_policy(partial(Endless, fault), limit=1)


@pytest.mark.parametrize("fault", list(FAULTS)[:5])
def test_a_vector_environment(fault):
    env = VectorWrapper(SyncVectorEnv([partial(Endless, fault)] * 3))
    with pytest.raises(EnvironmentFailure, match=f"VectorEnv .*{FAULTS[fault]}"):
        train_policy(env, limit=1)


@pytest.mark.parametrize(
    ("fault", "message"), [("raise", FAULTS["raise"]), ("die", "died with signal 9 at step 3")]
)
def test_workers(fault, message, tmp_path):
    env = GymEnvironment(factory=partial(Endless, fault, tmp_path), vector="subprocess", workers=2)
    with pytest.raises(EnvironmentFailure, match=f"Endless .*{message}"):
        train_policy(env, limit=1)
    assert len(list(tmp_path.iterdir())) == 2
    assert running(tmp_path) == []


def test_a_dead_worker_of_gymnasiums_own(tmp_path):
    env = AsyncVectorEnv([partial(Endless, fault, tmp_path) for fault in (None, "die")])
    with pytest.raises(EnvironmentFailure, match="died at step 3"):
        train_policy(env, limit=1)
    assert len(list(tmp_path.iterdir())) == 2
    assert running(tmp_path) == []


@pytest.mark.slow_except("9")
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_hung_workers_end_with_their_parent(ending, tmp_path):
    program = (
        "import signal, cvar_torch as c; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "c.train_policy(c.GymEnvironment(factory='gym_toys:Endless', vector='subprocess',"
        f"workers=2, kwargs=dict(fault='hang', folder={str(tmp_path)!r})), limit=1)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen([sys.executable, "-c", program], env=environment) as parent:
        try:
            assert wait_for(lambda: len(running(tmp_path)) == 2)
            time.sleep(0.3)
            parent.send_signal(ending)
            assert wait_for(lambda: not running(tmp_path))
        finally:
            parent.kill()


class Licensed(Countdown):
    """Only `seats` may be open at once."""

    open = 0

    def __init__(self, seats):
        if Licensed.open == seats:
            raise RuntimeError("licence in use")
        Licensed.open += 1
        super().__init__()

    def close(self):
        Licensed.open -= 1


@pytest.mark.parametrize("seats", [1, 3])
def test_as_many_copies_run_as_can_be_made(seats):
    env = GymEnvironment(factory=Licensed, kwargs={"seats": seats})
    with pytest.warns(UserWarning, match=f"licence in use.*env.copies={seats}"):
        found = evaluate_policy(lambda o, mask: mask.argmax() - 1, env, episodes=20)
    assert (found.outcomes.count, Licensed.open) == (20, 0)


class NoSeed(Endless):
    def reset(self):
        return super().reset()[0]


class NoInfo(Endless):
    def reset(self, **options):
        return super().reset()[0]


class NoGymnasium:
    reset = step = print


@pytest.mark.parametrize("make", [NoSeed, NoInfo, NoGymnasium, lambda: Endless("old")])
def test_the_old_api_is_told_of_its_adapter(make):
    with pytest.raises(CvarTorchError, match="GymV21CompatibilityV0"):
        evaluate_policy(lambda o: 0, make)


def allowed(observation, mask):
    return mask.argmax() - 1


@pytest.mark.slow
def test_the_command_compares_with_a_rule_on_the_one_copy(cli):
    env = f"env.factory={__name__}:Licensed", "env.kwargs.seats=1", f"compare={__name__}:allowed"
    assert "Beside the rule" in cli.ok("train", *env, "risk.limit=200", "budget.steps=400")
