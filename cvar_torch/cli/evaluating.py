"""The `evaluate` command."""

import math
import time
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from cvar_torch import checks
from cvar_torch.cli import console, entry, rules, saved, summary, targets
from cvar_torch.cli.build import build_problem, build_risk, default_limit, saved_environment
from cvar_torch.cli.entry import Config
from cvar_torch.cli.judging import held_out_figures
from cvar_torch.cli.progress import Bar
from cvar_torch.cli.scenarios import Judged, judge_each, scenario_environments
from cvar_torch.cli.settings import build_device, build_importance, build_network, torch_threads
from cvar_torch.cli.stopping import Stopping
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.envs.table import Table
from cvar_torch.envs.totals import SUM
from cvar_torch.errors import InputError
from cvar_torch.importance import Importance
from cvar_torch.limits import Risk
from cvar_torch.limits.base import USUAL_ALPHA
from cvar_torch.policies import Policy
from cvar_torch.recordings.saving import Examples
from cvar_torch.rules import Rule, bound, rival, rule_of
from cvar_torch.rules.deploying import beside
from cvar_torch.rules.judging import shift_for, usual_episodes
from cvar_torch.rules.table import runner_for
from cvar_torch.sampling.making import make_sampler
from cvar_torch.sampling.watchdog import watched
from cvar_torch.seeds import derive
from cvar_torch.storage import data_files, run_folder
from cvar_torch.storage.distributions import describe_distributions
from cvar_torch.storage.earlier import policy_digest
from cvar_torch.storage.files import write_bytes, write_json
from cvar_torch.storage.policy_file import build_policy, read_policy_record
from cvar_torch.storage.results import (
    describe_assessment,
    load_evidence,
    save_evidence,
)
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.training.preparation.first_policy import check_fit
from cvar_torch.verdict import Evidence, assess, replay
from cvar_torch.verdict.sequence import statistics
from cvar_torch.wording.comparison import comparison_lines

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
    "rule",
    "parameters",
    "compare",
    "strict",
    "save_episodes",
    "gif",
    "scenarios",
)
UNJUDGED_EPISODES = 4000
"""For the policy of a run that failed before its verdict."""
MOST_GROWTH = 10
"""Left to itself, a verdict that goes on adds at most this many times the episodes it has."""


@dataclass(frozen=True)
class _Job:
    """What is the same in every scenario."""

    typed: Config
    config: Config
    run: RunFolder | None
    source: RunFolder | None
    risk: Risk
    policy: Policy | None
    rule: Rule | None
    other: Rule | None
    importance: Importance | None
    device: Any
    examples: Examples
    seed: int


def _undecided_evidence(source: RunFolder) -> Evidence | None:
    """A tuning keeps that of a decided verdict too."""
    decided = source.command() == "tune" and source.result()["verdict"] != "undecided"
    return None if decided else load_evidence(source)


def evaluate(typed: Config) -> None:
    """Judge a run's policy or a rule on fresh episodes, and write the result to a new folder."""
    targets.section("", typed, KEYS)
    out = RunFolder(entry.output_dir())
    run, source, rule = _subject(typed)
    out.check_unused()
    seed = checks.integer("seed", typed["seed"], least=0)
    importance, device = build_importance(typed["sampling"]), build_device(typed["device"])
    config = _on_its_own(typed) if source is None else _with_overrides(run, source, typed)
    config["rule"], values = _rule_and_values(typed, source)
    checks.flag("fresh", typed["fresh"])
    examples = Examples.of(typed)
    afresh = typed["fresh"] or typed.get("env") or typed["rule"] or typed["parameters"]
    evidence = None if afresh or source is None else _undecided_evidence(source)
    manifest = saved.describe_job("evaluate", data_files.note(config["env"])) | {"finished": True}
    env, lines = build_problem(config["env"])
    risk, notes = _request(config, env if source is None else None)
    if rule is None:
        assert run is not None
        policy = policy_of(run).to(device)
        risk = risk.after(policy.spec.costs)
        trained_on = run.config()["env"].get("cost")
        if not policy.spec.sources and trained_on != config["env"].get("cost"):  # An older run's.
            names = policy.spec.totals.sources
            policy.spec = replace(policy.spec, sources=tuple(x or trained_on or "" for x in names))
        manifest["policy_sha256"] = policy_digest(run.path)
    envs = scenario_environments(config, env)
    other = rival(typed["compare"], next(iter(envs.values()), env), risk)

    start = time.monotonic()
    subject = None if rule else policy
    job = _Job(
        typed, config, run, source, risk, subject, rule, other, importance, device, examples, seed
    )
    console.say(*lines, *notes)
    if envs:
        found, _, record, kept = judge_each(envs, partial(_judge, job), risk)
    else:
        found, _, record, kept = _judge(job, env, evidence)
    record |= {
        "seconds": time.monotonic() - start,
        "run": config["run"],
        "rule": rule and rule.name,
        "parameters": values,
    }
    with out.locked():
        out.check_unused()
        distribution = describe_distributions(found.outcomes, risk)
        write_json(out.path / run_folder.DISTRIBUTION, distribution)
        for name, content in kept.files.items():
            write_bytes(out.path / name, content)
        save_evidence(out, found)
        write_json(out.path / run_folder.RESULT, record)
        out.write_settings(manifest, config)
    verdict = summary.verdict_lines(record, simulated=not isinstance(env, Table))
    verdict += comparison_lines(record)
    console.say(
        "", *verdict, *summary.go_on_lines(record, out), summary.files_line(out), *kept.lines
    )
    rules.insist(typed["strict"], record)


