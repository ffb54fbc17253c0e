"""Files that a reader could take for something else, and text that must stay text."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvar_torch
from cvar_torch import InputError
from cvar_torch.cli import targets
from cvar_torch.data.histories import read_claims, read_hourly_prices
from cvar_torch.data.series import read_series


def written(folder, *lines):
    (path := folder / "data.csv").write_text("\n".join(lines))
    return path


@pytest.mark.parametrize("late_share", [0.1, 1.0])
@pytest.mark.parametrize(("loss", "unit"), [("Incident Date", "D"), ("Accident year", "Y")])
def test_a_register_of_one_years_reports_is_asked_about(tmp_path, late_share, loss, unit):
    rng = np.random.default_rng(0)
    received = np.datetime64("2024-01-01") + rng.integers(366, size=600)
    delay = np.where(rng.random(600) < late_share, rng.integers(20, 900, 600), 5)
    happened = (received - delay).astype(f"datetime64[{unit}]")
    rows = (
        f"{a},{b},{100 + i % 2}" for i, (a, b) in enumerate(zip(received, happened, strict=True))
    )
    path = written(tmp_path, f"Date Received,{loss},Amount", *rows)
    with pytest.raises(InputError, match=r"span different times.*date_column=Date Received"):
        read_claims(path, None, None, 0)
    assert 12 * read_claims(path, "Amount", "month", 0, date_column=1).earlier.mean() == 60_300


def test_a_years_losses_that_are_reported_late_need_no_question(tmp_path):
    rng = np.random.default_rng(0)
    happened = np.datetime64("2024-01-01") + rng.integers(366, size=600)
    rows = (f"{day + rng.integers(900)},{day},{100 + i % 2}" for i, day in enumerate(happened))
    path = written(tmp_path, "Date Received,Incident Date,Amount", *rows)
    assert 12 * read_claims(path, None, "month", 0).earlier.mean() == 60_300


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("columns", [["stocks"], ["stocks", "bonds"]])
@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2024-01-01", periods=30),
        [f"week_{i}" for i in range(30)],
        range(103, 193, 3),
    ],
    ids=["dates", "names", "numbers"],
)
def test_a_header_that_leaves_out_the_index_is_read_as_pandas_does(
    tmp_path, delimiter, columns, index
):
    values = np.random.default_rng(0).uniform(40, 60, (30, len(columns))).round(2)
    frame, path = pd.DataFrame(values, index, columns), tmp_path / "data.csv"
    frame.to_csv(path, sep=delimiter, index_label=False)
    found = read_series(path, role="prices")
    assert (found.names, found.values.tolist()) == (columns, values.tolist())
    assert (found.dates is not None) == isinstance(index, pd.DatetimeIndex)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Price", "2024-01-1{},1,234"),
        ("when,price", "2024-01-1{},1,034"),
        ("who,paid", "a{},1,234"),
    ],
)
def test_a_number_that_a_comma_splits_is_no_index(tmp_path, header, row):
    with pytest.raises(InputError, match="needs quotation marks"):
        read_series(written(tmp_path, header, *map(row.format, range(9))), role="prices")


def test_a_table_that_r_wrote_with_row_names(tmp_path):
    lines = '"state" "action" "next_state" "probability" "cost"', '"1" "a" "x" "b" 1 5'
    table = cvar_torch.read_table(written(tmp_path, *lines, '"2" "a" "y" "b" 1 7'))
    assert (table.actions, table.cost.tolist()) == (("x", "y"), [5, 7])


@pytest.mark.parametrize(("price", "offered"), [("RRP", True), ("Spot price", True), ("X", False)])
def test_a_question_offers_only_a_column_that_it_has_a_reason_for(tmp_path, price, offered):
    times = np.datetime64("2024-03-01T00:00") + np.arange(96) * np.timedelta64(1, "h")
    rows = [f"{time},{4000 + i},{i % 5}.5,{40 + i % 31}" for i, time in enumerate(times)]
    path = written(tmp_path, f"Time,TOTALDEMAND,Line loss,{price}", *rows)
    with pytest.raises(InputError, match="2 'TOTALDEMAND'") as question:
        read_hourly_prices(path, None, 24, 0.2)
    assert str(question.value).count("env.column=") == 1 + offered
    assert (f"env.column={price}" in str(question.value)) == offered


HEADER = "state,action,next_state,probability,cost ($),emissions (CO2),emissions (NOx),delay [min]"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("emissions (CO2)", 5),
        ("emissions (NOx)", 2),
        ("delay [min]", 3),
        ("delay", 3),
        ("cost ($)", 1),
    ],
)
def test_a_limit_names_a_column_as_its_header_does(tmp_path, name, value):
    path, limits = written(tmp_path, HEADER, "a,x,b,1,1,5,2,3"), [{"cost": name, "limit": 6}]
    assert cvar_torch.evaluate_policy(lambda _: "x", path, limits=limits, episodes=9).cvar == value
    with pytest.raises(InputError, match="no cost 'emissions'"):
        cvar_torch.read_table(path).cost_column("emissions")


def test_a_policy_under_such_limits_is_written_and_read_again(cli, tmp_path):
    written(
        tmp_path, HEADER, "a,x,b,1,1,5,2,3", "a,y,b,1,2,1,2,0", "a,z,b,1,0,0,0,9", "b,x,c,1,1,5,2,3"
    )
    problem = (
        "env.path=data.csv",
        "limits=[{cost:emissions (CO2),limit:6},{cost:'delay [min]',limit:6}]",
    )
    cli.ok("solve", *problem, "hydra.run.dir=best")
    cli.ok("solve", *problem, "policy=best/policy.csv", "hydra.run.dir=again")
    assert "spent_delay [min]" in Path("best/policy.csv").read_text()
    assert cli.result("again")["expected_cost"] == pytest.approx(
        cli.result("best")["expected_cost"]
    )


def test_saved_episodes_hold_no_formulas(cli, tmp_path):
    header = "state,action,next_state,probability,cost,=harm"
    written(tmp_path, header, "=1+1,+2 units,@SUM(A1),1,-1e-9,1", "@SUM(A1),-x,end,1,1,1")
    Path("own.py").write_text("def rule(state):\n    return '+2 units' if '=' in state else '-x'")
    problem = "env.path=data.csv", "rule=own:rule", "limits=[{cost:'=harm',limit:5}]"
    cli.ok("evaluate", *problem, "episodes=10", "save_episodes=1", "hydra.run.dir=out")
    first, second, *_ = csv.DictReader(Path("out/episodes.csv").read_text().splitlines())
    names = [row[key] for row in (first, second) for key in ("state", "action")]
    assert names == ["'=1+1", "'+2 units", "'@SUM(A1)", "'-x"]
    assert (float(first["cost"]), float(first["'=harm"])) == (-1e-9, 1)


@pytest.mark.parametrize("text", ["${oc.env:HOME}", r"\${a}", "cost in ${", "???"])
def test_resolved_text_reaches_a_target_as_it_is(text):
    inner = {"_target_": "builtins.dict", "label": text}
    node = {"_target_": "builtins.dict", "items": [text, 1], "inner": inner, "by": {"name": text}}
    made = targets.part("env", node | {"plain": {"_target_": "builtins.int", "_args_": ["3"]}})
    assert made == {"items": [text, 1], "inner": {"label": text}, "by": {"name": text}, "plain": 3}
