"""The `evaluate` command."""

import time
from contextlib import closing
from typing import Any

from cvar_torch import checks
from cvar_torch.api import make_sampler
from cvar_torch.cli import console, entry, saved, summary, targets
from cvar_torch.cli.build import build_problem, build_risk, saved_environment
from cvar_torch.cli.entry import Config
from cvar_torch.cli.judging import held_out_figures
from cvar_torch.cli.progress import Bar
from cvar_torch.cli.settings import build_device, build_importance, build_network, torch_threads
from cvar_torch.cli.stopping import Stopping
from cvar_torch.envs.table import Table
from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.seeds import derive
from cvar_torch.storage import data_files, run_folder
from cvar_torch.storage.files import write_json
from cvar_torch.storage.policy_file import build_policy, read_policy_record
from cvar_torch.storage.results import describe_assessment, describe_distribution
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.training.setup import check_fit
from cvar_torch.training.verdict import assess

KEYS = ("run", "episodes", "seed", "device", "threads", "risk", "sampling", "env")


def evaluate(typed: Config) -> None:
    """Judge a run's policy on fresh episodes, and write the result to a folder of its own."""
    targets.section("", typed, KEYS)
    if typed["run"] is None:
        raise InputError("run is not set. Give a run's folder, as in run=outputs/NAME.")
    run, out = saved.trained_run(typed["run"]), RunFolder(entry.output_dir())
    out.check_unused()
    seed = checks.integer("seed", typed["seed"], least=0)
    importance, device = build_importance(typed["sampling"]), build_device(typed["device"])
    config = _with_overrides(run, typed)
    policy = policy_of(run).to(device)
    episodes = typed["episodes"]
    episodes = run.result()["verdict_episodes"] if episodes is None else episodes
    config["episodes"] = episodes = checks.integer("episodes", episodes, least=2)
    manifest = saved.describe_job("evaluate", data_files.note(config["env"])) | {"finished": True}
    env, lines = build_problem(config["env"])
    risk, _ = build_risk(config["risk"])

    start = time.monotonic()
    with (
        Stopping() as stopping,
        torch_threads(typed["threads"]),
        closing(make_sampler(env)) as sampler,
    ):
        check_fit(policy, sampler)
        lines += sampler.prepare(limited=risk.limit is not None)
        shift = importance.build(sampler, policy) if importance else None
        console.say(*lines, f"Evaluating the policy of {run} on {sampler.name}.")
        with closing(Bar(not entry.shares_terminal())) as bar:

            def poll() -> None:
                bar.show("judging", None, f"{episodes:,} episodes")
                stopping.check()

            found = assess(sampler, policy, risk, episodes, derive(seed, "evaluate"), shift, poll)
            held_out = held_out_figures(env, policy, risk, episodes, seed, poll)
    record = describe_assessment(found) | {
        "seconds": time.monotonic() - start,
        "run": str(run.path),
        "risk": risk.kind,
        "environment": sampler.name,
        "seed": seed,
        "importance": None if shift is None else shift.form,
        "held_out": held_out,
    }
    with out.locked():
        out.check_unused()
        write_json(out.path / run_folder.DISTRIBUTION, describe_distribution(found.outcomes))
        write_json(out.path / run_folder.RESULT, record)
        out.write_settings(manifest, config)
    verdict = summary.verdict_lines(record, simulated=not isinstance(env, Table))
    console.say("", *verdict, summary.files_line(out))


def policy_of(run: RunFolder) -> Policy:
    """A run's policy. Its config supplies a network whose arguments are not plain data."""
    record = read_policy_record(run.path)
    network = build_network(run.config()["policy"]) if record["network"] is None else None
    return build_policy(record, network)


def _with_overrides(run: RunFolder, typed: Config) -> dict[str, Any]:
    """The command's config, with the run's environment and limit where it gives none."""
    trained = run.config()
    config: Config = typed | {"run": str(run.path), "env": trained["env"]}
    given = targets.section("risk", typed["risk"], ("alpha", "limit", "cap"))
    config["risk"] = trained["risk"] | targets.given(given)
    if not isinstance(typed.get("env", {}), dict):
        raise InputError("evaluate uses the run's environment. Change it with env.KEY=VALUE.")
    changes = saved.flatten(typed.get("env", {}), "env.")
    for key, value in changes.items():
        saved.assign(config, key, value)
    if changes and given["cap"] is None:
        config["risk"]["cap"] = None  # It was a promise about another environment.
    saved_environment(run, config["env"], changes)
    return config
