"""The runs that each release stored still load, act alike, and go through every command."""

import copy
import json
import shutil
from collections import Counter
from pathlib import Path

import pytest
import torch
from behaviour import assert_acts_as, inputs_of

from cvar_torch import load_policy
from cvar_torch.algorithms import ALGORITHMS

FIXTURES = Path(__file__).parents[1] / "fixtures"
SETTINGS = ("cost", "kind", "total", "alpha", "above", "limit")


def of(release, names):
    return [f"release_{release}/{name}" for name in names.split()]


TABLES = of(1, "approximation mean mini_batch paper ppo tilt")
UNCONVERGED = [
    *TABLES,
    *of(1, "gaussian noise_shift reinsurance"),
    *of(2, "replay_box replay_discrete model pathwise ppo several_limits"),
    *of(3, "memory pictures mixed drawdown from_rule"),
]
CONVERGED = ["release_2/undecided", "release_3/undecided"]
FINISHED = [*UNCONVERGED, *CONVERGED, "release_2/python"]
SEARCHING = ["release_1/searching", "release_3/stopped_search"]
STOPPED = {
    "release_2/stopped": 2000,
    "release_3/stopped_replay": 2000,
    "release_3/stopped_ppo": 6000,
    "release_3/stopped_rule": 12000,
    "release_3/stopped_model": 8000,
}
"""Each run's budget of steps."""


def each(names, quick):
    """Run a test on every name. Those that are not `quick` are left to `make test-slow`."""
    assert set(quick) <= set(names)
    marked = [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in names]
    return pytest.mark.parametrize("name", marked)


def recorded(name):
    """How a run's `policy` acted and, from release 2, what its last `checkpoint` held."""
    record = json.loads((FIXTURES / f"{name}.json").read_text())
    return {"policy": record} if "inputs" in record else record


def copy_of(name):
    return shutil.copytree(FIXTURES / name, Path(Path(name).name))


def assert_same_limits(after, before):
    """The first release had one limit, and the second only sums."""
    if "limits" not in before:
        assert (after["alpha"], after["limit"]) == (before["alpha"], before["limit"])
        return
    for new, old in zip(after["limits"], before["limits"], strict=True):
        assert [new.get(key) for key in SETTINGS] == [old.get(key) for key in SETTINGS]


def newest_checkpoint(run):
    return torch.load(max(run.glob("checkpoints/*.pt")), weights_only=True)


def numbers_in(state):
    """How often each non-zero number occurs in a state's tensors, however they are laid out."""
    if torch.is_tensor(state):
        return Counter(state[state != 0].float().tolist())
    parts = state.values() if isinstance(state, dict) else state
    return sum(map(numbers_in, parts if isinstance(state, dict | list | tuple) else ()), Counter())


@pytest.fixture
def resume(cli, monkeypatch):
    """Trains a copy of a run on, and checks that it begins with all that it had learned."""

    def go_on(name, *budget):
        run = copy_of(name)
        stored = None if name.startswith("release_1") else recorded(name)["checkpoint"]
        if stored is None:
            return run, cli.ok("train", f"resume={run}", *budget)
        held = {}
        for kind in ALGORITHMS.values():
            monkeypatch.setattr(kind, "step", noting(kind.step, held))
        out = cli.ok("train", f"resume={run}", *budget)
        assert f"from iteration {stored['iterations']}." in out
        assert_acts_as(held["policy"], stored["policy"])
        assert held["limits"] == [pytest.approx(figures) for figures in stored["limits"]]
        assert held["name"] == stored.get("algorithm", held["name"])
        if held["name"] == "replay_cvar":
            assert_keeps_its_steps(name, run)
        if held["name"] == "model_cvar":
            counts = newest_checkpoint(FIXTURES / name)["trainer"]["algorithm"]["model"]["counts"]
            assert numbers_in(counts).total() > 100
            assert not numbers_in(counts) - numbers_in(held["state"])
        return run, out

    return go_on


