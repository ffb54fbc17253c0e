"""Copies are separate and independent, or are repaired, run alone or refused."""

import itertools
import os
import random
import subprocess
import sys
import weakref
from contextlib import closing
from functools import partial
from typing import ClassVar

import gymnasium
import numpy as np
import pytest
import torch
from gym_toys import (
    Countdown,
    Drawing,
    Endless,
    closure,
    drawn_in_reset,
    global_seed,
    hidden,
    own_space,
)
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from scipy import stats
from torch import nn

from benchmarks.cases import Crash, Heat, Trader, Walk
from cvar_torch import GymEnvironment
from cvar_torch.errors import InputError
from cvar_torch.inspection.gym import copies as checked_copies
from cvar_torch.inspection.gym import vector as checked_vector
from cvar_torch.policies import Policy
from cvar_torch.sampling.gym.sampler import gym_sampler

MODULE_RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    """Most of these faults show at once."""
    for module in (checked_copies, checked_vector):
        monkeypatch.setattr(module, "STEPS", 16)
        monkeypatch.setattr(module, "SHORT_STEPS", 16)


class Last(nn.Module):
    """Always takes the last action."""

    def __init__(self, spec):
        super().__init__()
        self.logits = 100.0 * torch.arange(spec.actions)

    def forward(self, inputs):
        return self.logits + torch.zeros(len(inputs), 1)


def batches(env, seeds=(0,), count=40, limited=True, **options):
    """The sums of C for each seed, and the notes."""
    with closing(gym_sampler(GymEnvironment(factory=env, **options))) as sampler:
        notes = " ".join(sampler.prepare(limited))
        policy = Policy(sampler.spec, Last)
        return [next(sampler.sample(policy, count, seed)).risk_cost for seed in seeds], notes


REPAIRED = {
    "closure": {"once": closure},
    "torch": {"once": lambda _: partial(torch.rand, (), generator=torch.Generator())},
    "python": {"once": lambda _: random.Random(1).random},
    "legacy": {"once": lambda _: np.random.RandomState(1).rand},
    "philox": {"once": lambda _: np.random.Generator(np.random.Philox(1)).random},
    "scipy": {"once": lambda _: partial(stats.norm().rvs, random_state=np.random.default_rng(1))},
    "unseeded": {"once": lambda _: np.random.default_rng().random},
    "module": {"once": lambda _: lambda: MODULE_RNG.random()},
    "np_random": {"once": lambda env: lambda: env.np_random.random()},
    "spaces": {"once": own_space},
    "from each seed": {"each": lambda seed: np.random.default_rng(seed).random},
    "global from each seed": {"each": global_seed},
    "default seed": {"each": drawn_in_reset},
    "seed ignored": {"each": lambda _: np.random.default_rng().random},
    "fixed seed": {"each": lambda _: np.random.default_rng(3).random},
    "fixed global seed": {"each": lambda _: global_seed(3)},
}
WAYS = {
    "factory": lambda make: (make, {"copies": 8}),
    "ready": lambda make: (make(), {"copies": 8}),
    "vector": lambda make: (VectorWrapper(SyncVectorEnv([make] * 3)), {}),
    "async": lambda make: (partial(AsyncVectorEnv, [make] * 2), {}),
    "workers": lambda make: (make, {"vector": "subprocess", "workers": 2, "copies": 4}),
}


@pytest.mark.parametrize(
    ("source", "way"),
    [
        *itertools.product(REPAIRED, ["factory"]),
        *(
            pytest.param(source, way, marks=[pytest.mark.slow] * (source != "closure"))
            for source, way in [
                *itertools.product(REPAIRED, ["ready", "vector"]),
                *itertools.product(["closure", "global from each seed"], ["async", "workers"]),
            ]
        ),
    ],
)
def test_every_episode_has_its_own_numbers_and_one_seed_gives_one_result(source, way):
    env, options = WAYS[way](partial(Drawing, **REPAIRED[source]))
    (first, other, again), notes = batches(env, (0, 1, 0), **options)
    assert len({*first, *other}) == 80
    assert (first == again).all()
    assert ("restarts a random generator" in notes) == source.startswith("fixed")
    assert "One copy" not in notes


def test_a_rare_loss_from_a_generator_seeded_in_the_constructor_is_binomial():
    found, _ = batches(Trader, range(20), count=128)
    losses = [np.count_nonzero(costs) for costs in found]
    assert max(losses) < stats.binom(128, 0.02).ppf(1 - 1e-6)
    assert stats.binomtest(sum(losses), 20 * 128, 0.02).pvalue > 1e-4


