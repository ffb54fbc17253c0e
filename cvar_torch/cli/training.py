"""The `train` command."""

import shlex
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

from cvar_torch import checks, ranks
from cvar_torch.api import make_sampler
from cvar_torch.cli import console, entry, launch, summary, targets
from cvar_torch.cli.build import build_problem, build_risk
from cvar_torch.cli.curves import Curves
from cvar_torch.cli.entry import Config
from cvar_torch.cli.judging import exact_figures, held_out_figures
from cvar_torch.cli.plan import Plan
from cvar_torch.cli.progress import Bar
from cvar_torch.cli.recorder import Follower, Recorder, restore
from cvar_torch.cli.settings import KEYS, build_settings, resolved, torch_threads, with_warm_start
from cvar_torch.cli.stopping import Stopped, Stopping
from cvar_torch.data.policy_csv import write_policy
from cvar_torch.errors import CvarTorchError
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.storage import run_folder
from cvar_torch.storage.checkpoints import Checkpoints
from cvar_torch.storage.events import EventLog
from cvar_torch.storage.files import replacing, write_json
from cvar_torch.storage.policy_file import save_policy
from cvar_torch.storage.results import describe_assessment, describe_distribution, save_evidence
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.training.trainer import Result, Trainer


def train(typed: Config) -> None:
    """Train a new run or resume one, then write its files and its summary."""
    plan = Plan.of(targets.section("", typed, KEYS))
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
    saved = (checkpoints if plan.in_place else Checkpoints(plan.source or run)).newest()
    env, trainer = _prepare(config, saved if plan.source else None, stack)
    stopping.check()

    if ranks.rank() > 0:
        result = trainer.run(Follower(stopping))
        _held_out(env, trainer, result, stopping)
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
        console.say(f"algorithm=auto picked {trainer.algorithm.name}: {trainer.reason}.")
    console.say(*summary.setup_lines(values, trainer.algorithm.unmet_conditions()))
    console.say(*trainer.start.notes)
    if saved is None:
        curves.begin(values, entry.started_in())
        console.say(f"Training in {run}")
    else:
        console.say(f"Resuming in {run} from iteration {trainer.work.iterations:,}.")

    with closing(Bar(not entry.shares_terminal())) as bar:
        recorder = Recorder(stopping, curves, checkpoints, every, bar)
        recorder.begin(trainer)
        stopping.rescue = recorder.rescue
        result = trainer.run(recorder)
        record = _describe(trainer, result)
        record["held_out"] = _held_out(env, trainer, result, stopping)
        record["exact"] = _write_policy(run, trainer, result)
    with stopping.shielded():
        headline = result.assessment.outcomes.column(trainer.risk.headline.column)
        distribution = describe_distribution(headline)
        write_json(run.path / run_folder.DISTRIBUTION, distribution)
        save_evidence(run, result.assessment)
        write_json(run.path / run_folder.RESULT, record)
        curves.end(record)
        plan.record(finished=True)
        _say_summary(run, record)


def _prepare(config: Config, saved: dict[str, Any] | None, stack: ExitStack) -> tuple[Any, Trainer]:
    """Check every setting, then build the environment and the trainer."""
    settings = build_settings(config)
    if saved is None and config["warm_start"] is not None:
        settings = with_warm_start(settings, config["warm_start"])
    env, lines = build_problem(config["env"])
    risk, notes = build_risk(config["risk"], env, config.get("limits"))
    if isinstance(config.get("limits"), str):  # The run keeps what the file held, not its name.
        config["limits"] = [limit.settings() for limit in risk.limits]
    sampler = stack.enter_context(closing(make_sampler(env)))
    notes += sampler.ready_for(risk)
    console.say(*lines, *notes, summary.goal(risk))
    if ranks.size() > 1:
        console.say(f"{ranks.size()} processes share each batch.")
    if saved is None:
        if isinstance(settings.network, partial):
            targets.call("policy", settings.network, sampler.spec)  # Names a setting that fails.
        return env, Trainer(sampler, risk, settings)
    if saved["ranks"] != ranks.size():
        warnings.warn(
            f"The run had {saved['ranks']} processes and now has {ranks.size()}, so it may not "
            "end exactly as it would have.",
            stacklevel=1,
        )
    return env, restore(sampler, risk, settings, saved)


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


def _describe(trainer: Trainer, result: Result) -> dict[str, Any]:
    shift = trainer.algorithm.shift
    return {
        **describe_assessment(result.assessment),
        **result.work.totals(),
        "risk": trainer.risk.kind,
        "algorithm": trainer.algorithm.name,
        "environment": trainer.sampler.name,
        "seed": trainer.settings.seed,
        "importance": None if shift is None else shift.form,
        "binding": result.binding,
        "converged": result.converged,
        "selected": trainer.settings.select,
        "least_risky": result.least_risky,
        "multiplier": result.multiplier,
        "multipliers": result.multipliers,
        "saturated": result.saturated,
        "review": result.review,
    }


def _write_policy(run: RunFolder, trainer: Trainer, result: Result) -> dict[str, Any] | None:
    """Save the policy. On a table, also write its CSV file and return its exact figures."""
    save_policy(result.policy, run.path / run_folder.POLICY)
    sampler = trainer.sampler
    if not isinstance(sampler, TableSampler):
        return None
    policy = sampler.table_policy(result.policy)
    with replacing(run.path / run_folder.POLICY_TABLE) as file:
        write_policy(file, sampler.table, policy)
    return exact_figures(sampler.table, policy, trainer.risk)


def _say_summary(run: RunFolder, record: dict[str, Any]) -> None:
    console.say(
        "",
        *summary.closing_lines(record),
        *summary.go_on_lines(record, run),
        summary.files_line(run),
        f"Curves: tensorboard --logdir {shlex.quote(str(run))}",
    )
