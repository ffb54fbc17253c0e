"""Every example runs as it stands, and ends near its limit."""

import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("own_*.py"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    found = re.search(r"CVaR ([\d.]+), limit ([\d.]+): (\w+)", capsys.readouterr().out)
    cvar, limit, verdict = found.groups()
    assert 0.7 * float(limit) < float(cvar) < 1.05 * float(limit)
    assert verdict != "not_met"
