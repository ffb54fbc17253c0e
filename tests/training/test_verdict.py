"""The confidence bounds and the verdict."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks import coverage
from cvar_torch.api import evaluate_policy, make_sampler
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.risk.bounds import Excess, best_bet, betting_bound, gamma_bound, lower_bound
from cvar_torch.risk.outcomes import Outcomes


def judge(env, limit=None, alpha=0.95, **options):
    sampler = make_sampler(env)
    return evaluate_policy(Policy(sampler.spec), sampler, alpha, limit, **options)


def coin(heads, count):
    return Excess(count, heads, heads, min(heads, 1))


@pytest.mark.parametrize("count", [1, 5, 40, 300])
@pytest.mark.parametrize("bet", [0.01, 0.5, 0.95])
def test_the_betting_bound_covers_every_coin(count, bet):
    heads = np.arange(count + 1)
    bounds = np.array([betting_bound(coin(k, count), 1.0, bet) for k in heads])
    for chance in np.nextafter(bounds[bounds < 1], 1):  # The worst cases lie just past a bound.
        assert stats.binom.pmf(heads, count, chance)[bounds < chance].sum() <= 0.05


def test_the_betting_bound_is_within_three_standard_errors_on_a_large_sample():
    count, chance = 1_000_000, 0.01
    variance = chance * (1 - chance)
    bound = betting_bound(coin(count * chance, count), 1.0, best_bet(count, variance, 1.0))
    assert 1.645 < (bound - chance) / (variance / count) ** 0.5 < 3


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=40), st.floats(0.01, 0.95))
def test_the_betting_bound_lies_between_the_mean_and_the_cap_in_any_unit(values, bet):
    y = np.array(values)
    bound = betting_bound(Excess.of(y, 0.0), 1.0, bet)
    assert y.mean() - 1e-12 <= bound <= 1
    assert betting_bound(Excess.of(1e6 * y, 0.0), 1e6, bet) == pytest.approx(1e6 * bound)


@pytest.mark.parametrize("events", [0, 3, 50])
def test_on_rare_equal_costs_the_gamma_bound_is_the_exact_poisson_one(events):
    count = 10**9
    bound = count * gamma_bound(coin(events, count), jump=1.0, error_rate=0.05)
    assert stats.poisson.cdf(events, bound) == pytest.approx(0.05, rel=1e-4)


def test_a_small_samples_lower_bound_is_an_order_statistic():
    # Of 100 episodes, 10 or more pass VaR with chance 0.028, and 9 or more with chance 0.063.
    values = np.arange(100.0)
    assert lower_bound(Outcomes.of(values, values), 0.95, weighted=False) == 90


@pytest.mark.parametrize(
    ("case", "sampling", "episodes"),
    [
        ("bounded, cap", "plain", 50),
        ("atomic, cap", "plain", 1000),
        ("lognormal", "plain", 1000),
        ("atomic, cap", "importance", 3000),
    ],
)
def test_the_bounds_cover(case, sampling, episodes):
    case, samples = coverage.CASES[case](), 200
    lower, upper = coverage.bounds(case, episodes, sampling, samples).T
    assert np.isfinite(upper).all()
    assert np.mean(upper < case.cvar) <= 0.05
    assert np.mean(lower > case.cvar) <= 0.05


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_the_verdict_follows_the_bounds(sampling):
    case = coverage.CASES["lognormal"]()
    options = {"episodes": 20_000, "sampling": sampling}
    found = judge(case.sampler, **options)
    assert found.cvar_lower < found.cvar < found.cvar_upper
    limits = 0.99 * found.cvar_lower, found.cvar, found.cvar_upper
    verdicts = [judge(case.sampler, limit, **options).verdict for limit in limits]
    assert verdicts == ["not_met", "undecided", "met"]


@pytest.mark.parametrize("sampling", ["plain", "importance"])
@pytest.mark.parametrize("episodes", [2, 30, 100])
def test_a_handful_of_episodes_gives_a_bound_only_with_a_cap(episodes, sampling):
    options = {"episodes": episodes, "sampling": sampling}
    sampler = coverage.CASES["bounded"]().sampler
    free, capped = judge(sampler, 1.0, **options), judge(sampler, 1.0, cap=1.0, **options)
    assert (free.cvar_upper, free.bound, free.verdict) == (None, None, "undecided")
    assert (capped.bound, capped.verdict) == ("finite-sample", "met")
    assert free.episodes == capped.episodes == episodes


def test_a_large_sample_without_a_cap_is_labelled_asymptotic():
    assert judge(coverage.CASES["lognormal"]().sampler, episodes=5000).bound == "asymptotic"


def test_a_broken_cap_is_refused():
    with pytest.raises(InputError, match="above the stated cap"):
        judge(coverage.CASES["lognormal"]().sampler, cap=2.0, episodes=1000)


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_an_episode_at_the_step_cap_rules_out_met(sampling):
    rows = [("a", "go", "a", 0.5, 1, 1), ("a", "go", "end", 0.5, 1, 0)]
    found = judge(build_table(rows, max_steps=6), 1000.0, episodes=5000, sampling=sampling)
    assert found.outcomes.capped > 0
    assert (found.cvar_upper, found.verdict) == (None, "undecided")
