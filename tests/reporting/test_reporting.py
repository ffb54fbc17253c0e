"""The report shows a run's own figures, loads nothing, and keeps users' names as text."""

import csv
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from cvar_torch import Simulator, Transition, evaluate, export, load_policy, report, train
from cvar_torch.api import make_sampler
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.storage import Storage
from cvar_torch.cli.build import environment_of
from cvar_torch.policies import Policy
from cvar_torch.reporting import risk_charts
from cvar_torch.reporting.behaviour import watch
from cvar_torch.reporting.frontier_charts import Frontier
from cvar_torch.reporting.labels import observation_names, signals_of
from cvar_torch.reporting.policy_charts import decision_charts
from cvar_torch.reporting.text import figure, plain

START, LATER = "<script>alert(1)</script>", r"$\frac{$ 東京"
BOLD, SAFE, ON = "_<img src=x>", "=1+1 & $x^$", "</svg>go"
FILE = "<b>roads & $x$.csv"

pytestmark = pytest.mark.usefixtures("cli")


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts, self.drawn, self.depth = [], [], [], [], 0
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes
        self.depth += tag == "svg"

    def handle_endtag(self, tag):
        self.depth -= tag == "svg"

    def handle_data(self, data):
        if data.strip():
            (self.drawn if self.depth else self.texts).append(data.strip())


