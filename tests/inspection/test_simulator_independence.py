"""A simulator's own random numbers follow the seed, and never repeat between rows or batches."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

from cvar_torch import Simulator, Transition
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.sampling.simulator.sampler import SimulatorSampler

pytestmark = pytest.mark.filterwarnings("error")


class Drawing(Simulator):
    """Two steps, whose costs come from a function that the constructor, or each reset, makes."""

    observation_space, action_space, horizon = spaces.Box(0, 1, (1,)), spaces.Discrete(2), 2

    def __init__(self, once=None, each=None):
        self.parts, self.each = {"draw": once and once()}, each

    def reset(self, noise):
        if self.each:
            self.parts["draw"] = self.each()
        return torch.zeros(len(noise), 1)

    def step(self, state, action, noise, t):
        cost = torch.as_tensor(self.parts["draw"](len(state)), dtype=torch.float64)
        return Transition(state, 0 * cost, cost)


def own_torch():
    generator = torch.Generator().manual_seed(42)
    return lambda n: torch.rand(n, generator=generator, dtype=torch.float64)


def global_torch():
    torch.manual_seed(0)
    return lambda n: torch.rand(n, dtype=torch.float64)


def sums(simulator):
    sampler = SimulatorSampler(simulator)
    policy = Policy(sampler.spec)
    return [next(sampler.sample(policy, 50, seed)).risk_cost for seed in (0, 1, 0)]


def assert_fresh_and_repeatable(simulator):
    first, other, again = sums(simulator)
    assert len({*first, *other}) == 100
    assert (first == again).all()


@pytest.mark.parametrize(
    "once", [own_torch, lambda: np.random.default_rng().random, lambda: np.random.rand]
)
def test_a_generator_of_its_own_follows_the_seed(once):
    before = np.random.get_state()[1].tolist()
    assert_fresh_and_repeatable(Drawing(once))
    assert np.random.get_state()[1].tolist() == before


@pytest.mark.parametrize("each", [own_torch, global_torch])
def test_one_that_each_reset_restarts_is_seeded_anew(each):
    with pytest.warns(UserWarning, match="restarts a random generator"):
        assert_fresh_and_repeatable(Drawing(each=each))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda n: np.random.default_rng(0).random(n) < 0.02, "every batch the same random"),
        (lambda n: torch.rand(1).expand(n), "one number for all the rows"),
    ],
)
def test_what_cannot_be_repaired_is_refused(draw, message):
    with pytest.raises(InputError, match=f"Drawing .*{message}"):
        sums(Drawing(lambda: draw))


def test_numbers_that_no_seed_reaches_are_reported():
    with pytest.warns(UserWarning, match="may not repeat or resume exactly"):
        sums(Drawing(lambda: lambda n: np.random.default_rng().random(n)))


def test_rows_may_take_scenarios_in_turn():
    assert sums(Drawing(lambda: lambda n: torch.arange(n) % 3))[0][:4].tolist() == [0, 2, 4, 0]
