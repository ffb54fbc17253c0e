"""Finding the scale of actions, telling amounts from choices, and loose or offset numbers."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cvar_torch import Budget, Simulator, Transition, load_policy, save_policy, train_policy
from cvar_torch.policies import Policy, Spec
from cvar_torch.policies.normaliser import Normaliser
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.training.preparation.action_scales import RangeSearch, amounts

SEEN = Box(-9, 9, (1,))
quick = settings(max_examples=25, deadline=None, derandomize=True)


@quick
@given(st.floats(-1, 5), st.floats(-1, 5), st.sampled_from([1e7, np.inf]), st.booleans())
def test_the_range_search_finds_each_dimensions_best_constant(first, more, bound, signed):
    best = np.array([10**first, 10**first * 1.5**more]) * (-1 if signed else 1)
    search = RangeSearch(Spec(SEEN, Box(-bound * signed if signed else 0, bound, (2,), np.float64)))
    scales = search.scales(lambda action: (0.0, float((abs(action - best) / abs(best)).sum())))
    ratios = [scale.centre for scale in scales] / best
    assert ((ratios > 0.4) & (ratios < 2.5)).all()


def test_the_range_search_keeps_the_limit_first_and_takes_the_edge_of_a_plateau():
    search = RangeSearch(Spec(SEEN, Box(0, np.inf, (1,))))
    (scale,) = search.scales(lambda action: (max(50 - action[0], 0.0), min(action[0], 50.0)))
    assert 50 <= scale.centre < 50 * 4**0.125
    assert scale.radius < scale.centre / 2  # Else most of the noise would fall on the plateau.


def test_the_scale_reaches_a_constant_that_is_inside_the_limit():
    search = RangeSearch(Spec(SEEN, Box(0, np.inf, (1,))))
    (scale,) = search.scales(lambda action: (max(1.3 - action[0] / 50, 0.0), action[0]))
    assert scale.centre < 20
    assert scale.centre + scale.radius >= 65


def test_a_rules_scale_is_as_wide_as_its_actions_vary_but_never_nothing():
    actions = np.column_stack([np.full(100, 60.0), np.tile([0.0, 120.0], 50)])
    steady, varied = RangeSearch(Spec(SEEN, Box(0, np.inf, (2,)))).around(actions)
    assert steady.centre == varied.centre == 60
    assert 0 < steady.radius < 30
    assert varied.radius >= 60


@pytest.mark.parametrize(("space", "best"), [(Box(-2, 2, (1,)), 0.01), (Box(0, 1, (1,)), 0.5)])
def test_bounds_that_are_near_enough_stay_the_units(space, best):
    search = RangeSearch(Spec(SEEN, space))
    scales = search.scales(lambda x: (0.0, abs(x[0] - best))) if search.searched.any() else (None,)
    assert scales == (None,)


class Shop(Simulator):
    """Each part's option adds its entry of `effects` to a noisy stock."""

    observation_space, horizon, noise_size = SEEN, 5, 1

    def __init__(self, *effects):
        self.effects = torch.tensor(effects).float()
        self.action_space = MultiDiscrete([len(effects[0])] * len(effects))

    def reset(self, noise):
        return noise

    def step(self, state, action, noise, t):
        added = self.effects.gather(1, action.T).sum(0)
        return Transition(state / 2 + noise + added[:, None], noise[:, 0], 0 * added)


def test_only_options_whose_effects_follow_their_order_are_amounts():
    rising, levelling, shuffled = range(8), [0, 2, 4, 5, 6, 6, 6, 6], [3, 7, 0, 5, 1, 6, 2, 4]
    sampler = SimulatorSampler(Shop(list(rising), levelling, shuffled, [0] * 8))
    chunks = sampler.sample(Policy(sampler.spec), 600, 0, True)
    assert amounts(next(chunks).trace) == [True, True, False, False]


