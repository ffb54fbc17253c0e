"""Each mechanism of `ppo_cvar` on a simulator, and a patch that takes it out."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch

from cvar_torch.algorithms import PPO, ppo
from cvar_torch.algorithms.average import IterateAverage
from cvar_torch.algorithms.decisions import StepDecisions
from cvar_torch.algorithms.loss_scale import LossScale
from cvar_torch.baselines import critic
from cvar_torch.lagrangian import Lagrangian, constraint
from cvar_torch.lagrangian.forecast import Forecast
from cvar_torch.lagrangian.remedies import WarmUp
from cvar_torch.training.courses import Aimed, Course, aimed
from cvar_torch.training.preparation.action_scales import RangeSearch


def _giving(value: Any) -> Callable[..., Any]:
    return lambda *_: value


def _single_episodes(self: PPO, *arguments: Any, start: Any = PPO.start, **options: Any) -> None:
    self.group = 1
    start(self, *arguments, **options)


def _whole_margins(self: Aimed, block: Any, margins: list[float]) -> None:
    for place, margin in enumerate(margins):
        self.aim(place, (margin + self.offsets[place]) / 2)


_PATCHES = {
    "switch": (PPO, "learns_switch", False),
    "scales": (RangeSearch, "scales", _giving(())),
    "pairs": (PPO, "start", _single_episodes),
    "mirroring": (PPO, "mirrors", _giving(False)),
    "forecast": (Forecast, "remainder", None),
    "discount": (ppo, "HORIZON", math.inf),
    "fading": (critic, "noise", lambda trace, errors: 1 + 0 * errors),
    "unit": (Lagrangian, "balance", _giving(None)),
    "warm_up": (WarmUp, "urgency", _giving(1.0)),
    "reluctance": (constraint, "RELUCTANCE", 1.0),
    "aim": (Aimed, "aim_while_steering", _whole_margins),
    "late_margin": (aimed, "FULL_MARGIN_FROM", 1e-9),
    "normalising": (LossScale, "of", _giving(1.0)),
    "wide_clip": (StepDecisions, "typical", torch.tensor(math.inf)),
    "forgetting": (PPO, "forgets", _giving(False)),
    "countdown": (ppo, "COUNTDOWN", 0),
    "kinks": (ppo, "spread_kinks", _giving(None)),
    "entropy": (Lagrangian, "temperature", _giving(0.0)),
    "novelty": (ppo, "NOVELTY", 0.0),
    "restarts": (Course, "next_attempt", _giving(None)),
    "averaging": (IterateAverage, "write_to", _giving(None)),
    "overtime": (Course, "outside", False),
    "smoothing": (Lagrangian, "_wanted", 0.0),
}
ABLATIONS: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    name: partial(patch.object, *given) for name, given in _PATCHES.items()
}
