"""Playing a history once, in the order of its dates."""

import copy

import numpy as np
import torch

from cvar_torch.applications.episodes import Actor, replay
from cvar_torch.applications.model import Model
from cvar_torch.arrays import Floats
from cvar_torch.data.dates import Dates


def backtest(model: Model, actor: Actor, dates: Dates) -> tuple[Dates, Floats]:
    """The undiscounted cost of each sample, with its date, as one episode follows another.

    `dates` are those of the model's samples. The last episode stops where they do.
    """
    assert model.history is not None
    history = copy.copy(model.history)
    history.block = per_episode = model.horizon // history.steps
    if history.steps > 1:
        positions = _without_overlap(dates, history.steps)
    else:
        positions = np.arange(0, len(history), history.stride)
    steps: list[torch.Tensor] = []
    replay(model.on(history), actor, torch.tensor(positions[None, ::per_episode]), steps)
    costs = torch.stack(steps, dim=1).double().view(-1, history.steps).sum(1)
    return dates[positions], costs[: len(positions)].numpy()


def _without_overlap(dates: Dates, hours: int) -> np.ndarray:
    """The positions of runs of `hours` hours, each the first to begin after the one before."""
    positions = [0]
    while True:
        following = int(np.searchsorted(dates, dates[positions[-1]] + np.timedelta64(hours, "h")))
        if following == len(dates):
            return np.array(positions)
        positions.append(following)