@pytest.mark.parametrize("sharpness", [0.0, 0.7])
def test_an_amount_is_a_gaussian_bump_beside_a_free_choice(sharpness, tmp_path):
    policy = Policy(Spec(SEEN, MultiDiscrete([3, 9]), action_scales=(None, (4.0, 2.0))))
    with torch.no_grad():
        policy.network.head.weight.zero_()
        policy.network.head.bias.copy_(torch.tensor([0.5, 0.0, 1.0, 2.0]))
    policy.sharpness.fill_(sharpness)
    policy = load_policy(save_policy(policy, tmp_path / "policy.pt"))
    choice, amount = policy.log_probabilities(policy.example())[0].exp().detach().numpy()
    bump = stats.norm(4 + 2 * 0.5, 2 * 0.6 * (1 - sharpness)).pdf(np.arange(9))
    assert amount == pytest.approx(bump / bump.sum(), abs=1e-5)
    assert choice[:3] == pytest.approx(np.exp([0, 1, 2]) / np.exp([0, 1, 2]).sum(), abs=1e-5)


@pytest.mark.parametrize("mean", [-500.0, -20.0, 20.0, 500.0])
def test_a_narrow_bump_beyond_the_options_takes_the_nearest_that_is_allowed(mean):
    policy = Policy(Spec(SEEN, MultiDiscrete([12, 9]), action_scales=(None, (4.0, 2.0))))
    with torch.no_grad():
        policy.network.head.bias[0] = mean
    policy.sharpness.fill_(0.999)
    inner = np.ones(21, bool)
    inner[[12, 20]] = False
    for mask, ends in ((None, (0, 8)), (inner, (1, 7))):
        assert {policy.act(np.zeros(1), mask=mask)[1] for _ in range(20)} == {ends[mean > 0]}
        allowed = None if mask is None else torch.from_numpy(mask)[None]
        policy.distribution(policy.example(), allowed).entropy().sum().backward()
        assert all(x.grad.isfinite().all() for x in policy.parameters())


class Dial(gymnasium.Env):
    """The best action is 0.5, which costs nothing."""

    observation_space = SEEN

    def __init__(self, bound):
        self.action_space = Box(-bound, bound, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t, turned = self.t + 1, float(action[0])
        return np.float32([self.t]), -abs(turned - 0.5), self.t == 5, False, {"cost": 0.0}


@pytest.mark.slow
@pytest.mark.parametrize("bound", [1e6, float(np.finfo(np.float32).max), np.inf])
def test_huge_bounds_are_as_good_as_none(bound):
    result = train_policy(Dial(bound), algorithm="ppo_cvar", budget=Budget(steps=20_000))
    assert result.assessment.expected_cost < 0.5  # Leaving the dial alone costs 2.5.


class Meter(gymnasium.Env):
    """The action should match a signal of 0 or 1, which rides on a large offset."""

    observation_space, action_space = Box(-np.inf, np.inf, (1,), np.float64), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.signal = int(self.np_random.integers(2))
        return np.array([1e9 + self.signal]), {}

    def step(self, action):
        return np.array([1e9]), -float(action != self.signal), True, False, {"cost": 0.0}


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "steps"), [("ppo_cvar", 4000), ("replay_cvar", 600)])
def test_a_large_offset_hides_no_signal(algorithm, steps):
    result = train_policy(Meter, algorithm=algorithm, budget=Budget(steps=steps))
    assert result.assessment.expected_cost < 0.1  # Guessing costs 0.5.


def test_a_normaliser_that_forgets_weighs_old_observations_less():
    old, new = torch.randn(2, 50, 1, generator=torch.Generator().manual_seed(0)).double()
    normaliser = Normaliser(1)
    normaliser.update(5 + 3 * old)
    normaliser.update(new, forget=0.75)
    both, weights = torch.cat([5 + 3 * old, new])[:, 0].numpy(), np.repeat([0.25, 1], 50)
    assert normaliser.mean.item() == pytest.approx(np.average(both, weights=weights))
    assert normaliser.variance.item() == pytest.approx(np.cov(both, aweights=weights, ddof=0))


def test_a_dimension_whose_best_value_is_zero_keeps_a_usable_scale():
    spec = Spec(Box(0, 1, (1,)), Box(0, 1000, (2,)))
    scales = RangeSearch(spec).scales(lambda action: (0.0, abs(action[0] - 20) + action[1] / 4))
    assert scales[0].centre == pytest.approx(20, rel=0.2)
    assert scales[1].radius > 0.01
