"""The manual's snippets run, its quotations match the source, and its links lead somewhere.

Each page starts in a folder of its own, in which the README's commands have been run.
Every snippet is a fenced block with a language:

- After "Save this as `NAME`:", or any line that ends "as `NAME`:", it is written to that file.
- After a line that ends with a link to a Python file and a colon, it is quoted from that file.
- Any other `python` block is run by itself.
- In an `sh` block, each command of this package is run on a small budget.
- `text` is for formulas and output.

A link to a Python file whose text is in backticks either names that file, or quotes from it.
"""

import re
import shlex
import shutil
import textwrap
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image

from docs import timescales

ROOT = Path(__file__).resolve().parents[1]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"([^\n]*)\n+```(\w*)\n(.*?)```", re.DOTALL)
COMMAND = re.compile(r"-m cvar_torch\.(\w+)(.*?)&?$", re.MULTILINE)

# budget.steps stays as it is written, since algorithm=auto goes by it.
TRAINING = ["budget.episodes=400", "budget.iterations=2"]
SMALL = {
    "train": TRAINING,
    "frontier": TRAINING,
    "tune": ["budget.episodes=200"],
    "evaluate": ["episodes=200"],
    "report": ["episodes=50"],
}
SEVERAL_RUNS = {
    "train": ["budget.episodes=40", "budget.iterations=1"],
    "tune": ["budget.episodes=110"],
    "evaluate": ["episodes=10"],
}


class Block(NamedTuple):
    lead: str
    """The line before it."""
    language: str
    text: str

    @property
    def saved_as(self):
        return (found := re.search(r"\bas `([\w.]+)`:$", self.lead)) and found[1]

    @property
    def quoted_from(self):
        return (found := re.search(r"\]\(([^)]+\.py)\):$", self.lead)) and found[1]

    @property
    def commands(self):
        """Ranks and parallel jobs run in this one process. `test_cli_scaling` starts real ones."""
        text = self.text.replace("\\\n", " ").replace("n_jobs=2", "n_jobs=1")
        found = COMMAND.findall(text) if self.language == "sh" else []
        return [(name, shlex.split(arguments, comments=True)) for name, arguments in found]

    @property
    def runs(self):
        return bool(self.commands) or (self.language == "python" and not self.quoted_from)


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    return [Block(*found) for found in FENCE.findall(read(page))]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def run_python(text):
    text = text.replace("Budget(", "Budget(episodes=400, iterations=2, ")
    names = {"__name__": "__main__"}
    exec(re.sub(r"episodes=\d+_000", "episodes=200", text), names)
    return names


def follow(page, cli, small=SMALL):
    """Do what a page says. Returns what each command and Python block printed."""
    said = []
    for block in blocks(page):
        if block.saved_as:
            Path(block.saved_as).write_text(block.text)
            if block.language == "python":
                import_module(Path(block.saved_as).stem)
        elif block.language == "python" and not block.quoted_from:
            run_python(block.text)
            said.append(cli.capsys.readouterr().out)
        for name, arguments in block.commands:
            extra = small.get(name, [])
            if "--help" in arguments or arguments[0].startswith("observed="):
                extra = []
            elif any(argument.startswith("resume=") for argument in arguments):
                extra = ["budget.episodes=800", "budget.iterations=4"]
            said.append(cli.ok(name, *arguments, *extra))
    return said


def write_prices(path):
    """A user's own file, of made-up monthly prices."""
    months = np.arange("2022-01", "2023-07", dtype="datetime64[M]").astype("datetime64[D]")
    returns = np.random.default_rng(0).normal(0.005, (0.01, 0.04), (len(months), 2))
    prices = 100 * (1 + returns).cumprod(0)
    rows = [f"{month},{a:.2f},{b:.2f}\n" for month, (a, b) in zip(months, prices, strict=True)]
    path.write_text("date,bonds,equities\n" + "".join(rows))


@pytest.fixture
def folder(cli, tmp_path, monkeypatch):
    """The working folder, from which modules are imported as under `python -m`."""
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def readme_run(tmp_path_factory):
    """Where the README's outputs are kept, and what it printed once it has been followed."""
    return tmp_path_factory.mktemp("readme"), []


@pytest.fixture
def checkout(cli, folder, readme_run):
    """Fills the folder as the README leaves a checkout. Returns what the README printed."""
    kept, said = readme_run
    for name in ("examples/conf", "benchmarks/tables"):
        shutil.copytree(ROOT / name, name)
    write_prices(folder / "prices.csv")
    if said:
        shutil.copytree(kept / "outputs", "outputs")
    else:
        printed = follow(README, cli)
        shutil.copytree("outputs", kept / "outputs")
        said += printed
    return said


