from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces

from cvar_torch import Episode, InputError
from cvar_torch.policies import MLP, Gaussian, Levels, Policy, Spec

BOX = spaces.Box(-9, 9, (3,))
TWO = {"costs": ("delay", "wear"), "levels": Levels(-1, 0.5, 20), "more_levels": (Levels(0, 2, 3),)}
MENU = {"a": ["x", "y", "z"], "b": ["x", "y"]}


def shaken(spec, network=None):
    torch.manual_seed(0)
    policy = Policy(spec, network)
    with torch.no_grad():
        for parameter in policy.parameters():
            parameter.add_(0.2 * torch.randn_like(parameter))
    if policy.normaliser is not None:
        policy.normaliser.update(1 + 0.3 * torch.randn(50, 3))
    return policy


@pytest.mark.parametrize("sharpness", [0.0, 0.5])
@pytest.mark.parametrize(
    ("spec", "network"),
    [
        (Spec(BOX, spaces.Discrete(4, start=-1), horizon=7, **TWO), None),
        (Spec(BOX, spaces.Box(-2, 5, (2, 1)), horizon=7, **TWO), None),
        (Spec(BOX, spaces.Discrete(4)), partial(MLP, hidden=[8], activation="silu")),
        (Spec(spaces.Discrete(2), BOX), partial(Gaussian, activation="tanh")),
        (Spec(BOX, spaces.Box(0, np.inf, (2,)), **TWO), None),
        (Spec(BOX, spaces.MultiDiscrete([2, 3]), **TWO), None),
        (Spec(spaces.Discrete(2), spaces.Discrete(3), horizon=7, menu=MENU, **TWO), MLP),
        (Spec(spaces.Discrete(2), spaces.Discrete(3), horizon=7, **TWO), None),
    ],
)
def test_act_draws_what_the_policys_distribution_would(spec, network, sharpness):
    policy, rng = shaken(spec, network), np.random.default_rng(0)
    policy.sharpness.fill_(sharpness)
    for seed in range(40):
        seen = rng.normal(size=3) * 3 if spec.states is None else seed % 2
        sums, step = rng.uniform(-3, 12, len(spec.costs)), int(rng.integers(10))
        name = list(MENU)[seen] if spec.menu else None
        mask = torch.arange(3)[None] < len(MENU[name]) if name else None
        torch.manual_seed(seed)
        with torch.no_grad():
            draw = policy(
                *(torch.tensor(x)[None] for x in (seen, sums.squeeze(), step)), mask
            ).sample()
        true = policy.actions.typed(draw)[0].numpy()
        torch.manual_seed(seed)
        action = policy.act(name or seen, dict(zip(spec.costs, sums, strict=True)), step)
        if name:
            assert action == MENU[name][true]
        else:
            assert action in spec.action_space
            np.testing.assert_allclose(action, true, atol=1e-4)


def test_an_episode_hands_the_policy_discounted_sums_and_the_step(monkeypatch):
    policy, given = Policy(Spec(BOX, spaces.Discrete(2), discount=0.5, **TWO)), []
    monkeypatch.setattr(policy, "act", lambda _, spent, step, mask: given.append((spent, step)))
    episode = Episode(policy)
    for _ in range(3):
        episode.act(np.zeros(3))
        episode.record({"wear": 4, "delay": 1, "note": "unused"})
    assert given[-1] == ({"delay": 1.5, "wear": 6}, 2)
    episode.reset()
    assert (episode.spent, episode.step) == ({"delay": 0, "wear": 0}, 0)


def test_an_episode_refuses_a_lost_or_doubled_cost():
    episode = Episode(Policy(Spec(BOX, spaces.Discrete(2), **TWO)))
    with pytest.raises(InputError, match="no action yet"):
        episode.record({"delay": 1, "wear": 1})
    episode.act(np.zeros(3))
    with pytest.raises(InputError, match="no risk cost yet"):
        episode.act(np.zeros(3))
    for wrong in (1.0, {"delay": 1}, {"delay": 1, "wear": np.nan}):
        with pytest.raises(InputError, match="finite numbers for delay, wear"):
            episode.record(wrong)
    assert episode.step == 0
