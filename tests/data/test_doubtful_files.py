"""Files that invite a wrong guess. Each is read rightly, at once or by following the advice."""

import warnings
from functools import partial
from importlib.metadata import version

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from packaging.version import Version
from readers import FILES, advice, save

from cvar_torch.data.histories import read_claims, read_hourly_prices, read_returns
from cvar_torch.data.series import read_series
from cvar_torch.data.tables import load_table
from cvar_torch.errors import InputError
from cvar_torch.limits import parse_limits

MONTHS = pd.date_range("2000-01-01", periods=36, freq="MS")
PRICES = (100 * np.exp(np.random.default_rng(0).normal(0, 0.03, 36).cumsum())).round(2)


def returns(path, unit=None, period=None, holdout=0, **options):
    return read_returns(path, None, unit, period, holdout, **options)


def claims(path, column=None, **options):
    return read_claims(path, column, None, 0, **options)


def hours(path, column=None, **options):
    return read_hourly_prices(path, column, 1, 0, **options)


def written(folder, columns):
    pd.DataFrame(columns).to_csv(path := folder / "data.csv", index=False)
    return path


def test_claims_are_dated_by_the_loss_and_not_by_the_export():
    assert claims(FILES / "claims_asof_date_first.csv").earlier.tolist() == [*range(1000, 1120)]


@pytest.mark.parametrize("other", ["Exported", "Loss reported", "Policy start"])
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d"])
def test_two_dates_of_a_claim_are_told_apart_or_asked_about(tmp_path, other, form):
    late = (MONTHS[np.arange(36) // 6 * 6] + pd.Timedelta(days=400)).strftime("%Y-%m-%d")
    path = written(tmp_path, {other: late, "Accident date": MONTHS.strftime(form), "Sum": PRICES})
    assert claims(path).earlier.tolist() == PRICES.tolist()
    path = written(tmp_path, {other: late, "Date": MONTHS.strftime(form), "Sum": PRICES})
    column = advice(partial(claims, path), "date_column")
    assert claims(path, date_column=column).earlier.tolist() == PRICES.tolist()


def test_a_year_of_loss_counts_before_the_day_of_payment(tmp_path):
    years = 1990 + np.arange(36) // 6
    path = written(tmp_path, {"Paid on": MONTHS, "Accident year": years, "Sum": PRICES})
    assert claims(path).earlier == pytest.approx(PRICES.reshape(6, 6).sum(1))


def test_prices_take_the_dates_that_are_their_own_or_ask(tmp_path):
    path = written(tmp_path, {"Loaded": MONTHS[np.arange(36) % 3], "Day": MONTHS, "P": PRICES})
    assert returns(path).earlier[:, 0] == pytest.approx(PRICES[1:] / PRICES[:-1] - 1)
    with pytest.raises(InputError, match="several columns of dates"):
        returns(written(tmp_path, {"One": MONTHS[::-1], "Other": MONTHS, "P": PRICES}))


def test_no_step_crosses_a_hole_of_years():
    frame = pd.read_csv(path := FILES / "prices_long_gap.csv", index_col=0).dropna()
    parts = frame[:"2012"], frame["2012":]
    history = returns(path)
    assert history.rows_per_step == 22
    expected = pd.concat([part.pct_change(22).dropna() for part in parts])
    np.testing.assert_allclose(history.earlier, expected, atol=1e-12)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.sets(st.integers(1, 34), max_size=5), st.integers(1, 3), st.booleans())
def test_a_step_is_as_many_months_as_it_has_rows_whichever_are_missing(missing, period, prices):
    whole = pd.Series(PRICES, MONTHS, name="P").mask(np.isin(np.arange(36), [*missing]))
    growth = whole / whole.shift()
    source = whole if prices else (whole / 100 - 1)
    growth = growth if prices else 1 + source
    expected = growth.rolling(period).apply(np.prod).dropna() - 1
    found = returns(source.dropna(), "price" if prices else "fraction", period)
    np.testing.assert_allclose(found.earlier[:, 0], expected, atol=1e-12)
    assert (found.earlier_dates == expected.index.to_numpy()).all()


def test_a_decision_is_not_made_from_before_a_hole():
    with pytest.raises(InputError, match="have a gap"):
        returns(pd.Series(PRICES, MONTHS, name="P").drop(MONTHS[-4:-1]), holdout=None)


def test_years_without_claims_are_asked_about_and_quiet_seasons_are_not(tmp_path):
    kept = np.r_[:12, 24:36]
    path = written(tmp_path, {"Date": MONTHS[kept], "Sum": PRICES[kept]})
    gaps = advice(partial(claims, path), "gaps")
    assert claims(path, gaps=gaps).earlier.tolist() == PRICES[kept].tolist()
    assert len(claims(path, gaps="zero").earlier) == 36
    summers = pd.date_range("1980-01-01", periods=480, freq="MS")
    summers = summers[summers.month.isin([7, 8, 9, 10])]
    assert len(claims(written(tmp_path, {"Date": summers, "Sum": 1.5})).earlier) == 472


@pytest.mark.parametrize("named", [None, "Date"])
def test_a_month_after_a_point_keeps_its_lost_zero(named):
    series = read_series(FILES / "year_dot_month.xlsx", role="prices", date_column=named)
    assert series.names == ["P"]
    assert (series.dates == np.datetime64("2000-01") + np.arange(120)).all()


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("t", (2000 + np.arange(36) / 12).round(3)),
        ("t", (MONTHS - pd.Timestamp("1899-12-30")).days),
        ("Date", [f"{2000 + quarter // 4}.{1 + quarter % 4}" for quarter in range(36)]),
        ("t", [f"{day.year}.{day.month}" for day in MONTHS]),
    ],
)
def test_a_date_in_numbers_is_never_an_asset(tmp_path, name, times):
    path = written(tmp_path, {name: times, "P": PRICES, "Cash": 100 * 1.002 ** np.arange(36)})
    assert returns(path).names == ["P", "Cash"]
    backwards = written(tmp_path, {name: times[::-1], "P": PRICES[::-1]})
    try:
        assert returns(backwards).earlier[:, 0] == pytest.approx(PRICES[1:] / PRICES[:-1] - 1)
    except InputError as refusal:
        assert "looks like a date" in str(refusal)  # noqa: PT017


