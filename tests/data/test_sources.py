"""Workbooks, archives, Parquet, frames and arrays."""

import bz2
import gzip
import lzma
import sys
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from readers import FILES, advice

from cvar_torch.data import text
from cvar_torch.data.histories import read_claims, read_hourly_prices, read_returns
from cvar_torch.data.series import read_series
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError, TooLargeError

DAYS = [date(2024, 1, 1) + timedelta(i) for i in range(8)]
PRICES = [1.234, 1.25, 1.211, 1.3, 1.305, 1.287, 1.29, 1.333]
CSV = "Date,Price\n" + "".join(f"{d},{p}\n" for d, p in zip(DAYS, PRICES, strict=True))
ROWS = [("Date", "Price"), *zip(DAYS, PRICES, strict=True)]
FRAME = pd.DataFrame({"Date": pd.to_datetime(DAYS), "Price": PRICES})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def archive(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def assert_prices(source, **options):
    series = read_series(source, **options)
    assert series.values[:, 0].tolist() == PRICES
    assert series.dates.astype("M8[D]").tolist() == DAYS
    return series


WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(CSV.encode("utf-16"))),
    "bzip2": lambda path: path.write_bytes(bz2.compress(CSV.encode())),
    "xz": lambda path: path.write_bytes(lzma.compress(CSV.encode())),
    "zip": lambda path: archive(path, {"a/b.csv": CSV, "__MACOSX/._b": "x", "README.txt": "Hi"}),
    "zipped workbook": lambda path: archive(path, {"a": workbook(path, a=ROWS).read_bytes()}),
    "workbook": lambda path: workbook(path, Notes=[["About", 2024]], Data=ROWS, Empty=[]),
    "workbook with a margin": lambda path: workbook(
        path, a=[[], [None, "Title"], *([None, *row] for row in ROWS)]
    ),
    "workbook with numbers as text": lambda path: workbook(
        path, a=[*ROWS[:2], (str(DAYS[1]), "1,25"), *ROWS[3:]]
    ),
    "workbook of lines": lambda path: workbook(path, a=[[line] for line in CSV.splitlines()]),
    "Parquet": lambda path: FRAME.set_index("Date").to_parquet(path),
    "web page": lambda path: path.write_text(
        "<html>" + FRAME.to_html(index=False, float_format=str)
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_files_kind_is_told_by_its_bytes(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "prices.dat")
    assert_prices(path)


@pytest.mark.parametrize("kind", ["gzip", "bzip2", "xz", "zip", "workbook", "Parquet"])
def test_half_a_file_is_refused(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "prices.dat")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_series(path)


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("Date"),
        FRAME.set_index("Date").tz_localize("Asia/Tokyo")["Price"],
        FRAME.set_index("Date").to_period("D"),
        FRAME.sample(frac=1, random_state=0),
        FRAME.convert_dtypes(),
        FRAME.to_records(index=False),
        FRAME.to_dict("records"),
        {"Date": np.array(DAYS, "M8[ns]"), "Price": np.array(PRICES)},
        pl.DataFrame({"Date": DAYS, "Price": PRICES}),
        pl.LazyFrame({"Date": DAYS, "Price": PRICES}),
        pl.DataFrame({"Date": DAYS, "Price": PRICES}).to_arrow(),
        ROWS,
        ROWS[1:],
    ],
    ids=lambda source: type(source).__name__,
)
def test_a_frame_goes_where_a_path_does(source):
    assert_prices(source)


def test_every_column_of_an_array_is_an_asset():
    prices = np.column_stack([np.arange(100, 108), PRICES])
    history = read_returns(prices, None, None, None, 0)
    assert history.earlier == pytest.approx(prices[1:] / prices[:-1] - 1)
    assert read_claims(PRICES, None, None, 0).earlier.tolist() == PRICES
    hours = read_hourly_prices(np.array([1.5, np.nan, 3.5]), None, 1, None)
    assert hours.earlier.tolist() == [[0, 1.5], [2, 3.5]]
    days = np.random.default_rng(0).random((3, 24))
    assert read_hourly_prices(days, None, 1, None).earlier[:, 1].tolist() == days.ravel().tolist()
    with pytest.raises(InputError, match=r"shape \(2, 2, 2\)"):
        read_series(np.ones((2, 2, 2)))


def test_two_levels_of_names_in_a_frame_or_its_workbook(tmp_path):
    frame = pd.read_csv(FILES / "three_headers.csv", header=[0, 1], index_col=0, parse_dates=True)
    frame.to_excel(path := tmp_path / "quotes.xlsx")
    for source in (frame, frame.swaplevel(axis=1), path):
        history = read_returns(source, None, None, None, 0)
        assert history.names == ["AAA", "BBB"]
        assert history.earlier == pytest.approx(frame["Close"].pct_change().to_numpy()[1:])


def test_a_workbooks_times_and_percentages(tmp_path):
    rows = [(datetime(2024, 1, 1), time(hour), hour + 0.5) for hour in range(24)]
    path = workbook(tmp_path / "a.xlsx", a=[("Date", "Time", "Price"), *rows])
    assert read_hourly_prices(path, None, 1, None).earlier.tolist()[-1] == [23, 23.5]
    path = workbook(path, a=[("Return %",), *[(0.02,), (-0.01,)] * 4])
    with pytest.raises(InputError, match=r"env\.unit=fraction"):
        read_returns(path, None, None, None, 0)