def noting(step, held):
    """A `step` that first puts into `held` what the algorithm holds, if that is still empty."""

    def noted(self, *arguments, **options):
        if not held:
            held["policy"], held["state"] = copy.deepcopy((self.policy, self.state_dict()))
            held["limits"] = [[c.var.xi, c.cvar.psi, c.multiplier.value] for c in self.constraints]
            held["name"] = self.name
        return step(self, *arguments, **options)

    return noted


def assert_keeps_its_steps(name, run):
    stored = FIXTURES / name
    buffer = "steps" if name.startswith("release_2") else "buffer"
    rows = newest_checkpoint(stored)["trainer"]["algorithm"][f"{buffer}._extra_state"]["rows"]
    steps = numbers_in([rows[key] for key in ("observation", "draw", "costs")])
    assert steps.total() > 1000
    assert max(run.glob("checkpoints/*.pt")).name > max(stored.glob("checkpoints/*")).name
    assert not steps - numbers_in(newest_checkpoint(run))


def test_every_stored_run_is_tested():
    stored = [path.parent.relative_to(FIXTURES) for path in FIXTURES.glob("release_*/*/run.json")]
    assert sorted(map(Path.as_posix, stored)) == sorted([*FINISHED, *SEARCHING, *STOPPED])


@pytest.mark.parametrize("name", FINISHED)
def test_a_policy_acts_as_it_did(name):
    assert_acts_as(load_policy(FIXTURES / name), recorded(name)["policy"])


@each(FINISHED, quick=["release_1/mini_batch", "release_2/pathwise", "release_3/drawdown"])
def test_a_run_evaluates_near_its_result(cli, name):
    run = copy_of(name)
    cli.ok("evaluate", f"run={run}", "episodes=500", "fresh=true", "hydra.run.dir=again")
    before, again = cli.result(run), cli.result("again")
    error = before["expected_cost_error"] + again["expected_cost_error"]
    assert again["expected_cost"] == pytest.approx(before["expected_cost"], abs=4 * error + 0.01)
    if "limits" in before:
        assert again["mean_risk"] == pytest.approx(before["mean_risk"], rel=0.5, abs=0.01)
    assert_same_limits(again, before)


@each(UNCONVERGED, quick=["release_1/mini_batch", "release_2/pathwise", "release_3/memory"])
def test_a_run_trains_on_from_all_that_it_had_learned(cli, resume, name):
    before = cli.result(FIXTURES / name)
    more = before["iterations"] + 1
    budget = [f"budget.{key}={2 * before[key]}" for key in ("episodes", "steps")]
    run, out = resume(name, f"budget.iterations={more}", *budget)
    assert f"from iteration {before['iterations']}." in out
    after = cli.result(run)
    assert (after["iterations"], after["algorithm"]) == (more, before["algorithm"])
    assert_same_limits(after, before)
    assert cli.result(run / "earlier" / "1") == before


@each(STOPPED, quick=of(3, "stopped_ppo stopped_model"))
def test_a_stopped_run_goes_on_to_the_end_of_its_budget(cli, resume, name):
    result = cli.result(resume(name)[0])
    assert result["iterations"] > recorded(name)["checkpoint"]["iterations"]
    assert result["steps"] <= STOPPED[name]
    assert result["converged"] or result["steps"] > 0.9 * STOPPED[name]
    assert (result["compare"] is not None) == name.endswith("rule")


@each(SEARCHING, quick=["release_3/stopped_search"])
def test_a_run_stopped_in_its_search_ends_near_the_optimum(cli, resume, name):
    run, out = resume(name)
    assert "from iteration 0." not in out
    result = cli.result(run)
    assert result["exact"]["cvar"] <= result["limit"]
    assert result["exact"]["gap"] < 0.03


def test_a_finished_run_prints_its_summary(cli):
    assert "finished already" in cli.ok("train", f"resume={copy_of('release_1/mini_batch')}")


