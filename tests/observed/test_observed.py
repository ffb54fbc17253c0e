"""The verdict on episodes that really happened."""

from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cvar_torch
from benchmarks import observed as benchmark
from cvar_torch import InputError, evaluate_observed
from cvar_torch.limits import parse_limits
from cvar_torch.observed import changes

DAY = stats.gamma(4, scale=7)
TRUE_CVAR = DAY.expect(lb=DAY.ppf(0.95), conditional=True)


def days(count, seed=0):
    return np.random.default_rng(seed).gamma(4, 7, count)


class Day(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        wait, harm = self.np_random.gamma(4, 7), self.np_random.poisson(0.5)
        return 0, -1.0, True, False, {"cost": wait, "wait": wait, "harm": harm}


def idle(observation):
    return 0


@pytest.fixture(scope="module")
def simulated():
    return cvar_torch.evaluate_policy(idle, Day, 0.95, 70, episodes=4000)


def test_sixty_days_are_judged_as_sixty_episodes():
    """Resampled into a simulator, such days were falsely `met` in 12 of 30."""
    found = [evaluate_observed(days(60, seed), 0.95, 60) for seed in range(30)]
    assert {each.verdict for each in found} == {"undecided"}
    first = found[0]
    assert first.cvar == pytest.approx(np.sort(days(60))[-3:].mean())
    assert (first.episodes, first.matches_simulator) == (60, None)
    assert f"About {first.more_episodes:,} more episodes would decide" in str(first)
    assert "Expected cost" not in str(first)


@pytest.mark.parametrize(
    ("limit", "truth"),
    [
        ({"alpha": 0.95}, TRUE_CVAR),
        ({"alpha": 0.95, "cap": 200}, TRUE_CVAR),
        ({"kind": "mean"}, DAY.mean()),
        ({"kind": "chance", "above": 40}, DAY.sf(40)),
    ],
)
def test_enough_days_decide_each_kind_of_limit(limit, truth):
    loose, tight = (
        evaluate_observed(days(3000), limits=[limit | {"limit": share * truth}]).limits[0]
        for share in (1.3, 0.7)
    )
    assert (loose.verdict, tight.verdict) == ("met", "not_met")
    assert loose.lower < truth < loose.upper
    assert (loose.bound == "asymptotic") == (len(limit) == 1)


def test_daily_looks_at_a_chance_rarely_err():
    (limit,) = parse_limits({"kind": "chance", "above": 30, "limit": DAY.sf(30)})
    wrong = [benchmark.false_verdicts(days(60, seed), limit) for seed in range(30)]
    assert np.sum(wrong, axis=0).max() <= stats.binom(30, 0.05).ppf(0.99)


@settings(max_examples=40, derandomize=True)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=70))
def test_ranks_among_earlier_episodes(values):
    plain = [sum(other < value for other in values[:i]) for i, value in enumerate(values)]
    assert changes._earlier_and_lower(np.array(values, float)).tolist() == plain


def test_fair_bets_raise_an_alarm_at_nearly_their_rate_and_no_more():
    rng, bets = np.random.default_rng(0), np.array([[0.3], [0.6]])
    gains = (bets * rng.normal(size=400) - bets**2 / 2 for _ in range(600))
    rate = np.mean([changes.first_alarm(each, 0.2, 0.5) is not None for each in gains])
    assert 0.1 < rate < 0.2 + 2 * (0.2 * 0.8 / 600) ** 0.5


@pytest.mark.parametrize(("factor", "way"), [(1.6, "up"), (0.6, "down")])
def test_drift_withholds_the_bound(factor, way):
    found = evaluate_observed(days(1200) * np.repeat([1, factor], 600), 0.95, 500)
    assert (found.verdict, found.withheld) == ("undecided", "dependent episodes")
    began = int(found.dependence.partition(f"drifts {way} from about episode ")[2][:3])
    assert began == pytest.approx(600, abs=30)


def test_a_weekly_cycle_withholds_the_bound():
    found = evaluate_observed(days(700) * np.tile([1, 1, 1, 1, 1, 3, 3], 100), 0.95, 900)
    assert "weekly cycle" in found.dependence


def test_the_simulators_own_days_and_safer_ones_match_it(simulated):
    reference = benchmark.reference_of(days(2000, 1000))
    alarms = [benchmark.alarm(days(365, seed), reference) < np.inf for seed in range(200)]
    assert np.mean(alarms) <= 0.05
    assert evaluate_observed(0.7 * days(2000), run=simulated).matches_simulator is True


@pytest.mark.parametrize(
    ("real", "sign"),
    [
        (1.4 * days(60), "mean"),
        (np.append(days(300), 1.5 * days(120, 1)), "mean"),
        (np.where(np.arange(100) % 4 == 0, 60.0, 15.0), "threshold"),
        (np.where(np.arange(60) % 12 == 0, 400.0, 0.7 * days(60)), "worst"),
    ],
    ids=["higher", "higher later", "same mean", "rare disasters"],
)
def test_riskier_days_do_not_match(simulated, real, sign):
    found = evaluate_observed(real, run=simulated)
    (own,) = found.record["simulator"]["costs"]
    assert (found.matches_simulator, found.limit) == (False, 70)
    assert own["passed"] == (real > simulated.var).sum()
    assert sign in (own["alarm"]["by"], "mean")
    assert str(found).startswith("Riskier than the simulator.")
    noticed = own["alarm"]["noticed"]
    looks = (evaluate_observed(real[:n], run=simulated) for n in (noticed - 1, noticed))
    assert [each.matches_simulator for each in looks] == [True, False]


