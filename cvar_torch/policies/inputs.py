"""A batch of decision points, in each of the encodings that a network may ask for."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor

from cvar_torch.envs.parts import nested
from cvar_torch.envs.table import EDGE_TOLERANCE
from cvar_torch.policies.spec import Levels, Spec

SHAPED = (spaces.Box, spaces.MultiBinary)


def pick(x: Tensor, rows: slice | Tensor) -> Tensor:
    """`x[rows]`, by the quickest way."""
    return x[rows] if isinstance(rows, slice) else x.index_select(0, rows.to(x.device))


@dataclass
class Inputs:
    """`n` decision points. Every encoding is free of the problem's units and made on first use."""

    spec: Spec
    observation: Tensor
    """`[n]` indices if observations are `Discrete`, else `[n, observation_size]`, normalised."""
    spent: Tensor
    """`[n]`, or `[n, k]` if there are several risk costs."""
    step: Tensor
    dtype: torch.dtype = torch.float32
    history: Tensor | None = None
    """Under a memory: a normalised summary of the episode's observations and actions so far."""
    state: Tensor | None = None
    """Under a memory: its rows at these points."""
    runs: list[Tensor] | None = field(default=None, init=False)
    """Which points follow each other, as `memory.runs_of` gives it, if a gradient is to know."""
    memo: dict[object, Tensor] = field(default_factory=dict, init=False)
    """For a network's own fixed encodings. A table's inputs are made once and reused."""
    every_cell: bool = field(default=False, init=False)
    """Whether the points are every state with every combination of levels, in order."""

    def __len__(self) -> int:
        return len(self.step)

    @property
    def level(self) -> Tensor:
        """`[n]`: the level of the first sum; 0 if the policy is not budget-aware."""
        return self.levels[0]

    @cached_property
    def levels(self) -> list[Tensor]:
        """The level of each sum."""
        tops = (levels.size - 1 if self.spec.budget_aware else 0 for levels in self.spec.all_levels)
        pairs = zip(self._positions, tops, strict=True)
        return [(position + EDGE_TOLERANCE).clamp(0, top).long() for position, top in pairs]

    @cached_property
    def phase(self) -> Tensor:
        """`[n]`: which of `spec.phases` stretches of the time limit the step is in."""
        phases = self.spec.phases
        rate = phases / (self.spec.horizon or 1)
        return (self.step.float() * rate).long().clamp(max=phases - 1)

    @cached_property
    def context(self) -> Tensor:
        """`[n, context_size]`: ramps from -1 to 1 over successive stretches of each sum, and time.

        Ramps let a small network switch sharply at one amount while treating neighbours alike.
        Those of `spec.countdown` do the same for the last steps, and are 0 before them.
        """
        spec = self.spec
        # A table's policy is constant within a level, so that its CSV file is exact.
        positions = self.levels if spec.menu is not None else self._positions
        amounts = torch.stack([x.type(self.dtype) for x in (*positions, self.step)], 1)
        # An export traces with stand-ins for tensors, which must not be cached.
        ramps = _ramps.__wrapped__ if torch.compiler.is_exporting() else _ramps
        source, slope, start, low, high, height = ramps(
            spec.all_levels,
            spec.ramp_counts,
            spec.horizon,
            spec.countdown,
            self.dtype,
            amounts.device,
        )
        return (
            amounts.index_select(1, source).mul_(slope).sub_(start).clamp_(low, high).mul_(height)
        )

    @cached_property
    def features(self) -> Tensor:
        """`[n, features]`: the observation (one-hot if discrete) followed by the context."""
        observation = self.observation
        if self.spec.states is not None:
            states = torch.arange(self.spec.states, device=observation.device)
            observation = (observation[:, None] == states).to(self.dtype)
        return torch.cat([observation, self.context], dim=1)

    @cached_property
    def parts(self) -> Any:
        """The observation in the dicts and tuples of its space, with each part `[n, *shape]`.

        A discrete part is one-hot, and so flat. An observation that is one `Discrete` is indices.
        """
        shaped = (
            flat.reshape(-1, *part.space.shape) if isinstance(part.space, SHAPED) else flat
            for part, flat in zip(self.spec.parts, self.flat_parts, strict=True)
        )
        return nested(self.spec.observation_space, shaped)

    @cached_property
    def flat_parts(self) -> list[Tensor]:
        """The columns of each of `spec.parts`."""
        if self.spec.states is not None:
            return [self.observation]
        return [self.observation[:, part.columns] for part in self.spec.parts]

    @cached_property
    def coarse(self) -> Tensor:
        """The observation with few cells for each picture, by which to compare points."""
        return self.observation

    def take(self, rows: slice | Tensor) -> "Inputs":
        """Some of the points. The dense encoding is made once for all points, and shared."""
        dense = "features" if self.spec.states is None else "context"
        encoded, spent, step = (
            pick(x, rows) for x in (getattr(self, dense), self.spent, self.step)
        )
        numbers = self.spec.states is None
        seen = encoded[:, : self.spec.observation_size] if numbers else self.observation[rows]
        recalled = (x if x is None else pick(x, rows) for x in (self.history, self.state))
        part = Inputs(self.spec, seen, spent, step, self.dtype, *recalled)
        vars(part)[dense] = encoded
        return part

    def with_spent(self) -> "Inputs":
        """The same points with `spent` shown, as a critic needs it."""
        if self.spec.budget_aware:
            return self
        return self.under(replace(self.spec, budget_aware=True))

    def under(self, spec: Spec) -> "Inputs":
        """The same points, with `spent` encoded as another spec has it."""
        return replace(self, spec=spec)

    @property
    def _positions(self) -> list[Tensor]:
        spent, spec = self.spent.double(), self.spec
        sums = zip([spent] if spent.ndim == 1 else spent.unbind(1), spec.all_levels, strict=True)
        positions = [(amount - low if low else amount) / width for amount, (low, width, _) in sums]
        for column in spec.totals.peaks:  # Before any step, a peak is lower than every cost.
            positions[column] = positions[column] * (self.step > 0)
        return positions


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _ramps(
    levels: tuple[Levels, ...],
    counts: tuple[int, ...],
    horizon: int | None,
    countdown: int,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Tensor, ...]:
    """For each column of the context: its sum or the step, its slope, start, ends and height."""
    ramps: list[tuple[float, ...]] = [
        (source, 2 * count / max(each.size - 1, 1), 2 * ramp + 1, -1, 1, 2 / max(count, 4) ** 0.5)
        for source, (each, count) in enumerate(zip(levels, counts, strict=True))
        for ramp in range(count)
    ]
    if horizon is not None:
        spans = (2**power for power in range(countdown))
        ramps += [(len(levels), 1 / span, horizon / span - 2, 0, 1, 1.5) for span in spans]
        ramps.append((len(levels), 3.4 / horizon, 1.7, -1.7, 1.7, 1))
    table = torch.tensor(ramps, dtype=dtype, device=device).reshape(-1, 6)
    source, *others = table.T.contiguous()
    return source.long(), *others
