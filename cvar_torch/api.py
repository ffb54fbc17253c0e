"""Training and evaluating as plain Python calls."""

from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from cvar_torch import checks, rules
from cvar_torch.algorithms import Algorithm
from cvar_torch.cli.monitors import checked_monitor
from cvar_torch.envs.table import Table
from cvar_torch.errors import EnvironmentFailure, InputError
from cvar_torch.importance import Importance
from cvar_torch.limits import Risk, make_risk
from cvar_torch.notebook.arguments import (
    budget_of,
    importance_of,
    is_a_rule,
    settings_of,
    subject_of,
)
from cvar_torch.notebook.origin import Origin
from cvar_torch.notebook.results import Evaluation, Frontier, Run, TunedRule, parts_of
from cvar_torch.notebook.scenarios import evaluate_in_each
from cvar_torch.notebook.watching import Watching, open_bar
from cvar_torch.policies import Policy
from cvar_torch.pools.failures import extend
from cvar_torch.rules import Rule
from cvar_torch.rules.deploying import beside
from cvar_torch.rules.parameters import Family
from cvar_torch.rules.saved import family_of
from cvar_torch.rules.table import runner_for
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.making import Environment, make_sampler, sampler_for, source_of
from cvar_torch.scenarios.parsing import environment_in, parse_scenarios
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
from cvar_torch.tuning import before_training
from cvar_torch.tuning.curves import scalars
from cvar_torch.tuning.scenarios import ScenarioTuner
from cvar_torch.tuning.space import Space
from cvar_torch.tuning.tuner import Shares, Tuner
from cvar_torch.verdict import Assessment, assess
from cvar_torch.wording.frontier import point_name

__all__ = [
    "Environment",
    "Result",
    "evaluate_policy",
    "make_sampler",
    "train_frontier",
    "train_policy",
    "tune_rule",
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
    parameters: Any = None,
    progress: bool | None = None,
    **settings: Any,
) -> Run:
    """Train the cheapest policy with CVaR_alpha(C) <= limit; alpha 0.95 means the worst 5%.

    `risk` is `cvar`, `mean`, `least` or `none`, and is `none` if there is no limit. `cap` is a
    value that C never exceeds. `limits` lists several in place of these, as dicts of `cost`,
    `kind`, `alpha`, `above`, `limit` and `cap`. `compare` is a rule to judge beside the policy.
    `warm_start` is a policy or a rule to start from, and a rule is then compared too. With
    `parameters`, as for `tune_rule`, that rule is tuned first.
    `progress` shows a bar, by default in a notebook. Other keywords are the fields of `Settings`.
    """
    request, own = make_risk(risk, alpha, limit, cap, limits), checked_monitor(monitor)
    start, tuned = settings.get("warm_start"), None
    if parameters is not None and not is_a_rule(start):
        raise InputError("parameters are those of a rule. Give it as warm_start.")
    if is_a_rule(start):
        family = None if parameters is None else family_of(start, "warm_start", parameters)
        if family is not None and before_training.searches(family, parameters):
            whole = settings_of(algorithm, sampling, settings | {"warm_start": None})
            given = before_training.tuning_budget(whole.budget), whole.seed, progress
            tuned = _tune(family, parameters, env, request, *given, before_training.SHARES)
            settings["budget"] = before_training.training_budget(whole.budget, tuned.record)
            start = replace(tuned.as_rule, evidence_holds=True)
        else:
            start = subject_of(start, "warm_start", parameters)
        settings["warm_start"], compare = start, start if compare is None else compare
    chosen = settings_of(algorithm, sampling, settings)
    rule = rules.rival(compare, env, request, start if isinstance(start, Rule) else None)
    with sampler_for(env, request, budget=chosen.budget) as sampler:
        run = _train(sampler, request, chosen, own, progress)
        judged = run.origin.risk, run.assessment, chosen.seed, lambda: None
        found, added = beside(rule, sampler, *judged, run.policy)
    record, work = run.record | added | {"parameters": parameters}, run.work
    if tuned is not None:
        record = before_training.with_tuning(record, tuned.record)
        work = replace(work, **{name: record[name] for name in before_training.TOTALS})
    origin = replace(run.origin, rule=rule)
    return replace(run, comparison=found, record=record, origin=origin, tuned=tuned, work=work)