def page_of(run, *options):
    report.main([f"run={run}", *options])
    return Parsed(run / "report.html")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Bold costs 1 and, one time in 50, risks 20. Safe costs 3 and risks nothing."""
    folder = tmp_path_factory.mktemp("sweep")
    with open(folder / FILE, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [
                ["state", "action", "next_state", "probability", "cost", "risk_cost"],
                [START, BOLD, "end", 0.98, 1, 0],
                [START, BOLD, LATER, 0.02, 1, 20],
                [START, SAFE, "end", 1, 3, 0],
                [LATER, ON, "end", 1, 0, 0],
            ]
        )
    options = [f"env.path='{folder / FILE}'", "budget.episodes=200000", "risk.limit=2,6,-1"]
    train.main(["-m", "env=table", *options, f"hydra.sweep.dir={folder / 'runs'}"])
    return folder / "runs"


@pytest.fixture(scope="module")
def page(sweep):
    report.main([f"run={sweep / '1'}", f"hydra.run.dir={sweep.parent / 'page'}"])
    return Parsed(sweep.parent / "page/report.html")


def test_a_page_shows_the_verdict_the_marks_and_the_curves(sweep, page):
    result = json.loads((sweep / "1/result.json").read_text())
    assert f"Verdict: {result['verdict'].replace('_', ' ')}" in page.texts
    for label, key in {"Expected cost": "expected_cost", "CVaR at 0.95": "cvar"}.items():
        shown = page.texts[page.texts.index(label) + 1]
        assert float(shown) == pytest.approx(result[key], rel=1e-4)
    assert {"VaR 0", f"CVaR {result['cvar']:.4g}", "limit 6", "exact optimum"} <= set(page.drawn)
    assert {"Lagrange multiplier", "Policy entropy", "CVaR of the risk cost"} <= set(page.texts)


def test_a_page_loads_nothing_and_names_stay_text(page):
    assert not {"script", "img", "image", "iframe", "object", "a"} & set(page.tags)
    links = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    ids = [value for name, value in page.attributes if name == "id"]
    assert len(ids) == len(set(ids))
    assert {link[1:] for link in links if link != "data:,"} <= set(ids)
    assert {START, LATER, BOLD, SAFE, ON} <= set(page.drawn)
    assert FILE in page.text


def test_a_sweep_is_drawn_beside_the_exact_frontier(sweep, tmp_path):
    copy = Path(shutil.copytree(sweep, tmp_path / "<i>copy"))
    shutil.copytree(copy / "0", copy / "3")
    (copy / "3/result.json").write_text("{")
    page = page_of(copy)
    assert {"exact frontier", "trained policies", "not met"} <= set(page.drawn)
    rows = page.texts[page.texts.index("Seed") + 1 :]
    assert [rows[11 * row + 1] for row in range(3)] == ["-1", "2", "6"]
    assert [rows[11 * row + 8] for row in range(3)] == ["infeasible", "2.5", "1.5"]
    extra = [float(rows[11 * row + 7]) for row in range(3)]
    results = (json.loads((sweep / run / "result.json").read_text()) for run in "201")
    # With no limit, the bold action costs 1.
    assert extra == pytest.approx([x["exact"]["expected_cost"] - 1 for x in results], rel=0.005)
    assert "3/result.json is damaged" in page.text
    assert "<i>copy" in page.text
    assert "exact frontier" not in page_of(copy, "exact=false").drawn


def test_the_frontier_is_the_closed_form(sweep):
    # Taking the bold action with probability p costs 3 - 2 p, at a CVaR of 8 p.
    frontier = Frontier.of(environment_of(sweep / "0"), 0.95, [3.3, 100.0])
    assert (frontier.limits[0], frontier.limits[-2]) == pytest.approx((0, 8))
    np.testing.assert_allclose(frontier.costs, 3 - np.minimum(frontier.limits, 8) / 4, atol=1e-6)


def test_a_tables_picture_holds_how_often_each_action_is_taken(sweep):
    sampler = make_sampler(environment_of(sweep / "0"))
    seen = watch(sampler, Policy(sampler.spec), 200_000)
    assert (seen.states, seen.actions) == ([START, LATER], [[BOLD, SAFE], [ON]])
    np.testing.assert_allclose(seen.taken.sum(1), [[0.5, 0.5], [0.01, 0]], atol=0.001)


def test_an_evaluation_is_reported_at_its_own_alpha(sweep, tmp_path):
    evaluate.main([f"run={sweep / '1'}", "risk.alpha=0.99", "episodes=5000", "hydra.run.dir=again"])
    page = page_of(tmp_path / "again")
    assert "CVaR at 0.99" in page.texts
    assert START in page.drawn
    assert "Training" not in page.texts


def test_a_run_without_its_policy_keeps_the_rest_of_its_report(sweep, tmp_path, capsys):
    run = Path(shutil.copytree(sweep / "1", tmp_path / "run"))
    (run / "policy.pt").unlink()
    page = page_of(run)
    assert "has no policy.pt" in page.text
    assert "has no policy.pt" in capsys.readouterr().err
    assert "limit 6" in page.drawn


@pytest.mark.slow_except("options0-drawn0")
@pytest.mark.parametrize(
    ("options", "drawn"),
    [
        (["env=portfolio", "env.horizon=3"], {"cash", "equities", "share of wealth"}),
        (["env=storage", "env.horizon=4"], {"charge", "discharge", "hold"}),
        (["env=reinsurance", "env.horizon=3", "sampling=importance"], {"retention"}),
        (["env=gym", "env.id=FrozenLake-v1", "env.cost=negated_reward"], {"state 0", "action 3"}),
    ],
)
def test_each_kind_of_environment_is_pictured_in_its_own_words(tmp_path, options, drawn):
    train.main([*options, "risk.limit=5", "budget.episodes=400", "hydra.run.dir=run"])
    assert drawn <= set(page_of(tmp_path / "run", "episodes=100").drawn)


class Dials(Simulator):
    observation_space = spaces.Box(-np.inf, np.inf, (3,))
    action_space = spaces.Box(-5.0, 5.0, (2,))
    observation_names, action_names = ("noise", "$signal", "constant"), ("_up", "down")
    horizon, noise_size = 1, 3

    def reset(self, noise):
        return noise * torch.tensor([100.0, 1.0, 0.0])

    def step(self, state, action, noise, t):
        return Transition(state, action[:, 0], action[:, 1])


class Follower(torch.nn.Module):
    def __init__(self, spec):
        super().__init__()

    def forward(self, inputs):
        return torch.distributions.Normal(inputs.observation[:, [1, 1]] / 5, 1e-4)


def test_a_simulators_picture_leads_with_the_number_that_the_action_follows():
    sampler = make_sampler(Dials())
    seen = watch(sampler, Policy(sampler.spec, Follower), 2000)
    np.testing.assert_allclose(seen.signals.values[:, 0], seen.observation[:, 1], atol=0.01)
    charts = decision_charts(seen)
    assert [chart.title for chart in charts] == ["Over the episode", "By $signal", "By noise"]
    assert ">_up<" in charts[1].svg


def test_an_applications_actions_are_shown_as_what_they_do():
    fund, battery = Portfolio(), Storage(capacity=2)
    held = signals_of(fund, fund.action_space, None, np.array([[0.8, 0.5, 0.0, 0.5]]))
    np.testing.assert_allclose(held.values, [[0.2, 0.4, 0, 0.4]], atol=1e-6)
    empty_and_full, odds = np.array([[0.0], [2.0]]), np.array([[0.5, 0.2, 0.3]] * 2)
    moves = signals_of(battery, battery.action_space, empty_and_full, odds)
    np.testing.assert_allclose(moves.values, [[0, 0.3, 0.7], [0.5, 0, 0.5]])
    for source in (fund, battery):
        space = source.observation_space
        assert len(observation_names(source, space)) == space.shape[0]


@settings(derandomize=True, max_examples=30, deadline=None)
@example({0: 1}, 0.95, 1.0, 0)
@example({7: 1}, 0.5, 1e6, None)
@given(
    st.dictionaries(st.integers(-300, 300), st.integers(1, 1000), min_size=1, max_size=40),
    st.sampled_from([0.05, 0.9, 0.999]),
    st.sampled_from([1e-6, 0.1, 1.0, 1e6]),
    st.none() | st.integers(-5000, 5000),
)
def test_the_coloured_tail_is_the_one_whose_mean_is_cvar(law, alpha, unit, limit):
    values = unit * np.array(sorted(law), float)
    shares = np.array([law[value] for value in sorted(law)]) / sum(law.values())
    bounds = [xi + np.maximum(values - xi, 0) @ shares / (1 - alpha) for xi in values]
    limit = None if limit is None else unit * limit
    tail = risk_charts.Tail(values, shares, alpha, values[np.argmin(bounds)], min(bounds), limit)
    assert tail.worst @ values / (1 - alpha) == pytest.approx(min(bounds), abs=1e-6 * unit)
    axes = Figure().add_subplot()
    risk_charts._draw_histogram(tail, axes)
    everything, worst = (bars.datavalues.sum() for bars in axes.containers)
    assert 0.97 <= everything <= 1 + 1e-9
    assert 0.97 * (1 - alpha) <= worst <= 1 - alpha + 1e-9


def test_names_and_figures_read_plainly():
    assert plain("a\nb\x00\u202e\udc80") == "a b\ufffd\ufffd\ufffd"
    assert plain("warehouse_north_17", 12) == "warehou…h_17"
    assert [figure(x) for x in (-0.0, 99999.7, 1234567.8, None)] == [
        "0",
        "100,000",
        "1,234,568",
        "n/a",
    ]


def test_the_export_command_writes_the_runs_policy(sweep, tmp_path):
    run = Path(shutil.copytree(sweep / "1", tmp_path / "run"))
    export.main([f"run={run}", "onnx=false"])
    program = torch.export.load(run / "export/policy.pt2").module()
    inputs = torch.tensor([0]), torch.zeros(1, dtype=torch.float64), torch.tensor([0])
    torch.testing.assert_close(program(*inputs)["probabilities"], load_policy(run)(*inputs).probs)
    manifest = json.loads((run / "export/policy.json").read_text())
    assert manifest["action"]["names"] == [[BOLD, SAFE], [ON]]


@pytest.mark.parametrize(
    ("command", "option", "message"),
    [
        ("report", "run=null", "run is not set"),
        ("report", "run=nowhere", "nowhere does not exist"),
        ("report", "episodes=-1", "episodes must be a whole number"),
        ("report", "out=result.json", "end in .html"),
        ("export", "run=null", "run is not set"),
        ("export", "run=nowhere", "nowhere does not exist"),
        ("export", "onnx=maybe", "onnx must be true or false"),
    ],
)
def test_bad_input_gets_one_message(sweep, cli, command, option, message):
    arguments = [option] if option.startswith("run=") else [f"run={sweep / '1'}", option]
    assert message in cli.refused(command, *arguments)
