"""What algorithms declare, what `algorithm=auto` makes of it, and that a run keeps its pick."""

import warnings
from contextlib import closing
from functools import cache, partial
from pathlib import Path

import gymnasium
import pytest
import torch
from runs import write_user_files
from small_problems import ROADS, Stepwise, Walk

from benchmarks.operations_problems import LostSales
from cvar_torch import Budget, InputError, train_policy
from cvar_torch.algorithms import ALGORITHMS, Auto, Parts, Remedies
from cvar_torch.algorithms.auto import Evidence
from cvar_torch.algorithms.support import Problem
from cvar_torch.api import make_sampler
from cvar_torch.baselines import MeanBaseline
from cvar_torch.limits import NoRisk
from cvar_torch.policies import Policy
from cvar_torch.sampling.making import sampler_for
from cvar_torch.schedules import PowerSchedule
from cvar_torch.training.trainer import Settings, Trainer

BET = ("env._target_=mine.Bet", "budget.iterations=3")
WALK = Walk(lambda action, noise: action + noise[:, 0], horizon=2)


def picked(env, auto=None, steps=None, own_network=False, **problem):
    with closing(make_sampler(env)) as sampler:
        policy = Policy(sampler.spec) if own_network else None
        evidence = Evidence(steps)
        return (auto or Auto()).pick(Problem(sampler, policy=policy, **problem), evidence)[0]


def weights(result):
    return torch.nn.utils.parameters_to_vector(result.policy.parameters())


def test_the_pick_follows_the_kind_of_environment_and_the_budget():
    assert picked(ROADS).name == picked(ROADS, steps=1000).name == "pg_cvar_mb"
    assert picked(Stepwise(ROADS)).name == picked("FrozenLake-v1").name == "model_cvar"
    assert picked(Stepwise(ROADS), steps=10**9, own_network=True).name == "pg_cvar_mb"
    assert picked(Stepwise(ROADS), steps=10**6, importance=True).name == "ppo_cvar"
    assert picked("CartPole-v1").name == "ppo_cvar"


def test_few_dear_steps_go_to_replay_cvar_if_it_supports_the_rest():
    assert picked("Pendulum-v1", steps=30_000).name == "replay_cvar"
    assert picked("Pendulum-v1", steps=30_000, own_network=True).name == "replay_cvar"
    assert picked("Pendulum-v1", steps=30_000, importance=True).name == "ppo_cvar"


class Gusty(gymnasium.Wrapper):
    def __init__(self, steps=200):
        super().__init__(gymnasium.make("Pendulum-v1", max_episode_steps=steps))

    def step(self, action):
        return self.env.step(action + 0.1 * self.np_random.standard_normal(dtype="float32"))


@pytest.mark.parametrize(
    ("env", "name"),
    [
        ("Pendulum-v1", "replay_cvar"),
        (Gusty, "ppo_cvar"),
        (partial(Gusty, 400), "replay_cvar"),
        (lambda: gymnasium.make("Pendulum-v1", max_episode_steps=50), "ppo_cvar"),
        (LostSales, "ppo_cvar"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*C is taken to be G")
def test_a_larger_budget_goes_to_replay_cvar_only_on_long_slow_episodes(env, name):
    settings = Settings(Auto(), budget=Budget(steps=100_000))
    with sampler_for(env, NoRisk()) as sampler:
        assert Trainer(sampler, NoRisk(), settings).algorithm.name == name


def test_an_option_goes_to_the_first_algorithm_that_has_it():
    for env, name in ((ROADS, "pg_cvar_mb"), ("CartPole-v1", "ppo_cvar")):
        algorithm = picked(env, Auto(batch=7, growth=0), steps=1000)
        assert (algorithm.name, algorithm.batch, algorithm.growth) == (name, 7, 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*C is taken to be G")
def test_a_default_step_size_or_a_warm_start_changes_no_algorithm():
    run = partial(train_policy, "CartPole-v1", budget=Budget(steps=600))
    plain, given = run(), run(parts=Parts(gamma=partial(PowerSchedule, scale=0.002)))
    warm = run(warm_start=plain)
    assert plain.algorithm == given.algorithm == warm.algorithm
    assert torch.equal(weights(plain), weights(given))


def trained_weights(name, **settings):
    options = {"batch": 10} if name == "ppo_cvar" else {"hidden": [8], "updates": 0.1}
    settings |= {
        "algorithm": ALGORITHMS[name](**options),
        "budget": Budget(steps=4000, iterations=8),
    }
    return weights(train_policy(Stepwise(ROADS), 0.8, 3, select=False, **settings))


usual_weights = cache(trained_weights)


@pytest.mark.slow_except(
    "replay_cvar-baseline-parts0", "replay_cvar-zeta1-parts3", "ppo_cvar-zeta1-parts3"
)
@pytest.mark.parametrize(
    ("key", "parts"),
    [
        ("baseline", Parts(baseline=MeanBaseline())),
        ("training.floor", Parts(floor=0.0)),
        ("training.normalise", Parts(normalise=False)),
        ("zeta1", Parts(zeta1=partial(PowerSchedule, scale=0.1))),
        ("remedies.smoothing", Parts(remedies=Remedies(smoothing=None))),
        ("remedies.thinner_tail", Parts(remedies=Remedies(thinner_tail=None))),
    ],
)
@pytest.mark.parametrize("name", ["replay_cvar", "ppo_cvar"])
def test_a_setting_changes_the_weights_or_is_said_to_have_no_effect(name, key, parts):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        changed = trained_weights(name, parts=parts)
    warned = any(str(each.message).startswith(f"{key} has no effect") for each in said)
    assert torch.equal(usual_weights(name), changed) == warned


def test_a_refusal_names_the_algorithms_that_can_run():
    with pytest.raises(InputError, match=r"importance.* one of pg_cvar_mb, pg_cvar_sa, ppo_cvar\."):
        train_policy(WALK, algorithm="replay_cvar", sampling="importance")


def test_the_docs_table_is_what_the_algorithms_declare():
    page = (Path(__file__).parents[2] / "docs" / "algorithms.md").read_text()
    for name, algorithm in ALGORITHMS.items():
        assert f"| `{name}` | {' | '.join(algorithm.support.cells())} |" in page


def test_a_result_names_the_pick():
    result = train_policy(Stepwise(ROADS), 0.9, 5, budget=Budget(steps=3000))
    assert result.algorithm == "model_cvar"
    assert "Discrete" in result.reason


def test_a_run_keeps_its_pick_under_a_budget_that_would_change_it(cli):
    write_user_files()
    line = "algorithm=auto picked ppo_cvar: "
    assert line in cli.ok("train", *BET, "budget.steps=4000", "gamma.scale=0.01", "hydra.run.dir=a")
    more = "budget.steps=1e9", "budget.iterations=5", "budget.episodes=4000"
    assert line in cli.ok("train", "resume=a", *more)
    assert cli.result("a")["algorithm"] == "ppo_cvar"
