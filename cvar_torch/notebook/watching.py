"""The monitor of a Python call: it draws the bar, keeps curves, and calls the user's own."""

import html
import sys
import time
from typing import Any

from cvar_torch import checks
from cvar_torch.algorithms import Step
from cvar_torch.cli.progress import REFRESH, Bar
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.trainer import Monitor, Order, Trainer

History = list[tuple[int, dict[str, float]]]
"""Scalars by their TensorBoard tags, at some iterations."""

TAIL_EPISODES = 50
"""A point of the curves rests on at least this many tail episodes."""
SPACING = 0.03
"""After a point, this share of the iterations so far is passed over."""


class CellBar:
    """`Bar`, as one output of a notebook's cell. It needs no widgets."""

    def __init__(self, display: Any) -> None:
        self.due, self._html = 0.0, display.HTML
        self._handle = display.display(display.HTML(""), display_id=True)

    def show(self, stage: str, share: float | None, figures: str = "") -> None:
        """See `Bar.show`."""
        if (now := time.monotonic()) >= self.due:
            self.due = now + REFRESH
            value = "" if share is None else f' value="{min(share, 1):.3f}"'
            words = html.escape(f"{stage} {figures}")
            self._handle.update(self._html(f"<progress{value}></progress> {words}"))

    def close(self) -> None:
        """See `Bar.close`."""
        self._handle.update(self._html(""))


def open_bar(progress: bool | None) -> Bar | CellBar:
    """With None, a bar in a notebook only. With True, on a terminal too."""
    if progress is not None:
        checks.flag("progress", progress)
    ipython = sys.modules.get("IPython")
    if progress is not False and ipython and hasattr(ipython.get_ipython(), "kernel"):
        return CellBar(ipython.display)
    return Bar(bool(progress))


class Watching(Monitor):
    """Wraps the user's monitor."""

    def __init__(self, own: Monitor, bar: Bar | CellBar, label: str = "") -> None:
        self.own, self.bar, self.label = own, bar, label
        self.history: History = []
        self._sample: list[Outcomes] = []
        self._episodes, self._next = 0, 0.0

    def step(self, trainer: Trainer, step: Step) -> Order | None:
        """See `Monitor.step`."""
        if trainer.work.iterations >= self._next:
            self._sample.append(step.outcomes)
            self._episodes += step.outcomes.count
            if self._episodes >= TAIL_EPISODES * trainer.risk.headline.rarity:
                self._add_point(trainer)
        self._show(trainer)
        return self.own.step(trainer, step)

    def pause(self, trainer: Trainer) -> None:
        """See `Monitor.pause`."""
        if self._sample and not self.history:
            self._add_point(trainer)
        self.own.pause(trainer)

    def poll(self, trainer: Trainer) -> None:
        """See `Monitor.poll`."""
        self._show(trainer)
        self.own.poll(trainer)

    def _add_point(self, trainer: Trainer) -> None:
        sample, headline = Outcomes.pool(self._sample), trainer.risk.headline
        scalars = {
            "cost/mean": sample.mean_cost,
            "risk/mean": sample.column(headline.column).mean_risk,
            "risk/cvar": headline.measure(sample),
            "estimates/lambda": float(trainer.algorithm.lagrangian.tracked[0].multiplier.value),
            "batch/size": self._episodes / len(self._sample),
        }
        self.history.append((trainer.work.iterations, scalars))
        self._sample, self._episodes = [], 0
        self._next = (1 + SPACING) * trainer.work.iterations

    def _show(self, trainer: Trainer) -> None:
        if time.monotonic() >= self.bar.due:
            figures = f"iteration {trainer.work.iterations:,}"
            for _, latest in self.history[-1:]:
                figures += f"  cost {latest['cost/mean']:.4g}  CVaR {latest['risk/cvar']:.4g}"
            self.bar.show(self.label + trainer.stage, trainer.progress, figures)
