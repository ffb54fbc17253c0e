"""The runs that commit 05998eb stored still load, act alike, and go through every command."""

import copy
import json
import shutil
from collections import Counter
from pathlib import Path

import pytest
import torch

from cvar_torch import load_policy
from cvar_torch.algorithms import ALGORITHMS

STORED = Path(__file__).parents[1] / "fixtures" / "release_2"
UNCONVERGED = ["replay_box", "replay_discrete", "model", "pathwise", "ppo", "several_limits"]
FINISHED = [*UNCONVERGED, "undecided", "python"]
SETTINGS = ("cost", "kind", "alpha", "above", "limit")


def recorded(name):
    """How a run's `policy` acted, and what the learner held at its last `checkpoint`."""
    return json.loads((STORED / f"{name}.json").read_text())


def inputs_of(behaviour):
    observation, spent, step = behaviour["inputs"]
    kind = torch.float64 if isinstance(observation[0], list) else torch.int64
    return torch.tensor(observation, dtype=kind), torch.tensor(spent).double(), torch.tensor(step)


def assert_acts_as(policy, behaviour):
    law = policy(*inputs_of(behaviour))
    for key, expected in behaviour["outputs"].items():
        found = getattr(law, key).float()
        torch.testing.assert_close(found, torch.tensor(expected), rtol=1e-5, atol=1e-6)


def copy_of(name):
    return shutil.copytree(STORED / name, Path(name))


def limits_of(result):
    return [{key: limit.get(key) for key in SETTINGS} for limit in result["limits"]]


def newest_checkpoint(run):
    return torch.load(max(run.glob("checkpoints/*.pt")), weights_only=True)


def numbers_in(state):
    """How often each non-zero number occurs in a state's tensors, however they are laid out."""
    if torch.is_tensor(state):
        return Counter(state[state != 0].float().tolist())
    parts = state.values() if isinstance(state, dict) else state
    return sum(map(numbers_in, parts if isinstance(state, dict | list | tuple) else ()), Counter())


def resume(cli, monkeypatch, run, algorithm, *budget):
    """Train on. Returns the output, and what the algorithm held just before its first step."""
    kind, held = ALGORITHMS[algorithm], {}
    step = kind.step

    def noting(self, *arguments, **options):
        if not held:
            held["policy"], held["state"] = copy.deepcopy((self.policy, self.state_dict()))
            held["limits"] = [[c.var.xi, c.cvar.psi, c.multiplier.value] for c in self.constraints]
        return step(self, *arguments, **options)

    monkeypatch.setattr(kind, "step", noting)
    return cli.ok("train", f"resume={run}", *budget), held


def assert_goes_on_from(name, out, held):
    stored = recorded(name)["checkpoint"]
    assert f"from iteration {stored['iterations']}." in out
    assert_acts_as(held["policy"], stored["policy"])
    assert held["limits"] == [pytest.approx(figures) for figures in stored["limits"]]


def assert_keeps_its_steps(name, run):
    rows = newest_checkpoint(STORED / name)["trainer"]["algorithm"]["steps._extra_state"]["rows"]
    steps = numbers_in([rows[key] for key in ("observation", "draw", "costs")])
    assert steps.total() > 1000
    assert max(run.glob("checkpoints/*.pt")).name > max(STORED.glob(f"{name}/checkpoints/*")).name
    assert not steps - numbers_in(newest_checkpoint(run))


@pytest.mark.parametrize("name", FINISHED)
def test_a_policy_acts_as_it_did(name):
    assert_acts_as(load_policy(STORED / name), recorded(name)["policy"])


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_evaluates_near_its_result(cli, name):
    run = copy_of(name)
    cli.ok("evaluate", f"run={run}", "episodes=400", "fresh=true", "hydra.run.dir=again")
    before, again = cli.result(run), cli.result("again")
    error = before["expected_cost_error"] + again["expected_cost_error"]
    assert again["expected_cost"] == pytest.approx(before["expected_cost"], abs=4 * error + 0.01)
    assert again["mean_risk"] == pytest.approx(before["mean_risk"], rel=0.5, abs=0.01)
    assert limits_of(again) == limits_of(before)


