"""The verdict on a given policy: its coverage, its kinds of bound, and going on with it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from benchmarks import coverage
from cvar_torch.api import evaluate_policy, make_sampler
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError
from cvar_torch.limits import ChanceLimit, CVaRLimit, MeanLimit, MeanRisk, Risk
from cvar_torch.policies import Policy
from cvar_torch.storage import archive
from cvar_torch.verdict import Evidence, assess

TWO_COSTS = build_table(
    [("s", "a", "end", 0.9, 1, 1, 0), ("s", "a", "end", 0.1, 1, 3, 10)],
    risk_names=("delay", "damage"),
)
"""CVaR at 0.8 of delay is 2, mean damage is 1, and P(delay > 2) is 0.1."""


def judge(env, limit=None, alpha=0.95, **options):
    sampler = make_sampler(env)
    return evaluate_policy(Policy(sampler.spec), sampler, alpha, limit, **options)


def draws(name, sampling="plain"):
    return coverage.CASES[name]().sampler(sampling)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit", "planned"),
    [
        ("bounded, cap", CVaRLimit, 50),
        ("lognormal", CVaRLimit, 1000),
        ("Pareto 1.5", CVaRLimit, 1000),
        ("lognormal", MeanLimit, 1000),
    ],
)
def test_the_bounds_cover_at_every_look(name, limit, planned):
    case = coverage.CASES[name]()
    truth = case.cvar if limit is CVaRLimit else case.mean
    _, upper, lower = coverage.looks(case, limit(limit=truth), planned, "plain", 100).T
    # A rate of 5% gives more than 10 in 100 once in a hundred times.
    assert np.sum(upper < truth) <= 10
    assert np.sum(lower > truth) <= 10


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_the_verdict_follows_the_bounds(sampling):
    sampler, options = draws("lognormal", sampling), {"episodes": 20_000, "sampling": sampling}
    found = judge(sampler, **options)
    assert found.bound == "asymptotic"
    assert found.cvar_lower < found.cvar < found.cvar_upper
    limits = 0.99 * found.cvar_lower, found.cvar, found.cvar_upper
    verdicts = [judge(sampler, limit, **options).verdict for limit in limits]
    assert verdicts == ["not_met", "undecided", "met"]


@pytest.mark.parametrize("sampling", ["plain", "importance"])
@pytest.mark.parametrize("episodes", [2, 30, 90])
def test_a_handful_of_episodes_gives_a_bound_only_with_a_cap(episodes, sampling):
    sampler, options = draws("bounded", sampling), {"episodes": episodes, "sampling": sampling}
    free, capped = judge(sampler, 1.0, **options), judge(sampler, 1.0, cap=1.0, **options)
    assert (free.cvar_upper, free.withheld, free.verdict) == (None, "thin tail", "undecided")
    assert (capped.bound, capped.verdict) == ("finite-sample", "met")
    assert free.episodes == capped.episodes == episodes


def test_a_few_hundred_episodes_decide_a_light_tail():
    sampler = draws("normal")
    found = [judge(sampler, 7.0, episodes=300, seed=seed).verdict for seed in range(20)]
    assert found.count("met") >= 18


def test_a_heavy_tail_withholds_the_bound_and_says_so():
    found = judge(coverage.pareto(1.1).sampler(), 1e9, episodes=20_000)
    assert (found.verdict, found.withheld, found.more_episodes) == ("undecided", "heavy tail", None)
    assert found.limits[0].tail_shape > 0.7


def test_importance_sampling_keeps_the_known_cap():
    found = judge(coverage.rare_loss().env, 12, episodes=5000, sampling="importance")
    assert found.bound == "finite-sample"
    assert found.cvar_upper > 18


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_a_broken_cap_is_refused(sampling):
    with pytest.raises(InputError, match="above the stated cap"):
        judge(draws("lognormal", sampling), cap=2.0, episodes=1000, sampling=sampling)


def test_capped_episodes_do_not_hide_a_finished_one_that_broke_the_cap():
    rows = [("a", "go", "a", 0.5, 1, 0), ("a", "go", "end", 0.5, 1, 9)]
    with pytest.raises(InputError, match="risk cost of 9, above the stated cap of 5"):
        judge(build_table(rows, max_steps=2), 1, cap=5, episodes=500)


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_an_episode_at_the_step_cap_rules_out_met(sampling):
    rows = [("a", "go", "a", 0.5, 1, 1), ("a", "go", "end", 0.5, 1, 0)]
    found = judge(build_table(rows, max_steps=6), 1000.0, episodes=5000, sampling=sampling)
    assert found.outcomes.capped > 0
    assert (found.cvar_upper, found.verdict) == (None, "undecided")


@pytest.mark.parametrize(
    ("damage", "verdicts"),
    [(1.2, ["met", "met"]), (1.0, ["undecided", "undecided"]), (0.8, ["not_met", "not_met"])],
)
def test_each_limit_has_its_verdict_and_the_whole_is_the_worst(damage, verdicts):
    limits = [
        CVaRLimit(cost="delay", alpha=0.8, limit=2.2),
        ChanceLimit(cost="delay", above=2, limit=0.12),
        MeanLimit(cost="damage", limit=damage),
    ]
    found = judge(TWO_COSTS, limits=limits, episodes=30_000)
    assert [each.value for each in found.limits] == pytest.approx([2, 0.1, 1], rel=0.06)
    assert [*(each.verdict for each in found.limits), found.verdict] == ["met", "met", *verdicts]


def test_only_the_lower_bounds_pay_for_the_number_of_limits():
    limit = MeanLimit(cost="damage", limit=1)
    alone, among = (judge(TWO_COSTS, limits=[limit] * n, episodes=5000).limits[0] for n in (1, 4))
    assert among.upper == alone.upper
    assert among.lower < alone.lower


def test_a_chance_needs_no_cap():
    limit = ChanceLimit(above=2 + special.ndtri(0.99), limit=0.1)
    (found,) = judge(draws("normal"), limits=[limit], episodes=200).limits
    assert (found.bound, found.verdict) == ("finite-sample", "met")


def test_under_a_mean_limit_the_verdict_is_still_about_cvar():
    sampler = draws("normal")
    found = assess(sampler, Policy(sampler.spec), MeanRisk(0.95, 3), 5000, 0)
    assert [found.verdict, *(x.verdict for x in found.limits)] == ["not_met", "not_met", "met"]


@pytest.mark.parametrize("limit", [3.5, 4.6])
def test_a_clear_case_stops_early(limit):
    found = judge(draws("normal"), limit, episodes=10**6, until_decided=True)
    assert found.verdict == ("met" if limit > 4.063 else "not_met")
    assert found.episodes < 10_000


@pytest.mark.parametrize(("name", "limit"), [("normal", 4.3), ("bounded, cap", 0.56)])
def test_the_forecast_of_episodes_is_about_right(name, limit):
    sampler, decided = draws(name), []
    for seed in range(30):
        first = judge(sampler, limit, episodes=600, seed=seed)
        if first.more_episodes is not None and first.more_episodes < 100_000:
            later = judge(sampler, limit, episodes=first.more_episodes, seed=seed, go_on=first)
            assert later.outcomes.count == 600 + first.more_episodes
            decided.append(later.verdict != "undecided")
    assert len(decided) >= 15
    assert 0.25 <= np.mean(decided) <= 0.85


def test_stored_evidence_goes_on_as_it_would_have(tmp_path):
    sampler = make_sampler(TWO_COSTS)
    limits = [MeanLimit(cost="damage", limit=1), CVaRLimit(cost="delay", limit=3)]
    first = judge(sampler, limits=limits, episodes=900)
    packed = archive.pack("verdict", {"state": first.evidence.state_dict()})
    loaded = Evidence.from_state(archive.unpack("verdict", packed, tmp_path)["state"])
    stand_in = replace(first, evidence=loaded)
    direct, stored = (
        judge(sampler, limits=limits, episodes=900, go_on=x) for x in (first, stand_in)
    )
    assert direct.limits == stored.limits
    assert direct.limits[0].value != first.limits[0].value  # The same seed gave new episodes.


def test_a_cap_that_is_given_later_counts_for_the_earlier_episodes_too():
    sampler = draws("bounded")
    first = judge(sampler, 0.7, episodes=3000)
    later = judge(sampler, 0.7, episodes=2, cap=1.0, go_on=first)
    assert (first.bound, later.bound, later.verdict) == ("asymptotic", "finite-sample", "met")


def test_a_planned_look_is_tighter_and_stands_when_the_verdict_goes_on():
    sampler, risk = draws("normal"), Risk(0.95, 4)
    policy = Policy(sampler.spec)
    free, planned = (assess(sampler, policy, risk, 8000, 0, planned=n) for n in (None, 8000))
    assert planned.cvar_upper - planned.cvar < 0.7 * (free.cvar_upper - free.cvar)
    later = assess(sampler, policy, risk, 100, 0, evidence=planned.evidence)
    assert later.cvar_upper == planned.cvar_upper


def test_longer_episodes_than_were_planned_for_do_not_overspend_the_steps():
    rows = [(str(t), "a", str(t + 1), 1, 1, t % 2) for t in range(10)]
    sampler = make_sampler(build_table(rows))
    found = assess(
        sampler, Policy(sampler.spec), Risk(0.95, 9), 9000, 0, planned=9000, steps=30_000
    )
    assert found.steps == 30_000
    assert found.evidence.planned == found.episodes


def test_episodes_of_uneven_length_do_not_overspend_the_steps():
    sampler = make_sampler(
        build_table([("s", "a", "s", 0.99, 1, 1), ("s", "a", "end", 0.01, 1, 0)])
    )
    policy, spent = Policy(sampler.spec), []
    for seed in range(20):
        like = sampler.outcomes(policy, 10, seed + 100)
        options = {"earlier": like, "planned": 100, "steps": 10_000}
        spent.append(assess(sampler, policy, Risk(0.95, 400), 400, seed, **options).steps)
    # Only the last episode can pass the end, and its length is geometric with mean 100.
    assert 9000 < min(spent) <= max(spent) < 10_500