def tune_rule(
    rule: Any,
    env: Environment,
    alpha: float = 0.95,
    limit: float | None = None,
    *,
    parameters: Any = "all",
    limits: Any = None,
    risk: str | None = None,
    cap: float | None = None,
    scenarios: Any = None,
    budget: Budget | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> TunedRule:
    """Find the settings of a rule with the least expected cost and CVaR_alpha(C) <= limit.

    `rule` is a function with keyword arguments, or a class. `parameters` gives each a range to
    search, as `(low, high)`, or one value to hold. `"all"` searches around every numeric default.
    The limits are given as for `train_policy`. With `scenarios`, as for `evaluate_policy`, they
    must hold in each, and the cost is the mean over all.
    """
    request, family = (
        make_risk(risk, alpha, limit, cap, limits),
        family_of(rule, "rule", parameters),
    )
    seed = checks.integer("seed", seed, least=0)
    given = budget_of(budget), seed, progress, Shares(), scenarios
    return _tune(family, parameters, env, request, *given)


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
    parameters: Any = None,
    scenarios: Any = None,
    progress: bool | None = None,
) -> Evaluation:
    """Estimate a policy's costs from fresh episodes, and judge it against its limit or `limits`.

    `policy` is a trained one, a run's folder, a function `rule(observation, spent, step)`, a
    `batched` one, or a model with Stable-Baselines3's `predict`. So is `compare`, but for the
    first two. With `until_decided`, `episodes` is only the most that is run. `go_on` is an earlier
    assessment of the same policy on the same environment, to whose episodes the new ones are added.
    `parameters` are values for a rule's keyword arguments. `scenarios` maps names to arguments of
    the environment, and the policy is judged under each.
    """
    if scenarios is not None:
        arguments = dict(locals())
        return evaluate_in_each(
            evaluate_policy, arguments, make_risk(None, alpha, limit, cap, limits)
        )
    subject, importance = subject_of(policy, values=parameters), importance_of(sampling)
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
        compared = None
        if rule is not None:
            compared = rules.compare(found, rule, sampler, request, seed, options["poll"], subject)
    record = describe_assessment(found) | {"risk": request.kind, "importance": None}
    record |= {"held_out": None, "compare": compared and compared.describe(request)}
    simulated = not isinstance(source_of(sampler), Table)
    return Evaluation(**parts_of(found), comparison=compared, record=record, simulated=simulated)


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
        try:
            result = trainer.run(watching)
        except EnvironmentFailure as error:
            error.policy = trainer.algorithm.snapshot()
            extend(error, "The error's policy is the one so far, to judge or to warm_start from.")
            raise
    record = describe_run(trainer, result) | {"held_out": None, "exact": None, "compare": None}
    shown = {"seed": settings.seed, "budget": vars(trainer.budget), "algorithm": result.algorithm}
    origin = Origin(source_of(sampler), trainer.risk, shown, watching.history)
    return Run(**parts_of(result), record=record, origin=origin)


def _tune(
    family: Family,
    parameters: Any,
    env: Environment,
    request: Risk,
    budget: Budget,
    seed: int,
    progress: bool | None,
    shares: Shares,
    scenarios: Any = None,
) -> TunedRule:
    space, history = Space.of(family, parameters), []
    scenarios = None if scenarios is None else parse_scenarios(scenarios)
    with ExitStack() as stack, closing(open_bar(progress)) as bar:
        if scenarios is None:
            sampler = stack.enter_context(sampler_for(env, request, budget=budget))
            tuner, env = (
                Tuner(family, space, sampler, request, budget, seed, shares),
                source_of(sampler),
            )
        else:
            envs = {name: environment_in(env, own) for name, own in scenarios.items()}
            tuner = ScenarioTuner(family, space, envs, request, budget, seed, shares, stack)
            env = environment_in(env, {})
        tuner.pilot()
        tuned = tuner.run(
            lambda: history.append((tuner.work.iterations, scalars(tuner))),
            lambda: bar.show(tuner.stage, tuner.progress, f"generation {tuner.work.iterations}"),
        )
    settings = {"seed": seed, "budget": vars(tuner.budget), "scenarios": scenarios}
    return TunedRule(**parts_of(tuned), origin=Origin(env, request, settings, history))
