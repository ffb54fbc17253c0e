from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvar_torch.data.histories import read_claims, read_hourly_prices, read_returns
from cvar_torch.data.series import read_series
from cvar_torch.errors import InputError

DAYS = [date(2024, 1, 25) + timedelta(i) for i in range(12)]
PRICES = [1000.25 + 3 * i for i in range(12)]


def rows(spelling="%Y-%m-%d", order=1):
    return "".join([f"{d:{spelling}},{p}\n" for d, p in zip(DAYS, PRICES, strict=True)][::order])


def save(folder, content):
    (path := folder / "prices.csv").write_text(content)
    return path


CLEAN = "Date,Price\n" + rows()
SPELLINGS = ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%y", '"%B %d, %Y"', "%FT00:00Z")


@pytest.mark.parametrize(
    "content",
    [
        *("Date,Price\n" + rows(spelling) for spelling in SPELLINGS),
        "Date,Price\n" + rows(order=-1),
        rows(),
        CLEAN.replace(",", ";").replace(".", ","),
        "Prices\nSource,us\n\n" + CLEAN + "2024-03-01,n/a\nTotal,5\n",
        "Date,Price\n,EUR\n" + rows(),
        "Date,Price\n,-\n" + rows(),
        CLEAN + "\nYearly\nDate,Price\n2023,7\n",
        "Date,Price,\n" + "".join(f"{row},{i}\n" for i, row in enumerate(rows().split())),
    ],
)
def test_every_form_gives_the_same_series(tmp_path, content):
    series = read_series(save(tmp_path, content))
    assert series.values[:, 0].tolist() == PRICES
    assert series.dates.astype("datetime64[D]").tolist() == DAYS
    assert "12 rows, 2024-01-25 to 2024-02-05" in series.report[0]


def test_a_row_of_units_does_not_hide_the_closes(tmp_path):
    quotes = "Date,High,Low,Close\n,USD,kg,m\n" + rows().replace(",", ",9,1,")
    history = read_returns(save(tmp_path, quotes), None, None, None, 0)
    assert history.earlier[:, 0] == pytest.approx(np.diff(PRICES) / PRICES[:-1])


@pytest.mark.parametrize(
    ("content", "option", "value", "first"),
    [
        ("Date,A\n01/02/2024,1\n01/03/2024,2\n", "dayfirst", True, 1),
        ("A,B\n1.5,2.5\n3.5,4.5\n", "column", "b", 2.5),
        ("Date;A\n2024-01-01;1,234\n2024-01-02;2,345\n", "decimal", "comma", 1.234),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, content, option, value, first):
    with pytest.raises(InputError, match=f"env.{option}="):
        read_series(save(tmp_path, content))
    assert read_series(save(tmp_path, content), **{option: value}).values[0, 0] == first


def test_small_returns_need_a_unit(tmp_path):
    path = save(tmp_path, "A\n" + "0.5\n-0.2\n" * 4)
    with pytest.raises(InputError, match="unit=percent"):
        read_returns(path, None, None, None, 0)
    assert read_returns(path, None, "percent", 2, 0).earlier == pytest.approx(1.005 * 0.998 - 1)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.integers(0, len(CLEAN)), st.integers(0, 300), st.text(',;"\n.-:#%e019a ', max_size=6))
def test_a_damaged_series_is_read_or_refused(tmp_path_factory, at, cut, patch):
    path = save(tmp_path_factory.getbasetemp(), CLEAN[:at] + patch + CLEAN[at + cut :])
    for read in (
        lambda: read_returns(path, None, None, None, 0.2),
        lambda: read_claims(path, None, "row", 0.2),
        lambda: read_hourly_prices(path, None, 2, 0.2),
    ):
        with suppress(InputError):
            assert np.isfinite(read().earlier).all()
