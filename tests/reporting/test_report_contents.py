"""A page shows each limit, a rule and what the limit costs, and nothing stale looks current."""

import json
import re
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from test_reporting import Parsed, page_of

from cvar_torch import __version__, load_policy
from cvar_torch.reporting import risk_charts

LEGS = "state,action,next_state,probability,cost,delay,damage\n" + "".join(
    f"s{leg},free,s{leg + 1},0.7,1,0,0\ns{leg},free,s{leg + 1},0.3,1,4,1\n"
    f"s{leg},toll,s{leg + 1},1,2,0,0\n"
    for leg in range(3)
)
LIMITS = (
    "limits=[{cost:delay,alpha:0.9,limit:7},{cost:damage,kind:chance,above:1,limit:0.1},"
    "{cost:damage,kind:mean,limit:0.6}]"
)


def free(state):
    return "free"


def after(page, label, count=1):
    place = page.texts.index(label) + 1
    return page.texts[place : place + count]


@pytest.fixture
def legs(cli):
    Path("legs.csv").write_text(LEGS)
    return "env.path=legs.csv"


def test_each_limit_has_its_verdict_and_its_distribution(cli, legs):
    cli.train("run", legs, LIMITS, "env.horizon=3", f"compare={__name__}:free")
    result, page = cli.result("run"), page_of(Path("run"), "units={delay:min}", "episodes=500")
    for own in result["limits"]:
        verdict = own["verdict"].replace("_", " ")
        assert f"{own['label']}, at most {own['limit']:g}: {verdict}" in page.texts
    cvar, chance, mean = (own["value"] for own in result["limits"])
    assert min(cvar, mean) > 0
    marks = {f"CVaR {cvar:.4g}", f"{100 * chance:.3g}% above", f"mean {mean:.4g}", "rule"}
    assert marks | {"delay of an episode (min)"} <= set(page.drawn)
    maps = {f"Actions by state and by {x}" for x in ("delay spent", "damage spent", "step")}
    assert maps | {"How delay builds up", "Multiplier of mean damage"} <= set(page.texts)
    # Without a limit the free road costs 3. So does the rule, whose mean damage is 0.9.
    extra = result["exact"]["expected_cost"] - 3
    assert float(*after(page, "What the limits cost")) == pytest.approx(extra, rel=0.01)
    assert after(page, "expected cost", 2)[1] == "3"
    assert after(page, "Your rule's verdict", 40).count("not met") == 3
    assert "the budget ran out" in page.texts[:6]
    days = (datetime.now(UTC) - timedelta(days=ago) for ago in (0, 1))  # A month may have ended.
    assert any(f"{day:%Y-%m}" in page.texts[3] for day in days)
    assert after(page, "Version of cvar_torch") == [__version__]


def test_a_rule_is_reported_with_its_worst_episodes(cli, legs):
    Path("legs.csv").write_text(LEGS.replace("delay", "risk_cost"))
    cli.ok("evaluate", f"rule={__name__}:free", legs, "episodes=2000", "hydra.run.dir=e")
    page = page_of(Path("e"), "episodes=1000")
    assert after(page, "Worst loss seen") == ["12"]
    steps = "; ".join(f"+4 at step {leg} (s{leg}, free)" for leg in range(3))
    assert after(page, "The steps that added most", 4) == ["12", "3", "3", steps]
    assert page.drawn.count("free 100%") == 3
    assert "units must be" in cli.refused("report", "run=e", "units=[1]")


@pytest.mark.parametrize("spread", [0.1, 3.0])
def test_the_tail_is_readable_however_long_the_gains_are(spread):
    values = np.sort(-stats.lognorm(spread).ppf((np.arange(2000) + 0.5) / 2000))
    marks = 0.95, values[1899], values[1900:].mean(), None
    tail = risk_charts.Tail(values, np.full(2000, 1 / 2000), *marks)
    bars, chances = Figure().subplots(2)
    risk_charts._draw_histogram(tail, bars, tail.close_up())
    risk_charts._draw_survival(tail, chances)
    for axes in (bars, chances):
        assert (values[-2] - tail.var) / np.ptp(axes.get_xlim()) > 0.15
    unseen = sum(map(float, re.findall(r"([\d.]+)%", bars.get_xlabel()))) / 100
    assert bars.containers[0].datavalues.sum() + unseen == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_extending_a_run_leaves_nothing_stale_and_loses_nothing(cli):
    cli.trained("sweep/0", "env=two_roads")
    run = Path("sweep/0")
    cli.ok("evaluate", f"run={run}", "episodes=200", "hydra.run.dir=judged")
    cli.ok("report", f"run={run}", "episodes=0", f"out={run}/board.html")
    cli.ok("report", "run=sweep", "exact=false")
    cli.ok("export", f"run={run}", "onnx=false")
    assert "the budget ran out in 1 of 1" in Parsed("sweep/report.html").texts
    (run / "notes.html").write_text("<p>mine</p>")
    names = ("board.html", "export/policy.pt2", "policy.pt", "policy.csv", "result.json")
    before = {name: (run / name).read_bytes() for name in names}

    out = cli.ok("train", f"resume={run}", "budget.iterations=40", "budget.episodes=90000")
    assert "out of date: board.html, export." in out
    assert {name: (run / "earlier/1" / name).read_bytes() for name in names} == before
    assert [
        path.name for path in Path("sweep").glob("**/*.html") if "earlier" not in path.parts
    ] == ["notes.html"]
    assert not (run / "export").exists()
    assert (run / "earlier/1/sweep_report.html").exists()
    old, new = (next(load_policy(x).parameters()) for x in (run / "earlier/1", run))
    assert not torch.equal(old, new)

    page = page_of(Path("judged"), "episodes=50")
    assert {"out of date", "The worst episodes"} <= set(page.texts)
    shutil.rmtree(run / "earlier")
    assert "no longer holds the policy" in page_of(Path("judged"), "episodes=50").text


@pytest.mark.slow
def test_the_least_risk_is_held_against_the_frontier_at_its_own_cvar(cli):
    for name, risk in enumerate(["least", "none"]):
        cli.train(f"sweep/{name}", "env=two_roads", f"risk={risk}", "risk.limit=null")
    page, reached = page_of(Path("sweep")), cli.result("sweep/0")["exact"]["cvar"]
    row = dict(zip(after(page, "Run", 10), after(page, "Seed", 12)[2:], strict=True))
    cli.ok("solve", "env=two_roads", f"risk.limit={reached}", "hydra.run.dir=best")
    assert row["Limit"] == "least risk"
    best = json.loads(Path("best/result.json").read_text())["expected_cost"]
    assert float(row["Optimum"]) == pytest.approx(best, rel=1e-4)
    assert "Least CVaR of any policy" in page_of(Path("sweep/0"), "episodes=0").texts
