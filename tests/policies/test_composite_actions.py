import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from small_problems import random_policy

from cvar_torch import (
    Budget,
    Episode,
    InputError,
    Simulator,
    Transition,
    batched,
    evaluate_policy,
    load_policy,
    save_policy,
    train_policy,
)
from cvar_torch.api import make_sampler
from cvar_torch.exporting import export_policy
from cvar_torch.policies import MLP, Policy, Spec, recurrent
from cvar_torch.rules.rule import RuleError

SEEN = spaces.Box(-1, 1, (1,))
LEAVES = [
    spaces.Discrete(3, start=-1),
    spaces.MultiDiscrete([[2, 4]]),
    spaces.MultiBinary([2, 2]),
    spaces.Box(0.1, 0.3, (2,)),
    spaces.Box(-3, 7, (), np.int32),
    spaces.Box(1, np.inf, (1, 2), np.float64),
]
SPACES = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3).map(spaces.Tuple)
        | st.dictionaries(st.sampled_from("abc"), inner, min_size=1).map(spaces.Dict)
    ),
    max_leaves=4,
)


class Pump(gym.Env):
    """One step. The switch should be the sign that is shown, and the dial 3 + that sign."""

    observation_space = SEEN
    action_space = spaces.Dict(dial=spaces.Box(0, 5, (1,)), switch=spaces.Discrete(3, start=-1))

    def __init__(self, mask=None):
        self.info = {"cost": 0.0} | ({} if mask is None else {"action_mask": mask})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.sign = np.float32([self.np_random.choice([-1, 1])])
        return self.sign, self.info

    def step(self, action):
        assert action in self.action_space
        cost = (action["switch"] != self.sign[0]) + (action["dial"][0] - 3 - self.sign[0]) ** 2
        return self.sign, -float(cost), True, False, self.info | {"cost": float(action["switch"])}


class BatchedPump(Simulator):
    observation_space, action_space, horizon, noise_size = SEEN, Pump.action_space, 1, 1

    def reset(self, noise):
        return noise.sign()

    def step(self, state, action, noise, t):
        assert action["switch"].dtype == torch.int64
        cost = (action["switch"] != state[:, 0]) + (action["dial"] - 3 - state)[:, 0] ** 2
        return Transition(state, cost, action["switch"].float())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(SPACES, st.sampled_from([None, recurrent]))
def test_every_action_is_a_member_of_its_space(space, network):
    episode = Episode(policy := Policy(Spec(SEEN, space), network))
    for _ in range(2):
        assert episode.act(np.zeros(1)) in space
        episode.record(0)
    if (form := policy.spec.form) is not None:
        space.seed(0)
        (back,) = form.members(form.rows(member := space.sample(), 1))
        assert np.array_equal(spaces.flatten(space, back), spaces.flatten(space, member))


def test_the_density_of_a_mixed_draw_is_the_product_of_its_halves():
    policy = random_policy(make_sampler(Pump))
    inputs = policy.example()
    with torch.no_grad():
        (logits, normal), joint = policy.network(inputs), policy.distribution(inputs)
    p, dial = logits[0].softmax(0).numpy(), stats.norm(normal.loc.item(), normal.scale.item())
    assert joint.log_prob(torch.tensor([[2, 0.5]])) == pytest.approx(np.log(p[2] * dial.pdf(0.5)))
    assert joint.entropy() == pytest.approx(stats.entropy(p) + dial.entropy())


def vectored(**options):
    return gym.vector.SyncVectorEnv([partial(Pump, **options)] * 3)


@pytest.mark.parametrize(
    ("make", "mask"),
    [(partial(partial, Pump), np.int8([0, 0, 1])), (vectored, {"switch": np.int8([0, 0, 1])})],
)
def test_a_mask_holds_the_discrete_part(make, mask):
    policy = Policy(Spec(SEEN, Pump.action_space))
    assert evaluate_policy(policy, make(mask=mask), episodes=20).outcomes.values.tolist() == [1]
    assert {policy.act([0.0], mask=mask)["switch"] for _ in range(20)} == {1}


def test_a_rule_gives_members_of_the_space():
    env = BatchedPump()

    def rule(seen):
        return {"switch": seen[..., 0], "dial": 3 + seen}

    for each in (rule, batched(rule)):
        assert evaluate_policy(each, env, episodes=20).expected_cost == 0
    for wrong in ({"switch": 0}, {"switch": 0.5, "dial": [1]}, {"switch": 0, "dial": [6]}):
        with pytest.raises(RuleError, match="which is not in"):
            evaluate_policy(lambda seen, *, wrong=wrong: wrong, env, episodes=20)


@pytest.mark.slow
def test_a_switch_and_a_dial_are_learned_saved_and_exported(tmp_path):
    result = train_policy(BatchedPump(), algorithm="pg_cvar_mb", budget=Budget(steps=40_000))
    assert result.assessment.expected_cost < 0.2  # The best constant action costs 1.5.
    policy = load_policy(save_policy(result.policy, tmp_path))
    assert policy.spec.own_actions == Pump.action_space
    files = export_policy(policy, tmp_path, onnx=False)
    parts = json.loads(files.manifest.read_text())["action"]["parts"]
    assert [(part["path"], part["offset"]) for part in parts] == [(["dial"], 1), (["switch"], 0)]
    point = torch.ones(99, 1).double(), torch.zeros(99).double(), torch.zeros(99).long()
    out = torch.export.load(files.program).module()(*point, torch.ones(99, 3, dtype=torch.bool))
    assert out["action"].median(0).values.tolist() == pytest.approx([1, 4], abs=0.3)


def test_what_cannot_take_mixed_actions_says_so():
    with pytest.raises(InputError, match=r"parts of both kinds.*ppo_cvar"):
        train_policy(BatchedPump(), algorithm="replay_cvar")
    with pytest.raises(InputError, match="all discrete"):
        Policy(Spec(SEEN, Pump.action_space), MLP)
    with pytest.raises(InputError, match="Actions must be"):
        Spec(SEEN, spaces.Dict(name=spaces.Text(3)))
