"""The confidence bounds and the verdict."""

import numpy as np
import pytest

from benchmarks import coverage
from cvar_torch.api import evaluate_policy, make_sampler
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy


def judge(env, limit=None, alpha=0.95, **options):
    sampler = make_sampler(env)
    return evaluate_policy(Policy(sampler.spec), sampler, alpha, limit, **options)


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
    assert np.isfinite(upper).mean() >= 0.9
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
@pytest.mark.parametrize("episodes", [2, 30, 90])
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
