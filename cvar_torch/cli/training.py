"""The `train` command."""

import shlex
import warnings
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

from cvar_torch import ranks
from cvar_torch.applications.base import Application
from cvar_torch.cli import console, entry, rules, running, summary, targets
from cvar_torch.cli.curves import Curves
from cvar_torch.cli.entry import Config
from cvar_torch.cli.judging import exact_figures, held_out_figures
from cvar_torch.cli.monitors import checked_monitor
from cvar_torch.cli.plan import Plan
from cvar_torch.cli.progress import Bar
from cvar_torch.cli.recorder import Follower, Recorder, restore
from cvar_torch.cli.settings import KEYS, build_settings, resolved, with_warm_start
from cvar_torch.cli.stopping import Stopping
from cvar_torch.cli.tuning import tune_first
from cvar_torch.data.policy_csv import write_policy
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.rules import Rule, rival, rule_of, teacher
from cvar_torch.rules.deploying import beside
from cvar_torch.rules.rule import names_a_rule
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.making import make_sampler
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.storage import run_folder
from cvar_torch.storage.earlier import set_aside
from cvar_torch.storage.events import EventLog
from cvar_torch.storage.files import replacing
from cvar_torch.storage.outcome import write_outcome
from cvar_torch.storage.policy_file import save_policy
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.storage.run_record import describe_run
from cvar_torch.training.trainer import Result, Trainer
from cvar_torch.tuning.before_training import training_budget, with_tuning


def train(typed: Config) -> None:
    """Train a new run or resume one, then write its files and its summary."""
    plan = Plan.of(targets.section("", typed, KEYS))
    carry_out(plan)
    if console.rank() == 0:
        rules.insist(typed.get("strict", False), plan.run.result())


def carry_out(plan: Plan) -> None:
    """Train a run to its end, unless it is there already."""
    running.carry_out(plan, _train, _say_summary)


def _train(plan: Plan, stopping: Stopping, stack: ExitStack) -> None:
    config, run = plan.config, plan.run
    tuned = tune_first(plan, stopping, stack)
    checkpoints, every, saved = running.checkpoints_of(plan)
    own = checked_monitor(None if ranks.rank() else targets.part("monitor", config.get("monitor")))
    env, rule, trainer = _prepare(plan, saved if plan.source else None, tuned, stack)
    stopping.check()

    if ranks.rank() > 0:
        result = trainer.run(Follower(stopping))
        _held_out(env, trainer, result, stopping)
        _comparison(rule, trainer, result, stopping)
        return
    plan.manifest["resolved"] = values = resolved(config, trainer)
    running.claim(plan, stopping, stack)
    mark = saved["events"] if saved else None
    log = stack.enter_context(closing(EventLog(run.path, mark, trainer.work.iterations)))
    curves = Curves(log, trainer)
    if trainer.reason:
        auto = config["algorithm"]["_target_"].endswith(".Auto")
        how = "algorithm=auto picked" if auto else "Training with"
        console.say(f"{how} {trainer.algorithm.name}: {trainer.reason}.")
    console.say(*summary.setup_lines(values, trainer.algorithm.unmet_conditions()))
    console.say(*trainer.start.notes)
    if saved is None:
        curves.begin(values, entry.started_in())
        console.say(f"Training in {run}")
    else:
        console.say(f"Resuming in {run} from iteration {trainer.work.iterations:,}.")

    with closing(Bar(not entry.shares_terminal())) as bar:
        recorder = Recorder(stopping, curves, checkpoints, every, bar, own)
        recorder.begin(trainer)
        stopping.rescue = recorder.rescue
        result = trainer.run(recorder)
        record = describe_run(trainer, result)
        record["held_out"] = _held_out(env, trainer, result, stopping)
        with stopping.shielded():
            moved = set_aside(run)
        record["exact"] = write_policy_files(run, trainer.sampler, result.policy, trainer.risk)
        record |= _comparison(rule, trainer, result, stopping)
    record["parameters"] = config.get("parameters")
    record = record if tuned is None else with_tuning(record, tuned.result())
    with stopping.shielded():
        write_outcome(run, result.assessment, trainer.risk, record)
        curves.end(record)
        plan.record(finished=True)
        _say_summary(run, record)
        console.say(*moved)


def _prepare(
    plan: Plan, saved: dict[str, Any] | None, tuned: RunFolder | None, stack: ExitStack
) -> tuple[Any, Rule | None, Trainer]:
    """Check every setting, then build the environment, the rule to compare and the trainer."""
    config = plan.config
    settings = build_settings(config)
    start, other, own = config["warm_start"], config.get("compare"), None
    if tuned is not None:
        settings = replace(settings, budget=training_budget(settings.budget, tuned.result()))
    if start is not None and names_a_rule(start):
        values = None if tuned else config.get("parameters")
        own = rule_of(start if tuned is None else tuned.path, "warm_start", values)
        own = replace(own, evidence_holds=tuned is not None)
        config["compare"] = other or start
        other = own if config["compare"] == start else other
        settings = settings if saved else replace(settings, teacher=teacher(own))
    elif saved is None and start is not None:
        settings = with_warm_start(settings, start)
    env, risk, notes = running.request_of(plan)
    rule = rival(other, env, risk, own)
    sampler = stack.enter_context(closing(make_sampler(env)))
    sampler.fit_checks(settings.budget.steps, settings.budget.seconds, settings.budget.episodes)
    notes += sampler.ready_for(risk)
    gain = env.gain if isinstance(env, Application) else None
    console.say(*notes, summary.goal(risk, gain))
    if ranks.size() > 1:
        console.say(f"{ranks.size()} processes share each batch.")
    if saved is None:
        if isinstance(settings.network, partial):
            targets.call("policy", settings.network, sampler.spec)  # Names a setting that fails.
        return env, rule, Trainer(sampler, risk, settings)
    if saved["ranks"] != ranks.size():
        warnings.warn(
            f"The run had {saved['ranks']} processes and now has {ranks.size()}, so it may not "
            "end exactly as it would have.",
            stacklevel=1,
        )
    return env, rule, restore(sampler, risk, settings, saved)


def _held_out(env: Any, trainer: Trainer, result: Result, stopping: Stopping) -> Any:
    episodes, seed = result.assessment.episodes, trainer.settings.seed
    return held_out_figures(env, result.policy, trainer.risk, episodes, seed, stopping.check)


def _comparison(
    rule: Rule | None, trainer: Trainer, result: Result, stopping: Stopping
) -> dict[str, Any]:
    given = trainer.risk, result.assessment, trainer.settings.seed, stopping.check
    return beside(rule, trainer.sampler, *given, result.policy)[1]


def write_policy_files(
    run: RunFolder, sampler: Sampler | None, policy: Policy, risk: Risk
) -> dict[str, Any] | None:
    """Save the policy. On a table, also write its CSV file and return its exact figures."""
    save_policy(policy, run.path / run_folder.POLICY)
    if not isinstance(sampler, TableSampler):
        return None
    listed = sampler.table_policy(policy)
    with replacing(run.path / run_folder.POLICY_TABLE) as file:
        write_policy(file, sampler.given, listed)
    return exact_figures(sampler.given, listed, risk)


def _say_summary(run: RunFolder, record: dict[str, Any]) -> None:
    console.say(
        "",
        *summary.closing_lines(record),
        *summary.go_on_lines(record, run),
        summary.files_line(run),
        f"Curves: tensorboard --logdir {shlex.quote(str(run))}",
    )
