"""Caps, treaties, baselines and warnings, against calculations that share no code with them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from cvar_torch import next_decision
from cvar_torch.applications import fitting, review
from cvar_torch.applications.episodes import following, replay
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.reinsurance import Reinsurance
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.wording.frontier import frontier_lines

FILES = Path(__file__).parents[1] / "data" / "files"
EDHEC = Path(__file__).parents[3] / "shared" / "public" / "edhec.csv"


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(fitting, "ITERATIONS", 10)
    monkeypatch.setattr(review, "EPISODES", 2000)


def market(seed=0, months=80, names=("S&P 500", "gold", "oil", "bonds")):
    random = np.random.default_rng(seed)
    spread = random.uniform(0.01, 0.06, len(names))
    moves = random.standard_t(5, (months, len(names))) + random.normal(size=(months, 1)) / 2
    dates = pd.date_range("2000-01-01", periods=months, freq="MS")
    return pd.DataFrame((spread * (0.35 + moves)).round(4), dates, names)


def rule_weights(env, limit):
    return env.weights(env.study(Risk(0.9, limit)).rule.rule(torch.zeros(1, 1), 0))[0].numpy()


@pytest.mark.parametrize(("seed", "cap"), [(0, None), (1, None), (2, 0.3), (3, 0.45)])
def test_the_simple_rule_is_the_linear_programmes_mix(seed, cap):
    frame = market(seed)
    env = Portfolio(frame, unit="fraction", horizon=1, holdout=0, max_weight=cap)
    losses, (months, assets), costs = 0.1 - 100 * frame.to_numpy(), frame.shape, []
    # Rockafellar and Uryasev's programme, in the weights, VaR and each month's excess over it.
    rows = np.vstack(
        [
            np.hstack([losses, -np.ones((months, 1)), -np.eye(months)]),
            np.r_[np.zeros(assets), 1, np.full(months, 10 / months)],
            np.r_[np.ones(assets), np.zeros(1 + months)],
        ]
    )
    bounds = [(0, cap)] * assets + [(None, None)] + [(0, None)] * months
    for limit in (0.5, 2, 4, 30):
        objective = np.r_[losses.mean(0), np.zeros(1 + months)]
        best = linprog(objective, rows, np.r_[np.zeros(months), limit, 1], bounds=bounds).fun
        own = losses @ rule_weights(env, limit)
        assert own.mean() == pytest.approx(best, abs=0.01)
        assert np.sort(own)[-months // 10 :].mean() < limit + 0.01
        costs.append(own.mean())
    assert (np.diff(costs) < 1e-4).all()


@pytest.mark.parametrize(
    ("path", "asset"), [(FILES / "returns_dominated_rule.csv", 1), (EDHEC, 2)], ids=["own", "edhec"]
)
def test_the_simple_rule_is_no_worse_than_an_asset_that_keeps_the_limit(path, asset):
    if not path.exists():
        pytest.skip("the public files are absent")
    env = Portfolio(path, unit="fraction")
    starts = torch.randint(len(env.history), (4, 20_000), generator=torch.manual_seed(0))
    rules = env.study(Risk(0.95, 10)).rule.rule, env.constant_mix(np.eye(13)[asset])
    ours, alone = (replay(env, following(rule), starts).outcomes() for rule in rules)
    assert alone.cvar(0.95) < 10
    assert ours.mean_cost <= alone.mean_cost < -12.6


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.data(), st.integers(1, 4))
def test_every_action_keeps_the_caps_and_every_mix_within_them_has_an_action(data, count):
    def shares(size, least=0.0):
        return data.draw(st.lists(st.floats(least, 1), min_size=size, max_size=size))

    frame, caps = market(months=8).iloc[:, :count], shares(count, 0.01)
    env = Portfolio(frame, unit="fraction", max_weight=dict(zip(frame, caps, strict=True)))
    action = torch.tensor([shares(env.action_space.shape[0])], dtype=torch.float64)
    [weights] = env.weights(action)
    assert (weights.numpy() <= np.array(caps) + 1e-12).all()
    assert weights.sum() <= 1 + 1e-12
    again = env.action_for(weights)
    assert again.min() >= 0
    assert again.max() <= 1 + 1e-12
    assert env.weights(again[None])[0].tolist() == pytest.approx(weights.tolist())


@pytest.mark.parametrize(
    ("caps", "message"),
    [(25, "a share of wealth"), ({"tin": 0.1}, "names 'tin'"), ({"others": 0}, "every asset")],
)
def test_a_bad_cap_is_named(caps, message):
    with pytest.raises(InputError, match=rf"env\.max_weight.*{message}"):
        Portfolio(market(), unit="fraction", max_weight=caps)


def claims(count=300):
    random = np.random.default_rng(0)
    days = pd.Timestamp("2000-01-01") + pd.to_timedelta(random.integers(0, 1826, count), "D")
    return pd.DataFrame({"date": days, "claim": (1000 * random.pareto(1.5, count)).round(2)})


@pytest.mark.parametrize("cover", ["claim", "total"])
@pytest.mark.parametrize(("retention", "most"), [(0, 500), (800, None), (2500, 4000), (1e9, None)])
def test_a_treaty_pays_and_costs_what_its_terms_say(cover, retention, most):
    frame = claims()
    env = Reinsurance(frame, cover=cover, cover_limit=most, horizon=1)
    months = frame["date"].dt.to_period("M")
    every = pd.period_range(months.min(), months.max(), freq="M")
    covered = frame["claim"].groupby(months).sum() if cover == "total" else frame["claim"]
    ceded = (covered - retention).clip(0, most)
    ceded = ceded if cover == "total" else ceded.groupby(months).sum()
    kept = (frame["claim"].groupby(months).sum() - ceded).reindex(every, fill_value=0).to_numpy()
    premium = 1.5 * ceded.reindex(every, fill_value=0)[:48].mean()
    for part, expected in ((env, kept[:48]), (env.held_out(), kept[48:])):
        starts = torch.arange(len(expected))[None]
        cost, retained = replay(part, following(env.constant_retention(retention)), starts)
        assert retained.numpy() == pytest.approx(expected, rel=1e-4, abs=0.05)
        assert cost.numpy() == pytest.approx(expected + premium, rel=1e-4, abs=0.05)


def test_a_fixed_retention_ignores_every_action_but_the_first():
    fixed, free = (Reinsurance(claims(), cover="claim", fixed_retention=x) for x in (True, False))
    starts = torch.arange(40).view(4, 10)

    def wavering(seen, spent, t):
        return torch.full((len(seen), 1), 0.9 if t else 0.1)

    steady = replay(free, lambda seen, spent, t: wavering(seen, spent, 0), starts)
    assert replay(fixed, wavering, starts).cost.tolist() == steady.cost.tolist()
    assert replay(free, wavering, starts).cost.tolist() != steady.cost.tolist()


def test_a_premium_that_rests_on_few_claims_is_said_to():
    frame = claims(2000).assign(claim=np.r_[np.full(1997, 10.0), 100, 200, 300])
    env = Reinsurance(frame, cover="claim", holdout=0)

    def said(retention):
        return env.cautions(env.constant_retention(retention)(torch.zeros(1, 1), 0)[0])

    assert said(1) == []
    assert "only 3 claims of the training part, and the largest gives 56%" in said(50)[0]
    assert "no claim of the training part is that large" in said(400)[0]


@pytest.mark.slow
def test_a_capped_portfolio_is_told_in_returns_and_its_decision_repeats_the_warning(cli, tmp_path):
    frame = market(months=60)
    frame.iloc[48:] -= 0.2
    frame.to_csv(tmp_path / "r.csv")
    options = "env=portfolio", "env.path=r.csv", "env.unit=fraction", "env.horizon=1", "env.fee=0"
    caps = "env.max_weight={S&P 500:0.1,others:0.3}"
    said = cli.train("run", *options, caps, "risk.limit=3", "budget.iterations=10")
    assert "To be expected: a return of" in said
    assert "xpected cost" not in said
    assert "Next step: train again with env.margin=true" in said
    found, best = cli.result("run")["review"], frame[:48].mean().idxmax()
    assert found["baselines"]["single"] == f"best asset alone: {best} (over the cap)"
    for part, rows in (("training", frame[:48]), ("held_out", frame[48:])):
        assert -found[part]["equal"][0] == pytest.approx(100 * rows.mean().mean(), abs=0.01)
        assert -found[part]["single"][0] == pytest.approx(100 * rows[best].mean(), abs=0.01)
    _, heading, row = frontier_lines([cli.result("run")])
    assert "Expected return" in heading
    assert f" {-cli.result('run')['expected_cost']:.5g} " in row
    told = cli.ok("decide", "run=run", "out=next.json")
    decision = json.loads((tmp_path / "next.json").read_text())
    assert decision["weights"]["S&P 500"] <= 0.1
    assert max(decision["weights"][name] for name in frame) <= 0.3
    assert f"Warning: {found['headline']}" in told
    assert found["headline"] in decision["warnings"]
    assert next_decision("run").warnings == decision["warnings"]
    cli.ok("report", "run=run", "episodes=200")
    page = (tmp_path / "run" / "report.html").read_text()
    assert all(words in page for words in ("Expected return", "equal weights", "Next step"))
    assert "xpected cost" not in page
    assert "score of" not in page


@pytest.mark.slow
def test_a_treaty_is_shown_beside_no_cover_and_in_money(cli, tmp_path):
    claims().to_csv(tmp_path / "c.csv", index=False)
    options = "env=reinsurance", "env.path=c.csv", "env.cover=claim", "env.fixed_retention=true"
    said = cli.train("run", *options, "env.horizon=3", "budget.iterations=10")
    assert said.count("    no cover") == 2
    first, later = next_decision("run"), next_decision("run", step=2, loss=5000)
    assert first.retention == later.retention
    assert f"begins with a retention of {first.retention:,.0f}" in said
    cli.ok("report", "run=run", "episodes=200")
    page = (tmp_path / "run" / "report.html").read_text()
    assert "(a retention of" in page
    assert "retention over" not in page


def test_a_portfolios_drawdown_is_that_of_its_wealth_and_a_decision_takes_it(cli, tmp_path):
    (frame := market(months=60).iloc[:, :2]).to_csv(tmp_path / "r.csv")
    options = "env=portfolio", "env.path=r.csv", "env.unit=fraction", "env.horizon=3", "env.fee=0"
    limits = "limits=[{cost:loss,total:drawdown,kind:mean,limit:1}]"
    cli.train("run", *options, limits, "env.dependence=position", "budget.iterations=20")
    found, growth = cli.result("run")["review"], 1 + frame[:48].mean(axis=1).to_numpy()
    wealth = 100 * np.cumprod([np.ones(48), *(np.roll(growth, -k) for k in range(3))], axis=0)
    deepest = (np.maximum.accumulate(wealth) - wealth).max(0)
    assert found["training"]["equal"][1] == pytest.approx(deepest.mean(), abs=0.01)
    assert found["training"]["rule"][1] == pytest.approx(1, abs=0.01)
    position = {"step": 2, "loss": 1, "holdings": {"cash": 99}}
    one, other = (next_decision("run", **position, drawdown=x, deepest=3) for x in (1, 3))
    assert one.weights != other.weights
    with pytest.raises(InputError, match="give the present drawdown and the deepest drawdown"):
        next_decision("run", **position)
    assert "must be from 0 to deepest" in cli.refused(
        "decide", "run=run", "drawdown=2", "deepest=1"
    )
    assert "leave peak out" in cli.refused("decide", "run=run", "peak=2")
