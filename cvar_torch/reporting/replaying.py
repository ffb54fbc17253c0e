"""What a report learns by building a run's environment and running its policy again."""

import warnings
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from cvar_torch.cli import rules
from cvar_torch.cli.build import build_problem, saved_environment
from cvar_torch.cli.evaluating import policy_of
from cvar_torch.cli.settings import torch_threads
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.limits import Series
from cvar_torch.policies import Policy, Spec
from cvar_torch.recordings.picking import Picker, stepwise
from cvar_torch.reporting.asking import Answers, ask_both
from cvar_torch.reporting.behaviour import Decisions, StateMap, watch
from cvar_torch.reporting.records import Record
from cvar_torch.rules import bound
from cvar_torch.rules.saved import saved_rule
from cvar_torch.sampling.making import make_sampler
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.training.preparation.first_policy import check_fit

WORST_EPISODES = 5


@dataclass
class Replay:
    """As much as could be had. A run that has lost its data or its code keeps its report."""

    env: Any = None
    about: list[str] = field(default_factory=list)
    """What the environment says about itself."""
    spec: Spec | None = None
    costs: tuple[str | None, ...] = ()
    seen: StateMap | Decisions | None = None
    picker: Picker | None = None
    why_not: str = ""
    answers: Answers | str | None = None
    """What the compared rule does at the same decisions, or why that is not known."""


def replay(record: Record, episodes: int | None) -> Replay:
    """Run `episodes`, or as many as suit the environment."""
    if episodes == 0:
        return Replay(why_not="No episodes were run to picture it, as episodes=0 asks.")
    found, run = Replay(), record.folder
    try:
        found.env, found.about = build_problem(saved_environment(run, run.config()["env"]))
        with torch_threads(1), seeded_globals(0), closing(make_sampler(found.env)) as sampler:
            _run(record, sampler, episodes, found)
    except CvarTorchError as error:
        found.why_not = f"The {record.subject} could not be run, so it is not pictured. {error}"
        warnings.warn(found.why_not, stacklevel=1)
    return found


def _run(record: Record, sampler: Any, episodes: int | None, found: Replay) -> None:
    judged = [own.get("cost") for own in record.limits] or [record.headline_cost]
    rule = None if record.trained else rules.subject_of(record.folder)
    if rule is None:
        run = record.folder if record.trained else RunFolder(record.result["run"])
        if record.policy_folder is None:
            raise InputError(f"{run} no longer holds the policy that was judged.")
        policy = policy_of(run, record.policy_folder)
    kept = (column for name in judged for column in Series.named(name).columns)
    found.costs = tuple(dict.fromkeys([*(policy.spec.costs if rule is None else ()), *kept]))
    sampler.choose_costs(found.costs)
    sampler.prepare(limited=bool(record.limits) or record.result["risk"] == "least")
    if rule is None:
        check_fit(policy, sampler)
        sampler = stepwise(sampler)
    else:
        sampler, policy = bound(rule, sampler)
    columns = list(dict.fromkeys(map(found.costs.index, judged)))
    picker = Picker(policy, WORST_EPISODES, columns)
    found.seen = watch(sampler, policy, episodes, picker)
    found.spec, found.picker = sampler.spec, picker
    found.answers = _beside_the_rule(record, sampler, policy, found.seen.episodes)


def _beside_the_rule(
    record: Record, sampler: Any, policy: Policy, episodes: int
) -> Answers | str | None:
    """A rule that fails costs only its own section."""
    if record.tuned or not record.result.get("compare"):
        return None
    try:
        if (rule := saved_rule(record.folder, "compare")) is None:
            raise InputError("It was not saved with the run.")
        return ask_both(sampler, policy, rule, episodes)
    except CvarTorchError as error:
        why_not = f"Your rule could not be run, so its actions are not shown. {error}"
        warnings.warn(why_not, stacklevel=1)
        return why_not
