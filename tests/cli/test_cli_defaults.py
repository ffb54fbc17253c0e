"""Giving a key the value that it has by default changes nothing, and no setting is lost unsaid."""

import copy
import json
import warnings
from functools import cache

import pytest
import torch
from gymnasium.spaces import Box, Discrete
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from cvar_torch import Budget, Simulator, Transition, build_table
from cvar_torch.algorithms import PPO, MiniBatch, Parts, Remedies
from cvar_torch.api import make_sampler
from cvar_torch.cli.location import config_dir
from cvar_torch.cli.overrides import rewrite
from cvar_torch.cli.saved import flatten
from cvar_torch.cli.settings import build_settings, resolved
from cvar_torch.limits import Risk
from cvar_torch.risk.estimators import BatchVaR
from cvar_torch.training.trainer import Settings, Trainer

LEGS = [
    (start, action, end, *rest)
    for start, end in (("home", "bridge"), ("bridge", "work"))
    for action, *rest in (("fast", 0.7, 1, 0), ("fast", 0.3, 1, 4), ("slow", 1, 2, 0))
]
TABLE, RISK = build_table(LEGS), Risk(0.8, 1.0)
SLOW = pytest.mark.slow


class Dial(Simulator):
    observation_space, action_space = Box(-9, 9, (1,)), Box(0, 1, (1,))
    horizon, noise_size, differentiable = 2, 1, True

    def reset(self, noise):
        return noise.clamp(-9, 9)

    def step(self, state, action, noise, t):
        stake = action.reshape(-1).float()
        return Transition(state, 0.1 * noise[:, 0] - stake, stake * noise[:, 0].square())


class Switch(Dial):
    observation_space, action_space, differentiable = Discrete(1), Discrete(2), False

    def reset(self, noise):
        return noise.new_zeros(len(noise)).long()


SETUPS = {
    "algorithm=auto policy=softmax var=pooled cvar=batch": TABLE,
    "algorithm=pg_cvar_sa multiplier=ascent optimizer=sgd var=recursive": TABLE,
    "algorithm=pg_cvar_mb policy=mlp optimizer=adam": TABLE,
    "algorithm=ppo_cvar policy=gaussian": Dial(),
    "algorithm=replay_cvar policy=recurrent": Dial(),
    "algorithm=pathwise": Dial(),
    "algorithm=model_cvar": Switch(),
}


@cache
def composed(command, *arguments):
    with initialize_config_dir(str(config_dir()), version_base="1.3"):
        return OmegaConf.to_container(compose(command, rewrite(arguments, command)))


def having(config, key, value):
    config = copy.deepcopy(config)
    *sections, name = key.split(".")
    node = config
    for section in sections:
        node = node[section]
    node[name] = list(value) if isinstance(value, tuple) else value
    return config


def described(thing, depth=4):
    """An object's class and attributes as plain values, some levels down."""
    if torch.is_tensor(thing):
        return thing.tolist()
    if isinstance(thing, dict):
        return {key: described(x, depth) for key, x in thing.items() if "_hooks" not in str(key)}
    if isinstance(thing, list | tuple):
        return [described(value, depth) for value in thing]
    if isinstance(thing, bool | int | float | str | None):
        return thing
    held = getattr(thing, "__dict__", {}) | getattr(thing, "keywords", {}) if depth else {}
    return [type(thing).__name__, described(held, depth - 1)]


def built(config, sampler):
    """The settings that a trainer goes by, and the weights and estimates that it starts with."""
    trainer = Trainer(sampler, RISK, build_settings(config))
    algorithm, (limit,) = trainer.algorithm, trainer.algorithm.constraints
    parts = algorithm, getattr(algorithm, "baseline", algorithm), limit.multiplier, limit.var
    numbers = [
        {key: x for key, x in vars(part).items() if key[0] != "_" and isinstance(x, int | float)}
        for part in parts
    ]
    return resolved(config, trainer), described([algorithm.state_dict(), numbers])


@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.parametrize(
    "options", [x if "ppo" in x or "auto" in x else pytest.param(x, marks=SLOW) for x in SETUPS]
)
def test_a_null_key_that_is_given_the_value_in_use_changes_nothing(options):
    config, sampler = composed("train", *options.split()), make_sampler(SETUPS[options])
    usual, settings = built(config, sampler), described(build_settings(config))
    keys = [key for key, value in flatten(config).items() if value is None and key in usual[0]]
    assert len(keys) > 5
    for key in keys:
        if key.startswith("budget."):  # Any limit that is given replaces all the usual ones.
            continue
        given = having(config, key, usual[0][key])
        if described(build_settings(given)) != settings:
            values, state = built(given, sampler)
            assert described(values) == described(usual[0]), key
            assert state == usual[1], key


def options_of(group):
    return [f"{group}={path.stem}" for path in sorted((config_dir() / group).glob("*.yaml"))]


@pytest.mark.parametrize(
    "arguments",
    [
        "train env=portfolio sampling=importance policy=cnn",
        *(pytest.param(f"train {env}", marks=SLOW) for env in options_of("env")),
        "train env.id=CartPole-v1",
        *(pytest.param(f"train {risk}", marks=SLOW) for risk in options_of("risk")),
        "evaluate rule=own:rule",
        *("evaluate", "solve", "frontier", "report", "export", "decide"),
    ],
)
def test_typing_every_key_as_its_file_has_it_changes_nothing(arguments):
    command, *given = arguments.split()
    config = composed(command, *given)
    typed = [
        f"{key}={json.dumps(value)}"
        for key, value in flatten(config).items()
        if not key.endswith(("_target_", "_partial_")) and value != {}
        if not (key.startswith("env.") and not any(x.startswith("env=") for x in given))
    ]
    assert composed(command, *given, *typed) == config


@pytest.mark.parametrize("key", ["proportional", "initial", "minimum", "maximum", "persistence"])
def test_one_key_of_the_multiplier_leaves_ppo_its_other_gains(key):
    config = having(composed("train", "algorithm=ppo_cvar"), f"multiplier.{key}", 0.3)
    (limit,) = Trainer(make_sampler(TABLE), RISK, build_settings(config)).algorithm.constraints
    assert limit.multiplier.settings == PPO().usual_multiplier().settings | {key: 0.3}


COURSES = {
    "searched": (TABLE, RISK, MiniBatch(20), None, {}),
    "unsearched": (Dial(), Risk(0.8, 2.0), MiniBatch(20), None, {}),
    "plain": (TABLE, RISK, MiniBatch(20), BatchVaR(), {"select": False}),
    "balanced": (Dial(), Risk(0.8, 0.2), PPO(20, epochs=1), None, {"select": False}),
}


@cache
def weights_after(course, remedies):
    env, risk, algorithm, var, options = COURSES[course]
    parts, budget = Parts(var=var, remedies=remedies), Budget(episodes=20_000)
    settings = Settings(algorithm, parts=parts, budget=budget, **options)
    trainer = Trainer(make_sampler(env), risk, settings)
    for _ in range(12):
        trainer.iterate()
    return described(trainer.algorithm.policy.state_dict())


@pytest.mark.parametrize("remedy", ["warm_up", "thinner_tail", "smoothing"])
@pytest.mark.parametrize("course", COURSES)
def test_a_remedy_acts_or_is_said_to_have_no_effect(course, remedy):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        changed = weights_after(course, Remedies(**{remedy: None}))
    told = sum(str(each.message).startswith(f"remedies.{remedy} has no effect") for each in said)
    assert told == (changed == weights_after(course, Remedies()))