def test_every_form_gives_the_same_episodes(tmp_path):
    values, dates = days(40).round(2), pd.date_range("2026-01-01", periods=40)
    frame = pd.DataFrame({"date": dates, "cost": np.arange(40) * 2.5, "Risk cost (h)": values})
    frame[::-1].to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    frame.to_excel(tmp_path / "a.xlsx")
    frame.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "bare.txt").write_text("\n".join(map(str, values)))
    with_costs = [frame, pl.from_pandas(frame), frame.to_dict("records"), *tmp_path.glob("a.*")]
    bare = [list(values), iter(values), pd.Series(values, dates), str(tmp_path / "bare.txt")]
    for source in [*with_costs, *bare, {"day": range(40), "waiting": values}]:
        found = evaluate_observed(source, 0.9, 50)
        assert found.judged.distribution["in_order"][0]["totals"] == values.tolist()
        has_costs = any(source is each for each in with_costs)
        assert found.expected_cost == pytest.approx(48.75 if has_costs else np.nan, nan_ok=True)


def test_limits_find_their_columns_and_totals():
    rows = {"wait (h)": [1, 5, 2], "peak wait": [1, 3, 1], "Harm": [0, 2, 1], "drawdown": [4, 9, 7]}
    limits = [{"cost": "wait"}, {"cost": "wait", "total": "peak"}, {"cost": "harm"}]
    limits.append({"total": "drawdown"})
    found = evaluate_observed(rows, limits=[each | {"limit": 10} for each in limits])
    assert [each.value for each in found.limits] == [5, 3, 2, 9]


@pytest.mark.parametrize(
    ("totals", "options", "message"),
    [
        ([], {}, "at least 2 episodes, not 0"),
        ([1, np.nan, 2], {}, "episode 2 is nan"),
        ([1, None, 2], {}, "row 2: .* is missing"),
        ({1.0, 2.0}, {}, "not a set"),
        (3.0, {}, "Give a file's path"),
        ([1, 9, 2], {"cap": 5}, "Episode 2 had a risk cost of 9"),
        ({"cost": [1.5, 2], "wait": [3.5, 4]}, {}, "holds each episode's risk cost"),
        ({"day": [1, 2, 3]}, {}, "holds each episode's risk cost"),
        ({"cost": [1.5, 2], "wait": [None, None]}, {}, "holds each episode's risk cost"),
        ({"episode": [1, 1], "step": [0, 1], "risk_cost": [3, 4]}, {}, "a row for each step"),
        ({"a": [1.5, 2]}, {"limits": [{"cost": "harm", "limit": 1}]}, "no columns for 'harm'"),
        ([1, 2], {"run": 3}, "run must be"),
        ([1, 2], {"colum": "a"}, "Unknown setting"),
    ],
)
def test_bad_input_is_named(totals, options, message):
    with pytest.raises(InputError, match=message):
        evaluate_observed(totals, **options)


def test_the_command_takes_a_runs_limits_and_reports_both_distributions(cli):
    limits = "limits=[{cost:wait,limit:70},{cost:harm,kind:chance,above:1,limit:0.2}]"
    problem = f"env.factory={__name__}:Day", f"rule={__name__}:idle", limits
    cli.ok("evaluate", *problem, "episodes=1000", "hydra.run.dir=run")
    harm = np.random.default_rng(0).poisson(2, 60)
    pd.DataFrame({"site": "<b>", "wait": days(60), "harm": harm}).to_csv("days.csv")
    command = "evaluate", "observed=days.csv", "run=run", "env.where=site=<b>"
    assert cli.run(*command, "strict=true", "hydra.run.dir=real").code == 3
    result = cli.result("real")
    assert (result["verdict"], result["matches_simulator"]) == ("not_met", False)
    assert [bool(own["alarm"]) for own in result["simulator"]["costs"]] == [False, True]
    cli.ok("report", "run=real")
    page = Path("real/report.html").read_text()
    assert (page.count(">observed</text>"), page.count(">simulated</text>")) == (4, 4)
    assert "&lt;b&gt;" in page
    assert "no episodes are run" in cli.refused(*command, "episodes=5")
    assert "simulates no episodes" in cli.refused("evaluate", "observed=days.csv", "run=real")
    assert "is from observed" in cli.refused("evaluate", "run=real")
    with pytest.raises(InputError, match="not judged on C, only on wait, harm"):
        evaluate_observed(days(9), limit=5, run="run")


def test_constant_days_with_no_limit_have_a_report(tmp_path):
    page = evaluate_observed({"day": range(5), "lost": [0] * 5}).report(tmp_path).read_text()
    assert "There is no limit to judge against" in page
