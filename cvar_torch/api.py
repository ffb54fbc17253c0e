"""Training and evaluating as plain Python calls."""

import warnings
from contextlib import closing
from dataclasses import replace
from typing import Any

from cvar_torch import checks, rules
from cvar_torch.algorithms import Algorithm
from cvar_torch.cli.monitors import checked_monitor
from cvar_torch.envs.table import Table
from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.importance import Importance
from cvar_torch.limits import Risk, make_risk
from cvar_torch.notebook.arguments import importance_of, rule_to_start_from, settings_of, subject_of
from cvar_torch.notebook.results import Evaluation, Frontier, Origin, Run, parts_of
from cvar_torch.notebook.watching import Watching, open_bar
from cvar_torch.policies import Policy
from cvar_torch.rules import Rule
from cvar_torch.rules.table import runner_for
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.making import Environment, make_sampler, sampler_for, source_of
from cvar_torch.seeds import derive
from cvar_torch.storage.results import describe_assessment
from cvar_torch.storage.run_record import describe_run
from cvar_torch.training.budget import Budget
from cvar_torch.training.frontier import (
    USUAL_POINTS,
    WARM_PATIENCE,
    Point,
    checked_points,
    trace_frontier,
)
from cvar_torch.training.preparation.first_policy import check_fit
from cvar_torch.training.trainer import Monitor, Result, Settings, Trainer
from cvar_torch.verdict import Assessment, assess
from cvar_torch.wording.frontier import point_name

__all__ = [
    "Environment",
    "Result",
    "evaluate_policy",
    "make_sampler",
    "train_frontier",
    "train_policy",
]


def train_policy(
    env: Environment,
    alpha: float = 0.95,
    limit: float | None = None,
    *,
    limits: Any = None,
    risk: str | None = None,
    cap: float | None = None,
    algorithm: str | Algorithm = "auto",
    sampling: str | Importance = "plain",
    monitor: Monitor | None = None,
    compare: Any = None,
    progress: bool | None = None,
    **settings: Any,
) -> Run:
    """Train the cheapest policy with CVaR_alpha(C) <= limit; alpha 0.95 means the worst 5%.

    `risk` is `cvar`, `mean`, `least` or `none`, and is `none` if there is no limit. `cap` is a
    value that C never exceeds. `limits` lists several in place of these, as dicts of `cost`,
    `kind`, `alpha`, `above`, `limit` and `cap`. `compare` is a rule to judge beside the policy.
    `warm_start` is a policy or a rule to start from, and a rule is then compared too.
    `progress` shows a bar, by default in a notebook. Other keywords are the fields of `Settings`.
    """
    request, own = make_risk(risk, alpha, limit, cap, limits), checked_monitor(monitor)
    if (start := rule_to_start_from(settings)) is not None:
        settings["warm_start"], compare = start, start if compare is None else compare
    chosen, rule = settings_of(algorithm, sampling, settings), rules.rival(compare, env, request)
    with sampler_for(env, request, budget=chosen.budget) as sampler:
        run = _train(sampler, request, chosen, own, progress)
    if rule is None:
        return run
    request, seed = run.origin.risk, chosen.seed
    try:
        with sampler_for(env, request, quiet=True, budget=chosen.budget) as sampler:
            found = rules.compare(run.assessment, rule, sampler, request, seed, subject=run.policy)
    except CvarTorchError as error:  # The trained policy is worth more than the comparison.
        warnings.warn(str(error), stacklevel=2)
        failure = {"rule": rule.name, "error": str(error)}
        return replace(run, record=run.record | {"compare": failure})
    return replace(run, comparison=found, record=run.record | {"compare": found.describe(request)})


