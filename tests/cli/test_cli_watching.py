from user_toys import ROADS

import cvar_torch
from cvar_torch import Budget, build_table, train_policy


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