@pytest.mark.parametrize("name", UNCONVERGED)
def test_a_run_trains_on_from_all_that_it_had_learned(cli, monkeypatch, name):
    run = copy_of(name)
    before = cli.result(run)
    more = before["iterations"] + 1
    budget = [f"budget.{key}={2 * before[key]}" for key in ("episodes", "steps")]
    out, held = resume(
        cli, monkeypatch, run, before["algorithm"], f"budget.iterations={more}", *budget
    )
    assert_goes_on_from(name, out, held)
    after = cli.result(run)
    assert (after["iterations"], after["algorithm"]) == (more, before["algorithm"])
    assert limits_of(after) == limits_of(before)
    assert cli.result(run / "earlier" / "1") == before
    if before["algorithm"] == "replay_cvar":
        assert_keeps_its_steps(name, run)
    if before["algorithm"] == "model_cvar":
        counts = newest_checkpoint(STORED / name)["trainer"]["algorithm"]["model"]["counts"]
        assert numbers_in(counts).total() > 100
        assert not numbers_in(counts) - numbers_in(held["state"])


def test_a_stopped_run_goes_on_to_the_end_of_its_budget(cli, monkeypatch):
    run = copy_of("stopped")
    assert_goes_on_from("stopped", *resume(cli, monkeypatch, run, "replay_cvar"))
    assert_keeps_its_steps("stopped", run)
    assert 1800 < cli.result(run)["steps"] <= 2000


@pytest.mark.parametrize("name", ["undecided", "replay_box"])
def test_evaluate_adds_to_an_undecided_verdict(cli, name):
    run = copy_of(name)
    before = cli.result(run)
    assert before["verdict"] == "undecided"
    cli.ok("evaluate", f"run={run}", "episodes=50", "hydra.run.dir=more")
    assert cli.result("more")["verdict_episodes"] == before["verdict_episodes"] + 50


def test_a_converged_run_spends_a_larger_budget_on_its_undecided_verdict(cli):
    run = copy_of("undecided")
    before = cli.result(run)
    cli.ok("train", f"resume={run}", "budget.episodes=4000000")
    after = cli.result(run)
    assert after["iterations"] == before["iterations"]
    added = after["episodes"] - before["episodes"]
    assert after["verdict_episodes"] - before["verdict_episodes"] == added > 0


def test_several_limits_keep_their_exact_figures(cli):
    run = copy_of("several_limits")
    stored = cli.result(run)["exact"]
    cli.ok("solve", f"run={run}", "hydra.run.dir=solved")
    solved = cli.result("solved")
    assert solved["expected_cost"] == pytest.approx(stored["optimum"])
    assert solved["policy"]["expected_cost"] == pytest.approx(stored["expected_cost"], rel=1e-5)


@pytest.mark.parametrize("name", ["replay_box", "model", "several_limits", "python"])
def test_a_run_reports(cli, name):
    run = copy_of(name)
    cli.ok("report", f"run={run}", "episodes=20", "exact=false")
    page = (run / "report.html").read_text()
    assert cli.result(run)["verdict"].replace("_", " ") in page.lower()
    assert "<svg" in page


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_exports(cli, name):
    run = copy_of(name)
    cli.ok("export", f"run={run}", "onnx=false")
    behaviour, spec = recorded(name)["policy"], load_policy(run).spec
    inputs, outputs = inputs_of(behaviour), behaviour["outputs"]
    if len(json.loads((run / "export" / "policy.json").read_text())["inputs"]) == 4:
        inputs = *inputs, torch.ones(len(inputs[0]), spec.actions, dtype=torch.bool)
    found = torch.export.load(run / "export" / "policy.pt2").module()(*inputs)
    if "probs" in outputs:
        torch.testing.assert_close(found["probabilities"].float(), torch.tensor(outputs["probs"]))
    else:
        box, mean = spec.action_space, torch.tensor(outputs["mean"])
        centre, radius = torch.tensor(box.high + box.low) / 2, torch.tensor(box.high - box.low) / 2
        torch.testing.assert_close(found["mean"].float(), centre + radius * mean)


@pytest.mark.parametrize("name", ["python", "model", "replay_box"])
def test_a_stored_policy_starts_a_new_run(cli, name):
    source = copy_of(name)
    options = "algorithm=ppo_cvar", "budget.iterations=1", "budget.episodes=300"
    cli.train("warm", f"warm_start={source}", *options)
    assert type(load_policy("warm").network) is type(load_policy(source).network)
    assert limits_of(cli.result("warm")) == limits_of(cli.result(source))
