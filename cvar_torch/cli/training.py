"""The `train` command."""

import shlex
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from cvar_torch import checks, ranks
from cvar_torch.applications.base import Application
from cvar_torch.cli import console, entry, launch, rules, summary, targets
from cvar_torch.cli.build import build_problem, build_risk
from cvar_torch.cli.curves import Curves
from cvar_torch.cli.entry import Config
from cvar_torch.cli.judging import exact_figures, held_out_figures
from cvar_torch.cli.monitors import checked_monitor
from cvar_torch.cli.plan import Plan
from cvar_torch.cli.progress import Bar
from cvar_torch.cli.recorder import Follower, Recorder, restore
from cvar_torch.cli.settings import KEYS, build_settings, resolved, torch_threads, with_warm_start
from cvar_torch.cli.stopping import Stopped, Stopping
from cvar_torch.data.policy_csv import write_policy
from cvar_torch.errors import CvarTorchError
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.rules import Rule, rival, teacher
from cvar_torch.rules.rule import names_a_rule
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.making import make_sampler
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.storage import run_folder
from cvar_torch.storage.checkpoints import Checkpoints
from cvar_torch.storage.distributions import describe_distributions
from cvar_torch.storage.earlier import set_aside
from cvar_torch.storage.events import EventLog
from cvar_torch.storage.files import replacing, write_json
from cvar_torch.storage.policy_file import save_policy
from cvar_torch.storage.results import save_evidence
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.storage.run_record import describe_run
from cvar_torch.training.trainer import Result, Trainer


def train(typed: Config) -> None:
    """Train a new run or resume one, then write its files and its summary."""
    plan = Plan.of(targets.section("", typed, KEYS))
    carry_out(plan)
    if console.rank() == 0:
        rules.insist(typed.get("strict", False), plan.run.result())


def carry_out(plan: Plan) -> None:
    """Train a run to its end, unless it is there already."""
    with ExitStack() as stack:
        stopping = stack.enter_context(Stopping())
        stack.enter_context(torch_threads(plan.config["threads"]))
        stack.enter_context(launch.joined(plan.config["distributed"]))
        if ranks.rank() == 0 and plan.in_place:
            stack.enter_context(plan.run.locked())
        elif ranks.rank() == 0:
            plan.run.check_unused()
        if plan.already_done and plan.in_place:
            console.say(f"{plan.run} has finished already. Give a larger budget to train on.")
            _say_summary(plan.run, plan.run.result())
            return
        with _ending(stopping):
            _train(plan, stopping, stack)


def _train(plan: Plan, stopping: Stopping, stack: ExitStack) -> None:
    config, run = plan.config, plan.run
    pacing = targets.section("checkpoint", config["checkpoint"], ("seconds", "keep"))
    every = checks.number("checkpoint.seconds", pacing["seconds"], least=0)
    checkpoints = Checkpoints(run, checks.integer("checkpoint.keep", pacing["keep"], least=2))
    own = checked_monitor(None if ranks.rank() else targets.part("monitor", config.get("monitor")))
    saved = (checkpoints if plan.in_place else Checkpoints(plan.source or run)).newest()
    env, rule, trainer = _prepare(plan, saved if plan.source else None, stack)
    stopping.check()

    if ranks.rank() > 0:
        result = trainer.run(Follower(stopping))
        _held_out(env, trainer, result, stopping)
        _comparison(rule, trainer, result, stopping)
        return
    with stopping.shielded():
        if not plan.in_place:
            stack.enter_context(run.locked())
        plan.claim()
        plan.manifest["resolved"] = values = resolved(config, trainer)
        plan.record(finished=False)
        stopping.rescue = lambda: f"Resume with: {run.resume_command()}"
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
        record["compare"] = _comparison(rule, trainer, result, stopping)
    with stopping.shielded():
        write_outcome(run, result, trainer.risk, record)
        curves.end(record)
        plan.record(finished=True)
        _say_summary(run, record)
        console.say(*moved)


def _prepare(
    plan: Plan, saved: dict[str, Any] | None, stack: ExitStack
) -> tuple[Any, Rule | None, Trainer]:
    """Check every setting, then build the environment, the rule to compare and the trainer."""
    config = plan.config
    settings = build_settings(config)
    start = config["warm_start"]
    if start is not None and names_a_rule(start):
        config["compare"] = config.get("compare") or start
        if saved is None:
            settings = replace(settings, teacher=teacher(Rule.of(start, "warm_start")))
    elif saved is None and start is not None:
        settings = with_warm_start(settings, config["warm_start"])
    env, lines = build_problem(config["env"])
    defaults = None if plan.manifest.get("frontier") else env  # A frontier's ends have no limit.
    risk, notes = build_risk(config["risk"], defaults, config.get("limits"))
    if isinstance(config.get("limits"), str):  # The run keeps what the file held, not its name.
        config["limits"] = [limit.settings() for limit in risk.limits]
    rule = rival(config.get("compare"), env, risk)
    sampler = stack.enter_context(closing(make_sampler(env)))
    sampler.fit_checks(settings.budget.steps, settings.budget.seconds, settings.budget.episodes)
    notes += sampler.ready_for(risk)
    gain = env.gain if isinstance(env, Application) else None
    console.say(*lines, *notes, summary.goal(risk, gain))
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


@contextmanager
def _ending(stopping: Stopping) -> Iterator[None]:
    """Whatever cuts a run short, save its last good state and say how to go on from there."""
    try:
        yield
    except (KeyboardInterrupt, Exception) as error:
        with stopping.shielded():
            advice, cause = stopping.rescue(), launch.as_rank_lost(error) or error
        # A signal to the whole job also ends workers and other ranks, which then look like faults.
        if number := getattr(error, "number", 0) if type(error) is Stopped else stopping.number:
            raise Stopped(number, advice or "Training had not begun.") from None
        if isinstance(cause, CvarTorchError) and advice:
            raise CvarTorchError(f"{cause}\n{advice}") from error
        if advice:
            error.add_note(advice)
        raise


def _held_out(env: Any, trainer: Trainer, result: Result, stopping: Stopping) -> Any:
    episodes, seed = result.assessment.episodes, trainer.settings.seed
    return held_out_figures(env, result.policy, trainer.risk, episodes, seed, stopping.check)


def _comparison(
    rule: Rule | None, trainer: Trainer, result: Result, stopping: Stopping
) -> dict[str, Any] | None:
    seed, sampler = trainer.settings.seed, trainer.sampler
    return rules.comparison(
        rule, sampler, trainer.risk, result.assessment, seed, stopping.check, result.policy
    )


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


def write_outcome(run: RunFolder, result: Result, risk: Risk, record: dict[str, Any]) -> None:
    """Write the verdict's files, with the result last."""
    distributions = describe_distributions(result.assessment.outcomes, risk)
    write_json(run.path / run_folder.DISTRIBUTION, distributions)
    save_evidence(run, result.assessment)
    write_json(run.path / run_folder.RESULT, record)


def _say_summary(run: RunFolder, record: dict[str, Any]) -> None:
    console.say(
        "",
        *summary.closing_lines(record),
        *summary.go_on_lines(record, run),
        summary.files_line(run),
        f"Curves: tensorboard --logdir {shlex.quote(str(run))}",
    )
