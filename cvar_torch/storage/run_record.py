"""What `result.json` says of a training run."""

from typing import Any

from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.storage.results import describe_assessment
from cvar_torch.training.trainer import Result, Trainer


def describe_run(trainer: Trainer, result: Result) -> dict[str, Any]:
    """The verdict, the work, and how training ended."""
    shift, allowance = trainer.algorithm.shift, trainer.sampler.allowance
    return {
        **describe_assessment(result.assessment),
        **result.work.totals(),
        "checks_shortened": allowance is not None and allowance.shortened,
        "failures": trainer.sampler.failures,
        "random_cost": _random_cost(trainer, result),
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


def _random_cost(trainer: Trainer, result: Result) -> dict[str, float] | None:
    """E[G] of the pilot, if that acted at random and a memory might do better than the policy."""
    could_remember = isinstance(trainer.sampler, StepSampler) and result.policy.memory is None
    if not could_remember or trainer.cloned or trainer.course.snapshots.warm_start is not None:
        return None
    return {"mean": trainer.pilot.mean_cost, "error": trainer.pilot.cost_error}
