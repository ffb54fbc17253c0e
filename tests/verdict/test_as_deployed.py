"""What is judged is what is saved: the verdict's sampler, `Episode` and the exports act alike."""

import io
import warnings
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from cvar_torch import (
    Budget,
    Episode,
    GymEnvironment,
    build_table,
    evaluate_policy,
    train_policy,
)
from cvar_torch.api import make_sampler
from cvar_torch.errors import InputError
from cvar_torch.exporting.programs import as_pt2
from cvar_torch.exporting.standalone import Standalone
from cvar_torch.limits import make_risk
from cvar_torch.policies import MLP, Gaussian, Levels, Policy, Softmax
from cvar_torch.seeds import seeded
from cvar_torch.storage.policy_file import build_policy, describe_policy
from cvar_torch.verdict import assess

OBSERVATIONS = [
    spaces.Discrete(4, start=-1),
    spaces.Box(-3, 40, (2, 2)),
    spaces.Tuple([spaces.MultiDiscrete([2, 3]), spaces.Box(1e6, 1e6 + 1, (1,), np.float64)]),
]
ACTIONS = [spaces.Discrete(3, start=2), spaces.MultiDiscrete([2, 3]), spaces.Box(-2, 5, (2,))]
LIMITS = [
    [{"limit": 2}],
    [{"cost": "wear", "kind": "chance", "above": 1, "limit": 0.1}, {"cost": "cost", "limit": 2}],
    [{"kind": "mean", "limit": 1}, {"cost": "wear", "alpha": 0.8, "limit": 2}],
    [{"total": "drawdown", "limit": 2}, {"cost": "wear", "total": "peak", "limit": 1}],
]
DISCOUNTS = st.sampled_from([1.0, 0.9, 0.5])


class Logged(gym.Env):
    """Shows random observations and masks, and logs them with the costs that follow."""

    def __init__(self, observations, actions, masks, log):
        self.inner, self.action_space, self.masks, self.log = observations, actions, masks, log
        self.observation_space = observations
        if masks == "observation":
            mask = spaces.MultiBinary(spaces.flatdim(actions))
            self.observation_space = spaces.Dict(action_mask=mask, seen=observations)
        if masks == "method":
            self.action_masks = lambda: self.mask

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self._show({"cost": 0.0, "wear": 0.0})

    def step(self, action):
        costs = {"cost": self.np_random.normal(0.5), "wear": self.np_random.random()}
        self.log.append((self.t, self.seen, self.mask if self.masks else None, costs))
        self.t += 1
        observation, info = self._show(costs)
        return observation, 0.0, self.np_random.random() < 0.15, False, info

    def _show(self, info):
        self.mask = self.np_random.integers(2, size=spaces.flatdim(self.action_space))
        self.mask[[0, -1]] = 1
        self.seen = self.inner.sample()
        if self.masks == "observation":
            self.seen = {"action_mask": self.mask.astype(np.int8), "seen": self.seen}
        return self.seen, info | ({"action_mask": self.mask} if self.masks == "info" else {})


@contextmanager
def laws():
    """Collects the probabilities, or the mean, of each distribution that a policy draws from."""
    found, original = [], Policy.distribution

    def spy(*arguments):
        law = original(*arguments)
        base = getattr(law, "base_dist", law)
        found.append((base.probs if hasattr(base, "probs") else base.mean).numpy().ravel())
        return law

    with mock.patch.object(Policy, "distribution", spy):
        yield found


@st.composite
def problems(draw):
    actions = draw(st.sampled_from(ACTIONS))
    continuous = isinstance(actions, spaces.Box)
    masks = None if continuous else draw(st.sampled_from([None, "info", "method", "observation"]))
    networks = (
        [partial(Gaussian, hidden=[4])] if continuous else [partial(MLP, hidden=[4]), Softmax]
    )
    return {
        "make": partial(Logged, draw(st.sampled_from(OBSERVATIONS)), actions, masks),
        "network": draw(st.sampled_from(networks)),
        "limits": draw(st.sampled_from(LIMITS)),
        "judged": {"discount": draw(DISCOUNTS), "horizon": draw(st.integers(3, 8))},
        "trained": {"discount": draw(DISCOUNTS), "horizon": draw(st.sampled_from([None, 4, 8]))},
    }


def judged(make, network, limits, judged, trained):
    """A random policy as it is saved, the steps of its verdict, and its law at each."""
    log, risk = [], make_risk(None, 0.95, None, None, limits)
    env = GymEnvironment(factory=lambda: make(log), copies=1, **judged)
    with closing(make_sampler(env)) as sampler, seeded(0):
        sampler.fit_checks(100, None)
        sampler.ready_for(risk)
        more = (Levels(0.0, 0.5, 5),) * (len(risk.costs) - 1)
        sums = {"costs": risk.costs, "levels": Levels(-1.0, 0.3, 12), "more_levels": more}
        policy = Policy(replace(sampler.spec, **sums, **trained), network).requires_grad_(False)
        for weights in policy.parameters():
            weights.normal_(0, 0.7)
        sampler.dependence()
        log.clear()
        with laws() as seen:
            found = assess(sampler, policy, risk, 5, 0)
    assert found.mismatch is None
    seen = seen[: found.outcomes.steps]  # The rest are of the verdict's own replay.
    return build_policy(describe_policy(policy)), log[: len(seen)], seen


