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
from cvar_torch.storage.results import (
    describe_assessment,
    describe_distribution,
    load_evidence,
    save_evidence,
)
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.training.setup import check_fit
from cvar_torch.verdict import assess, can_go_on

KEYS = (
    "run",
    "episodes",
    "seed",
    "device",
    "threads",
    "risk",
    "limits",
    "sampling",
    "env",
    "fresh",
)
MOST_GROWTH = 10
"""Left to itself, a verdict that goes on adds at most this many times the episodes it has."""


def evaluate(typed: Config) -> None:
    """Judge a run's policy on fresh episodes, and write the result to a folder of its own."""
    targets.section("", typed, KEYS)
    if typed["run"] is None:
        raise InputError("run is not set. Give a run's folder, as in run=outputs/NAME.")
    source, out = RunFolder(typed["run"]), RunFolder(entry.output_dir())
    evaluated = source.manifest()["command"] == "evaluate"
    run = saved.trained_run(source.config()["run"] if evaluated else source.path)
    out.check_unused()
    seed = checks.integer("seed", typed["seed"], least=0)
    importance, device = build_importance(typed["sampling"]), build_device(typed["device"])
    config = _with_overrides(run, source, typed)
    policy = policy_of(run).to(device)
    checks.flag("fresh", typed["fresh"])
    evidence = None if typed["fresh"] or typed.get("env") else load_evidence(source)
    manifest = saved.describe_job("evaluate", data_files.note(config["env"])) | {"finished": True}
    env, lines = build_problem(config["env"])
    risk = build_risk(config["risk"], None, config["limits"])[0].after(policy.spec.costs)
    if isinstance(config["limits"], str):  # The folder keeps what the file held, not its name.
        config["limits"] = [limit.settings() for limit in risk.limits]

    start = time.monotonic()
    with (
        Stopping() as stopping,
        torch_threads(typed["threads"]),
        closing(make_sampler(env)) as sampler,
    ):
        lines += sampler.ready_for(risk)
        check_fit(policy, sampler)
        shift = importance.build(sampler, policy, risk) if importance else None
        lines.append(f"Evaluating the policy of {run} on {sampler.name}.")
        if evidence is not None and can_go_on(evidence, sampler, policy, risk):
            lines.append(f"Going on from an undecided verdict on {evidence.episodes:,} episodes.")
        else:
            evidence = None
        config["episodes"] = episodes = _episodes(typed["episodes"], source, evidence is not None)
        console.say(*lines)
        with closing(Bar(not entry.shares_terminal())) as bar:

            def poll() -> None:
                bar.show("judging", None, f"{episodes:,} episodes")
                stopping.check()

            found = assess(
                sampler,
                policy,
                risk,
                episodes,
                derive(seed, "evaluate"),
                shift,
                poll,
                until_decided=evidence is not None and typed["episodes"] is None,
                evidence=evidence,
            )
            held_out = held_out_figures(env, policy, risk, episodes, seed, poll)
            review = sampler.review(policy, risk, found.outcomes, seed)
    record = describe_assessment(found) | {
        "seconds": time.monotonic() - start,
        "run": str(run.path),
        "risk": risk.kind,
        "environment": sampler.name,
        "seed": seed,
        "importance": None if shift is None else shift.form,
        "held_out": held_out,
        "review": review,
    }
    with out.locked():
        out.check_unused()
        distribution = describe_distribution(found.outcomes.column(risk.headline.column))
        write_json(out.path / run_folder.DISTRIBUTION, distribution)
        save_evidence(out, found)
        write_json(out.path / run_folder.RESULT, record)
        out.write_settings(manifest, config)
    verdict = summary.verdict_lines(record, simulated=not isinstance(env, Table))
    console.say("", *verdict, *summary.go_on_lines(record, out), summary.files_line(out))


def policy_of(run: RunFolder) -> Policy:
    """A run's policy. Its config supplies a network whose arguments are not plain data."""
    record = read_policy_record(run.path)
    network = build_network(run.config()["policy"]) if record["network"] is None else None
    return build_policy(record, network)


def _episodes(given: Any, source: RunFolder, going_on: bool) -> int:
    """How many episodes to run: by default as many as before, or enough to decide."""
    if given is not None:
        return checks.integer("episodes", given, least=2)
    result = source.result()
    before: int = max(result["verdict_episodes"], 2)
    needed = 3 * (result.get("more_episodes") or before) if going_on else 0
    return min(max(before, needed), MOST_GROWTH * before)


def _with_overrides(run: RunFolder, source: RunFolder, typed: Config) -> dict[str, Any]:
    """The command's config, with the source's environment and limits where it gives none."""
    before = source.config()
    config: Config = typed | {"run": str(run.path), "env": before["env"]}
    unchanged = before["env"] == run.config()["env"]
    given = targets.section("risk", typed["risk"], ("alpha", "limit", "cap"))
    if not isinstance(typed.get("env", {}), dict):
        raise InputError("evaluate uses the run's environment. Change it with env.KEY=VALUE.")
    changes = saved.flatten(typed.get("env", {}), "env.")
    for key, value in changes.items():
        saved.assign(config, key, value)
    risk, limits = before["risk"], before.get("limits")
    if changes:  # A cap was a promise about another environment.
        risk = risk | {"cap": None}
        limits = limits and [limit | {"cap": None} for limit in limits]
    if typed["limits"] is not None:
        risk, limits = risk | {"kind": "cvar", "cap": None}, typed["limits"]
    elif given["limit"] is not None:
        limits = None
    elif limits and targets.given(given):
        raise InputError(
            f"{source} has a list of limits, each with its own alpha and cap. Give the whole list "
            "again, as in limits=[{cost:delay,alpha:0.99,limit:13,cap:40}]."
        )
    config["risk"], config["limits"] = risk | targets.given(given), limits
    # Only the run's folder has copies of its data.
    saved_environment(run if unchanged else source, config["env"], changes)
    return config
