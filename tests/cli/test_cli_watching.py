import gymnasium as gym
import pytest
from user_toys import ROADS, Dial

import cvar_torch
from cvar_torch import Budget, build_table, train_policy
from cvar_torch.api import make_sampler
from cvar_torch.policies import Policy
from cvar_torch.storage.events import read_scalars
from cvar_torch.storage.run_folder import RunFolder


class Impatient(cvar_torch.Monitor):
    def __init__(self, after=3):
        self.after = after

    def step(self, trainer, step):
        return cvar_torch.STOP if trainer.work.iterations >= self.after else True

    def pause(self, trainer):
        print("paused at", trainer.work.iterations)


def test_a_monitor_stops_a_python_run_which_is_still_judged():
    budget = Budget(episodes=100_000)
    result = train_policy(build_table(ROADS), 0.95, 9, monitor=Impatient(), budget=budget)
    assert (result.work.iterations, result.stopped, result.converged) == (3, True, False)
    assert result.record["verdict"] == "met"
    assert "The monitor stopped training" in repr(result)


def test_the_command_takes_a_monitor_and_can_go_on_without_it(cli):
    said = cli.train("run", f"monitor._target_={__name__}.Impatient", "monitor.after=5")
    assert "paused at 5" in said
    assert (cli.result("run")["iterations"], cli.result("run")["stopped"]) == (5, True)
    cli.ok("train", "resume=run", "monitor._target_=null")
    assert cli.result("run")["iterations"] > 5
    assert not cli.result("run")["stopped"]
    assert "subclass of cvar_torch.Monitor" in cli.refused(
        "train", "monitor._target_=builtins.dict"
    )


def test_keys_of_info_reach_tensorboard(cli):
    run = "env.factory=user_toys:Dial", "risk.limit=9", "algorithm=pg_cvar_mb", "algorithm.batch=9"
    run += "env.log=[wear,waer]", "budget.episodes=300", "budget.iterations=4"
    assert "never gave info['waer']" in cli.run("train", *run, "hydra.run.dir=run").err
    curves = read_scalars(RunFolder("run").path)
    wanted = [(step, pytest.approx(2 * value)) for step, value in curves["risk/mean"]]
    assert curves["info/wear"] == wanted
    assert "info/waer" not in curves


def test_a_vector_logs_the_last_step_too():
    vector = gym.vector.SyncVectorEnv([Dial] * 3, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)
    sampler = make_sampler(cvar_torch.GymEnvironment(factory=vector, log="wear"))
    seen = sampler.outcomes(Policy(sampler.spec), 10, 0)
    assert sampler.take_logged() == ({"wear": pytest.approx(20 * seen.mean_risk)}, 10)
