"""Every example runs as it stands, and ends near its limit."""

import re
import runpy
from pathlib import Path

import pytest
from runs import assert_resumes_exactly

from benchmarks.problems import TABLES

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("own_*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    found = re.search(r"CVaR ([\d.]+), limit ([\d.]+): (\w+)", capsys.readouterr().out)
    cvar, limit, verdict = found.groups()
    assert 0.7 * float(limit) < float(cvar) < 1.05 * float(limit)
    assert verdict != "not_met"


def test_the_new_algorithm_gets_several_limits_resuming_curves_and_a_verdict(cli):
    root = EXAMPLES[0].parents[1]
    command = (
        *("train", "--config-dir", root / "examples" / "conf", "algorithm=a2c"),
        *(f"env.path={TABLES / 'two_costs.csv'}", "budget.episodes=20000"),
        "limits=[{cost:delay,alpha:0.95,limit:16},{cost:damage,kind:mean,limit:0.8}]",
    )
    assert_resumes_exactly(cli, command, 20)
    result = cli.result("whole")
    assert (result["algorithm"], len(result["limits"])) == ("a2c", 2)
    assert b"limit_1_mean_damage/lambda" in next(Path("whole").glob("events*")).read_bytes()