def assert_alike(problem, exported):
    policy, steps, seen = judged(**problem)
    episode, program, spec = Episode(policy), exported(Standalone(policy)), policy.spec
    for (step, observation, mask, costs), law in zip(steps, seen, strict=True):
        if step == 0:
            episode.reset()
        sums = np.array(policy.sums(episode.spent))
        with laws() as deployed:
            episode.act(observation, None if spec.mask_columns else mask)
        episode.record(costs | {"C": costs["cost"]})
        assert deployed[0] == pytest.approx(law, abs=1e-5)

        flat = spaces.flatten(spec.observation_space, observation).astype(float)
        row = [observation if spec.states else flat, sums.squeeze(), step]
        if not spec.continuous:
            row.append(
                np.ones(spec.actions, bool) if spec.mask_columns or mask is None else mask > 0
            )
        outputs = program(*(torch.from_numpy(np.array([each])) for each in row))
        if spec.continuous:
            assert outputs["mean"].numpy().ravel() == pytest.approx(1.5 + 3.5 * law, abs=1e-4)
        else:
            shares = outputs["probabilities"].numpy().ravel()
            assert shares[shares > 1e-9] == pytest.approx(law[law > 1e-9], abs=1e-5)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(problems())
def test_the_verdict_an_episode_and_the_module_that_is_exported_act_alike(problem):
    assert_alike(problem, lambda module: module)


@pytest.mark.slow
@pytest.mark.parametrize(("actions", "masks"), [(ACTIONS[1], "observation"), (ACTIONS[2], None)])
def test_so_does_the_exported_file(actions, masks):
    problem = {
        "make": partial(Logged, OBSERVATIONS[2], actions, masks),
        "network": partial(MLP if masks else Gaussian, hidden=[4]),
        "limits": LIMITS[1],
        "judged": {"horizon": 6},
        "trained": {"discount": 0.5},
    }
    assert_alike(problem, lambda module: torch.export.load(io.BytesIO(as_pt2(module))).module())


GAMBLE = [("s", "safe", "s", 1, 1, 0), ("s", "risky", "s", 1, 0, 1)]


def through_episode(policy, horizon):
    episode, taken = Episode(policy), 0
    for _ in range(horizon):
        risky = episode.act("s") == "risky"
        episode.record(float(risky))
        taken += risky
    return taken


class UpToTwo(torch.nn.Module):
    """Gambles while it has spent less than 2."""

    def __init__(self, spec):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor([-50.0, 50.0]))

    def forward(self, inputs):
        return (1.0 - 2 * (inputs.level >= 2))[:, None] * self.gain


def gambler():
    spec = make_sampler(build_table(GAMBLE, horizon=8, discount=0.6)).spec
    return Policy(replace(spec, levels=Levels(0.0, 1.0, 4)), UpToTwo)


def test_on_a_table_with_another_discount_a_policy_is_judged_under_its_own():
    found = evaluate_policy(gambler(), build_table(GAMBLE, horizon=8), episodes=50)
    assert found.mean_risk == through_episode(gambler(), 8) == 4  # 1 + .6 + .36 is under 2.


@pytest.mark.parametrize("horizon", [8, 12])
def test_a_warm_start_takes_the_new_discount_and_horizon(horizon):
    old, table = gambler(), build_table(GAMBLE, horizon=horizon)
    new = train_policy(table, 0.95, 3, warm_start=old, budget=Budget(iterations=2, episodes=2000))
    assert (new.policy.spec.discount, new.policy.spec.horizon, old.spec.discount) == (
        1,
        horizon,
        0.6,
    )
    assert new.assessment.mean_risk == through_episode(new.policy, horizon) == 2


@pytest.mark.slow_except("info")
@pytest.mark.parametrize("masks", ["info", "method", "observation", None])
def test_a_policy_that_was_trained_with_masks_asks_for_one(masks):
    make = partial(Logged, OBSERVATIONS[1], ACTIONS[0], masks, [])
    with warnings.catch_warnings(action="ignore"):
        trained = train_policy(make, 0.95, 9, budget=Budget(steps=600)).policy
    episode = Episode(build_policy(describe_policy(trained)))
    observation, _ = make().reset(seed=0)
    if masks in ("info", "method"):
        with pytest.raises(InputError, match="trained and judged with action masks"):
            episode.act(observation)
        assert episode.act(observation, [0, 1, 0]) == 3
    else:
        assert episode.act(observation) in ACTIONS[0]
