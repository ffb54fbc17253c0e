"""Actions and observations in the words of their problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from cvar_torch.applications.holdings import mix_in_words
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.reinsurance import Reinsurance
from cvar_torch.applications.storage import CHARGE, DISCHARGE, Storage
from cvar_torch.arrays import Floats
from cvar_torch.recordings.naming import flat_names, numbered
from cvar_torch.wording.review import amount

MOST_RETENTION = 50
"""In units of the action's scale. Buying no cover is an infinite retention, which has no mean."""


@dataclass(frozen=True)
class Signals:
    """What was done at each step, as `[steps, len(names)]`."""

    names: list[str]
    values: Floats
    unit: str
    shares: bool = False
    """Whether each row sums to 1."""


def signals_of(
    source: Any, space: spaces.Space[Any], observation: Floats, action: Floats
) -> Signals:
    """Name flattened actions, or the probabilities of `Discrete` ones.

    `source` is the simulator, if there is one. It may name them in `action_names`.
    """
    if isinstance(source, Portfolio):
        weights = source.weights(torch.from_numpy(action)).numpy()
        held = np.column_stack([(1 - weights.sum(1)).clip(min=0), weights])
        return Signals(["cash", *source.assets], held, "share of wealth", shares=True)
    if isinstance(source, Reinsurance):
        chosen = source.in_force(torch.from_numpy(observation), torch.from_numpy(action))
        most, retention = MOST_RETENTION * source.scale, source.retention(chosen).numpy()
        unit = "retention" + f", counted up to {amount(most, 3)}" * bool(retention.max() > most)
        return Signals(["retention"], retention.clip(max=most)[:, None], unit)
    if isinstance(source, Storage):
        # Discharging when empty, or charging when full, moves no energy.
        charge = observation[:, 0] / source.capacity
        out, into = action[:, DISCHARGE] * (charge > 1e-6), action[:, CHARGE] * (charge < 1 - 1e-6)
        moves = np.column_stack([out, into, 1 - out - into])
        return Signals(["discharge", "charge", "hold"], moves, "share of hours", shares=True)
    given = _given(source, "action_names", action.shape[1])
    if isinstance(space, spaces.Discrete):
        names = [f"action {int(space.start) + index}" for index in range(int(space.n))]
        return Signals(given or names, action, "share of decisions", shares=True)
    return Signals(given or numbered("action", action.shape[1]), action, "action")


def observed_of(
    source: Any, space: spaces.Space[Any], observation: Floats
) -> tuple[list[str], Floats]:
    """Flattened observations with their names, and a reinsurer's in money."""
    if isinstance(source, Reinsurance):
        return ["the last period's claims"], source.mean * np.expm1(observation[:, :1])
    return observation_names(source, space), observation


def step_in_words(source: Any, observation: Floats, action: Floats) -> str | None:
    """One step's weights by name, or its retention in money; None for other problems."""
    if not isinstance(source, Portfolio | Reinsurance):
        return None
    seen, done = torch.tensor(observation[None]), torch.tensor(action).reshape(1, -1)
    if isinstance(source, Reinsurance):
        return source.in_words(source.in_force(seen, done)[0])
    return mix_in_words(source.assets, source.weights(done)[0].numpy(), most=2)


def observation_names(source: Any, space: spaces.Space[Any]) -> list[str]:
    """A name for each flattened number. A simulator may give them in `observation_names`."""
    if isinstance(source, Portfolio):
        held = [f"share held in {asset}" for asset in source.assets]
        returns = [f"last return of {asset}" for asset in source.assets]
        return ["wealth, as a multiple of the first", *held, *returns]
    if isinstance(source, Storage):
        cycles = ("daily", "half-daily")
        clock = [f"{cycle} clock, {wave}" for cycle in cycles for wave in ("sine", "cosine")]
        return ["energy stored, MWh", "last price", "mean price so far", *clock]
    names = flat_names(space)
    return _given(source, "observation_names", len(names)) or names


def _given(source: Any, attribute: str, count: int) -> list[str] | None:
    names = getattr(source, attribute, None)
    fits = isinstance(names, list | tuple) and len(names) == count
    return [str(name) for name in names or ()] if fits else None
