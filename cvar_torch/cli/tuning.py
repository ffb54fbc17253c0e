"""The `tune` command, which is also the first stage of `train` with `parameters`."""

import shlex
import time
from contextlib import ExitStack, closing
from typing import Any

from cvar_torch import checks, ranks
from cvar_torch.cli import console, entry, rules, running, summary, targets
from cvar_torch.cli.entry import Config
from cvar_torch.cli.judging import held_out_figures
from cvar_torch.cli.plan import Plan
from cvar_torch.cli.progress import Bar
from cvar_torch.cli.scenarios import scenario_environments
from cvar_torch.cli.settings import build_settings
from cvar_torch.cli.stopping import Stopping
from cvar_torch.envs.table import Table
from cvar_torch.errors import InputError
from cvar_torch.rules import bound
from cvar_torch.rules.rule import names_a_rule
from cvar_torch.rules.saved import family_of
from cvar_torch.sampling.making import make_sampler
from cvar_torch.storage import archive
from cvar_torch.storage.checkpoints import Checkpoints
from cvar_torch.storage.earlier import set_aside
from cvar_torch.storage.events import EventLog
from cvar_torch.storage.outcome import write_outcome
from cvar_torch.storage.run_folder import MANIFEST, TUNED, RunFolder
from cvar_torch.training.budget import Budget
from cvar_torch.tuning import before_training
from cvar_torch.tuning.curves import figures, scalars
from cvar_torch.tuning.scenarios import ScenarioTuner
from cvar_torch.tuning.space import Space
from cvar_torch.tuning.tuner import Shares, Tuned, Tuner
from cvar_torch.wording.tuning import tuned_lines

SHARED = ("env", "risk", "limits", "seed", "threads", "checkpoint", "distributed", "parameters")
"""The keys that mean the same to `train`."""
KEYS = (*SHARED, "rule", "budget", "resume", "strict", "scenarios")


def tune(typed: Config) -> None:
    """Tune a rule or resume that, then write its files and its summary."""
    plan = Plan.of(targets.section("", typed, KEYS), "tune")
    if plan.config["rule"] is None:
        raise InputError("rule is not set. Give it, as in rule=my_module:rule.")
    running.carry_out(plan, _tune, _say_summary)
    if console.rank() == 0:
        rules.insist(typed["strict"], plan.run.result())


def tune_first(plan: Plan, stopping: Stopping, stack: ExitStack) -> RunFolder | None:
    """The finished tuning of a training run's rule, in its own folder; None if it asks for none."""
    config = plan.config
    start, parameters = config["warm_start"], config.get("parameters")
    if parameters is None:
        return None
    if start is None or not names_a_rule(start):
        raise InputError(
            "parameters are those of a rule. Give it, as in warm_start=my_module:rule."
        )
    if not before_training.searches(
        family := family_of(start, "warm_start", parameters), parameters
    ):
        return None
    Space.of(family, parameters)  # These name what is wrong before a folder is made.
    budget = before_training.tuning_budget(build_settings(config).budget)
    running.request_of(plan)
    if ranks.rank() == 0:
        running.claim(plan, stopping, stack)
    folder = RunFolder(plan.run.path / TUNED)
    manifest = ranks.gather(folder.manifest() if folder.has(MANIFEST) else None)[0]
    if not (manifest and manifest["finished"]):
        own = {key: config[key] for key in SHARED} | {"rule": start, "budget": vars(budget)}
        described = plan.manifest | {"command": "tune", "finished": False}
        with ExitStack() as inner, console.hushed():
            first = Plan(folder, own, described, folder if manifest else None)
            _tune(first, stopping, inner, before_training.SHARES, plan.run)
        ranks.largest(0)  # The others must not read its result before it is written.
    console.say(f"The rule's parameters are tuned, in {folder}.")
    return folder


