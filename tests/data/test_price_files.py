"""Invented prices and claims in the layouts that exchanges, vendors and insurers publish."""

import numpy as np
import pytest
from readers import FILES, advice, save

from cvar_torch.data.histories import read_claims, read_returns
from cvar_torch.errors import InputError

COUNT = 60
DATES = np.busday_offset("2023-01-02", np.arange(COUNT))


def quotes(seed, level=100.0):
    """A random walk seen 30 times a day, and what vendors derive from it."""
    rng = np.random.default_rng(seed)
    walk = level * np.exp(rng.normal(0, 0.003, 30 * COUNT + 30).cumsum()).reshape(-1, 30)
    day, close = walk[1:, 5:].round(2), walk[:, -1].round(2)
    found = {"o": day[:, 0], "h": day.max(1), "l": day.min(1), "c": close[1:], "prev": close[:-1]}
    found["adj"] = (close[1:] * np.where(np.arange(COUNT) < 30, 0.98, 1)).round(4)
    found["vwap"], found["v"] = day.mean(1).round(2), rng.lognormal(14, 0.3, COUNT).astype(int)
    found["change"] = np.diff(close).round(2)
    found["percent"] = [f"{100 * x:.2f}%" for x in np.diff(close) / close[:-1]]
    found["value"], found["dividend"] = 1.9e7 * close[1:], 0.5 * (np.arange(COUNT) == 30)
    return found | {"t": DATES}


A, B = quotes(1), quotes(2, 40)


def lines(*columns):
    return [",".join(map(str, row)) for row in zip(*columns, strict=True)]


def fields(asset, names):
    return [asset[name] for name in names.split()]


def read(path, column=None, unit=None, **options):
    return read_returns(path, column, unit, 1, None, **options)


def returns(*prices):
    return pytest.approx(np.column_stack([np.diff(p) / p[:-1] for p in prices]))


def claims(path, column=None, period=None, **options):
    return read_claims(path, column, period, 0, **options)


