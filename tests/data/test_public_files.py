"""Files that others publish, against pandas told exactly how each is laid out."""

import numpy as np
import pandas as pd
import pytest
from readers import PUBLIC

from cvar_torch.data.histories import read_claims, read_hourly_prices, read_returns
from cvar_torch.data.tables import read_table

pytestmark = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public files are not here")


@pytest.mark.parametrize(
    ("file", "unit", "expected"),
    [
        ("yahoo_sp500_arch.csv", None, lambda f: pd.read_csv(f)[["Adj Close"]].pct_change()[1:]),
        (
            "pypfopt_prices.csv",
            None,
            lambda f: pd.read_csv(f, index_col=0).dropna().pct_change()[1:],
        ),
        ("edhec.csv", "fraction", lambda f: pd.read_csv(f, index_col=0)),
        (
            "F-F_Research_Data_Factors.CSV",
            None,
            lambda f: pd.read_csv(f, skiprows=3, nrows=1136, index_col=0) / 100,
        ),
    ],
)
def test_returns(file, unit, expected):
    history, frame = read_returns(PUBLIC / file, None, unit, 1, 0), expected(PUBLIC / file)
    assert history.names == list(frame)
    np.testing.assert_allclose(history.earlier, frame, atol=1e-12)


def assert_hours(file, column, prices, times):
    history, means = read_hourly_prices(file, column, 1, 0), prices.groupby(times).mean().dropna()
    np.testing.assert_allclose(history.earlier[:, 1], means)
    assert (history.earlier_dates == means.index.to_numpy()).all()


def test_smard():
    frame = pd.read_csv(
        file := PUBLIC / "smard_2024_jan_oct.csv",
        sep=";",
        decimal=",",
        thousands=".",
        dtype={"Datum von": str},
    )
    assert_hours(
        file, "Deutschland", frame.iloc[:, 2], pd.to_datetime(frame["Datum von"], dayfirst=True)
    )


def test_nord_pool():
    frame = pd.read_excel(file := PUBLIC / "nordpool_2018.xlsx", header=2, engine="calamine")
    times = pd.to_datetime(frame.iloc[:, 0] + frame["Hours"].str[:2], format="%d-%m-%Y%H")
    assert_hours(file, "Tromsø", frame["Tromsø"], times)


def test_danish_fire():
    frame = pd.read_csv(file := PUBLIC / "danish_fire.csv")
    totals = frame["Claims"].groupby(frame["ClaimTimes"].str[:7]).sum()
    np.testing.assert_allclose(read_claims(file, None, None, 0).earlier, totals)
    assert read_claims(file, None, "row", 0).earlier.mean() == pytest.approx(3.385088)


@pytest.mark.parametrize(
    "file", ["robot_grid4.csv", "machine_replacement.csv", "inventory_discounted.csv"]
)
def test_tables(file):
    table, frame = read_table(PUBLIC / file, horizon=1).timeline.base, pd.read_csv(PUBLIC / file)
    costs = frame["cost"] if "cost" in frame else -frame["reward"]
    expected = (costs * frame["probability"]).groupby(frame.iloc[:, 0].astype(str)).sum()
    found = np.bincount(table.pair_state[table.row_pair], table.probability * table.cost)
    np.testing.assert_allclose(found, expected[list(table.states[: table.size])], atol=1e-6)
    assert len(table.states) == frame.iloc[:, [0, 2]].stack().nunique()
