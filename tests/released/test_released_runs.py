"""The runs that the first release stored still load, act alike, and go through every command."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from cvar_torch import load_policy

STORED = Path(__file__).parents[1] / "fixtures" / "release_1"
FINISHED = sorted(path.stem for path in STORED.glob("*.json"))
TABLES = ["approximation", "mean", "mini_batch", "paper", "ppo", "tilt"]
ONE_OF_EACH_KIND = ["mini_batch", "gaussian", "reinsurance"]


def recorded(name):
    """Decision points as tensors, and what the policy gave at them when it was stored."""
    record = json.loads((STORED / f"{name}.json").read_text())
    observation, spent, step = record["inputs"]
    kind = torch.float64 if isinstance(observation[0], list) else torch.int64
    inputs = torch.tensor(observation, dtype=kind), torch.tensor(spent).double(), torch.tensor(step)
    return inputs, {key: torch.tensor(values) for key, values in record["outputs"].items()}


def copy_of(name):
    return shutil.copytree(STORED / name, Path(name))


def test_every_run_is_there():
    assert len(FINISHED) == 9


@pytest.mark.parametrize("name", FINISHED)
def test_a_policy_acts_as_it_did(name):
    inputs, outputs = recorded(name)
    law = load_policy(STORED / name)(*inputs)
    for key, expected in outputs.items():
        torch.testing.assert_close(getattr(law, key).float(), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_evaluates_near_its_result_and_trains_on(cli, name):
    run = copy_of(name)
    before = cli.result(run)
    cli.ok("evaluate", f"run={run}", "episodes=600", "hydra.run.dir=again")
    again = cli.result("again")
    error = before["expected_cost_error"] + again["expected_cost_error"]
    assert again["expected_cost"] == pytest.approx(before["expected_cost"], abs=4 * error + 1e-9)
    assert (again["alpha"], again["limit"]) == (before["alpha"], before["limit"])

    more = before["iterations"] + 3
    budget = f"budget.iterations={more}", f"budget.episodes={3 * before['episodes']}"
    assert f"from iteration {before['iterations']}." in cli.ok("train", f"resume={run}", *budget)
    after = cli.result(run)
    assert (after["iterations"], after["algorithm"]) == (more, before["algorithm"])


@pytest.mark.parametrize("name", TABLES)
def test_a_tables_policy_keeps_its_exact_figures(cli, name):
    run = copy_of(name)
    stored = cli.result(run)["exact"]
    file = "policy.pt" if name == "ppo" else "policy.csv"
    cli.ok("solve", f"run={run}", f"policy={run / file}", "hydra.run.dir=solved")
    solved = cli.result("solved")
    assert solved["expected_cost"] == pytest.approx(stored["optimum"])
    for key in ("expected_cost", "cvar"):
        assert solved["policy"][key] == pytest.approx(stored[key], rel=1e-5)


@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_a_run_reports_and_exports(cli, name):
    run = copy_of(name)
    cli.ok("report", f"run={run}", "episodes=50")
    assert "CVaR" in (run / "report.html").read_text()
    cli.ok("export", f"run={run}", "onnx=false")
    inputs, outputs = recorded(name)
    found = torch.export.load(run / "export" / "policy.pt2").module()(*inputs)
    if "probs" in outputs:
        torch.testing.assert_close(found["probabilities"].float(), outputs["probs"])
    else:
        box = load_policy(run).spec.action_space
        centre, radius = torch.tensor(box.high + box.low) / 2, torch.tensor(box.high - box.low) / 2
        torch.testing.assert_close(found["mean"].float(), centre + radius * outputs["mean"])


def test_a_finished_run_prints_its_summary(cli):
    assert "finished already" in cli.ok("train", f"resume={copy_of('mini_batch')}")


def test_a_stored_policy_starts_a_new_run(cli):
    source = copy_of("ppo")
    table = f"env.path={source}/data/env.path/legs.csv"
    cli.train("warm", table, "risk.limit=5", f"warm_start={source}", "budget.iterations=2")
    assert type(load_policy("warm").network).__name__ == "MLP"


def test_a_run_stopped_in_its_search_ends_near_the_optimum(cli):
    run = copy_of("searching")
    assert "from iteration 0." not in cli.ok("train", f"resume={run}")
    result = cli.result(run)
    assert result["exact"]["cvar"] <= result["limit"]
    assert result["exact"]["gap"] < 0.03
