"""Watches a training run: curves, the progress bar, checkpoints and signals."""

import time
from dataclasses import replace
from typing import Any

from cvar_torch import ranks
from cvar_torch.algorithms import ALGORITHMS, Auto, Step
from cvar_torch.cli.curves import Curves
from cvar_torch.cli.progress import Bar
from cvar_torch.cli.stopping import Stopping
from cvar_torch.errors import InputError, NumericalError
from cvar_torch.limits import Risk
from cvar_torch.sampling.base import Sampler
from cvar_torch.storage import archive
from cvar_torch.storage.checkpoints import Checkpoints
from cvar_torch.storage.files import StorageError
from cvar_torch.storage.policy_file import build_policy, describe_policy
from cvar_torch.training.budget import Budget
from cvar_torch.training.trainer import Monitor, Order, Settings, Trainer

HOLD_SECONDS = 1.0
"""The state is packed in memory this often, for an iteration that fails or is abandoned."""
HOLD_SHARE = 0.01
"""But packing takes at most this share of the time."""


class Follower(Monitor):
    """Any rank's part: to stop when one of them is told to."""

    def __init__(self, stopping: Stopping) -> None:
        self.stopping = stopping

    def step(self, trainer: Trainer, step: Step) -> Order | None:
        """See `Monitor.step`."""
        if number := ranks.largest(self.stopping.number):
            self.pause(trainer)
            self.stopping.check(number)
        return None

    def poll(self, trainer: Trainer) -> None:
        """Ranks poll different numbers of times, so here each stops by itself."""
        self.stopping.check()


class Recorder(Follower):
    """Rank 0's part: to write and to show."""

    def __init__(
        self,
        stopping: Stopping,
        curves: Curves,
        checkpoints: Checkpoints,
        every: float,
        bar: Bar,
        own: Monitor,
    ) -> None:
        super().__init__(stopping)
        self.own = own
        """The user's monitor."""
        self.curves, self.checkpoints, self.every, self.bar = curves, checkpoints, every, bar
        self.saved_at = curves.trainer.work.iterations
        self._held: tuple[bytes, int] | None = None
        self._hold_due = self._save_due = 0.0

    def begin(self, trainer: Trainer) -> None:
        """Take the first checkpoint, and refuse now a state that could not be read back."""
        self.curves.info_means()  # The pilot's episodes are no part of the curves.
        self._hold(trainer)
        assert self._held is not None
        archive.unpack("checkpoint", self._held[0], self.checkpoints.folder)
        self._save()

    def step(self, trainer: Trainer, step: Step) -> Order | None:
        """See `Monitor.step`."""
        now = time.monotonic()
        self.curves.add(step)
        if now >= self._hold_due or now >= self._save_due:
            self._hold(trainer)
            if now >= self._save_due:
                self._save()
        if now >= self.bar.due:
            self._show(trainer)
        super().step(trainer, step)
        return self.own.step(trainer, step)

    def pause(self, trainer: Trainer) -> None:
        """See `Monitor.pause`."""
        self.curves.flush()
        self._hold(trainer)
        self._save()
        self.own.pause(trainer)

    def poll(self, trainer: Trainer) -> None:
        """See `Monitor.poll`."""
        self.curves.info_means()  # Those of selection are no part of the curves.
        self._show(trainer)
        super().poll(trainer)
        self.own.poll(trainer)

    def rescue(self) -> str:
        """Write the last good state if the disk allows, and say how to go on from it."""
        try:
            self._save()
        except StorageError as error:
            failure = f"{error} "
        else:
            failure = ""
        command = self.checkpoints.run.resume_command()
        return f"{failure}The run is saved at iteration {self.saved_at:,}. Resume with: {command}"

    def _hold(self, trainer: Trainer) -> None:
        start, policy = time.monotonic(), trainer.algorithm.policy
        if not all(parameter.isfinite().all() for parameter in policy.parameters()):
            raise NumericalError(
                f"The policy's weights are not finite after iteration {trainer.work.iterations:,}. "
                "A smaller gamma.scale may help."
            )
        record = {
            "trainer": trainer.state_dict(),
            "policy": describe_policy(policy),
            "budgets": [vars(trainer.budget), vars(trainer.training_budget)],
            "events": self.curves.log.mark,
            "ranks": ranks.size(),
            "pick": [trainer.algorithm.name, trainer.reason] if trainer.reason else None,
        }
        self._held = archive.pack("checkpoint", record), trainer.work.iterations
        end = time.monotonic()
        self._hold_due = end + max(HOLD_SECONDS, (end - start) / HOLD_SHARE)

    def _save(self) -> None:
        with self.stopping.shielded():
            held, self._held = self._held, None
            if held is not None:
                self.checkpoints.add(held[0])
                self.saved_at = held[1]
        self._save_due = time.monotonic() + self.every

    def _show(self, trainer: Trainer) -> None:
        latest, figures = self.curves.latest, f"iteration {trainer.work.iterations:,}"
        if latest and self.curves.names:
            values = [(latest[f"{x}/value"], latest[f"{x}/limit"]) for x in self.curves.names]
            figures += f"  cost {latest['cost/mean']:.4g}  limits "
            figures += " ".join(f"{value:.3g}/{limit:.3g}" for value, limit in values)
        elif latest:
            limit = "" if trainer.risk.limit is None else f"/{trainer.risk.limit:.4g}"
            figures += f"  cost {latest['cost/mean']:.4g}  CVaR {latest['risk/cvar']:.4g}{limit}"
        self.bar.show(trainer.stage, trainer.progress, figures)


def restore(sampler: Sampler, risk: Risk, settings: Settings, saved: dict[str, Any]) -> Trainer:
    """The trainer of a checkpoint, under the budget of `settings`.

    It is built around the saved policy, so that nothing rests on drawing the same pilot again or
    on the run from which this one was warm-started.
    """
    network = settings.network if saved["policy"]["network"] is None else None
    policy = build_policy(saved["policy"], network)
    algorithm, (picked, reason) = settings.algorithm, saved.get("pick") or (None, "")
    if isinstance(algorithm, Auto) and picked is not None:
        algorithm = ALGORITHMS[picked](**algorithm.options)  # Another budget might pick otherwise.
    settings = replace(settings, algorithm=algorithm, warm_start=policy)
    trainer = Trainer(sampler, risk, settings, resumed=True)
    trainer.reason = reason
    try:
        trainer.load_state_dict(saved["trainer"])
    except (RuntimeError, KeyError, TypeError, ValueError) as error:
        detail = " ".join(str(error).split())
        raise InputError(f"The checkpoint does not fit this config and code: {detail}") from error
    # A released run's default budget may have had an hour as well as its steps.
    untimed = {"seconds": None} if settings.budget == Budget() else {}
    budget, training_budget = (Budget(**limits | untimed) for limits in saved["budgets"])
    if trainer.budget == budget:
        trainer.training_budget = training_budget
    return trainer
