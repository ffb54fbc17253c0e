from pathlib import Path

import numpy as np
import pytest
import torch

from cvar_torch.applications.base import Bootstrap, play
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.reinsurance import Reinsurance
from cvar_torch.applications.storage import CHARGE, Storage
from cvar_torch.errors import InputError

PUBLIC = Path(__file__).parents[3] / "shared" / "public"


def dated(path, values, unit):
    stamps = (np.datetime64("2000-01-01", unit) + np.arange(len(values))).astype("datetime64[m]")
    path.write_text("date,x\n" + "".join(f"{d},{v}\n" for d, v in zip(stamps, values, strict=True)))
    return path


def test_portfolio_grows_at_its_drift():
    env = Portfolio(fee=0)
    cost, _ = play(env, env.constant_mix([0, 1, 0]), 40_000)
    assert cost == pytest.approx(-100 * np.expm1(0.07), abs=0.3)


@pytest.mark.parametrize("size", [0.0, 1e-9, 1e-4, 0.01, 1.0])
def test_portfolio_weights_add_up_and_have_a_bounded_slope(size):
    scores = torch.rand(50, 3, generator=torch.Generator().manual_seed(0)) * size
    action, weights = torch.column_stack([torch.full([50], 0.6), scores]), Portfolio().weights
    torch.testing.assert_close(weights(action).sum(1), action[:, 0])
    assert torch.autograd.functional.jacobian(weights, action).abs().max() <= 100
    if size in (0, 1):
        shares = scores / scores.sum(1, keepdim=True) if size else torch.full((50, 3), 1 / 3)
        torch.testing.assert_close(weights(action), 0.6 * shares)


def test_portfolio_pays_fees_on_the_drifted_weights(tmp_path):
    env = Portfolio(dated(tmp_path / "p.csv", 1.1 ** np.arange(20), "M"), horizon=2, fee=0.01)
    first = 1 + 0.05 - 0.005
    final = first * (1.05 - 0.01 * (0.55 / first - 0.5))
    assert play(env, env.constant_mix([0.5]), 10)[0] == pytest.approx(100 - 100 * final, rel=1e-5)


def test_storage_costs_sum_to_the_cash_lost():
    env = Storage(horizon=4, capacity=1.5, efficiency=0.81, wear=2)
    state, total, prices = env.reset(torch.ones(1, 1)), 0, []
    for t in range(4):
        state, cost, *_ = env.step(state, torch.tensor([CHARGE]), torch.full((1, 1), t - 1.0), t)
        total, prices = total + float(cost), [*prices, float(state[0, 3])]
    cash = np.dot(prices, [1 / 0.9, 0.5 / 0.9, -0.5 * 0.9, -0.9]) + 2 * 1.5
    assert total == pytest.approx(cash, rel=1e-4)


@pytest.mark.parametrize("retention", [0, 2, np.inf])
def test_cover_without_a_loading_costs_the_expected_claims(tmp_path, retention):
    path = dated(tmp_path / "c.csv", [0, 1, 1, 2, 6] * 5, "M")
    for env, mean in ((Reinsurance(loading=0), 1), (Reinsurance(path, loading=0), 2)):
        cost, cvar = play(env, env.constant_retention(retention), 40_000)
        assert cost == pytest.approx(12 * mean, rel=0.02)
        assert cvar <= 12 * retention + 1e-4


def test_the_bootstrap_weighs_samples_alike_and_keeps_blocks():
    values = np.array([3.0, 0, 4, 1, 2])
    blocks, noise = Bootstrap(values, values, 2), torch.special.ndtri((torch.arange(5) + 0.5) / 5)
    first, position = blocks.draw(noise, noise, 0)
    assert sorted(first.tolist()) == [0, 1, 2, 3, 4]
    assert (first + blocks.draw(position, noise, 1)[0]).tolist() == [3, 3, 4, 5, 5]


@pytest.mark.parametrize(
    ("kind", "unit", "rule"),
    [
        (Portfolio, "M", lambda env: env.constant_mix([0.5])),
        (Storage, "h", lambda env: env.thresholds(95, 105)),
        (Reinsurance, "M", lambda env: env.constant_retention(100)),
    ],
)
def test_the_later_part_never_reaches_training(tmp_path, kind, unit, rule):
    values = np.random.default_rng(0).uniform(90, 110, 200)
    one = kind(dated(tmp_path / "a.csv", values, unit))
    values[161:] = values[161:] * np.linspace(1, 2, 39)
    other = kind(dated(tmp_path / "b.csv", values, unit))
    assert play(one, rule(one), 500) == play(other, rule(other), 500)
    assert one.default_limit == other.default_limit
    assert play(one.held_out(), rule(one), 500) != play(other.held_out(), rule(other), 500)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [(Portfolio, "fee", -1), (Storage, "efficiency", 90), (Reinsurance, "column", "x")],
)
def test_a_bad_option_is_named(kind, name, value):
    with pytest.raises(InputError, match=f"env.{name}"):
        kind(**{name: value})


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public files are absent")
@pytest.mark.parametrize(
    ("kind", "name", "column", "read"),
    [
        (Portfolio, "yahoo_sp500_arch.csv", None, "'Adj Close'; 5,031 rows, 1999-01-04"),
        (Portfolio, "F-F_Research_Data_Factors.CSV", None, "1,136 rows, 1926-07-01 to 2021-02"),
        (Storage, "smard_2024_jan_oct.csv", "Deutschland", "7,320 rows, 2024-01-01 to 2024-10-31"),
        (Reinsurance, "danish_fire.csv", None, "'Claims'; 2,167 rows, 1980-01-03"),
    ],
)
def test_public_files_load_as_they_are(kind, name, column, read):
    env = kind(PUBLIC / name, column=column)
    assert read in env.describe()[0]
    assert env.held_out() is not None