def _judge(job: _Job, env: Any, evidence: Evidence | None = None, where: str = "") -> Judged:
    """The verdict on one environment, and all that goes with it."""
    typed, risk, rule, seed, importance = job.typed, job.risk, job.rule, job.seed, job.importance
    with (
        Stopping() as stopping,
        watched(None),
        torch_threads(typed["threads"]),
        closing(make_sampler(env)) as sampler,
    ):
        asked = typed["episodes"]
        asked = None if asked is None else checks.integer("episodes", asked, least=2)
        sampler.fit_checks(None, None, asked)
        lines = sampler.ready_for(risk)
        if rule is None:
            policy = job.policy
            assert policy is not None
            check_fit(policy, sampler)
            sampler = runner_for(policy, sampler)
            shift = importance.build(sampler, policy, risk) if importance else None
            lines.append(f"Evaluating the policy of {job.run} on {sampler.name}{where}.")
        else:
            sampler, policy = bound(rule, sampler)
            shift = shift_for(importance, sampler, policy.to(job.device), risk)
            lines.append(f"Evaluating the rule {rule.name} on {sampler.name}{where}.")
        obstacle = None
        if evidence is not None:
            most = asked or math.inf
            check = replay.check(evidence, sampler, policy, statistics(risk), most, stopping.check)
            obstacle = check.obstacle
            if obstacle is None:
                lines.append(
                    f"Going on from an undecided verdict on {evidence.episodes:,} episodes."
                )
            evidence = None if obstacle else evidence
        if asked is not None:
            episodes = asked
        elif rule is not None and evidence is None:
            episodes = usual_episodes(rule, sampler)
        else:
            assert job.source is not None
            episodes = _episodes(job.source, evidence is not None)
        job.config["episodes"] = episodes
        console.say(*lines)
        with closing(Bar(not entry.shares_terminal())) as bar, seeded_globals(seed):

            def poll() -> None:
                bar.show("judging", None, f"{episodes:,} episodes")
                stopping.check()

            open_ended = typed["episodes"] is None and (rule or evidence) is not None
            found = assess(
                sampler,
                policy,
                risk,
                episodes,
                derive(seed, "evaluate"),
                shift,
                poll,
                until_decided=open_ended,
                planned=episodes if open_ended and rule is not None else None,
                evidence=evidence,
                checked=True,
            )
            held_out = held_out_figures(env, policy, risk, episodes, seed, poll)
            review = None if rule else sampler.review(policy, risk, found.outcomes, seed)
            compared, added = beside(job.other, sampler, risk, found, seed, poll, rule or policy)
            kept = job.examples.collect(sampler, policy, risk, found.outcomes, seed, poll)
    record = describe_assessment(found) | {
        "compare": added["compare"],
        "risk": risk.kind,
        "environment": sampler.name,
        "seed": seed,
        "importance": None if shift is None else shift.form,
        "held_out": held_out,
        "review": review,
        "afresh": obstacle,
    }
    return Judged(found, compared, record, kept)


