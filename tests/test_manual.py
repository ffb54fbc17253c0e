"""The tutorial's own commands run, on small budgets, and the manual's links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {"evaluate": ["episodes=2000"], "report": ["episodes=200"], "export": ["onnx=false"]}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_tutorial_runs_from_an_environment_to_a_deployed_policy(cli):
    (_, module), *steps = blocks(ROOT / "docs/tutorial.md")
    Path("courier.py").write_text(module)
    said, names = [], {}
    for language, text in steps:
        if language == "python":
            exec(text, names)
            continue
        for line in re.sub(r"budget.steps=\d+", "budget.steps=20000", text).splitlines():
            _, _, module, *arguments = shlex.split(line)
            command = module.removeprefix("cvar_torch.")
            said.append(cli.ok(command, *arguments, *SMALL.get(command, ())))
    assert "Verdict: met" in said[0]
    least, *between, cheapest = (cli.result(f"outputs/limits/{place}") for place in range(4))
    assert least["expected_cost"] > between[-1]["expected_cost"] > cheapest["expected_cost"]
    assert cli.result("outputs/courier")["compare"]["cvar"] == pytest.approx(4)
    assert names["episode"].step == 5
    made = "limits/report.html courier/report.html stress/episodes.csv courier/export/policy.pt2"
    assert all(Path("outputs", name).is_file() for name in made.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
