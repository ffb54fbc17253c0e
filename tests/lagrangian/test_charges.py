"""Charges and their forecast, against direct sums and sampled expectations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvar_torch.lagrangian.forecast import Forecast
from cvar_torch.limits import Payoff
from cvar_torch.limits.charges import Charges, Remainder
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.pool import Pool
from cvar_torch.sampling.base import Episodes

PAYOFFS = [Payoff(knot=3.0), Payoff(), Payoff(knot=3.0, slope=0.0, jump=1.0)]
quick = settings(max_examples=25, deadline=None, derandomize=True)


def drawn(rng, count=30, longest=9):
    """Episodes of uneven lengths, and their costs as `[episode, step, 2]`, 0 past the end."""
    length = rng.integers(1, longest + 1, count)
    costs = (
        rng.normal(0.6, 1, (count, longest, 2)) * (np.arange(longest) < length[:, None])[..., None]
    )
    running = [np.flatnonzero(length > t) for t in range(length.max())]
    steps = [(rows, costs[rows, t, 0], costs[rows, t, 1:]) for t, rows in enumerate(running)]
    total = costs.sum(1)
    return Episodes(total[:, 0], total[:, 1:], length, length < 0, steps=steps), costs


def forecast_of(episodes):
    forecast = Forecast(1)
    forecast.add(episodes)
    forecast.update(0.3)
    return forecast.remainder


@quick
@given(st.integers(0, 10**6))
def test_the_forecast_is_the_mean_and_spread_of_the_costs_to_go(seed):
    episodes, costs = drawn(np.random.default_rng(seed))
    remainder = forecast_of(episodes)
    for step in range(episodes.length.max()):
        to_go = costs[episodes.length > step, step:].sum(1)
        assert remainder.mean[step] == pytest.approx(to_go.mean(0))
        assert remainder.deviation[step] == pytest.approx(to_go.std(0), abs=1e-6)
    assert np.array(remainder.at(np.array([episodes.length.max(), np.inf]), 1)) == pytest.approx(0)


@quick
@given(st.integers(0, 10**6), st.booleans())
def test_an_episodes_charges_add_up_to_its_payoffs_less_a_constant(seed, forecast):
    rng = np.random.default_rng(seed)
    charges = Charges(PAYOFFS, forecast_of(drawn(rng, longest=6)[0]) if forecast else None)
    episodes, costs = drawn(rng)
    gaps = []
    for own, length in zip(costs, episodes.length, strict=True):
        own, step = own[:length], np.arange(length)
        charged = charges.of_steps(own, (own.cumsum(0) - own)[:, 1:], step, step == length - 1)
        g, c = own.sum(0)
        gaps.append(charged.sum(0) - [g, max(c, 3), c, c > 3])
    assert np.ptp(gaps, axis=0) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("payoff", PAYOFFS)
@pytest.mark.parametrize("spent", [-4.0, 0.0, 2.5, 9.0])
def test_an_early_cost_is_charged_what_it_adds_to_the_expected_payoff(payoff, spent):
    rest = np.random.default_rng(0).logistic(0, 1, 400_000)
    rest = 1 + rest * 2 / rest.std()
    remainder = Remainder(np.array([0, 5, 6]), *(np.outer([x, x, 0], [1, 1]) for x in (1.0, 2.0)))
    charges, costs, before = Charges([payoff], remainder), np.array([[0, 0.7]]), np.array([[spent]])
    sampled = (payoff(spent + 0.7 + rest) - payoff(spent + rest)).mean()
    step = np.array([2])
    assert charges.of_steps(costs, before, step, step < 0)[0, 1] == pytest.approx(
        sampled, abs=0.003
    )
    assert charges.of_stretches(costs[None], before, step)[0, 0, 1] == pytest.approx(
        sampled, abs=0.003
    )


@pytest.mark.parametrize(
    ("wanted", "most", "kept"), [(1, 9, 1), (11, 9, 2), (30, 9, 3), (99, 4, 4)]
)
def test_a_pool_keeps_the_fewest_latest_batches_that_are_enough(wanted, most, kept):
    pool = Pool()
    for value in range(7):
        pool = pool.moved_on(Outcomes.of(np.zeros(10), np.full(10, float(value))), wanted, most)
    assert pool.outcomes.values.tolist() == list(range(7 - kept, 7))
