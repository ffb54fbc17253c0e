import numpy as np
import pytest
import torch

from cvar_torch import Budget, load_policy, save_policy, train_policy
from cvar_torch.applications import fitting, review
from cvar_torch.applications.backtest import backtest
from cvar_torch.applications.episodes import following, random_starts, replay
from cvar_torch.applications.intervals import figures
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.reinsurance import Reinsurance
from cvar_torch.applications.storage import CHARGE, Storage
from cvar_torch.applications.validation import FOLDS, _outside, best_supported
from cvar_torch.errors import InputError
from cvar_torch.limits import MeanLimit, Risk
from cvar_torch.seeds import seeded

QUICK = {"unit": "fraction", "horizon": 3}


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(fitting, "ITERATIONS", 30)
    monkeypatch.setattr(review, "EPISODES", 5000)


def written(path, values, unit="M"):
    values = np.reshape(values, (len(values), -1))
    stamps = (np.datetime64("2000-01-01", unit) + np.arange(len(values))).astype("datetime64[m]")
    rows = [f"{day}," + ",".join(map(str, row)) for day, row in zip(stamps, values, strict=True)]
    path.write_text("\n".join(["date," + ",".join("uvwxyz"[: values.shape[1]]), *rows]))
    return path


def returns(memory=0.0, months=180, assets=3):
    moves = np.random.default_rng(0).normal(size=(months, assets))
    for month in range(1, months):
        moves[month] = memory * moves[month - 1] + (1 - memory**2) ** 0.5 * moves[month]
    return (0.008 + 0.04 * moves).round(5)


@pytest.mark.parametrize("memory", [0.6, -0.6])
def test_the_policy_sees_last_returns_that_foretell(tmp_path, memory):
    env = Portfolio(written(tmp_path / "r.csv", returns(memory, assets=1)), **QUICK)
    assert best_supported(env.study(Risk(0.95, 6)).evidence).form.links


def test_a_history_with_no_memory_keeps_returns_unseen(tmp_path):
    # Every return follows every other exactly once, so not even chance puts memory in.
    pairs = [
        x for low in range(9) for high in range(low, 9) for x in (low, high)[: 1 + (low < high)]
    ]
    values = np.random.default_rng(0).permutation(np.linspace(-0.05, 0.07, 9))[pairs]
    env = Portfolio(written(tmp_path / "r.csv", values), holdout=0, unit="fraction", horizon=2)
    evidence = env.study(Risk(0.95, 6)).evidence
    assert not best_supported(evidence).form.links


def test_fitting_flatters_a_choice_among_assets_that_are_alike(tmp_path):
    env = Portfolio(written(tmp_path / "r.csv", returns(months=60, assets=6)), **QUICK)
    rule, *_, everything = env.study(Risk(0.95, 6)).evidence
    assert 0 < rule.optimism[0] < everything.optimism[0]