@pytest.mark.parametrize("dress", ["{:,}", "{}.0", "{:.7e}"])
def test_dates_in_the_format_of_amounts_are_dates_and_their_total_is_none(tmp_path, dress):
    days = MONTHS.strftime("%Y%m%d").astype(int)
    rows = [f"x;{dress.format(day)};{claim}" for day, claim in zip(days, PRICES, strict=True)]
    path = save(tmp_path, "Name;Date;Sum", [*rows, f"Total;{sum(days)};{PRICES.sum()}"])
    history = claims(path)
    assert history.earlier.tolist() == PRICES.tolist()
    assert (history.earlier_dates == MONTHS.to_numpy()).all()


def test_dates_alone_are_no_asset(tmp_path):
    with pytest.raises(InputError, match="no column of numbers"):
        returns(written(tmp_path, {"Date": MONTHS.strftime("%Y.%m")}))


LEVELS = pd.MultiIndex.from_product([["Close"], ["A", "B"]], names=["Price", "Ticker"])


@pytest.mark.parametrize(
    ("index", "columns"),
    [
        (MONTHS.to_period("M"), ["A", "B"]),
        (pd.period_range("2020-01-01", periods=36, freq="D", name="Day"), ["A", "B"]),
        (pd.RangeIndex(1980, 2016, name="Year"), ["A", "B"]),
        (MONTHS, LEVELS),
    ],
)
def test_parquet_is_read_as_the_frame_that_was_saved(tmp_path, index, columns):
    frame = pd.DataFrame(np.column_stack([PRICES, 3 * PRICES[::-1]]), index, columns)
    frame.to_parquet(path := tmp_path / "p.parquet")
    expected = returns(frame)
    for found in map(returns, (path, pa.Table.from_pandas(frame))):
        assert found.names == ["A", "B"]
        assert (found.earlier == expected.earlier).all()
        assert found.earlier_dates.tolist() == expected.earlier_dates.tolist()


