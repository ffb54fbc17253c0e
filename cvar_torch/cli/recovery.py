"""Leaving a way on from a run whose environment fails, hangs or exits, or that is killed early."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cvar_torch import ranks
from cvar_torch.cli.plan import Plan
from cvar_torch.cli.stopping import Stopping
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.sampling.watchdog import HangError, watched
from cvar_torch.storage import interruptions
from cvar_torch.storage.run_folder import MANIFEST

CAPPING = "On resuming, an episode that fails counts as capped, and the run goes on."
RESEEDING = "Resuming meets the same failure, unless you mend it or add another seed=N."


@contextmanager
def guarded(plan: Plan, stopping: Stopping) -> Iterator[None]:
    """The block in which a run does its work."""
    run, budget = plan.run, plan.config.get("budget")
    seconds: Any = budget.get("seconds") if isinstance(budget, dict) else None
    try:
        with ExitStack() as stack:
            if ranks.rank() == 0 and plan.source is None:
                stack.enter_context(interruptions.starting(run, plan.manifest, plan.config))
            stack.enter_context(watched(seconds if isinstance(seconds, int | float) else None))
            yield
    except EnvironmentFailure as error:
        if isinstance(error, HangError):
            stopping.number = 0  # The signal was our own.
        if ranks.rank() == 0 and run.has(MANIFEST) and not stopping.number:
            interruptions.note_failure(run, error)
            rescue, way_on = stopping.rescue, CAPPING if error.actions else RESEEDING
            stopping.rescue = lambda: f"{way_on} {rescue()}"
        raise
