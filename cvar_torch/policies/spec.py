"""What a network needs to know about its problem in order to be built."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from cvar_torch.arrays import Floats
from cvar_torch.envs.action_forms import ActionForm
from cvar_torch.envs.masks import mask_columns
from cvar_torch.envs.parts import Part, parts_of, refuse_unflattenable
from cvar_torch.envs.table import EDGE_TOLERANCE
from cvar_torch.envs.totals import Totals
from cvar_torch.policies.pictures import Pixels, is_picture

PHASES = 8
"""Unless it is on a table, a tabular policy tells this many stretches of a time limit apart."""


class Levels(NamedTuple):
    """`size` evenly spaced levels of `spent`. The outer two hold everything beyond them."""

    low: float = 0.0
    width: float = 1.0
    size: int = 1

    @property
    def edges(self) -> Floats:
        """Where each level begins."""
        return self.low + self.width * np.arange(self.size, dtype=np.float64)

    @staticmethod
    def covering(low: float, high: float, grid: float | None, most: int) -> "Levels":
        """At most `most` levels from `low` to `high`, on multiples of `grid` if there is one."""
        if high <= low or most < 2:
            return Levels(low)
        if grid is None:
            return Levels(low, (high - low) / (most - 1), most)
        steps = math.ceil((high - low) / grid - EDGE_TOLERANCE)
        stride = max(math.ceil(steps / (most - 1)), 1)
        return Levels(low, stride * grid, math.ceil(steps / stride) + 1)


class ActionScale(NamedTuple):
    """Where useful values of an action lie: about `centre`, give or take `radius`."""

    centre: float
    radius: float


@dataclass(frozen=True)
class Spec:
    """The spaces of a problem, and how `spent` and the step count are shown to a policy."""

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    levels: Levels = field(default_factory=Levels)
    horizon: int | None = None
    """The time limit. Without one, the policy does not see the step count."""
    budget_aware: bool = True
    menu: dict[str, list[str]] | None = None
    """For a table: each deciding state's name, with the names of its actions."""
    costs: tuple[str | None, ...] = (None,)
    """The names of the sums in `spent`. None is the environment's one risk cost C."""
    more_levels: tuple[Levels, ...] = ()
    """The levels of each sum after the first."""
    discount: float = 1.0
    """Step t's costs count this to the power t times in `spent`."""
    phases: int = PHASES
    observation_names: tuple[str, ...] = field(default=(), compare=False)
    """Labels for the numbers of a flattened observation, or the values of a `Discrete` one."""
    action_names: tuple[str, ...] = field(default=(), compare=False)
    """Labels for a `Box`'s dimensions, for discrete options, or for a `MultiDiscrete`'s parts."""
    pictures: bool = field(default=True, kw_only=True)
    """Whether `uint8` pictures are treated as such. Older policies normalise every pixel."""
    masked: bool = field(default=False, compare=False, kw_only=True)
    """Whether training had an action mask at any step, so that acting needs one."""
    mask_gaps: bool = field(default=False, compare=False, kw_only=True)
    """Whether some steps had none, so that a mask of None allows everything."""
    composite_actions: spaces.Space[Any] | None = field(default=None, kw_only=True)
    """A `MultiBinary`, `Tuple` or `Dict` given as `action_space`, which is then `form.flat`."""
    action_scales: tuple[tuple[float, float] | None, ...] = field(default=(), kw_only=True)
    """An `ActionScale` or None for each dimension of a `Box`, or each part of a discrete action.

    On a `Box` it replaces the bounds as the units of a draw. A discrete part that has one is an
    amount, counted in options from 0.
    """
    switch: bool = field(default=False, kw_only=True)
    """Whether the policy first decides whether to act at all, and then how much."""
    countdown: int = field(default=0, kw_only=True)
    """How many features mark the last steps before `horizon`. Each spans twice the one before."""
    sources: tuple[str, ...] = field(default=(), compare=False, kw_only=True)
    """Where a Gymnasium environment gave each of `totals.sources` in training, if that is known."""

    def __post_init__(self) -> None:
        kinds = (spaces.Discrete, spaces.MultiDiscrete, spaces.Box)
        if self.composite_actions is None and not isinstance(self.action_space, kinds):
            object.__setattr__(self, "composite_actions", self.action_space)
            object.__setattr__(self, "action_space", ActionForm(self.action_space).flat)
        refuse_unflattenable(self.observation_space)

    def with_levels(self, levels: Sequence[Levels]) -> "Spec":
        """With these levels of each sum."""
        return replace(self, levels=levels[0], more_levels=tuple(levels[1:]))

    def named_as(self, source: Any) -> "Spec":
        """With the `observation_names` and `action_names` of `source`, where they fit."""
        per_part = [len(self.choices)] * isinstance(self.own_actions, spaces.MultiDiscrete)
        counts = {
            "observation_names": [self.observation_size],
            "action_names": [self.actions, *per_part],
        }
        names: dict[str, Any] = {}
        for attribute, count in counts.items():
            given = getattr(source, attribute, None)
            if isinstance(given, list | tuple) and len(given) in count:
                names[attribute] = tuple(map(str, given))
        return replace(self, **names)

    @property
    def part_names(self) -> tuple[str, ...]:
        """Labels for the numbers of a `MultiDiscrete` action, from those of its options too."""
        names, sizes = self.action_names, self.choices
        if not names or not isinstance(self.own_actions, spaces.MultiDiscrete):
            return ()
        if len(names) == len(sizes):
            return names
        ends = np.cumsum(sizes).tolist()
        return tuple(" / ".join(names[end - n : end]) for n, end in zip(sizes, ends, strict=True))

    @cached_property
    def mask_columns(self) -> slice | None:
        """Where a flattened observation holds the action mask, if it does."""
        return mask_columns(self.observation_space, self.action_space)

    @cached_property
    def states(self) -> int | None:
        """The number of observations if they are `Discrete`."""
        space = self.observation_space
        return int(space.n) if isinstance(space, spaces.Discrete) else None

    @cached_property
    def observation_size(self) -> int:
        """The length of a flattened observation, with discrete parts one-hot."""
        return int(spaces.flatdim(self.observation_space))

    @cached_property
    def parts(self) -> list[Part]:
        """Those of an observation."""
        return parts_of(self.observation_space)

    @cached_property
    def pixels(self) -> Pixels | None:
        """Where the observation's pictures are, if it has any."""
        found = self.pictures and any(is_picture(part.space) for part in self.parts)
        return Pixels(self.observation_space) if found else None

    @property
    def coarse_size(self) -> int:
        """The length of a flattened observation whose pictures are made coarse."""
        return self.observation_size if self.pixels is None else self.pixels.coarse_size

    @cached_property
    def all_levels(self) -> tuple[Levels, ...]:
        """The levels of each sum."""
        return self.levels, *self.more_levels

    @cached_property
    def totals(self) -> Totals:
        """How steps' costs add to `spent`."""
        return Totals(self.costs, literal=self.menu is not None)

    @cached_property
    def seen_costs(self) -> tuple[str | None, ...]:
        """The sums that the policy's decisions depend on."""
        pairs = zip(self.costs, self.ramp_counts, strict=True)
        return tuple(name for name, ramps in pairs if ramps)

    @cached_property
    def ramp_counts(self) -> tuple[int, ...]:
        """The number of features that encode each sum."""
        most = (8 if self.states is None else 32) * self.budget_aware
        return tuple(min(levels.size - 1, most) for levels in self.all_levels)

    @cached_property
    def ramps(self) -> int:
        """The number of features that encode `spent`."""
        return sum(self.ramp_counts)

    @property
    def context_size(self) -> int:
        """The width of `Inputs.context`."""
        return self.ramps + (0 if self.horizon is None else self.countdown + 1)

    @property
    def features(self) -> int:
        """The width of `Inputs.features`."""
        return self.observation_size + self.context_size

    @property
    def continuous(self) -> bool:
        """Whether actions are a `Box`."""
        return isinstance(self.action_space, spaces.Box)

    @cached_property
    def form(self) -> ActionForm | None:
        """Between composite actions and their flat rows."""
        return None if self.composite_actions is None else ActionForm(self.composite_actions)

    @property
    def own_actions(self) -> spaces.Space[Any]:
        """The environment's own action space."""
        return self.action_space if self.composite_actions is None else self.composite_actions

    @property
    def mixed(self) -> bool:
        """Whether actions have both discrete and continuous parts."""
        return isinstance(self.action_space, spaces.Tuple)

    @property
    def halves(self) -> tuple["Spec", ...]:
        """If actions are mixed: the specs of the discrete parts alone, and of the others."""
        assert isinstance(self.action_space, spaces.Tuple)
        plain: dict[str, Any] = {"composite_actions": None, "action_names": ()}
        return tuple(replace(self, action_space=half, **plain) for half in self.action_space)

    @cached_property
    def choices(self) -> tuple[int, ...]:
        """The number of options in each discrete part of an action."""
        space = self.halves[0].action_space if self.mixed else self.action_space
        if isinstance(space, spaces.MultiDiscrete):
            return tuple(int(n) for n in space.nvec.flat)
        return (int(space.n),) if isinstance(space, spaces.Discrete) else ()

    @property
    def amounts(self) -> int:
        """The number of discrete parts that are amounts."""
        return 0 if self.continuous else sum(scale is not None for scale in self.action_scales)

    @cached_property
    def actions(self) -> int:
        """A network's output width: the number of logits, plus that of a `Box`'s dimensions."""
        return int(spaces.flatdim(self.action_space))
