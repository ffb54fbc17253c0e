import pickle
import shutil
import sys
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from user_toys import ROADS, Dial, Endless, Stake, lanes

import cvar_torch
from cvar_torch import Budget, GymEnvironment, InputError, build_table, train_policy
from cvar_torch.limits import Risk
from cvar_torch.sampling.making import sampler_for
from cvar_torch.training.trainer import Settings, Trainer

SMALL = Budget(iterations=5, episodes=3000)


@pytest.fixture(scope="module")
def run():
    return train_policy(build_table(ROADS), 0.95, 10, budget=SMALL, compare=lanes)


def test_dir_lists_the_api():
    public = [name for name in dir(cvar_torch) if not name.startswith("_")]
    assert {"train_policy", "train_frontier", "Episode", "Monitor"} <= set(public)
    assert all(callable(getattr(cvar_torch, name)) for name in public if name != "STOP")


def test_a_result_shows_its_verdict_and_survives_pickling(run):
    assert repr(run).startswith("Verdict: ")
    assert "Beside the rule lanes" in run._repr_html_()
    assert repr(pickle.loads(pickle.dumps(run))) == repr(run)


def test_a_saved_result_is_a_run_even_when_moved(cli, run):
    shutil.move(run.save("first"), "moved")
    result = cli.result("moved")
    assert result["compare"]["differences"][0]["rule"] == pytest.approx(3)
    assert result["exact"]["optimum"] == pytest.approx(1)
    assert cvar_torch.load_policy("moved").act("home") in ("lanes", "motorway")
    assert "Verdict" in cli.ok("evaluate", "run=moved", "episodes=500")
    assert "warm_start" in cli.refused("train", "resume=moved")
    cli.train("warm", "warm_start=moved")
    assert cli.result("warm")["limit"] == 10
    with pytest.raises(InputError, match="already holds a run"):
        run.save("moved")


@pytest.mark.slow
def test_classes_of_a_session_are_saved_for_evaluate_report_and_export(cli):
    class Own(Dial):
        pass

    class Network(nn.Linear):
        def __init__(self, spec):
            super().__init__(spec.features, spec.actions)

        def forward(self, inputs):
            return super().forward(inputs.features)

    limits = [{"cost": "wear", "limit": 11}, {"kind": "mean", "limit": 5}]
    run = train_policy(Own, limits=limits, network=Network, budget=Budget(steps=3000))
    run.save("run")
    cli.ok("evaluate", "run=run", "episodes=50", "hydra.run.dir=again")
    assert [each["limit"] for each in cli.result("again")["limits"]] == [11, 5]
    cli.ok("export", "run=run", "onnx=false")
    assert "Own" in run.report("page.html").read_text()


def test_a_notebook_gets_a_bar(monkeypatch):
    shown = []
    handle = SimpleNamespace(update=shown.append)
    display = SimpleNamespace(HTML=str, display=lambda *_, **__: handle)
    shell = SimpleNamespace(display=display, get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    train_policy(build_table(ROADS), budget=SMALL, progress=False)
    assert not shown
    train_policy(build_table(ROADS), budget=SMALL)
    assert "<progress value=" in shown[0]
    assert shown[-1] == ""


@pytest.mark.slow
def test_a_frontier_follows_the_line_between_the_two_roads():
    budget = Budget(episodes=3_000_000)
    least, *between, neutral = cvar_torch.train_frontier(build_table(ROADS), 0.95, 1, budget=budget)
    assert least.assessment.cvar < 0.1
    assert neutral.assessment.expected_cost == pytest.approx(1, abs=0.01)
    (found,) = (run.assessment for run in between)
    assert found.limit == pytest.approx(4, abs=0.3)
    assert found.expected_cost == pytest.approx(3 - found.limit / 4, rel=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cvar_torch.evaluate_policy(None, Dial), "policy must be"),
        (lambda: cvar_torch.evaluate_policy({"a": 1}, Dial), "policy must be"),
        (lambda: cvar_torch.evaluate_policy("nowhere", Dial), "does not exist"),
        (lambda: cvar_torch.evaluate_policy(lambda: 1, Dial), "is called with"),
        (lambda: cvar_torch.evaluate_policy(lanes, Dial, go_on=True), "go_on must be"),
        (lambda: train_policy(Dial, monitor=print), "monitor must be"),
        (lambda: train_policy(Dial, monitor=cvar_torch.Monitor), "monitor must be"),
        (lambda: train_policy(Dial, budget=5000), "budget must be"),
        (lambda: train_policy(Dial, steps=5000), r"Budget\(steps="),
        (lambda: train_policy(Dial, warm_start=3), "warm_start must be"),
        (lambda: train_policy(Dial, network=nn.Linear(1, 1)), "built already"),
        (lambda: train_policy(Dial, compare=3), "compare must be"),
        (lambda: cvar_torch.save_policy(None, "x.pt"), "takes a policy"),
        (lambda: cvar_torch.load_policy(None), "must be a path"),
        (lambda: build_table(None), "must be rows"),
        (lambda: build_table([1, 2]), "row 1"),
        (lambda: build_table([ROADS[0], dict.fromkeys("abcdef")]), "row 2"),
        (lambda: build_table([{"state": "a"}]), "no column action"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


class Remembering(nn.Module):
    def __init__(self, spec, keeps=True):
        super().__init__()
        self.cell, self.head = nn.GRU(spec.features, 4), nn.Linear(4, spec.actions)
        nn.init.zeros_(self.head.weight)
        self.keeps, self.hidden = keeps, None

    def forward(self, inputs):
        if not self.keeps:
            return self.head(self.cell(inputs.features)[0])
        output, self.hidden = self.cell(inputs.features[None], self.hidden)
        return self.head(output[0])


@pytest.mark.parametrize(("keeps", "how"), [(True, "between steps"), (False, "from one row")])
def test_a_network_with_a_memory_is_refused(keeps, how):
    with pytest.raises(InputError, match=f"keeps state {how}.*stack frames"):
        train_policy(Dial, network=lambda spec: Remembering(spec, keeps), budget=SMALL)


def test_a_task_that_never_ends_stops_at_the_budget_and_is_told_its_key():
    taken = []

    class Counted(Endless):
        def step(self, action):
            taken.append(1)
            return super().step(action)

    with pytest.raises(InputError, match=r"no update.*env\.horizon"):
        train_policy(Counted, limit=9, budget=Budget(steps=5000))
    assert len(taken) < 10_000


def test_the_pilot_leaves_most_of_a_small_budget_to_training():
    risk, settings = Risk(limit=9), Settings(budget=Budget(steps=5000))
    with sampler_for(GymEnvironment(factory=Endless, horizon=500), risk) as sampler:
        assert Trainer(sampler, risk, settings).work.steps == 3 * 500


def test_training_leaves_the_callers_generator_alone():
    before = torch.get_rng_state()
    train_policy(Stake(), budget=Budget(steps=2000), compare=lambda observation: 1)
    assert torch.equal(before, torch.get_rng_state())
