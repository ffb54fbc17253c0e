"""Invented prices in the layouts that power markets publish."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from readers import FILES, advice, save

from cvar_torch.data.histories import read_hourly_prices
from cvar_torch.errors import InputError

HOUR = timedelta(hours=1)
START = datetime(2024, 1, 13)
PRICES = np.random.default_rng(0).normal(50, 40, 48).round(2)
DAYS = [(START + timedelta(day), PRICES[24 * day : 24 * day + 24]) for day in range(2)]


def read(path, column=None, **options):
    return read_hourly_prices(path, column, 1, None, **options)


def every(minutes):
    """Each interval's start, end and price. The prices within an hour average to the hour's."""
    count, length = 60 // minutes, timedelta(minutes=minutes)
    return [
        (START + i * length, START + (i + 1) * length, f"{PRICES[i // count] + swing:.2f}")
        for i, swing in enumerate(np.tile(np.arange(count) - (count - 1) / 2, 48))
    ]


def comma(price):
    return str(price).replace(".", ",")


def rows(template, minutes=60):
    return [
        template.format(s=s, e=e, p=p, c=comma(p), h=s.hour + 1, q=s.minute // minutes + 1, n=n)
        for s, e, p in every(minutes)
        for n in [(60 * s.hour + s.minute) // minutes + 1]
    ]


def days(template, separator=","):
    return [template.format(d=d, p=separator.join(map(str, prices))) for d, prices in DAYS]


def named(template, separator=",", numbers=range(1, 25)):
    return separator.join(map(template.format, numbers))


LAYOUTS = {
    "range with dots": (
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|XX"',
        rows('"{s:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M}","{p}","EUR"'),
    ),
    "range with zones, and a bar without quotes": (
        "MTU,Area,Price",
        rows("{s:%d/%m/%Y %T} (CET) - {e:%d/%m/%Y %T} (CET),BZN|XX,{p}", 15),
    ),
    "range of clocks after the date": ("t;p", rows("{s:%F %H:%M}-{e:%H:%M};{c}", 30)),
    "ISO interval": ("t,p", rows("{s:%FT%H:%MZ}/{e:%FT%H:%MZ},{p}")),
    "start and end columns": ("Datum;Anfang;Ende;Preis", rows("{s:%d.%m.%Y;%H:%M};{e:%H:%M};{c}")),
    "end column first": ("Koniec,Początek,Cena", rows("{e:%F %R},{s:%F %R},{p}", 15)),
    "twelve-hour clock": ("Start;End;P", rows("{s:%b %d, %Y %I:%M %p};{e:%b %d, %Y %I:%M %p};{p}")),
    "ends of five minutes": ("Time Stamp,LBMP", rows("{e:%m/%d/%Y %T},{p}", 5)),
    "ends, newest first": ("t,p", rows("{e:%F %R},{p}", 30)[::-1]),
    "ends of hours": ("t,p", rows("{e:%F %R},{p}")),
    "records with a prefix": (
        "C,NEMP,PRICE,XX,PUBLIC,2024/02/01,04:00:00\nI,PRICE,4,SETTLEMENTDATE,RUNNO,REGIONID,RRP",
        [*rows('D,PRICE,4,"{e:%Y/%m/%d %T}",1,XYZ1,{p}', 5), 'C,"END OF REPORT",579'],
    ),
    "hour ending to 24:00": ("Date,Uhr,Price,DSTFlag", rows("{s:%m/%d/%Y},{h:02}:00,{p},N")),
    "hour ending in the date": ("Date (HE),Price ($)", rows("{s:%m/%d/%Y} {h:02},{p}")),
    "hour and interval": (
        "DeliveryDate,DeliveryHour,DeliveryInterval,Price",
        rows("{s:%m/%d/%Y},{h},{q},{p}", 15),
    ),
    "half-hour slots": ("受渡日,時刻コード,価格", rows("{s:%Y/%m/%d},{n},{p}", 30)),
    "quarter-hour slots": ("Data;Okres;Cena", rows("{s:%Y%m%d};{n};{c}", 15)),
    "slots in any order": ("Data,Ura,Cena", sorted(rows("{s:%F},{n},{p}"), key=lambda r: r[-4:])),
    "slots with a letter": ("Date,Product,Price", rows("{s:%F},H{h:02},{p}")),
    "hours from 0": ("Päivä,Tunti,Hinta", rows("{s:%F},{s.hour},{p}")),
    "packed clock": ("Date,Czas,Price", rows("{s:%F},{s:%H%M},{p}", 30)),
    "ranges of clocks": ("Date,Block,Price", rows("{s:%F},{s:%R} - {e:%R},{p}", 15)),
    "ranges of hours": ("Date;Hodina;Price", rows("{s:%F};{s.hour}-{h};{c}")),
    "year, month, day, hour": ("Rok,Miesiąc,Dzień,Godz,Cena", rows("{s:%Y,%m,%d},{h},{p}")),
    "the same with no header": ("MARGINAL;", [*rows("{s:%Y;%m;%d};{h};{p};"), "*"]),
    "compact times": ("t,p", rows("{s:%Y%m%d%H%M},{p}", 30)),
    "Unix milliseconds": (
        "inizio,prezzo",
        [f"{1705104000000 + 3600000 * i},{p}" for i, p in enumerate(PRICES)],
    ),
    "a constant date first": ("Issued,Time,Price", rows("2024-02-01,{s:%F %R},{p}")),
    "a date on each day's first row": (
        "Date,Hour,P",
        [row[10 * (i % 24 > 0) :] for i, row in enumerate(rows("{s:%F},{h},{p}"))],
    ),
    "clocks with points": ("Pvm;Klo;P", rows("{s:%d.%m.%Y;%H.%M};{c}", 30)),
    "the same in the date": ("Aika;P", rows("{s:%d.%m.%Y %H.%M.%S};{c}")),
    "00:00 ending its day": ("Date,Time,P", rows("{s:%F},{e:%R},{p}", 30)),
    "hours in another language": ("Datum," + named("Hodina {}"), days("{d:%F},{p}")),
    "a weekday first": ("t;p", rows("{s:%a, %d.%m.%Y %R};{c}")),
    "a day's rows in order": ("Date,Price", rows("{s:%F},{p}")),
    "spaces": ("date hour price", rows("{s:%F} {h} {p}")),
    "overlapping downloads": ("t,p", rows("{s:%F %R},{p}")[:30] + rows("{s:%F %R},{p}")[20:]),
    "joined downloads": (
        "Prices\nt,p",
        [*rows("{s:%F %R},{p}")[:24], "Prices", "t,p", *rows("{s:%F %R},{p}")[24:]],
    ),
    "a day to a row": ("Date," + named("{}") + ",Mean", days("{d:%F},{p},1.5")),
    "with a node": ("DAY,NODE," + named("HE{}") + ",HE25", days("{d:%m/%d/%Y},HUB,{p},")),
    "with clocks": ("Date;" + named("{:02}:00", ";", range(24)), days("{d:%F};{p}", ";")),
    "with a spare hour": (
        "Delivery day," + named("Hour {}", ",", [1, 2, "3A", "3B", *range(4, 25)]),
        [f"{d:%d/%m/%Y},{','.join(map(str, [*p[:3], '', *p[3:]]))}" for d, p in DAYS],
    ),
    "a day to a column": (
        "Hours," + ",".join(f"{d:%d-%m-%Y}" for d, _ in DAYS),
        [f"{h:02} - {h + 1:02},{PRICES[h]},{PRICES[24 + h]}" for h in range(24)],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_hours(tmp_path, layout):
    history = read(save(tmp_path, *LAYOUTS[layout]))
    assert history.earlier[:, 1] == pytest.approx(PRICES)
    assert history.earlier_dates.tolist() == [START + i * HOUR for i in range(48)]


@pytest.mark.parametrize(
    ("file", "column", "count", "first"),
    [
        ("end_stamps.csv", "RRP", 40, [0, 100, 0, 100]),
        ("quoted_bar.csv", None, 40, [30.25, 31.25]),
        ("hour_ranges.csv", "SYS", 48, [30.25, 31.25]),
        ("day_per_row.csv", None, 72, [73.5, 74.5]),
        ("one_csv.zip", None, 40, [30, 31]),
        ("two_nodes.csv", "BIRCH", 40, [90, 91]),
    ],
)
def test_the_sample_files(file, column, count, first):
    hours, prices = read(FILES / file, column).earlier.T
    assert prices[: len(first)].tolist() == first
    assert hours.tolist() == [i % 24 for i in range(count)]


def test_nodes_are_never_averaged():
    path = FILES / "two_nodes.csv"
    with pytest.raises(InputError, match=r"'Name' \(2 values: ALDER, BIRCH\)"):
        read(path, "LBMP")
    assert read(path, "LBMP", where=advice(lambda: read(path), "where")).earlier[0, 1] == 10
    for where in ("birch", {"PTID": 70002}, ["Name=BIRCH"]):
        history = read(path, "LBMP", where=where)
        assert history.earlier[0, 1] == 90
        assert any("40 of 80" in line for line in history.report)
    with pytest.raises(InputError, match="Its values: ALDER, BIRCH"):
        read(path, where="Name=CEDAR")


def test_the_advice_picks_one_series_among_several_keys(tmp_path):
    nodes = ('"PSE&G, Süd ($)"', "HUD VL", "N.Y.C.")
    body = [
        row
        for node in nodes
        for part in ("LMP", "MCC")
        for value in ["{p}" if (node, part) == (nodes[0], "LMP") else "{h}.5"]
        for row in rows(f"{{s:%F %R}},{node},{part},{value}")
    ]
    path = save(tmp_path, "Time,Node name,Type,MW", body)
    history = read(path, where=advice(lambda: read(path), "where"))
    assert history.earlier[:, 1] == pytest.approx(PRICES)


def test_rows_that_nothing_tells_apart_are_a_question(tmp_path):
    path = save(tmp_path, "t,p", [*rows("{s:%F %R},{p}"), "2024-01-13 00:00,7.5"])
    assert advice(lambda: read(path), "repeats") == "mean"
    firsts = [read(path, repeats=how).earlier[0, 1] for how in ("mean", "first", "last")]
    assert firsts == pytest.approx([(PRICES[0] + 7.5) / 2, PRICES[0], 7.5])


def test_ends_that_the_file_does_not_show_have_an_option(tmp_path):
    path = save(tmp_path, "t,p", rows("{e:%F %R},{p}", 30)[3:-2])
    assert any("assumed" in line and "env.stamps=end" in line for line in read(path).report)
    assert read(path, stamps="end").earlier[1:, 1] == pytest.approx(PRICES[2:-1])


@pytest.mark.parametrize(
    ("day", "slots", "hours"),
    [
        ("2024-10-27", range(1, 26), [0, 1, 2, *range(2, 24)]),
        ("2024-10-27", [1, 2, "02X", *range(3, 25)], [0, 1, *range(1, 24)]),
        ("2024-03-31", range(1, 24), [0, 1, *range(3, 24)]),
        ("2024-03-10", [1, 2, *range(4, 25)], [0, 1, *range(3, 24)]),
    ],
)
def test_slots_follow_the_clock_when_it_changes(tmp_path, day, slots, hours):
    body = [f"{day},{slot},{hour}.5" for slot, hour in zip(slots, hours, strict=True)]
    body += [
        f"{np.datetime64(day) + np.timedelta64(1, 'D')},{hour + 1},{hour}.5" for hour in range(24)
    ]
    clock, prices = read(save(tmp_path, "Date,Hour,Price", body)).earlier.T
    assert (clock.tolist(), prices.tolist()) == ([*sorted(set(hours)), *range(24)], [*clock + 0.5])


def test_a_price_like_a_missing_code_is_reported_and_can_be_kept(tmp_path):
    path = save(tmp_path, "t,p", [*rows("{s:%F %R},{p}"), "2024-01-15 00:00,-999"])
    assert any("-999 is taken as missing" in line for line in read(path).report)
    assert read(path, missing="none").earlier[-1, 1] == -999
    path = save(tmp_path, "t,p", [*rows("{s:%F %R},{p}"), "2024-01-15 00:00,brak danych"])
    assert len(read(path, missing=advice(lambda: read(path), "missing")).earlier) == 48


def test_a_missing_hour_without_dates_does_not_shift_the_clock(tmp_path):
    history = read(save(tmp_path, "price", ["1.5", "NA", "3.5"]))
    assert history.earlier.tolist() == [[0, 1.5], [2, 3.5]]


def test_refusals_name_the_true_cause(tmp_path):
    daily = save(tmp_path, "Date,Price", [f"2024-01-{day},5.{day}" for day in range(10, 30)])
    with pytest.raises(InputError, match="24 hours apart"):
        read(daily)
    assert len(read(daily, date_column="none").earlier) == 20
    path = FILES / "quoted_bar.csv"
    horizon = advice(lambda: read_hourly_prices(path, None, 49, 0.2), "horizon")
    assert len(read_hourly_prices(path, None, horizon + 1, 0.2).earlier) == 5


def test_rows_of_hours_without_dates_are_not_joined_across_nodes(tmp_path):
    body = [f"{node},{','.join(map(str, p))}" for node, (_, p) in zip("AB", DAYS, strict=True)]
    path = save(tmp_path, "Node," + named("HE {}"), body)
    assert read(path, where=advice(lambda: read(path), "where")).earlier[:, 1].tolist() == [
        *PRICES[:24]
    ]


def test_ends_of_intervals_pass_twice_through_the_autumn_hour(tmp_path):
    midnight, minutes = datetime(2024, 11, 3), [*range(5, 120, 5), *range(60, 245, 5)]
    body = [f"{midnight + timedelta(minutes=m)},{(m - 5) // 60}.5" for m in minutes]
    history = read(save(tmp_path, "t,p", body))
    assert history.earlier.tolist() == [[hour, hour + 0.5] for hour in range(4)]
    assert any("clocks go back" in line for line in history.report)


def test_numbered_zones_are_not_hours(tmp_path):
    path = save(tmp_path, "t," + named("Z{}"), rows("{s:%F %R},{p}" + ",1.5" * 23))
    assert read(path, "Z1").earlier[:, 1] == pytest.approx(PRICES)