def policy_of(run: RunFolder, kept_in: Path | None = None) -> Policy:
    """A run's policy, or an earlier one. Its config supplies a network that is not plain data."""
    record = read_policy_record(run.path if kept_in is None else kept_in)
    network = build_network(run.config()["policy"]) if record["network"] is None else None
    return build_policy(record, network)


def _subject(typed: Config) -> tuple[RunFolder | None, RunFolder | None, Rule | None]:
    """The training run, the folder that was given for it, and the rule if one is judged."""
    values = typed["parameters"]
    rule = None if typed["rule"] is None else rule_of(typed["rule"], values=values)
    if typed["run"] is None:
        if rule is None:
            raise InputError(
                "run is not set. Give a run's folder, as in run=outputs/NAME, or a rule of your "
                "own, as in rule=my_module:rule."
            )
        return None, None, rule
    source = RunFolder(typed["run"])
    run: Any = source.path
    if source.manifest()["command"] in ("evaluate", "tune"):
        run, judged = source.config().get("run"), rule or rules.subject_of(source)
        rule = rule or (judged and rule_of(judged, values=values))
    if values and rule is None:
        raise InputError("parameters are those of a rule. Give it, as in rule=my_module:rule.")
    return None if run is None else saved.trained_run(run), source, rule


def _rule_and_values(typed: Config, source: RunFolder | None) -> tuple[str | None, Any]:
    """What the folder keeps of a rule, so that it can be found again."""
    if typed["rule"] is not None or source is None:
        return typed["rule"], typed["parameters"]
    if source.command() == "tune":
        name: str | None = str(source.path)
    else:
        name = source.config().get("rule")
    return name, name and (source.result().get("parameters") or {}) | (typed["parameters"] or {})


def _on_its_own(typed: Config) -> Config:
    """The config of a rule that no run comes with."""
    given = targets.section("risk", typed["risk"], ("alpha", "limit", "cap", "total"))
    usual = {"kind": "cvar", "alpha": USUAL_ALPHA, "limit": None, "cap": None}
    return typed | {"env": typed.get("env", {}), "risk": usual | targets.given(given)}


def _request(config: Config, env: Any) -> tuple[Risk, list[str]]:
    """The limits to judge against. The folder keeps what a file of them held, not its name."""
    section = config["risk"]
    has_limit = (
        section["limit"] is not None or default_limit(env, section.get("total", SUM)) is not None
    )
    if section["kind"] == "cvar" and config["limits"] is None and not has_limit:
        section["kind"] = "none"
    risk, notes = build_risk(section, env, config["limits"])
    if isinstance(config["limits"], str):
        config["limits"] = [limit.settings() for limit in risk.limits]
    return risk, notes


def _episodes(source: RunFolder, going_on: bool) -> int:
    """As many episodes as before, or enough to decide."""
    if not source.has(run_folder.RESULT) and source.has(run_folder.FAILURE):
        return UNJUDGED_EPISODES
    result = source.result()
    before: int = max(result["verdict_episodes"], 2)
    needed = 3 * (result.get("more_episodes") or before) if going_on else 0
    return min(max(before, needed), MOST_GROWTH * before)


def _with_overrides(run: RunFolder | None, source: RunFolder, typed: Config) -> dict[str, Any]:
    """The command's config, with the source's environment and limits where it gives none."""
    before = source.config()
    config: Config = typed | {"run": None if run is None else str(run.path), "env": before["env"]}
    holder = run if run is not None and before["env"] == run.config()["env"] else source
    given = targets.section("risk", typed["risk"], ("alpha", "limit", "cap", "total"))
    if "env" in entry.typed_keys():
        raise InputError("evaluate uses the run's environment. Change it with env.KEY=VALUE.")
    changes = saved.flatten(typed.get("env", {}), "env.")
    for key, value in changes.items():
        saved.assign(config, key, value)
    risk, limits = before["risk"], before.get("limits")
    if typed["scenarios"] is None and "scenarios" not in entry.typed_keys():
        config["scenarios"] = before.get("scenarios")
    # A cap was a promise about another environment, or total.
    if changes or given["total"] or typed["scenarios"] is not None:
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
    saved_environment(holder, config["env"], changes)
    return config