def train_frontier(
    env: Environment,
    alpha: float = 0.95,
    points: Any = USUAL_POINTS,
    *,
    cap: float | None = None,
    algorithm: str | Algorithm = "auto",
    sampling: str | Importance = "plain",
    monitor: Monitor | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Frontier:
    """What each limit on CVaR costs: the least risky policy, the cheapest, and some between.

    `points` is how many limits to train, or a list of them. A budget is that of each run.
    """
    points, own = checked_points(points), checked_monitor(monitor)
    chosen = settings_of(algorithm, sampling, settings)
    if chosen.warm_start is not None or chosen.teacher is not None:
        raise InputError("A frontier takes no warm_start. Its points start from each other.")
    patience = settings.get("patience", WARM_PATIENCE)
    with sampler_for(env, make_risk("least", alpha, None, cap), budget=chosen.budget) as sampler:

        def train(point: Point, start: Run | None) -> Run:
            warm = (
                chosen
                if start is None
                else replace(chosen, warm_start=start.policy, patience=patience)
            )
            request = make_risk(point.kind, alpha, point.limit, cap)
            label = f"{point_name(point.kind, point.limit)}: "
            return _train(sampler, request, warm, own, progress, label)

        return Frontier(tuple(trace_frontier(train, lambda run: run.assessment.cvar, points)))


def evaluate_policy(
    policy: Any,
    env: Environment,
    alpha: float = 0.95,
    limit: float | None = None,
    *,
    limits: Any = None,
    episodes: int = 100_000,
    seed: int = 0,
    cap: float | None = None,
    sampling: str | Importance = "plain",
    until_decided: bool = False,
    go_on: Assessment | None = None,
    compare: Any = None,
    progress: bool | None = None,
) -> Evaluation:
    """Estimate a policy's costs from fresh episodes, and judge it against its limit or `limits`.

    `policy` is a trained one, a run's folder, a function `rule(observation, spent, step)`, a
    `batched` one, or a model with Stable-Baselines3's `predict`. So is `compare`, but for the
    first two. With `until_decided`, `episodes` is only the most that is run. `go_on` is an earlier
    assessment of the same policy on the same environment, to whose episodes the new ones are added.
    """
    subject, importance = subject_of(policy), importance_of(sampling)
    request = make_risk(None, alpha, limit, cap, limits)
    request = request.after(subject.spec.costs) if isinstance(subject, Policy) else request
    episodes = checks.integer("episodes", episodes, least=2)
    seed = derive(checks.integer("seed", seed, least=0), "evaluate")
    if go_on is not None and not isinstance(go_on, Assessment):
        raise InputError(f"go_on must be an earlier assessment, not {type(go_on).__name__}.")
    rule = rules.rival(compare, env, request)
    with (
        sampler_for(env, request, budget=Budget(episodes=episodes)) as sampler,
        closing(open_bar(progress)) as bar,
    ):
        options: dict[str, Any] = {
            "poll": lambda: bar.show("judging", None),
            "until_decided": until_decided,
            "evidence": None if go_on is None else go_on.evidence,
        }
        if isinstance(subject, Rule):
            found = rules.assess_rule(
                subject, sampler, request, episodes, seed, importance, **options
            )
        else:
            check_fit(subject, sampler)
            runner = runner_for(subject, sampler)
            shift = importance.build(runner, subject, request) if importance else None
            found = assess(runner, subject, request, episodes, seed, shift, **options)
        beside = None
        if rule is not None:
            beside = rules.compare(found, rule, sampler, request, seed, options["poll"], subject)
    record = describe_assessment(found) | {"risk": request.kind, "importance": None}
    record |= {"held_out": None, "compare": beside and beside.describe(request)}
    simulated = not isinstance(source_of(sampler), Table)
    return Evaluation(**parts_of(found), comparison=beside, record=record, simulated=simulated)


def _train(
    sampler: Sampler,
    request: Risk,
    settings: Settings,
    monitor: Monitor,
    progress: bool | None,
    label: str = "",
) -> Run:
    with closing(open_bar(progress)) as bar:
        watching, trainer = Watching(monitor, bar, label), Trainer(sampler, request, settings)
        result = trainer.run(watching)
    record = describe_run(trainer, result) | {"held_out": None, "exact": None, "compare": None}
    shown = {"seed": settings.seed, "budget": vars(trainer.budget), "algorithm": result.algorithm}
    origin = Origin(source_of(sampler), trainer.risk, shown, watching.history)
    return Run(**parts_of(result), record=record, origin=origin)
