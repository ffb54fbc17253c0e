"""What `train` and `tune` share: signals, ranks, the folder's lock, and an orderly end."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cvar_torch import checks, ranks
from cvar_torch.cli import console, launch, targets
from cvar_torch.cli.build import build_problem, build_risk
from cvar_torch.cli.plan import Plan
from cvar_torch.cli.recovery import guarded
from cvar_torch.cli.settings import torch_threads
from cvar_torch.cli.stopping import Stopped, Stopping
from cvar_torch.errors import CvarTorchError
from cvar_torch.limits import Risk
from cvar_torch.storage.checkpoints import Checkpoints
from cvar_torch.storage.run_folder import RunFolder


def carry_out(
    plan: Plan,
    work: Callable[[Plan, Stopping, ExitStack], object],
    say_summary: Callable[[RunFolder, dict[str, Any]], None],
) -> None:
    """Do a run's `work`, unless it is done already."""
    with ExitStack() as stack:
        stopping = stack.enter_context(Stopping())
        stack.enter_context(torch_threads(plan.config["threads"]))
        stack.enter_context(launch.joined(plan.config["distributed"]))
        if ranks.rank() == 0 and plan.in_place:
            stack.enter_context(plan.run.locked())
        elif ranks.rank() == 0:
            plan.run.check_unused()
        if plan.already_done and plan.in_place:
            verb = plan.manifest["command"]
            console.say(f"{plan.run} has finished already. Give a larger budget to {verb} on.")
            say_summary(plan.run, plan.run.result())
            return
        with _ending(stopping), guarded(plan, stopping):
            work(plan, stopping, stack)


def checkpoints_of(plan: Plan) -> tuple[Checkpoints, float, dict[str, Any] | None]:
    """Where a run's checkpoints go, the seconds between them, and the one that it resumes from."""
    pacing = targets.section("checkpoint", plan.config["checkpoint"], ("seconds", "keep"))
    every = checks.number("checkpoint.seconds", pacing["seconds"], least=0)
    own = Checkpoints(plan.run, checks.integer("checkpoint.keep", pacing["keep"], least=2))
    return own, every, (own if plan.in_place else Checkpoints(plan.source or plan.run)).newest()


def claim(plan: Plan, stopping: Stopping, stack: ExitStack) -> None:
    """Lock the folder, and mark it as an unfinished run's. From then on the run is in place."""
    with stopping.shielded():
        if not plan.in_place:
            stack.enter_context(plan.run.locked())
        plan.claim()
        plan.source = plan.run
        plan.record(finished=False)
        stopping.rescue = lambda: f"Resume with: {plan.run.resume_command()}"


def request_of(plan: Plan) -> tuple[Any, Risk, list[str]]:
    """A run's environment and limits, and lines about them."""
    config = plan.config
    env, lines = build_problem(config["env"])
    defaults = None if plan.manifest.get("frontier") else env  # A frontier's ends have no limit.
    risk, notes = build_risk(config["risk"], defaults, config.get("limits"))
    if isinstance(config.get("limits"), str):  # The run keeps what the file held, not its name.
        config["limits"] = [limit.settings() for limit in risk.limits]
    return env, risk, lines + notes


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
