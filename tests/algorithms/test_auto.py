"""What `algorithm=auto` picks, and that a run keeps it."""

from contextlib import closing

import pytest
from runs import write_user_files
from small_problems import ROADS, Stepwise

from cvar_torch import Budget, train_policy
from cvar_torch.algorithms import Auto, Parts, Remedies
from cvar_torch.algorithms.auto import Request
from cvar_torch.api import make_sampler
from cvar_torch.baselines import MeanBaseline
from cvar_torch.limits import Risk

BET = ("env._target_=mine.Bet", "budget.iterations=3")


def picked(env, auto=None, **request):
    with closing(make_sampler(env)) as sampler:
        return (auto or Auto()).pick(Request(sampler, Risk(0.9, 5), **request)).algorithm


def test_the_pick_follows_the_kind_of_environment_and_the_budget():
    assert picked(ROADS).name == picked(ROADS, steps=1000).name == "pg_cvar_mb"
    assert picked(Stepwise(ROADS)).name == picked("FrozenLake-v1").name == "model_cvar"
    assert picked(Stepwise(ROADS), steps=10**9, own_network=True).name == "pg_cvar_mb"
    assert picked(Stepwise(ROADS), steps=10**6, importance=True).name == "ppo_cvar"
    assert picked("CartPole-v1").name == "ppo_cvar"


def test_few_dear_steps_go_to_replay_cvar_if_it_honours_the_rest():
    with closing(make_sampler("Pendulum-v1")) as sampler:
        request = Request(sampler, Risk(0.9, 5), steps=10**6)
        assert Auto().pick(request).algorithm.name == "replay_cvar"
        for other in ({"importance": True}, {"own_network": True}, {"device": "cuda"}):
            assert Auto().pick(request._replace(**other)).algorithm.name == "ppo_cvar"
    assert picked("CartPole-v1", steps=10**5, own_network=True).name == "replay_cvar"
    assert picked("CartPole-v1", steps=10**6).name == "ppo_cvar"


@pytest.mark.parametrize(
    "given",
    [{"parts": Parts(baseline=MeanBaseline())}, {"parts": Parts(floor=0)}, {"search": True}],
)
def test_parts_without_an_algorithm_go_to_pg_cvar_mb(given):
    assert picked("CartPole-v1", **given).name == "pg_cvar_mb"


def test_a_remedy_leaves_the_choice_open():
    assert picked("CartPole-v1", parts=Parts(remedies=Remedies(warm_up=None))).name == "ppo_cvar"


def test_a_batch_goes_to_pg_cvar_mb():
    algorithm = picked("CartPole-v1", Auto(batch=7, growth=0))
    assert (algorithm.name, algorithm.batch, algorithm.growth) == ("pg_cvar_mb", 7, 0)


def test_a_result_names_the_pick():
    result = train_policy(Stepwise(ROADS), 0.9, 5, budget=Budget(steps=3000))
    assert result.algorithm == "model_cvar"
    assert "Discrete" in result.reason


@pytest.mark.parametrize("setting", ["algorithm.batch=9", "gamma.scale=0.01", "baseline.decay=1"])
def test_a_command_that_tunes_gets_pg_cvar_mb(cli, setting):
    write_user_files()
    said = cli.ok("train", *BET, "budget.steps=4000", setting, "hydra.run.dir=run")
    assert f"auto picked pg_cvar_mb: {setting.split('.')[0]}" in said


def test_a_run_keeps_its_pick_under_a_budget_that_would_change_it(cli):
    write_user_files()
    line = "algorithm=auto picked ppo_cvar: the budget is small"
    assert line in cli.ok("train", *BET, "budget.steps=4000", "hydra.run.dir=run")
    more = "budget.steps=1e9", "budget.iterations=5", "budget.episodes=4000"
    assert line in cli.ok("train", "resume=run", *more)
    assert cli.result("run")["algorithm"] == "ppo_cvar"