class Watch:
    """Rank 0's curves, progress bar and checkpoints."""

    def __init__(
        self, tuner: Tuner, log: EventLog, checkpoints: Checkpoints, every: float, bar: Bar
    ) -> None:
        self.tuner, self.log, self.checkpoints, self.every = tuner, log, checkpoints, every
        self.bar, self.due = bar, time.monotonic() + every
        self.held: dict[str, Any] | None = None

    def stepped(self) -> None:
        """After a generation."""
        tuner = self.tuner
        self.log.add_scalars(scalars(tuner), tuner.work.iterations)
        self.held = {"tuner": tuner.state_dict(), "events": self.log.mark}
        if time.monotonic() >= self.due or tuner.progress >= 1:
            self.save()

    def show(self) -> None:
        """Redraw the bar."""
        if time.monotonic() >= self.bar.due:
            self.bar.show(self.tuner.stage, self.tuner.progress, figures(self.tuner))

    def save(self) -> None:
        """Write the state after the latest generation, unless it is written."""
        held, self.held, self.due = self.held, None, time.monotonic() + self.every
        if held is not None:
            self.checkpoints.add(archive.pack("checkpoint", held))


def _tune(
    plan: Plan,
    stopping: Stopping,
    stack: ExitStack,
    shares: Shares = Shares(),  # noqa: B008
    whole: RunFolder | None = None,
) -> None:
    """`whole` is the training run that this is the first stage of."""
    config, run = plan.config, plan.run
    checkpoints, every, saved = running.checkpoints_of(plan)
    budget = Budget(**targets.section("budget", config["budget"], Budget.__dataclass_fields__))
    seed = checks.integer("seed", config["seed"], least=0)
    family = family_of(config["rule"], "rule", config["parameters"])
    space = Space.of(family, config["parameters"])
    env, risk, notes = running.request_of(plan)
    if envs := scenario_environments(config, env):
        tuner: Tuner = ScenarioTuner(family, space, envs, risk, budget, seed, shares, stack)
        sampler, env = tuner.sampler, None  # No one scenario's held-out data stands for all.
        notes.append(f"The limits hold in each of {', '.join(envs)}, and the cost is their mean.")
    else:
        sampler = stack.enter_context(closing(make_sampler(env)))
        sampler.fit_checks(budget.steps, budget.seconds)
        notes += sampler.ready_for(risk)
        tuner = Tuner(family, space, sampler, risk, budget, seed, shares)
    console.say(*notes, summary.goal(risk))
    if saved is None:
        tuner.pilot()
    else:
        tuner.load_state_dict(saved["tuner"])

    def finish(tuned: Tuned) -> dict[str, Any]:
        policy, episodes = bound(tuned.as_rule, sampler)[1], tuned.assessment.episodes
        later = held_out_figures(env, policy, risk, episodes, seed, stopping.check)
        return tuned.record | {"held_out": later, "on_table": isinstance(env, Table)}

    if ranks.rank() > 0:
        finish(tuner.run(poll=stopping.check))
        return
    running.claim(plan, stopping, stack)
    log = EventLog(run.path, saved["events"] if saved else None, tuner.work.iterations)
    bar = stack.enter_context(closing(Bar(not entry.shares_terminal())))
    watch = Watch(tuner, stack.enter_context(closing(log)), checkpoints, every, bar)

    def rescue() -> str:
        watch.save()
        return f"Resume with: {(whole or run).resume_command()}"

    def poll() -> None:
        watch.show()
        stopping.check()

    stopping.rescue = rescue
    console.say(f"Tuning {', '.join(axis.name for axis in space.axes)} of {family.name} in {run}")
    record = finish(tuned := tuner.run(watch.stepped, poll))
    bar.close()
    with stopping.shielded():
        moved = set_aside(run)
        write_outcome(run, tuned.assessment, risk, record)
        plan.record(finished=True)
        _say_summary(run, record)
        console.say(*moved)


def _say_summary(run: RunFolder, record: dict[str, Any]) -> None:
    console.say(
        "",
        *tuned_lines(record, simulated=not record["on_table"]),
        *summary.go_on_lines(record, run),
        summary.files_line(run),
        f"Curves: tensorboard --logdir {shlex.quote(str(run))}",
    )