@pytest.mark.parametrize(("count", "span"), [(18, 3), (144, 3), (1000, 63), (7, 1)])
def test_a_fold_shares_no_row_with_what_is_fitted_for_it(count, span):
    def rows(starts):
        return {(start + offset) % count for start in starts for offset in range(span)}

    for fold in range(FOLDS):
        inside = [start for start in range(count) if start * FOLDS // count == fold]
        fitted = _outside(fold, count, span).tolist()
        assert fitted
        assert not rows(inside) & rows(fitted)


def test_the_held_out_part_changes_nothing_that_training_starts_from(tmp_path):
    values, starts = returns(months=60, assets=1), []
    for name in ("a.csv", "b.csv"):
        env = Portfolio(written(tmp_path / name, values), margin=True, dependence="trend", **QUICK)
        starts.append(env.before_training(Risk(0.95, 6), needs_network=True))
        values[48:] -= 0.05
    assert starts[0].network.keywords == starts[1].network.keywords
    assert starts[0].margins == starts[1].margins


def test_the_standard_error_is_that_of_a_mean_of_independent_periods(tmp_path):
    env = Reinsurance(written(tmp_path / "c.csv", np.ones(240)), holdout=0, horizon=6)
    random, errors, covered = np.random.default_rng(0), [], 0
    for seed in range(60):
        env.history.samples = torch.tensor(random.uniform(0, 2, 240), dtype=torch.float32)
        with seeded(seed):
            starts = random_starts(env.history, env.horizon, 4800)
        sums = replay(env, following(env.constant_retention(np.inf)), starts)
        found = figures(sums, [MeanLimit()], env.history, starts)
        errors.append(found.errors[1])
        covered += abs(found.values[1] - 6) <= found.reach(0.975)[1]
    assert np.mean(errors) == pytest.approx(6 * (1 / 3 / 240) ** 0.5, rel=0.15)
    assert covered >= 53  # A true 95% falls short of this once in a hundred times.


def test_a_backtest_plays_the_dates_in_order(tmp_path):
    values = returns(months=40, assets=1)
    env = Portfolio(written(tmp_path / "r.csv", values), fee=0, block=1, **QUICK)
    actor = following(env.constant_mix([1.0]))
    dates, costs = backtest(env.held_out(), actor, env.source.later_dates)
    assert [str(date)[:7] for date in dates[[0, -1]]] == ["2002-09", "2003-04"]
    years = np.split(1 + values[32:, 0], [3, 6])
    expected = [-np.diff(100 * np.cumprod([1, *growth])) for growth in years]
    assert costs == pytest.approx(np.concatenate(expected), abs=1e-4)


def test_a_batterys_backtest_trades_each_hour_once(tmp_path):
    prices = np.arange(100.0) ** 2
    env = Storage(written(tmp_path / "p.csv", prices, "h"), horizon=2, capacity=1, efficiency=1)
    always = following(lambda seen, t: torch.full((len(seen),), CHARGE))
    _, costs = backtest(env.held_out(), always, env.source.later_dates)
    assert costs == pytest.approx(prices[81:99:2] - prices[82:100:2])


@pytest.mark.slow
def test_a_margin_tightens_training_but_not_the_verdict(tmp_path):
    path = written(tmp_path / "r.csv", returns(assets=1))
    env = Portfolio(path, dependence="rule", margin=True, **QUICK)
    result = train_policy(env, 0.95, 6, budget=Budget(episodes=100_000))
    [margin] = env.before_training(Risk(0.95, 6), False).margins
    assert 0.5 < margin < 4
    assert 0.85 * (6 - margin) < result.assessment.cvar < 1.02 * (6 - margin)
    assert (result.assessment.limit, result.assessment.verdict) == (6, "met")
    save_policy(result.policy, tmp_path)
    seen = [1.0, 0.0, 0.3]
    assert env.decide(result.policy).weights["u"] == pytest.approx(
        result.policy.act(seen)[0], abs=0.01
    )
    assert load_policy(tmp_path).act(seen) == pytest.approx(result.policy.act([2, 1, 0]), abs=0.01)


def test_a_summary_and_a_report_lead_with_a_held_out_part_that_is_over(cli, tmp_path):
    values = returns(months=100, assets=1)
    values[80:] = 4 * values[80:] - 0.05
    written(tmp_path / "r.csv", values)
    options = "env=portfolio", "env.path=r.csv", "env.unit=fraction", "env.horizon=2"
    said = cli.train("run", *options, "risk.limit=30").split("\n\n")[1].splitlines()
    assert "The held-out part is over the limit" in said[0]
    assert "met" not in said[0]
    assert sum("the best simple rule" in line for line in said) == 2
    assert any("simulator alone: met" in line for line in said)
    found = cli.result("run")["review"]
    assert found["honest"]["value"][1] > found["training"]["policy"][1]
    cli.ok("report", "run=run")
    page = (tmp_path / "run" / "report.html").read_text()
    assert page.index("To be expected") < page.index("simulator alone") < page.index("Backtest")
    assert 'verdict not_met"' in page


def test_a_free_policy_is_judged_by_the_held_out_part_alone(tmp_path):
    env = Portfolio(written(tmp_path / "r.csv", returns(assets=1)), dependence="free", **QUICK)
    found = train_policy(env, 0.95, 6, budget=Budget(iterations=2, episodes=3000)).review
    assert found["honest"]["basis"] == "held_out"
    assert found["honest"]["value"] == found["held_out"]["policy"]


def test_a_history_too_short_to_validate_gets_the_rule_and_no_margin(tmp_path):
    path = written(tmp_path / "r.csv", returns(months=8, assets=1))
    assert "too short" in Portfolio(path, **QUICK).before_training(Risk(0.95, 6), True).notes[0]
    with pytest.raises(InputError, match=r"env\.margin needs a longer history"):
        Portfolio(path, margin=0.9, **QUICK).before_training(Risk(0.95, 6), True)


@pytest.mark.parametrize("option", [{"margin": 2}, {"dependence": "past"}, {"discount": 0}])
def test_a_bad_setting_is_named(tmp_path, option):
    with pytest.raises(InputError, match=f"env.{next(iter(option))}"):
        Portfolio(written(tmp_path / "r.csv", returns()), **QUICK, **option)
