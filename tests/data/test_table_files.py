from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvar_torch.data import text
from cvar_torch.data.policy_csv import read_policy, write_policy
from cvar_torch.data.tables import load_table, read_table
from cvar_torch.envs.table import TablePolicy
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError, TooLargeError

FILES = Path(__file__).parent / "files"
HEADER = "state,action,next_state,probability,cost,risk_cost\n"
BODY = "01,go,NA,0.25,1.5,0\n01,go,1,0.75,2,-3\nNA,go,café,1,1200,4\n1,stay,café,1,0,1\n"
CLEAN = HEADER + BODY


def save(folder, content):
    path = folder / "roads.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n\r\n"),
        CLEAN.replace("0.25", "25%").replace("-3", "(3)").replace("1200", '"$1,200"'),
        "My roads\n\n State ,ACTION,Next State,Probability,Cost (EUR),Risk-Cost\n" + BODY,
        CLEAN.replace("go,", "go\0\0,").replace("1200", "\uff11\uff12\uff10\uff10"),
        CLEAN + ",,,,,\nTotal,,,3,1203.5,2\nSource: maps, 2024\n",
    ],
)
def test_every_form_gives_the_same_table(tmp_path, content):
    table, lines = load_table(save(tmp_path, content))
    assert (table.name, table.states) == ("roads", ("01", "NA", "1", "café"))
    assert table.probability.tolist() == [0.25, 0.75, 1, 1]
    assert table.cost.tolist() == [1.5, 2, 1200, 0]
    assert table.risk_cost.tolist() == [0, -3, 4, 1]
    assert "4 rows" in lines[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.75", "-0.75"), "line 3: the probability -0.75 is negative"),
        (CLEAN.replace("0.75", "0.7"), "line 2: .* sum to 0.95"),
        (CLEAN.replace("1200", "nan"), "line 4: cost must be a finite number"),
        (CLEAN.replace("1.5", "1,5"), "line 2: 7 cells"),
        (CLEAN.replace("risk_cost", "risk"), "meant to be risk_cost"),
        (CLEAN.replace("next_state", "to"), "no column next_state"),
        (CLEAN + "NA,wait\n", "line 6"),
        (HEADER + "a,go,a,1,1,0\n", "no policy is sure"),
        (HEADER + "a,go,b,0.5,1,0\na,go,end,0.5,1,0\nb,go,b,1,1,0\n", "no policy is sure"),
        (HEADER.replace(",", ";") + "a;go;b;1;1.234;0\n", "env.decimal"),
        (CLEAN.replace("café", "дом").encode("cp1251"), "env.encoding"),
        (CLEAN.encode() + "é,go,1,1,1,1".encode("cp1252"), "line 6: the file is UTF-8, but"),
    ],
)
def test_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_table(save(tmp_path, content))


def test_missing_file_unknown_start_and_size(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="start=nowhere"):
        read_table(save(tmp_path, CLEAN), start="nowhere")
    monkeypatch.setattr(text, "MOST_LINES", 3)
    with pytest.raises(TooLargeError):
        read_table(save(tmp_path, CLEAN))


def test_slots_rounding_traps_and_terminals():
    rows = [("a", "x", "trap", 1, 1, 0), ("trap", "y", "trap", 1, 1, 0)]
    rows += [("b", "y", "end", 0.333, 1, 0)] * 3 + [("b", "x", "a", 1, 1, 0)]
    rows += [("b", "x", "end", 0, 9, 9), ("end", "x", "end", 1, 0, 0)]
    table = build_table(rows, start="b")
    assert table.states[table.size :] == ("end",)
    assert table.action_names(table.start) == ["x", "y"]
    assert table.probability == pytest.approx([1, 1, 1, 1 / 3, 1 / 3, 1 / 3])
    assert build_table(rows, start="end").start == 3


def test_a_policy_round_trips_without_formulas(tmp_path):
    names = ["=A1", "-3", "'=A1", "@x", "end"]
    table = build_table((names[i], a, names[i + 1], 1, 1, -1) for i in range(4) for a in "+a")
    shares = np.tile([[0.25, 0.75], [0.25, 0.75], [1.0, 0.0]], (4, 1, 1))
    policy = TablePolicy(np.array([-2.0, -1.0, 0.0]), shares)
    write_policy(path := tmp_path / "policy.csv", table, policy)
    lines = path.read_text().splitlines()
    assert (len(lines), lines[1], lines[5]) == (17, "'=A1,-3,'+,0.25", "-3,-3,'+,0.25")
    back, spent = read_policy(path, table), np.arange(-4.0, 2)
    assert (back.probability[:, back.level(spent)] == shares[:, policy.level(spent)]).all()
    with pytest.raises(InputError, match="no rows for 1 states: @x"):
        read_policy(save(tmp_path, "\n".join(lines[:-4])), table)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text(',;"\n.-#%e019a é', max_size=6))
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, at, cut, patch):
    path = save(tmp_path_factory.getbasetemp(), CLEAN[:at] + patch + CLEAN[at + cut :])
    try:
        table = read_table(path)
    except InputError:
        return
    assert np.bincount(table.row_pair, table.probability) == pytest.approx(1)


def test_further_columns_of_numbers_are_named_costs(tmp_path):
    header = ",state,action,next_state,probability,cost,delay (min),damage,remark\n"
    body = "".join(f"{i},s{i},go,s{i + 1},1,1,{2 * i},0.5,fine\n" for i in range(6))
    table, lines = load_table(save(tmp_path, header + body))
    assert {name: column.sum() for name, column in table.risk_costs.items()} == {
        "delay": 30,
        "damage": 3,
    }
    assert "Columns not used: column 1 (no name), remark (text)." in lines
    with pytest.raises(InputError, match=r"line 4: delay \(min\) must be a finite number"):
        read_table(save(tmp_path, header + body.replace(",4,0.5", ",?,0.5")))


def test_rewards_become_costs_with_a_note():
    table, lines = load_table(FILES / "rewards_table.csv")
    assert (table.states, table.cost.tolist()) == (("1", "2"), [1, 9, 3])
    assert any("minus the reward" in line for line in lines)


def test_a_horizon_ends_a_table_without_terminal_states(tmp_path):
    path = save(tmp_path, HEADER + "a,go,a,1,8,4\n")
    table, lines = load_table(path, horizon=3, discount=0.5)
    assert (table.cost.tolist(), table.risk_cost.tolist()) == ([8, 4, 2], [4, 2, 1])
    assert "1 rows, 1 states" in lines[0]
    assert "within 3 steps" in lines[2]