def test_hours_in_columns_are_found_though_their_letters_are_lost():
    expected = pd.read_csv(path := FILES / "day_rows_garbled_header.csv").iloc[:, 1:25]
    assert hours(path).earlier[:, 1].tolist() == expected.to_numpy().ravel().tolist()


def test_days_are_never_advised_to_be_read_as_hours(tmp_path):
    days = pd.date_range("2021-03-01", periods=36)
    path = written(tmp_path, {"Day": days, **dict.fromkeys("abcdefghijklmnopqrstuvwx", PRICES)})
    for column in (None, "a"):
        with pytest.raises(InputError, match=r"24 hours apart.*head those 1 to 24") as refusal:
            hours(path, column)
        assert "date_column=none" not in str(refusal.value)


def test_a_block_above_the_table_leads_to_the_headers_row():
    read = partial(returns, FILES / "calculator_above_table.xlsx", "fraction")
    history = read(header_row=advice(read, "header_row"))
    assert history.names == ["Stocks", "Bills", "Bonds", "Gold"]
    assert history.earlier.shape == (50, 4)
    assert history.earlier[0] == pytest.approx([-0.1187, 0.0655, 0.088, 0.0044])


def test_the_headers_row_may_hold_numbers_and_must_exist(tmp_path):
    rows = [f"{a},{b}" for a, b in zip(PRICES, PRICES[::-1], strict=True)]
    path = save(tmp_path, "Rate,5\nYears,7\n\n7203,6758", rows)
    history = returns(path, header_row=4)
    assert (history.names, len(history.earlier)) == (["7203", "6758"], 35)
    with pytest.raises(InputError, match=r"empty from env\.header_row=99"):
        returns(path, header_row=99)


def test_an_old_workbook_that_cannot_be_read_is_not_simply_called_damaged(tmp_path):
    whole, cut = FILES / "index_old_writer.xls", tmp_path / "cut.xls"
    cut.write_bytes(whole.read_bytes()[:1000])
    reads_it = Version(version("python-calamine")) < Version("0.11")
    for path in [cut] if reads_it else [cut, whole]:
        with pytest.raises(InputError, match="save it again"):
            returns(path)


def test_a_report_under_a_short_title_asks_for_its_row():
    read = partial(hours, FILES / "day_report_short_title.txt")
    prices = read(where=advice(read, "where")).earlier[:, 1]
    assert (len(prices), prices[0], prices[-1]) == (24, 32.61, 39.32)


def test_the_suggested_amount_is_no_date():
    read = partial(claims, path := FILES / "claims_example_column.csv")
    total = pd.read_csv(path)["Total Cost (Millions)"].sum()
    assert read(advice(read, "column")).earlier.sum() == pytest.approx(total)
    with pytest.raises(InputError, match="holds dates"):
        read("End Date")


def test_the_parts_of_a_claim_are_added_up():
    parts, path = ["paidBuilding", "paidContents"], FILES / "claims_two_amounts.csv"
    assert claims(path, parts).earlier.tolist() == pd.read_csv(path)[parts].sum(axis=1).tolist()


@pytest.mark.parametrize("slip", ["start.", "strat"])
def test_a_state_that_cannot_be_reached_is_warned_of(tmp_path, slip):
    text = (FILES / "table_mistyped_start.csv").read_text()
    with pytest.warns(UserWarning, match=f"from the start '{slip}' to 'start'"):
        load_table(save(tmp_path, text.replace("start.", slip)))


def test_a_start_of_the_users_own_leaves_states_behind_without_a_warning(tmp_path):
    text = (FILES / "table_mistyped_start.csv").read_text().replace("start.", "start")
    with warnings.catch_warnings(action="error"):
        assert "Never reached (1): start" in load_table(save(tmp_path, text), "middle")[1]


@pytest.mark.parametrize("number", ["1e-3", "1E-3", "1.0e-3", ".1e-2", "0.001"])
def test_a_file_of_limits_has_numbers_with_exponents(tmp_path, number):
    path = save(tmp_path, f"- {{kind: chance, above: 1e3, limit: {number}}}", name="limits.yaml")
    [limit] = parse_limits(path)
    assert (limit.above, limit.limit) == (1000, 0.001)
