"""`tune`, and the commands that take its folder."""

from importlib import import_module
from pathlib import Path

import pytest
import tuning_toys as toys

from cvar_torch import Budget, train_policy
from cvar_torch.storage.events import read_scalars
from cvar_torch.tuning.tuner import Tuner

PROBLEM = "env.factory=tuning_toys:Stall", "risk.alpha=0.9", "risk.limit=5"
TUNE = (*PROBLEM, "rule=tuning_toys:order", "parameters={amount:[80,200]}", "budget.steps=4000")


def test_a_tuned_run_is_judged_and_swept(cli):
    said = cli.ok("tune", *TUNE, "hydra.run.dir=t")
    amount = cli.result("t")["parameters"]["amount"]
    assert f"'parameters={{amount:{amount}}}'" in said
    assert "parameters/amount" in read_scalars(Path("t"))
    assert "finished already" in cli.ok("tune", "resume=t")

    cli.ok("evaluate", "run=t", "episodes=20", "fresh=true", "hydra.run.dir=e")
    cli.ok("evaluate", "run=e", "episodes=20", "fresh=true", "hydra.run.dir=again")
    assert cli.result("again")["expected_cost"] == pytest.approx(amount)
    cli.ok("evaluate", "-m", "run=t", "parameters.amount=1,2", "episodes=20", "hydra.sweep.dir=s")
    assert [cli.result(f"s/{job}")["expected_cost"] for job in (0, 1)] == [1, 2]
    assert "is a range" in cli.refused("evaluate", "run=t", "parameters={amount:[1,2]}")


@pytest.mark.slow
def test_a_tuned_run_is_reported_and_started_from(cli):
    cli.ok("tune", *TUNE, "hydra.run.dir=t")
    amount = cli.result("t")["parameters"]["amount"]
    cli.ok("report", "run=t", "episodes=20")
    assert "80 to 200" in Path("t/report.html").read_text()
    cli.ok("train", "warm_start=t", "algorithm=ppo_cvar", "budget.steps=2000", "hydra.run.dir=w")
    assert cli.result("w")["compare"]["expected_cost"] == pytest.approx(amount)
    assert cli.result("w")["limit"] == 5


def test_a_comparison_goes_on_from_a_tunings_verdict_and_an_evaluation_does_not(cli):
    cli.ok("tune", *TUNE, "parameters.amount=[140,200]", "hydra.run.dir=t")
    tuning = cli.result("t")
    assert tuning["verdict"] == "met"
    cli.ok("evaluate", "run=t", "compare=t", "episodes=20", "hydra.run.dir=e")
    assert cli.result("e")["verdict_episodes"] == 20
    assert cli.result("e")["compare"]["verdict"] == "met"
    assert cli.result("e")["compare"]["verdict_episodes"] == tuning["verdict_episodes"] + 20


def interrupted(cli, monkeypatch, *arguments):
    step = Tuner.step

    def failing(tuner):
        if tuner.work.iterations == 7:
            raise KeyboardInterrupt
        step(tuner)

    with monkeypatch.context() as patch:
        patch.setattr(Tuner, "step", failing)
        with pytest.raises(SystemExit):
            import_module(f"cvar_torch.{arguments[0]}").main(arguments[1:])


def test_an_interrupted_tuning_resumes_to_the_same_result(cli, monkeypatch):
    cli.ok("tune", *TUNE, "hydra.run.dir=whole")
    interrupted(cli, monkeypatch, "tune", *TUNE, "hydra.run.dir=cut")
    assert "python -m cvar_torch.tune resume=cut" in cli.refused("evaluate", "run=cut")
    cli.ok("tune", "resume=cut")
    whole, cut = cli.result("whole"), cli.result("cut")
    assert [cut[key] for key in ("parameters", "cvar")] == [whole["parameters"], whole["cvar"]]


def test_training_tunes_first_within_one_budget_and_resumes_from_there(cli, monkeypatch):
    given = "warm_start=tuning_toys:order", "parameters=all", "budget.steps=8000"
    interrupted(
        cli, monkeypatch, "train", *PROBLEM, *given, "algorithm=ppo_cvar", "hydra.run.dir=w"
    )
    said, result = cli.ok("train", "resume=w"), cli.result("w")
    amount = result["parameters"]["amount"]
    assert result["parameters"] == cli.result("w/tuned")["parameters"]
    assert result["compare"]["expected_cost"] == pytest.approx(amount)
    assert 0.8 * 8000 < result["steps"] <= 8000
    assert f"amount={amount}" in said
    assert ("Deploy the tuned rule" in said) == (result["best"] == "rule")


@pytest.mark.slow
def test_the_call_tunes_first_and_says_what_to_deploy():
    options = {"parameters": {"crates": (8, 20)}, "budget": Budget(steps=8000)}
    run = train_policy(
        toys.Stall, 0.9, -2, warm_start=toys.whole_order, algorithm="ppo_cvar", **options
    )
    assert run.tuned.parameters == run.record["parameters"]
    assert run.comparison.assessment.episodes > 0
    assert run.tuned.work.steps < run.work.steps <= 8000
    assert ("Deploy the policy" in run.lines()[0]) == (run.best == "policy")
    assert f"crates={run.tuned.parameters['crates']}" in run.lines()[0]


def test_parameters_need_a_rule(cli):
    assert "those of a rule" in cli.refused("train", "parameters=all")
    assert "rule is not set" in cli.refused("tune")
