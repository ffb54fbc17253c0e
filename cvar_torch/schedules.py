"""Step sizes: one PyTorch scheduler for each timescale, and the paper's conditions on them."""

import copy
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from cvar_torch import checks
from cvar_torch.compat.algorithms import ReleasedClock

ScheduleFactory = Callable[[Optimizer], LRScheduler]


class Decay(NamedTuple):
    """The sequence `scale * (1 + n / delay) ** -power`, from n = 0."""

    scale: float
    power: float
    delay: float

    def at(self, n: float) -> float:
        """The n-th term."""
        return float(self.scale * (1 + n / self.delay) ** -self.power)

    def but(
        self, key: str, scale: float | None, power: float | None, delay: float | None
    ) -> "Decay":
        """This sequence with whichever of its settings the user gave under `key`."""
        return Decay(
            self.scale if scale is None else checks.number(f"{key}.scale", scale, least=0),
            self.power if power is None else checks.number(f"{key}.power", power, least=0),
            self.delay if delay is None else checks.number(f"{key}.delay", delay, above=0),
        )


WARM_UP = Decay(0.3, 1.5, 0.08)
"""The warm-up's schedule, as a function of `Clock.progress`."""


class PowerSchedule(LRScheduler):
    """step_n = scale * (1 + n / delay) ** -power. A setting left out is the algorithm's own."""

    def __init__(
        self,
        optimizer: Optimizer,
        scale: float | None = None,
        power: float | None = None,
        delay: float | None = None,
    ) -> None:
        group = optimizer.param_groups[0]
        default = Decay(*group.get("default_decay", (group["lr"], 1.0, 1.0)))
        self.scale, self.power, self.delay = default.but(
            group.get("timescale", "schedule"), scale, power, delay
        )
        super().__init__(optimizer)

    def get_lr(self) -> list[float | torch.Tensor]:
        """The current step size."""
        step = self.scale * (1 + self.last_epoch / self.delay) ** -self.power
        return [step] * len(self.optimizer.param_groups)

    def step(self, epoch: int | None = None) -> None:
        """Go to the next term, without the general checks, which slow PG-CVaR-SA."""
        self.last_epoch = self.last_epoch + 1 if epoch is None else epoch
        self._step_count += 1
        self._last_lr = sizes = self.get_lr()
        for group in self.optimizer.param_groups:
            group["lr"] = sizes[0]


class Timescale:
    """A named step size that follows a scheduler.

    PyTorch's schedulers act on an optimiser. The estimators and the multiplier have none, so
    their timescales hold an empty one; any scheduler then works for any timescale.
    """

    def __init__(
        self,
        name: str,
        default: Decay,
        schedule: ScheduleFactory | None = None,
        optimizer: Optimizer | None = None,
    ) -> None:
        self.optimizer = optimizer or Optimizer([{"params": []}], {"lr": default.scale})
        for group in self.optimizer.param_groups:
            group.update(lr=default.scale, timescale=name, default_decay=tuple(default))
        self.scheduler = (schedule or PowerSchedule)(self.optimizer)
        # Silences the scheduler's warning that an empty optimiser was never stepped.
        self.optimizer._opt_called = True  # type: ignore[attr-defined]

    @property
    def step_size(self) -> float:
        """The size of the next step."""
        return float(self.optimizer.param_groups[0]["lr"])


def unmet_conditions(timescales: Mapping[str, Timescale]) -> list[str]:
    """Which of the paper's conditions the schedules break, given from fastest to slowest.

    Each must be square-summable but not summable, and vanish against the one before.
    """
    problems, powers = [], {}
    for name, timescale in timescales.items():
        schedule = timescale.scheduler
        if not isinstance(schedule, PowerSchedule):
            problems.append(f"{name} is a {type(schedule).__name__}, which cannot be checked")
        elif schedule.scale == 0:
            problems.append(f"{name} is zero, so what it steps is held fixed")
        else:
            powers[name] = schedule.power
            if schedule.power <= 0.5:
                problems.append(f"{name} is not square-summable: {name}.power must be above 0.5")
            elif schedule.power > 1:
                problems.append(f"{name} is summable: {name}.power must be at most 1")
    for fast, slow in pairwise(powers):
        if powers[slow] <= powers[fast]:
            problems.append(
                f"{slow} does not vanish against {fast}: {slow}.power ({powers[slow]:g}) "
                f"must be above {fast}.power ({powers[fast]:g})"
            )
    return problems


class Clock(ReleasedClock):
    """The time n of every schedule.

    It moves on by one in each iteration. If it is `paced`, it also keeps up with the budget, so
    that it reaches `duration` as that ends, however few the iterations are.
    """

    def __init__(self, timescales: dict[str, Timescale], duration: int, paced: bool) -> None:
        self.timescales, self.duration, self.paced = timescales, duration, paced
        self.time = 0
        self.stride = 1
        """The ticks that the running iteration is due, if it is paced."""

    def size(self, name: str) -> float:
        """A timescale's step size; 0 if nothing uses it."""
        return self.timescales[name].step_size if name in self.timescales else 0.0

    def due(self, used: float) -> int:
        """The ticks of an iteration that begins with this share of the budget spent."""
        return max(int(used * self.duration) - self.time, 1) if self.paced else 1

    def tick(self, used: float = 0.0) -> None:
        """End an iteration, with this share of the budget spent."""
        for _ in range(self.due(used)):
            self.time += 1
            for timescale in self.timescales.values():
                timescale.scheduler.step()

    @property
    def progress(self) -> float:
        """From 0 at the start to 1 at `duration`."""
        return min(self.time / self.duration, 1.0)

    @property
    def warm_up_decay(self) -> float:
        """The warm-up's own decaying sequence, which no user's schedule changes."""
        return WARM_UP.at(self.time / self.duration)

    @property
    def warm_up_share(self) -> float:
        """From nearly 1 to 0. It is a half when `warm_up_decay` has fallen to a tenth."""
        return self.warm_up_decay / (self.warm_up_decay + WARM_UP.scale / 10)

    def unmet_conditions(self) -> list[str]:
        """See `unmet_conditions`."""
        order = [name for name in ("zeta1", "zeta2", "gamma", "beta") if name in self.timescales]
        return unmet_conditions({name: self.timescales[name] for name in order})

    def state_dict(self) -> dict[str, Any]:
        """The time, and the state of each schedule and of its optimiser."""
        return {"term": self.time, "timescales": save_timescales(self.timescales)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Undo `state_dict`."""
        self.time = state["term"]
        restore_timescales(self.timescales, copy.deepcopy(state["timescales"]))


def save_timescales(timescales: Mapping[str, Timescale]) -> dict[str, Any]:
    """The state of each schedule and of its optimiser."""
    return {
        name: [timescale.optimizer.state_dict(), timescale.scheduler.state_dict()]
        for name, timescale in timescales.items()
    }


def restore_timescales(timescales: Mapping[str, Timescale], state: Mapping[str, Any]) -> None:
    """Undo `save_timescales`."""
    for name, timescale in timescales.items():
        timescale.optimizer.load_state_dict(state[name][0])
        timescale.scheduler.load_state_dict(state[name][1])
