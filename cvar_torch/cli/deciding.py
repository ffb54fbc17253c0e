"""The `decide` command, and the same as a call."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvar_torch.applications.base import Application
from cvar_torch.applications.decisions import Decision
from cvar_torch.cli import console, saved, targets
from cvar_torch.cli.build import build_problem, saved_environment
from cvar_torch.cli.entry import Config
from cvar_torch.cli.evaluating import policy_of
from cvar_torch.data.options import FileOptions, Source
from cvar_torch.errors import InputError
from cvar_torch.storage.files import write_json
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.wording.review import run_warnings

POSITION = ("step", "loss", "peak", "drawdown", "deepest", "holdings", "wealth", "charge", "seed")


def next_decision(
    run: str | Path,
    data: Source | None = None,
    *,
    reading: Mapping[str, Any] | None = None,
    **position: Any,
) -> Decision:
    """What a run's policy does next, given the latest `data` and the present position.

    The position is `step` and `loss`, with `holdings` for a portfolio and `charge` for a battery.
    Under a limit on those, it has the `peak` too, or the present `drawdown` and the `deepest`.
    `reading` changes the options that the data is read with, such as `dayfirst`.
    """
    folder = saved.trained_run(run)
    env = _application(folder)
    allowed = sorted({*env.reading, *FileOptions.__annotations__} - {"period"})
    for name in sorted(set(reading or ()) - set(allowed)):
        raise InputError(
            f"env.{name} cannot be set for a decision, since the policy was trained for the run's "
            f"own problem. These can: path, {', '.join(allowed)}."
        )
    decision = env.decide(policy_of(folder), data, reading=reading, **position)
    return replace(decision, warnings=[*run_warnings(folder.result()), *decision.warnings])


def decide(typed: Config) -> None:
    """Print a run's next decision."""
    targets.section("", typed, ("run", "out", "env", *POSITION))
    if typed["run"] is None:
        raise InputError("run is not set. Give a run's folder, as in run=outputs/NAME.")
    if not isinstance(reading := typed.get("env", {}), dict):
        raise InputError("decide uses the run's environment. Give the data as env.path=FILE.")
    data, position = reading.pop("path", None), targets.given({key: typed[key] for key in POSITION})
    decision = next_decision(str(typed["run"]), data, reading=reading, **position)
    source = "the data" if data else "the run's own data"
    dated = f", from {source} up to {decision.as_of}" if decision.as_of else ""
    console.say(f"The decision after {typed['step']} steps{dated}:", *str(decision).splitlines())
    if typed["out"] is not None:
        record = {"as_of": decision.as_of, **decision.values, "warnings": decision.warnings}
        write_json(Path(str(typed["out"])), record)


def _application(run: RunFolder) -> Application:
    """The run's environment, on its own copy of the data, since the file may have grown since."""
    node, file = run.config()["env"], run.manifest()["data"].get("env.path")
    if file and file["copy"] and run.has(file["copy"]):
        node["path"] = str(run.path / file["copy"])
    env = build_problem(saved_environment(run, node)).env
    if not isinstance(env, Application):
        raise InputError(
            f"{run} is not a run of portfolio, storage or reinsurance. For its next action, use "
            "cvar_torch.load_policy(run).act(observation, spent, step)."
        )
    return env