@pytest.mark.slow_except("factory", "ready")
@pytest.mark.parametrize("way", ["factory", "ready", "workers"])
def test_a_stream_that_no_seed_reaches_is_run_as_one_copy(way):
    env, options = WAYS[way](partial(Drawing, hidden))
    (first, other), notes = batches(env, (0, 1), **options)
    assert len({*first, *other}) == 80
    assert "draws numbers that no seed reaches. One copy is run," in notes


@pytest.mark.parametrize("way", ["vector", "async"])
def test_in_a_vector_it_is_refused(way):
    with pytest.raises(InputError, match=r"no seed reaches.*give the function that makes one"):
        batches(WAYS[way](partial(Drawing, hidden))[0])


class Shown(Walk):
    """Its cost comes through Gymnasium's own closure."""

    render_mode = "rgb_array"

    def render(self):
        return np.full((1, 1, 3), self.position, np.uint8)


class Distant(Walk):
    """Reads itself through something that a copy shares."""

    def __init__(self):
        super().__init__()
        self.danger = partial(lambda me: float(me().position >= 2), weakref.ref(self))


class Crowded(Walk):
    board: ClassVar = {}
    position = property(lambda self: self.board["at"], lambda self, at: self.board.update(at=at))


@pytest.mark.parametrize(
    ("env", "cost", "note"),
    [
        (Walk, None, ""),
        (lambda: wrappers.AddRenderObservation(Shown()), lambda *step: step[3].max() >= 2, ""),
        (Distant, None, "acts differently once it is copied"),
        (Crowded, None, "stepping one changes another"),
    ],
)
def test_a_copy_of_a_ready_environment_reads_its_own_state(env, cost, note):
    (costs,), notes = batches(env(), cost=cost)
    assert (costs == 4).all()
    assert note in notes
    assert bool(note) == bool(notes)


def test_a_vector_of_one_object_is_run_alone_or_refused():
    env = Walk()
    assert (batches(SyncVectorEnv([lambda: env] * 3))[0][0] == 4).all()
    with pytest.raises(InputError, match="stepping one changes another"):
        batches(VectorWrapper(SyncVectorEnv([lambda: env] * 3)))


class Lockstep(VectorEnv):
    """Draws one number for all its copies."""

    single_observation_space, single_action_space = spaces.Discrete(1), spaces.Discrete(2)
    num_envs = 4

    def reset(self, *, seed=None, options=None):
        return np.zeros(4, int), {}

    def step(self, actions):
        zeros = np.zeros(4, int)
        return zeros, zeros, zeros + 1, zeros, {"cost": zeros + self.np_random.random()}


def test_a_native_vector_whose_copies_draw_alike_is_refused():
    with pytest.raises(InputError, match="all draw the same numbers"):
        batches(Lockstep())


class Peak(gymnasium.ObservationWrapper):
    """Divides by the largest observation so far."""

    peak = 1.0

    def observation(self, observation):
        self.peak = max(self.peak, float(observation[0]))
        return observation / self.peak


class Curriculum(gymnasium.ActionWrapper):
    """Ignores the policy after `lessons` steps."""

    def __init__(self, env, lessons):
        super().__init__(env)
        self.lessons = iter(range(lessons, 0, -1))

    def action(self, action):
        return action if next(self.lessons, 0) else 0


class Changing(gymnasium.Wrapper):
    def __init__(self, env, change):
        super().__init__(env)
        self.change = change

    def step(self, action):
        *parts, info = self.env.step(action)
        return *parts, {"cost": self.change(info["cost"])}


def heats():
    return SyncVectorEnv([Heat] * 2)


REWARD = {"cost": "negated_reward"}


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (lambda: wrappers.NormalizeObservation(Heat()), {}, "NormalizeObservation rescales obs"),
        (lambda: wrappers.vector.NormalizeObservation(heats()), {}, "NormalizeObservation"),
        (lambda: wrappers.NormalizeReward(Heat()), REWARD, "NormalizeReward rescales the reward"),
        (lambda: wrappers.vector.NormalizeReward(heats()), REWARD, "NormalizeReward"),
        (lambda: gymnasium.Wrapper(Peak(Heat())), {}, "wrapper Peak gives different"),
        (lambda: VectorWrapper(SyncVectorEnv([lambda: Peak(Heat())] * 2)), {}, "wrapper Peak"),
        (lambda: Curriculum(Heat(), 20), {}, "wrapper Curriculum gives different"),
        (lambda: wrappers.ClipReward(Heat(), -200, 200), REWARD, "ClipReward rescales or clips"),
        (lambda: wrappers.vector.TransformReward(heats(), np.sign), REWARD, "TransformReward"),
        (
            lambda: wrappers.TransformReward(Heat(), lambda reward: reward / 10),
            {"cost": lambda *step: -step[2]},
            "TransformReward rescales or clips the reward",
        ),
        (lambda: Changing(Trader(), lambda cost: cost / 2), {}, r"Changing .* info\['cost'\]"),
    ],
)
def test_a_wrapper_that_keeps_state_or_rescales_the_limited_cost_is_named(env, options, message):
    with pytest.raises(InputError, match=message):
        batches(env, **options)


