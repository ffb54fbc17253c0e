"""The `frontier` command."""

import copy

from cvar_torch.cli import console, entry, launch, saved, targets
from cvar_torch.cli.entry import Config
from cvar_torch.cli.plan import Plan
from cvar_torch.cli.settings import KEYS
from cvar_torch.cli.training import carry_out
from cvar_torch.errors import InputError
from cvar_torch.storage import data_files
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.training.frontier import WARM_PATIENCE, Point, checked_points, trace_frontier
from cvar_torch.wording.frontier import frontier_lines, point_name

CHOSEN = {
    "risk": "It sets that for each point.",
    "risk.kind": "It sets that for each point.",
    "risk.limit": "To name the limits, give points=[20,22].",
    "limits": "It varies one limit on CVaR. To vary one of several, sweep train with -m.",
    "warm_start": "Its points start from each other.",
    "parameters": "It starts from no rule.",
    "resume": "Each point is a run, which train can resume.",
    "strict": "Give it to evaluate, on the point that you choose.",
}
"""The keys of `train` that a frontier refuses, each with the way out."""


def frontier(typed: Config) -> RunFolder:
    """Train the two ends and some limits between, each in a folder. Returns the one above."""
    config = dict(targets.section("", typed, (*KEYS, "points")))
    points = checked_points(config.pop("points"))
    for key in sorted(entry.typed_keys() & set(CHOSEN)):
        raise InputError(f"frontier takes no {key}. {CHOSEN[key]}")
    if launch.has_ranks():
        raise InputError("frontier cannot run under torchrun. Start it with python -m.")
    folder = RunFolder(entry.output_dir())
    folder.check_unused()
    if folder.runs():
        raise InputError(f"{folder} already holds runs. Give another hydra.run.dir.")

    def train(point: Point, start: RunFolder | None) -> RunFolder:
        run, own = RunFolder(folder.path / str(point.place)), copy.deepcopy(config)
        own["risk"] |= {"kind": point.kind, "limit": point.limit}
        own["warm_start"] = None if start is None else str(start.path)
        if start is not None and own["training"]["patience"] is None:
            own["training"]["patience"] = WARM_PATIENCE
        data = data_files.note(own["env"]) if isinstance(own["env"], dict) else {}
        manifest = saved.describe_job("train", data)
        manifest["frontier"] = True
        manifest["overrides"] = [x for x in entry.overrides() if not x.startswith("points=")]
        manifest["overrides"] += (
            [f"risk.limit={point.limit:g}"] if start else [f"risk={point.kind}"]
        )
        manifest["choices"]["risk"] = point.kind
        console.say(f"Training in {run}: {point_name(point.kind, point.limit)}.")
        with console.hushed():
            carry_out(Plan(run, own, manifest))
        return run

    runs = trace_frontier(train, lambda run: run.result()["cvar"], points)
    results = [run.result() for run in runs]
    console.say("", *frontier_lines(results, [run.path.name for run in runs]))
    console.say(f"Each is a run's folder in {folder}.")
    return folder
