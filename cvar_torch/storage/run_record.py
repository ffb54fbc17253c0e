"""What `result.json` says of a training run."""

from typing import Any

from cvar_torch.storage.results import describe_assessment
from cvar_torch.training.trainer import Result, Trainer


def describe_run(trainer: Trainer, result: Result) -> dict[str, Any]:
    """The verdict, the work, and how training ended."""
    shift, allowance = trainer.algorithm.shift, trainer.sampler.allowance
    return {
        **describe_assessment(result.assessment),
        **result.work.totals(),
        "checks_shortened": allowance is not None and allowance.shortened,
        "risk": trainer.risk.kind,
        "algorithm": trainer.algorithm.name,
        "environment": trainer.sampler.name,
        "seed": trainer.settings.seed,
        "importance": None if shift is None else shift.form,
        "binding": result.binding,
        "converged": result.converged,
        "stopped": result.stopped,
        "untrained": result.untrained,
        "deterministic": result.policy.deterministic,
        "selected": trainer.settings.select,
        "least_risky": result.least_risky,
        "multiplier": result.multiplier,
        "multipliers": result.multipliers,
        "saturated": result.saturated,
        "review": result.review,
    }