def frozen():
    env = wrappers.NormalizeObservation(Heat())
    env.update_running_mean = False
    return env


@pytest.mark.parametrize(
    ("env", "options", "costs"),
    [
        (frozen, {}, {0, 1}),
        (lambda: wrappers.RecordEpisodeStatistics(Heat()), {}, {0, 1}),
        (lambda: wrappers.FrameStackObservation(wrappers.StickyAction(Heat(), 0.5), 2), {}, {0, 1}),
        (lambda: wrappers.TransformReward(Heat(), lambda reward: reward / 10), {}, {0, 1}),
        (lambda: wrappers.TransformReward(Heat(), lambda reward: reward - 1), REWARD, {51}),
        (lambda: wrappers.ClipReward(Heat(), -1, 1), REWARD | {"limited": False}, {1}),
        (lambda: Changing(Heat(), lambda _: 3), {}, {3}),
    ],
)
def test_other_wrappers_are_let_through(env, options, costs):
    (found,), notes = batches(env, **options)
    assert (set(found), notes) == (costs, "")


def test_state_that_shows_late_is_still_caught(monkeypatch):
    monkeypatch.setattr("cvar_torch.sampling.gym.sampler.INSPECTION_GAP", 600)
    env = partial(Curriculum, Heat(), 800)
    batches(env, [0], count=500, copies=1)
    with pytest.raises(InputError, match="wrapper Curriculum"):
        batches(env, range(3), count=500, copies=1)


@pytest.mark.parametrize("cost", [None, lambda *step: step[4].get("cost", np.zeros(16))])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_vector_loses_no_cost_to_its_first_copys_type(mode, cost):
    env = VectorWrapper(SyncVectorEnv([Crash] * 16, autoreset_mode=mode))
    (costs,), _ = batches(env, count=300, cost=cost)
    assert {0, 10} <= set(costs) <= {0, 10, 20, 30}
    assert not {"reset", "_add_info"} & {*vars(env.unwrapped), *vars(env.unwrapped.envs[0])}


def test_a_vector_keeps_its_own_autoreset_mode():
    env = VectorWrapper(SyncVectorEnv([Countdown] * 3, autoreset_mode=AutoresetMode.SAME_STEP))
    SyncVectorEnv([Countdown])
    assert set(batches(env)[0][0]) == {101, 109}


@pytest.mark.slow_except("Endless")
@pytest.mark.parametrize("make", [Endless, partial(wrappers.TimeLimit, Endless(), 3)])
def test_an_async_vectors_autoreset_flag_does_not_outlive_a_batch(make):
    with closing(AsyncVectorEnv([make] * 2, shared_memory=False)) as env:
        found, _ = batches(env, range(3), count=4, horizon=3)
        assert (np.array(found) == 3).all()
        assert env.call("has_wrapper_attr", "cvar_torch_members") == (False, False)


@pytest.mark.skipif(os.name != "posix", reason="the launcher is a shell script")
def test_workers_run_behind_a_launcher(tmp_path, monkeypatch):
    launcher = tmp_path / "python"
    launcher.write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\nexit $?\n')
    launcher.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(launcher))
    env = GymEnvironment(factory=Countdown, vector="subprocess", workers=1)
    with closing(gym_sampler(env)) as sampler:
        sampler.prepare(limited=True)
        with pytest.raises(subprocess.TimeoutExpired):  # It does not end by itself.
            sampler.pool.processes[0].wait(2)
        assert sampler.outcomes(Policy(sampler.spec), 9, 0).steps >= 9


def test_an_environment_may_hold_objects_whose_type_names_no_module():
    """As those of Box2D do. A type that is made where there is no `__name__` has none."""
    body = eval("type('Body', (), {})", {})
    assert not hasattr(body, "__module__")

    def make():
        env = Countdown()
        env.body, env.kind = body(), body
        return env

    with closing(gym_sampler(GymEnvironment(factory=make, vector="sync"))) as sampler:
        assert sampler.outcomes(Policy(sampler.spec), 400, 0).length == pytest.approx(5, abs=0.8)
