"""A run whose environment fails, exits or hangs, or that is killed early, has a way on."""

import json
from pathlib import Path

import pytest

from cvar_torch import load_policy
from cvar_torch.wording import training_lines

SOURCE = """
import os, sys, threading
import gymnasium as gym

class Plant(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 5, (1,)), gym.spaces.Discrete(2)

    def __init__(self, how="raise", chance=5e-3):
        self.how, self.chance = how, chance

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return [0.0], {}

    def step(self, action):
        if "KILL" in os.environ:
            os.kill(os.getpid(), 9)
        is_due = self.chance > 0.01 or os.path.exists("run/run.json")
        if self.np_random.random() < self.chance and is_due:
            if self.how == "hang":
                threading.Event().wait()
            sys.exit() if self.how == "exit" else 1 / 0
        self.t += 1
        return [float(self.t)], -action, self.t == 5, False, {"cost": self.np_random.random()}

class Echo(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, (self.before, self.now) = 0, self.np_random.integers(4, size=2)
        return int(self.now), {}

    def step(self, action):
        miss = float(action != self.before)
        self.t, self.before, self.now = self.t + 1, self.now, self.np_random.integers(4)
        return int(self.now), -miss, self.t == 10, False, {"cost": miss}

def quits():
    sys.exit(0)
"""
NEW = ("env.factory=plant:Plant", "risk.limit=9", "risk.cap=5", "algorithm=ppo_cvar")
RUN = (*NEW, "budget.steps=3000", "hydra.run.dir=run")


@pytest.fixture(autouse=True)
def plant(cli):
    Path("plant.py").write_text(SOURCE)


def test_a_rare_failure_does_not_cost_the_run(cli):
    failed = cli.run("train", *RUN)
    record = json.loads(Path("run/failure.json").read_text())
    assert failed.code == 1
    assert f"reset(seed={record['seed']})" in failed.err
    assert str(record["actions"][-1]) in failed.err
    assert "counts as capped, and the run goes on" in failed.err

    with pytest.warns(UserWarning, match="is a checkpoint's"):
        assert load_policy("run").act([0.0], 0.0, 0) in (0, 1)
    mended = "+env.kwargs.chance=0"
    assert "Verdict: met" in cli.ok("evaluate", "run=run", mended, "risk.cap=5", "episodes=50")
    cli.ok("train", "warm_start=run", mended, "budget.steps=200", "algorithm=ppo_cvar")

    assert "ZeroDivisionError" in cli.run("train", "resume=run", "env.on_failure=stop").err
    out = cli.ok("train", "resume=run")
    result = cli.result("run")
    assert result["failures"] > 0
    assert "failed in the verdict" in out
    assert (result["verdict"] == "met") == (result["failed"] == 0)


def test_a_call_of_exit_is_a_failure(cli):
    ended = cli.run("train", *RUN, "+env.kwargs={how:exit,chance:0.1}", "strict=true")
    assert ended.code == 1
    assert "in step() at step " in ended.err
    assert "sys.exit" in ended.err
    assert not list(Path("run").glob("*.json"))
    ended = cli.run("train", *RUN, "+monitor._target_=plant.quits", "strict=true")
    assert ended.code == 1
    assert "quits() called sys.exit(0)" in ended.err


@pytest.mark.slow
def test_a_hung_step_stops_the_run_and_another_seed_may_be_given(cli, monkeypatch):
    monkeypatch.setattr("cvar_torch.cli.stopping.GRACE", 0.01)
    monkeypatch.setattr("cvar_torch.cli.stopping.LAST_RESORT", 3600)
    monkeypatch.setattr(
        "cvar_torch.sampling.watchdog.Watchdog.look",
        lambda _, stack, now: "It hangs." if _in_plant(stack) else None,
    )
    ended = cli.run("train", *RUN, "+env.kwargs.how=hang")
    assert ended.code == 1
    assert "It hangs.\nResuming meets the same failure, unless" in ended.err
    assert "cannot be given" not in cli.run("train", "resume=run", "seed=1").err


def _in_plant(stack):
    names = []
    while stack is not None:
        names, stack = [*names, stack.f_code.co_qualname], stack.f_back
    return names[1:3] == ["Event.wait", "Plant.step"]


@pytest.mark.slow
def test_a_run_that_was_killed_as_it_started_starts_again(cli):
    small = (*NEW, "+env.kwargs.chance=0", "budget.steps=300", "hydra.run.dir=run")
    assert cli.finish(cli.fork("train", *small, KILL="1")).code == -9
    assert "Verdict" in cli.ok("train", "resume=run")
    assert not Path("run/starting.json").exists()


def test_a_policy_that_stays_at_chance_suggests_a_memory(cli):
    out = cli.ok("train", *RUN, "env.factory=plant:Echo", "risk.limit=20", "risk.cap=10")
    assert "policy=recurrent" in out
    learned = cli.result("run") | {"expected_cost": 1.0}
    assert "recurrent" not in "".join(training_lines(learned))
