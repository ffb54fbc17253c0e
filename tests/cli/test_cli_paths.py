from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf
from runs import ROADS

from cvar_torch.cli.overrides import rewrite

PATHS = (
    *("größe", "1.10", "007", "1e3", "true", "数据/a.csv", "my runs/a (1).csv", "a,b", "a=b"),
    *(r"C:\Users\José\a.csv", r"\\server\share\a.csv", "C:\\runs\\", r"C:\data\(old)\a.csv"),
    *("O'Brien/a.csv", "[2024] prices", "R&D #1;2", "range(2)"),
)


def parsed(argument, sweep=False):
    return OverridesParser.create().parse_overrides(rewrite([argument], "report", sweep))[0]


@pytest.mark.parametrize("key", ["out", "run", "resume", "env.path", "hydra.sweep.dir"])
def test_a_path_arrives_as_typed(key):
    assert [parsed(f"{key}={path}").value() for path in PATHS] == list(PATHS)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text("ab1.0é \\/:,=()[]'#", min_size=1))
def test_any_windows_path_arrives_as_typed(rest):
    assert parsed(f"out=C:\\x{rest}").value() == f"C:\\x{rest}"


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("env.column=Dänemark 1 [€/MWh]", "Dänemark 1 [€/MWh]"),
        ("env.column=[Tromsø, 0700.10,3]", ["Tromsø", "0700.10", 3]),
        ("env.where=Name=N.Y.C.", "Name=N.Y.C."),
        ("env.where={Area:Tromsø}", {"Area": "Tromsø"}),
        ("env.kwargs.map_file=1.10", "1.10"),
        (r"env.kwargs.level=\\host\a", r"\\host\a"),
        ("env.kwargs.path=[1.0,2.50]", [1.0, 2.5]),
        ("limits=[{cost:verspätung,limit:1.10}]", [{"cost": "verspätung", "limit": 1.1}]),
        ("risk.limit=1.10", 1.1),
        ("out=null", None),
        ("out='a b'", "a b"),
        (r"out=a\ b\,c", "a b,c"),
        ("out=~/a", str(Path.home()) + "/a"),
    ],
)
def test_other_values_keep_their_meaning(argument, value):
    assert parsed(argument).value() == value


def test_interpolations_are_still_resolved():
    for folder in ("läufe/", "C:\\runs\\"):
        config = OmegaConf.create({"seed": 3, "out": parsed(f"out={folder}${{seed}}").value()})
        assert config.out == f"{folder}3"


@pytest.mark.parametrize("value", ["läufe/0,1.10,'a,b'", "choice(läufe/0, 1.10, 'a,b')"])
def test_a_sweep_takes_each_path(value):
    jobs = parsed(f"resume={value}", sweep=True).sweep_string_iterator()
    assert [parsed(f"resume={job}").value() for job in jobs] == ["läufe/0", "1.10", "a,b"]


def test_a_sweep_over_files_writes_to_the_folder_that_was_named(cli):
    for name in ("straße.csv", "1.10"):
        Path(name).write_text(ROADS)
    cli.ok("solve", "-m", "env.path=straße.csv,1.10", "risk.limit=4", "hydra.sweep.dir=läufe")
    costs = [cli.result(f"läufe/{job}")["expected_cost"] for job in "01"]
    assert costs == pytest.approx([2.6, 2.6])