@pytest.mark.parametrize(
    ("header", "names", "close"),
    [
        ("Date,Open,High,Low,Close,Adj Close,Volume", "t o h l c adj v", "adj"),
        ("Date,Prev Close,Open,High,Low,Close,VWAP,Volume", "t prev o h l c vwap v", "c"),
        ("Date,Price,Open,High,Low,Vol.,Change %", "t c o h l v percent", "c"),
        ("Date,Close/Last,Volume,Open,High,Low", "t c v o h l", "c"),
        ("Date,Close,Adj Close", "t c adj", "adj"),
        ("Date,Close,Previous Close", "t c prev", "c"),
        ("日期,收盘价,最高价,最低价,开盘价,前收盘,涨跌额,成交量", "t c h l o prev change v", "c"),
        ("Datum,Erster,Hoch,Tief,Schluss,Bereinigt,Stücke", "t o h l c adj v", "adj"),
        ("Fecha,Último,Máximo,Mínimo", "t c h l", "c"),
        ("Päivä,Edellinen,Kurssi,Muutos,Vaihto", "t prev c percent v", "c"),
        ("Dato,Åpning,Siste", "t o c", "c"),
        ("Datum,Kurs,Marktwert,Dividende", "t c value dividend", "c"),
        ("", "t o h l c v", "c"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_quotes_give_the_close_alone(tmp_path, header, names, close, order):
    history = read(save(tmp_path, header, lines(*fields(A, names))[::order]))
    assert history.earlier == returns(A[close])
    unused = next(line for line in history.report if line.startswith("Columns not used"))
    assert all(f"'{name}'" in history.report[0] + unused for name in header.split(",") if name)


def test_the_close_is_found_and_no_asset_is_dropped_in_random_markets(tmp_path):
    for seed in range(20):
        asset = quotes(100 + seed)
        path = save(tmp_path, "t,a,b,c,d,e", lines(*fields(asset, "t c l v h o")))
        assert read(path).names == ["a"]
        assets = [quotes(1000 + 10 * seed + i, 100 + 3 * i)["c"] for i in range(6)]
        assert len(read(save(tmp_path, "t,a,b,c,d,e,f", lines(DATES, *assets))).names) == 6


def test_names_alone_drop_no_asset(tmp_path):
    names = ["High Yield", "Low Vol", "Price Momentum", "VOL", "Index", "ID", "Year"]
    assets = [quotes(i, 500 / 2**i)["c"] for i in range(len(names))]
    assert read(save(tmp_path, ",".join(["Date", *names]), lines(DATES, *assets))).names == names


def test_a_close_that_does_not_show_is_a_question(tmp_path):
    made = [(A["c"] * factor).round(2) for factor in (1.001, 1.01, 0.99, 1)]
    path = save(tmp_path, "t,a,b,c,d", lines(DATES, *made))
    assert read(path, advice(lambda: read(path), "column")).names in (["a"], ["d"])


LONG = {
    "by name": ("d,n,p", lines(DATES, ["A"] * COUNT, A["c"]) + lines(DATES, ["B"] * COUNT, B["c"])),
    "by number": (
        "id,d,p,rok",
        lines([10001] * COUNT, DATES, A["c"], [2023] * COUNT)
        + lines([10002] * COUNT, DATES, B["c"], [2023] * COUNT),
    ),
    "each at its own time of day": (
        "d,n,p",
        lines([f"{d} 16:00-05:00" for d in DATES], ["A"] * COUNT, A["c"])
        + lines([f"{d} 17:30+01:00" for d in DATES], ["B"] * COUNT, B["c"]),
    ),
    "with a weekday": ("t,w,A,B", lines(DATES, list("MTWRF") * 12, A["c"], B["c"])),
    "with quotes": (
        "d,a,b,c,e,v,n",
        sorted(
            lines(*fields(A, "t o h l c v"), ["A"] * COUNT)
            + lines(*fields(B, "t o h l c v"), ["B"] * COUNT),
            key=lambda row: row[:10],
        ),
    ),
    "tickers over fields": (
        "Ticker,A,A,A,B,B,B\nPrice,High,Low,Close,High,Low,Close\nDate,,,,,,",
        lines(*fields(A, "t h l c"), *fields(B, "h l c")),
    ),
    "two assets' quotes": (
        "t,a1,a2,a3,a4,b1,b2,b3,b4",
        lines(*fields(A, "t o h l c"), *fields(B, "o h l c")),
    ),
    "dates across": (
        ",".join(["Name", *map(str, DATES)]),
        [",".join([name, *map(str, asset["c"])]) for name, asset in (("A", A), ("B", B))],
    ),
    "parts of the date beside it": (
        "t,miesiąc,A,B",
        lines(DATES, DATES.astype("M8[M]").astype(int) % 12 + 1, A["c"], B["c"]),
    ),
    "row names as R writes them": ("t,A,B", lines(range(1, COUNT + 1), DATES, A["c"], B["c"])),
}


@pytest.mark.parametrize("layout", LONG)
def test_every_layout_gives_both_assets(tmp_path, layout):
    history = read(save(tmp_path, *LONG[layout]))
    assert history.earlier == returns(A["c"], B["c"])
    assert history.earlier_dates.astype("M8[D]").tolist() == DATES[1:].tolist()


@pytest.mark.parametrize(
    ("file", "column", "names", "first"),
    [
        ("late_asset.csv", None, ["AAA", "BBB"], [24 / 23, 41 / 40]),
        ("polish_quotes.csv", None, ["Zamkniecie"], [100.40 / 101.35]),
        ("short_tickers.csv", None, ["AAA", "DAY", "HE"], [29.85 / 30.19, 57.77 / 57.84]),
        ("long_prices.csv", None, ["AAA", "BBB"], [29.85 / 30.19, 57.77 / 57.84]),
        ("long_prices.csv", ["BBB", "AAA"], ["BBB", "AAA"], [57.77 / 57.84]),
        ("long_prices.csv", "BBB", ["BBB"], [57.77 / 57.84]),
        ("three_headers.csv", None, ["AAA", "BBB"], [29.85 / 30.19, 57.77 / 57.84]),
        ("three_headers.csv", "AAA", ["AAA"], [29.85 / 30.19]),
        ("three_headers.csv", "Close", ["AAA", "BBB"], [29.85 / 30.19]),
        ("three_headers.csv", "BBB,AAA", ["BBB", "AAA"], [57.77 / 57.84]),
    ],
)
def test_the_sample_files_of_prices(file, column, names, first):
    history = read(FILES / file, column)
    assert history.names == names
    assert 1 + history.earlier[0, : len(first)] == pytest.approx(first)


def test_a_second_key_in_a_long_layout_is_a_question(tmp_path):
    body = [
        row
        for name in "ABC"
        for series, factor in (("EQ", 1), ("BL", np.arange(1, COUNT + 1)))
        for row in lines(DATES, [name] * COUNT, [series] * COUNT, A["c"] * factor)
    ]
    path = save(tmp_path, "Date,Symbol,Series,Close", body)
    assert read(path, where=advice(lambda: read(path), "where")).earlier == returns(*[A["c"]] * 3)


def test_returns_beside_their_prices_follow_the_unit(tmp_path):
    path = save(tmp_path, "t,p,r", lines(*fields(A, "t c percent")))
    assert (read(path).names, read(path, unit="percent").names) == (["p"], ["r"])


def test_years_give_yearly_totals():
    assert claims(FILES / "two_digit_years.csv").earlier.tolist() == [*range(6200, 6240, 4)]
    path = FILES / "five_years.csv"
    _, years, sizes = np.loadtxt(path, delimiter=",", skiprows=1).T
    totals = [sizes[years == year].sum() for year in range(2011, 2016)]
    assert read_claims(path, "Claim", None, 0.2).earlier == pytest.approx(totals)
    with pytest.raises(InputError, match=r"finer than the dates.* Say env\.period=year"):
        claims(path, "Claim", "week")


@pytest.mark.parametrize(
    ("header", "template", "period"),
    [
        ("Schadenjahr,Betrag", "{y},{x}", "year"),
        ("vuosi,määrä", "{y},{x}", "year"),
        ("year,size", "{yy},{x}", "year"),
        ("Year,Month,Loss", "{y},3,{x}", "year"),
        ("Loss,Quarter,Year", "{x},{q},{y}", "quarter"),
        ("Loss,Month,Year", "{x},{name},{y}", "month"),
    ],
)
def test_claims_are_dated_by_columns_of_numbers(tmp_path, header, template, period):
    body = [
        template.format(y=y, yy=f"{y % 100:02}", q=q, name=name, x=10.5 * q)
        for y in range(1997, 2003)
        for q, name in enumerate(("Jan", "Feb", "Jul", "Dec"), 1)
    ]
    history = claims(save(tmp_path, header, body))
    assert (history.period, history.earlier.sum()) == (period, 6 * 105)
    assert len(history.earlier) == 6 * {"year": 1, "quarter": 4, "month": 12}[period]
    assert str(history.earlier_dates[0]).startswith("1997")


def test_what_may_be_years_is_a_question(tmp_path):
    path = save(tmp_path, "koko,vuosi", [f"{i}.5,{72 + i // 3}" for i in range(18)])
    column = advice(lambda: claims(path, "koko"), "date_column")
    assert claims(path, "koko", date_column=column).earlier.tolist() == [*np.arange(4.5, 50, 9)]
    assert len(claims(path, "koko", date_column="none").earlier) == 18


def test_a_short_file_is_advised_a_period_that_works(tmp_path):
    path = save(tmp_path, "Date,Loss", lines(DATES, A["c"]))
    assert claims(path, period=advice(lambda: claims(path), "period")).period == "week"
    path = save(tmp_path, "Year,Loss", [f"{2020 + i % 3},{i}.5" for i in range(9)])
    assert len(claims(path, period=advice(lambda: claims(path), "period")).earlier) == 9


def test_a_total_in_any_language_is_no_claim(tmp_path):
    history = claims(save(tmp_path, "Szkoda,Kwota", [*lines("abcde", [1.5] * 5), "Razem,7.5"]))
    assert history.earlier.tolist() == [1.5] * 5
    assert any("sum of the others" in line for line in history.report)


def test_a_late_column_of_an_unknown_mark_is_not_dropped(tmp_path):
    path = save(tmp_path, "t,A,B", lines(DATES, A["c"], ["brak"] * 50 + [*B["c"][50:]]))
    with pytest.raises(InputError, match="line 2: B must be a finite number"):
        read(path)
    assert read(path, missing="brak").earlier == returns(A["c"][50:], B["c"][50:])


def test_times_of_day_in_digits_are_not_assets(tmp_path):
    times = ["093000", "100000", "153000"] * 20
    path = save(tmp_path, "<DATE>,<TIME>,<CLOSE>", lines(DATES[:20].repeat(3), times, A["c"]))
    assert read(path).earlier == returns(A["c"])


def test_assets_in_turn_without_dates_are_not_one_series(tmp_path):
    path = save(tmp_path, "n,p", lines(["A"] * COUNT + ["B"] * COUNT, [*A["c"], *B["c"]]))
    assert read(path, where=advice(lambda: read(path), "where")).earlier == returns(A["c"])


def test_dates_in_an_unknown_form_are_not_passed_over(tmp_path):
    path = save(tmp_path, "t,p", lines([f"{30 - i} января 2024" for i in range(30)], A["c"][:30]))
    assert len(read(path, date_column=advice(lambda: read(path), "date_column")).earlier) == 29


def test_another_column_of_dates_can_replace_one_with_gaps(tmp_path):
    paid = ["" if i == 9 else str(date + np.timedelta64(40, "D")) for i, date in enumerate(DATES)]
    path = save(tmp_path, "Paid,Occurred,Loss", lines(paid, DATES, A["c"]))
    with pytest.raises(InputError, match=r"line 11: .* env\.date_column"):
        claims(path, period="week")
    assert claims(path, None, "week", date_column="Occurred").earlier.sum() == pytest.approx(
        sum(A["c"])
    )


def test_assets_with_their_own_dates_are_not_matched_by_row(tmp_path):
    path = save(tmp_path, "Date,A,Date,B", lines(DATES, A["c"], DATES, B["c"]))
    assert read(path).names == ["A", "B"]
    path = save(
        tmp_path, "Date,A,Date,B", lines(DATES, A["c"], DATES + np.timedelta64(7, "D"), B["c"])
    )
    assert read(path, date_column=advice(lambda: read(path), "date_column")).names == ["A", "B"]


@pytest.mark.parametrize("labels", [range(2001, 2061), np.arange(COUNT) // 12 + 1])
def test_numbers_of_claims_and_zones_are_not_years(tmp_path, labels):
    history = claims(save(tmp_path, "Kod,Loss", lines(labels, A["c"])), "Loss")
    assert history.earlier.tolist() == A["c"].tolist()