def test_the_readme_judges_improves_and_compares_a_rule(cli, checkout):
    """A small budget gives other figures and verdicts, so only how each line begins is compared."""
    shown = [block.text for block in blocks(README) if block.language == "text"]
    for excerpt, printed in zip(shown, checkout, strict=True):
        for line in excerpt.splitlines():
            assert re.split(r"[\d:]| is ", line)[0].strip() in printed, line
    result = cli.result("outputs/shop")
    assert result["compare"]["rule"] == "examples.shop:order_up_to"
    assert result["expected_cost"] < 1.2 * result["compare"]["expected_cost"]


@pytest.mark.slow_except("files.md", "independence.md")
@each([p for p in PAGES if p not in (README, TUTORIAL) and any(b.runs for b in blocks(p))])
@pytest.mark.usefixtures("checkout")
def test_every_snippet_runs(page, cli, monkeypatch):
    monkeypatch.setattr("examples.emergency.DAY", 120)  # Two hours of it have five decisions.
    said = follow(page, cli, SMALL | SEVERAL_RUNS if page.name == "simpy.md" else SMALL)
    assert said
    assert not [text for text in said if "There is no comparison" in text]


@pytest.mark.slow
@pytest.mark.usefixtures("folder")
def test_the_tutorial_runs_from_an_environment_to_a_deployed_policy(cli):
    small = {
        "train": ["budget.steps=20000"],
        "frontier": ["budget.steps=20000"],
        "evaluate": ["episodes=2000"],
        "report": ["episodes=200"],
        "export": ["onnx=false"],
    }
    judged, *_, deployed, _ = follow(TUTORIAL, cli, small)
    assert "Verdict: met" in judged
    least, *between, cheapest = (cli.result(f"outputs/limits/{place}") for place in range(4))
    assert least["expected_cost"] > between[-1]["expected_cost"] > cheapest["expected_cost"]
    assert cli.result("outputs/courier")["compare"]["cvar"] == pytest.approx(4)
    assert deployed.count("minutes late") == 3
    made = "limits/report.html courier/report.html stress/episodes.csv courier/export/policy.pt2"
    assert all(Path("outputs", name).is_file() for name in made.split())

    # The same loop, on couriers who must stop after three legs and may take only the free road.
    module = import_module("courier")

    class Restricted(module.Courier):
        def step(self, toll):
            assert (toll, self.leg < 3) == (0, True)
            leg, reward, *_ = super().step(toll)
            return leg, reward, False, leg == 3, {"cost": 4.0} | self.told

        def reset(self):
            return super().reset()[0], self.told

    class ByInfo(Restricted):
        told = {"action_mask": np.array([1, 0])}  # noqa: RUF012

    class ByMethod(Restricted):
        told = {}  # noqa: RUF012

        def action_masks(self):
            return np.array([True, False])

    loop = [block for block in blocks(TUTORIAL) if block.language == "python"][-1]
    for module.Courier in (ByInfo, ByMethod):
        episode = run_python(loop.text)["episode"]
        assert (episode.step, episode.spent) == (3, 12)


@pytest.mark.slow
@pytest.mark.usefixtures("cli")
def test_the_picture_of_the_timescales_can_be_drawn():
    runs = timescales.main(["budget.iterations=5", "budget.episodes=2000"], "picture.png")
    first = {name: curve[0] for name, curve in runs["PG-CVaR-SA"].items()}
    assert first["zeta1"] > first["zeta2"] > first["gamma"] > first["beta"] > 0
    assert [len(curves["lambda"]) for curves in runs.values()] == [5, 5]
    with Image.open("picture.png") as new, Image.open(timescales.PICTURE) as kept:
        assert new.size == kept.size


@each(PAGES)
def test_no_snippet_escapes(page):
    prose = FENCE.sub(r"\1\n", read(page))
    assert "```" not in prose
    assert not re.findall(r"\n\n {4}.*", prose), "Fence this block, and name its language."
    written = re.findall(r"-m cvar_torch\b", read(page))
    assert len(written) == sum(len(block.commands) for block in blocks(page)), "Use an sh block."
    for block in blocks(page):
        assert block.language in ("python", "sh", "text") or block.saved_as, block.text


@each(PAGES)
def test_quoted_code_is_in_the_source(page):
    for block in blocks(page):
        if block.quoted_from:
            source = read(page.parent / block.quoted_from)
            forms = block.text, textwrap.indent(block.text, "    ")
            assert any(f"\n{form}" in source for form in forms), block.text
    for code, name in re.findall(r"\[`([^`]+)`\]\(([^)]+\.py)\)", read(page)):
        assert name.endswith(code) or code in read(page.parent / name), code


@each(PAGES)
def test_links_and_benchmarks_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", read(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
            assert anchor in anchors, link
    for name in re.findall(r"\bbenchmarks\.([a-z_]+)", read(page)):
        assert (ROOT / "benchmarks" / f"{name}.py").is_file(), name
