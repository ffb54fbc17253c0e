"""The mathematics of the confidence bounds, against exact sums and known laws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from cvar_torch.risk.betting import Round, best_bet, betting_bound
from cvar_torch.risk.bounds import gamma_width, least_chance, least_quantile, uniform_rate
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.tails import HEAVIEST, examine


def coin(heads, count, bet):
    return Round(1.0, bet, count, heads / count, heads - heads**2 / count, min(heads, 1))


def ever(rejects, chance, count):
    """The exact probability that a run of coin tosses ever reaches a rejecting (heads, tosses)."""
    alive = np.ones(1)
    for tosses in range(1, count + 1):
        alive = np.convolve(alive, [1 - chance, chance])
        alive[[rejects(heads, tosses) for heads in range(tosses + 1)]] = 0
    return 1 - alive.sum()


@pytest.mark.parametrize("bet", [0.5, 0.95])
def test_the_betting_bound_covers_a_coin_that_is_looked_at_after_every_toss(bet):
    tosses = 30
    bounds = {
        (heads, count): betting_bound([coin(heads, count, bet)], 0.05)
        for count in range(1, tosses + 1)
        for heads in range(count + 1)
    }
    errors = [
        ever(lambda *seen, chance=chance: bounds[seen] < chance, chance, tosses)
        for chance in np.linspace(0.05, 0.95, 19)
    ]
    assert 0.005 < max(errors) <= 0.05


def test_the_chances_lower_bound_covers_a_coin_that_is_looked_at_after_every_toss():
    bounds = {(k, n): least_chance(k, n, 0.05) for n in range(1, 41) for k in range(n + 1)}
    errors = [ever(lambda *seen, p=p: bounds[seen] > p, p, 40) for p in (0.02, 0.1, 0.5, 0.8)]
    assert 0.02 < max(errors) <= 0.05


def test_the_betting_bound_is_within_2_6_standard_errors_on_a_large_sample():
    count, chance = 1_000_000, 0.01
    variance = chance * (1 - chance)
    bound = betting_bound(
        [coin(count * chance, count, best_bet(count, variance, 1, 1, 0.05))], 0.05
    )
    assert 2.4 < (bound - chance) / (variance / count) ** 0.5 < 2.6


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=40), st.floats(0.01, 0.95))
def test_the_betting_bound_lies_between_the_mean_and_the_top_in_any_unit(values, bet):
    def bound(y, top):
        return betting_bound([Round(top, bet, len(y), y.mean(), len(y) * y.var(), y.max())], 0.05)

    y = np.array(values)
    assert y.mean() - 1e-12 <= bound(y, 1.0) <= 1
    assert bound(1e6 * y - 5, 1e6 - 5) == pytest.approx(1e6 * bound(y, 1.0) - 5)


def test_a_random_walk_seldom_ever_crosses_the_uniform_boundary():
    steps = np.arange(1, 1001)
    boundary = -special.ndtri([uniform_rate(step / 20, 0.05) for step in steps]) * np.sqrt(steps)
    walks = np.random.default_rng(0).normal(size=(4000, len(steps))).cumsum(1)
    assert 0.02 < (walks > boundary).any(1).mean() <= 0.05


@pytest.mark.parametrize("events", [0, 3, 50])
def test_on_rare_equal_costs_the_gamma_bound_is_the_exact_poisson_one(events):
    bound = events + gamma_width(events, events, 1.0, 0.05)
    assert stats.poisson.cdf(events, bound) == pytest.approx(0.05)


def test_two_episodes_bound_a_high_quantile_by_the_lesser():
    # Both pass the 0.95 quantile with probability 0.0025; one alone does with probability 0.1.
    values = np.array([7.0, 9.0])
    assert least_quantile(Outcomes.of(values, values), 0.95, 0.05) == 7


@pytest.mark.parametrize("shape", [0.0, 0.3, 0.9])
def test_the_tails_shape_is_a_near_upper_limit(shape):
    samples = stats.genpareto(shape).rvs((60, 4000), random_state=0)
    found = np.array([examine(Outcomes.of(x, x), 0.0).shape for x in samples])
    assert np.mean(found >= shape) >= 0.85
    assert np.median(found) < shape + 0.3


def test_many_like_losses_far_out_are_no_heavy_tail():
    rng = np.random.default_rng(0)
    values = rng.normal(size=4000) + 1000 * (np.arange(4000) < 30)
    assert examine(Outcomes.of(values, values), 0.0).shape < HEAVIEST / 10