@each([*CONVERGED, "release_2/replay_box"], quick=["release_3/undecided"])
def test_evaluate_adds_to_an_undecided_verdict(cli, name):
    run = copy_of(name)
    before = cli.result(run)
    assert before["verdict"] == "undecided"
    cli.ok("evaluate", f"run={run}", "episodes=50", "hydra.run.dir=more")
    assert cli.result("more")["verdict_episodes"] == before["verdict_episodes"] + 50


@each(CONVERGED, quick=["release_3/undecided"])
def test_a_converged_run_spends_a_larger_budget_on_its_undecided_verdict(cli, name):
    run = copy_of(name)
    before = cli.result(run)
    cli.ok("train", f"resume={run}", "budget.episodes=4000000")
    after = cli.result(run)
    assert after["iterations"] == before["iterations"]
    added = after["episodes"] - before["episodes"]
    assert after["verdict_episodes"] - before["verdict_episodes"] == added > 0


@each([*TABLES, "release_2/several_limits"], quick=["release_1/mini_batch"])
def test_a_tables_policy_keeps_its_exact_figures(cli, name):
    run = copy_of(name)
    stored, first = cli.result(run)["exact"], name in TABLES
    policy = [f"policy={run / ('policy.pt' if run.name == 'ppo' else 'policy.csv')}"]
    cli.ok("solve", f"run={run}", *(policy if first else []), "hydra.run.dir=solved")
    solved = cli.result("solved")
    assert solved["expected_cost"] == pytest.approx(stored["optimum"])
    for key in ("expected_cost", "cvar") if first else ("expected_cost",):
        assert solved["policy"][key] == pytest.approx(stored[key], rel=1e-5)


REPORTED = [
    *of(1, "mini_batch reinsurance"),
    *of(2, "several_limits python"),
    *of(3, "drawdown from_rule"),
]


@each(REPORTED, quick=["release_3/from_rule"])
def test_a_run_reports(cli, name):
    run = copy_of(name)
    exact = name == "release_1/mini_batch"
    cli.ok("report", f"run={run}", "episodes=20", *([] if exact else ["exact=false"]))
    page = (run / "report.html").read_text()
    assert cli.result(run)["verdict"].replace("_", " ") in page.lower()
    assert "CVaR" in page
    assert "<svg" in page


EXPORTED = [*of(1, "mini_batch gaussian"), *of(2, "model pathwise"), *of(3, "memory mixed")]


@each(EXPORTED, quick=["release_3/mixed"])
def test_a_run_exports(cli, name):
    run = copy_of(name)
    cli.ok("export", f"run={run}", "onnx=false")
    behaviour, spec = recorded(name)["policy"], load_policy(run).spec
    inputs, outputs = [*inputs_of(behaviour)], behaviour["outputs"]
    for entry in json.loads((run / "export" / "policy.json").read_text())["inputs"][3:]:
        zeros = torch.zeros(len(inputs[0]), *entry["shape"][1:], dtype=torch.float64)
        inputs.append({"mask": zeros == 0, "state": zeros}[entry["name"]])
    found = torch.export.load(run / "export" / "policy.pt2").module()(*inputs)
    if "probs" in outputs:
        torch.testing.assert_close(found["probabilities"].float(), torch.tensor(outputs["probs"]))
    if "mean" in outputs:
        box = spec.action_space[1] if "probs" in outputs else spec.action_space
        centre, radius = torch.tensor(box.high + box.low) / 2, torch.tensor(box.high - box.low) / 2
        mean = centre + radius * torch.tensor(outputs["mean"])
        torch.testing.assert_close(found["mean"].float(), mean)


STARTS = ["release_1/ppo", *of(2, "python model replay_box"), *of(3, "memory drawdown")]


@each(STARTS, quick=["release_3/drawdown"])
def test_a_stored_policy_starts_a_new_run(cli, name):
    source = copy_of(name)
    options = "algorithm=ppo_cvar", "budget.iterations=1", "budget.episodes=300"
    cli.train("warm", f"warm_start={source}", *options)
    assert type(load_policy("warm").network) is type(load_policy(source).network)
    assert_same_limits(cli.result("warm"), cli.result(source))