def test_several_parts_are_a_question(tmp_path):
    lines = CSV.splitlines(keepends=True)
    halves = {"1 Jan.csv": "".join(lines[:5]), "5 Jan.csv": "".join([lines[0], *lines[5:]])}
    book = workbook(tmp_path / "a.xlsx", **{"1 Jan": ROWS[:5], "5 Jan": [ROWS[0], *ROWS[5:]]})
    for path in (book, archive(tmp_path / "a.zip", halves)):
        first = read_series(path, sheet=advice(lambda path=path: read_series(path), "sheet"))
        assert first.values[:, 0].tolist() == PRICES[:4]
        assert any("not '5 Jan" in line for line in first.report)
        assert read_series(path, sheet=2).values[:, 0].tolist() == PRICES[4:]
        assert_prices(path, sheet="all")
        with pytest.raises(InputError, match="fits 0"):
            read_series(path, sheet="March")


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_LINES", "MOST_CELLS"])
def test_the_limits_apply_after_unpacking(tmp_path, monkeypatch, limit):
    long = pd.concat([FRAME] * 400).assign(Note=[f"{'x' * 100}{i}" for i in range(3200)])
    long.to_parquet(tmp_path / "a.parquet", compression="zstd")
    long.to_csv(tmp_path / "a.gz")
    long.to_csv(tmp_path / "a.zip")
    workbook(tmp_path / "a.xlsx", a=long.to_numpy().tolist())
    monkeypatch.setattr(text, limit, 200_000 if limit == "MOST_BYTES" else 3000)
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 200_000
        with pytest.raises(TooLargeError):
            read_series(path)


def test_a_stray_cell_far_away_is_named_and_mere_formatting_is_not(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path / "a.xlsx", a=ROWS))
    book["a"]["XFD1048576"].number_format = "0.00"
    book.save(path)
    assert_prices(path)
    book["a"]["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(TooLargeError, match="XFD1048576"):
        read_series(path)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match="needs python-calamine"):
        read_series(workbook(tmp_path / "a.xlsx", a=ROWS))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'[{"t": 1, "p": 2}]', "is JSON"),
        (b'<?xml version="1.0"?><Prices/>', "is XML"),
        (b"<!DOCTYPE html><p>Sign in, 2024</p>", "web page with no table"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS"),
        (b"%PDF-1.7", "PDF"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "binary file"),
        ((FILES / "model.tra").read_bytes(), "model checker's file.* state,action,next_state"),
        (b"3 4 5\n0 0 1 0.5\n0 0 2 0.5\n", "model checker's file"),
    ],
)
def test_another_kind_of_file_is_called_what_it_is(tmp_path, content, cause):
    (path := tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_table(path)


TABLE = pd.DataFrame(
    [(0, 0, 1.0, 0.25, 1.234, 4), (0, 0, 2.0, 0.75, 2, 0), (1, 1, 2.0, 1, 3, 5)],
    columns=["state", "action", "next_state", "probability", "cost", "risk_cost"],
)


@pytest.mark.parametrize("make", [build_table, read_table])
@pytest.mark.parametrize(
    "source",
    [
        TABLE,
        TABLE[TABLE.columns[::-1]].rename(columns=str.title),
        TABLE.set_index(["state", "action"]),
        TABLE.assign(cost=-TABLE["cost"]).set_axis(
            ["idstatefrom", "idaction", "idstateto", "probability", "reward", "risk_cost"], axis=1
        ),
        TABLE.to_records(index=False),
        TABLE.to_dict("records"),
        TABLE.to_dict("list"),
        pl.from_pandas(TABLE),
    ],
    ids=lambda source: type(source).__name__,
)
def test_a_table_comes_from_any_frame(make, source):
    table = make(source, start=1.0)
    assert (table.states, table.start) == (("0", "1", "2"), 1)
    assert (table.cost.tolist(), table.risk_cost.tolist()) == ([1.234, 2, 3], [4, 0, 5])


def test_a_table_comes_from_an_array_with_its_states_named_as_a_tuples_are():
    rows = TABLE.to_numpy()
    assert build_table(rows).states == build_table(rows.tolist()).states == ("0.0", "1.0", "2.0")
    assert read_table(rows).cost.tolist() == build_table(rows).cost.tolist() == [1.234, 2, 3]


@pytest.mark.parametrize("make", [build_table, read_table])
def test_a_frames_named_costs_and_faults(make):
    table = make(TABLE.assign(delay=[7, 8, 9], remark="fine"))
    assert {name: list(costs) for name, costs in table.risk_costs.items()} == {"delay": [7, 8, 9]}
    with pytest.raises(InputError, match="no column cost"):
        make(TABLE.drop(columns="cost"))
    with pytest.raises(InputError, match="row 2: cost must be"):
        make(TABLE.assign(cost=[1, None, 3]))
    with pytest.raises(InputError, match="row 3: next_state is"):
        make(TABLE.assign(next_state=[1, 2, None]))


def test_the_library_takes_a_frame_or_a_workbook_for_an_environment(tmp_path):
    from cvar_torch.api import make_sampler

    TABLE.to_excel(path := tmp_path / "table.xlsx")
    for source in (TABLE, str(path)):
        assert make_sampler(source).table.cost.tolist() == [1.234, 2, 3]
