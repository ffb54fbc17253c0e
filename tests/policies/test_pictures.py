import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from cvar_torch import Budget, InputError, evaluate_policy, train_policy
from cvar_torch.algorithms import Replay
from cvar_torch.algorithms.replay.buffer import ReplayBuffer
from cvar_torch.api import make_sampler
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.exporting import export_policy
from cvar_torch.policies import Convolutions, Policy, Spec, cnn, recurrent
from cvar_torch.policies.pictures import planes
from cvar_torch.storage.policy_file import build_policy, describe_policy


def picture(*shape):
    return spaces.Box(0, 255, shape, np.uint8)


class Spot(gym.Env):
    """The action should say which half of the picture has a spot, or the other if `flip` is 1."""

    observation_space = spaces.Dict(camera=picture(6, 6, 3), flip=spaces.Discrete(2))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        row, column, flip = self.np_random.integers([6, 6, 2])
        camera, self.right = np.zeros((6, 6, 3), np.uint8), (column >= 3) ^ flip
        camera[row, column] = 255
        self.seen = {"camera": camera, "flip": flip}
        return self.seen, {}

    def step(self, action):
        return self.seen, -float(action != self.right), True, False, {"cost": 0.0}


@pytest.mark.parametrize(
    ("shape", "channels"),
    [((7, 9, 3), 3), ((3, 7, 9), 3), ((7, 9), 1), ((4, 7, 9, 3), 12), ((4, 3, 7, 9), 12)],
)
def test_channels_are_found_wherever_they_are(shape, channels):
    rows = torch.tensor(np.indices(shape)[shape.index(7)])[None]
    assert torch.equal(planes(rows), torch.arange(7)[:, None].expand(1, channels, 7, 9))
    policy = Policy(Spec(picture(*shape), spaces.Box(-1, 1, (2,))))
    assert isinstance(policy.network.mean.encoder, Convolutions)
    assert policy.act(np.zeros(shape, np.uint8)).shape == (2,)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.integers(1, 3), st.integers(0, 99))
def test_stored_bytes_lose_nothing_and_pixels_are_only_scaled(order, count, seed):
    kinds = (
        picture(5, 7),
        spaces.Box(1e9, 1e9 + 1, (2, 1), float),
        spaces.Discrete(3),
        picture(2, 5, 5),
    )
    space = spaces.Tuple([kinds[i] for i in order], seed=seed)
    seen = [space.sample() for _ in range(count)]
    flat = torch.tensor(np.array([spaces.flatten(space, one) for one in seen]))
    policy = Policy(spec := Spec(space, spaces.Discrete(2)))
    packed = spec.pixels.pack(flat)
    assert (packed.dtype, packed.shape[1]) == (torch.uint8, 85 + 8 * 5)
    assert torch.equal(spec.pixels.unpack(packed), flat)
    policy.normaliser.update(packed)
    for rows in (flat, packed):
        parts = policy.inputs(rows, torch.zeros(count), torch.zeros(count)).take(slice(1)).parts
        for place in map(order.index, (0, 3)):
            assert parts[place][0].numpy() == pytest.approx(seen[0][place] / 255)
        assert parts[order.index(1)].shape == (1, 2, 1)
        assert parts[order.index(1)].abs().max() < 2


def test_traces_and_replay_hold_bytes():
    sampler = make_sampler(Spot)
    for episodes in sampler.sample(policy := Policy(sampler.spec), 3, 0, trace=True):
        assert episodes.trace.observation.dtype == torch.uint8
        assert episodes.trace.raw().sum(1).tolist() == [3 * 255 + 1] * 3
    assert ReplayBuffer(Spec(picture(84, 84, 3), spaces.Discrete(3)), 1, 64).capacity > 3100
    with pytest.raises(EnvironmentFailure, match="not whole numbers"):
        policy.spec.pixels.pack(torch.full((1, 110), 0.5))


@pytest.mark.slow
def test_a_policy_learns_from_a_picture_and_the_other_parts(tmp_path):
    result = train_policy(
        Spot, algorithm=Replay(updates=0.5, minibatch=64), budget=Budget(steps=1200)
    )
    assert evaluate_policy(result, Spot, episodes=300).expected_cost < 0.2
    assert export_policy(result.policy, tmp_path, onnx=False).program.exists()


def test_a_memory_of_pictures_trains_under_a_limit():
    result = train_policy(Spot, 0.9, 1, network=recurrent, algorithm="ppo_cvar", budget=Budget(600))
    assert result.policy.memory.history.observed == 110
    assert result.policy.memory.normaliser.count == result.policy.normaliser.count > 0


def test_an_older_policy_still_normalises_each_pixel():
    old = Policy(Spec(picture(6, 6), spaces.Discrete(2), pictures=False))
    old.normaliser.update(torch.arange(72.0).reshape(2, 36))
    record = describe_policy(old)
    del record["spec"]["pictures"]
    inputs = build_policy(record).inputs(torch.arange(36.0)[None], torch.zeros(1), torch.zeros(1))
    assert inputs.observation.numpy() == pytest.approx(-np.ones((1, 36)))


@pytest.mark.parametrize(
    ("space", "message"), [(picture(4, 4, 3), "4 by 4 is too small"), (picture(99), "has none")]
)
def test_convolutions_need_a_picture(space, message):
    assert Spec(space, spaces.Discrete(2)).pixels is None
    with pytest.raises(InputError, match=message):
        Policy(Spec(space, spaces.Discrete(2)), cnn)
