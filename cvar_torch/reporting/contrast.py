"""Where a policy and a rule part ways, in the names of their problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.reinsurance import Reinsurance
from cvar_torch.arrays import Floats, Indices
from cvar_torch.recordings.naming import numbered
from cvar_torch.reporting.asking import Answers, starts_of
from cvar_torch.reporting.behaviour import STEP, spent_name
from cvar_torch.reporting.conditions import Feature
from cvar_torch.reporting.labels import observed_of, signals_of
from cvar_torch.reporting.text import figure, plain

TOLERANCE = 0.05
"""Two amounts agree within about this share of the range that the two sides use."""
MOST_KINDS, MOST_FEATURES = 8, 128
STATE = "state"


@dataclass(frozen=True)
class Part:
    """One number of an action, at each decision."""

    name: str
    ours: Floats
    again: Floats
    theirs: Floats
    options: Sequence[str] = ()
    """If it is a choice, the name of each value."""
    whole: bool = False

    @cached_property
    def tolerance(self) -> float:
        """A round number. Amounts that hardly vary are held against their size instead."""
        if self.options:
            return 0.0
        both = np.append(self.ours, self.theirs)
        used = float(np.ptp(np.quantile(both, [0.01, 0.99])) or np.ptp(both))
        size = float(max(np.ptp(self.theirs), np.abs(self.theirs).mean()))
        used = min(used, size or used)  # A policy's wild amounts must not hide its other ones.
        if not np.ptp(self.theirs):
            used = max(used, 0.2 * size)
        tolerance = float(f"{TOLERANCE * used:.1g}")
        return round(tolerance) if self.whole else tolerance

    @cached_property
    def differs(self) -> NDArray[np.bool_]:
        """Where the two disagree."""
        return np.asarray(np.abs(self.ours - self.theirs) > self.tolerance)

    @property
    def wavers(self) -> NDArray[np.bool_]:
        """Where the policy disagrees with itself."""
        return np.asarray(np.abs(self.ours - self.again) > self.tolerance)

    @cached_property
    def kinds(self) -> Indices:
        """0 where they agree. Otherwise less or more, or one of the commonest pairs of choices."""
        if not self.options:
            return np.asarray(self.differs * (1 + (self.ours > self.theirs)))
        pairs = (self.ours * len(self.options) + self.theirs)[self.differs]
        _, which, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        kinds = np.zeros(len(self.ours), np.int64)
        kinds[self.differs] = 1 + np.argsort(np.argsort(-counts))[which].clip(max=MOST_KINDS)
        return kinds

    def words(self, values: Floats) -> str:
        """What one side does at some decisions."""
        if not self.options:
            low, high = (figure(x, 3) for x in np.quantile(values, [0.1, 0.9], method="nearest"))
            mean = figure(values.mean(), 3)
            return mean if low == high == mean else f"{mean} ({low} to {high})"
        shares = np.bincount(values.astype(np.int64)) / len(values)
        usual = np.argsort(-shares, kind="stable")[:3]
        if shares[usual[0]] == 1:
            return plain(self.options[usual[0]], 34)
        usual = usual[shares[usual] >= min(0.05, shares.max())]
        return ", ".join(f"{plain(self.options[x], 34)} ({share(shares[x])})" for x in usual)


def share(fraction: float) -> str:
    """A percentage that is 0% or 100% only if it is exactly so."""
    if 0 < fraction < 0.001 or 0.999 < fraction < 1:
        return "under 0.1%" if fraction < 0.5 else "over 99.9%"
    return f"{fraction:.{int(0 < min(fraction, 1 - fraction) < 0.01)}%}"


def parts_of(answers: Answers) -> list[Part]:
    """The choices and the amounts that an action is made of."""
    spec, sides = answers.spec, (answers.ours, answers.again, answers.theirs)
    if spec.menu is not None:
        return [_on_a_table(list(spec.menu.values()), answers.observation, sides)]
    if isinstance(answers.source, Portfolio | Reinsurance):
        seen = answers.observation.astype(np.float64)
        own = [signals_of(answers.source, spec.action_space, seen, x) for x in sides]
        names = [f"share in {x}" if own[0].shares else x for x in own[0].names]
        return [Part(x, *_column([y.values for y in own], i)) for i, x in enumerate(names)]
    width, starts = answers.ours.shape[1], starts_of(spec)
    names = list(spec.part_names or (spec.form.names if spec.form else numbered("action", width)))
    given = spec.action_names if len(spec.action_names) == spec.actions else ()
    parts, scales = [], spec.action_scales or (None,) * width
    for place, (start, size) in enumerate(zip(starts, spec.choices, strict=True)):
        labels, given, columns = given[:size], given[size:], _column(sides, place)
        if not labels and scales[place] is not None:
            parts.append(Part(names[place], *columns, whole=True))
            continue
        ours, again, theirs = (column - start for column in columns)
        options = labels or [str(start + option) for option in range(size)]
        parts.append(Part(names[place], ours, again, theirs, options))
    for place, name in enumerate(given or names[len(parts) :], len(parts)):
        columns = _column(sides, place)
        parts.append(Part(name, *columns, whole=all((x == x.round()).all() for x in columns)))
    return parts


def features_of(answers: Answers) -> list[Feature]:
    """What was observed, each sum and the step, of those that vary."""
    spec, seen = answers.spec, answers.observation
    space = spec.observation_space
    if isinstance(space, spaces.Discrete):
        labels = list(spec.menu or spec.observation_names)
        values = seen + (0.0 if labels else float(space.start))
        found = [Feature.of(STATE if labels else "observation", values, labels)]
    else:
        names, seen = observed_of(answers.source, space, seen.reshape(len(seen), -1))
        columns = np.sort(np.argsort(-seen.std(0), kind="stable")[:MOST_FEATURES])
        found = [Feature.of(names[x], seen[:, x].astype(np.float64)) for x in columns]
    found += map(Feature.of, map(spent_name, spec.totals.series), answers.spent.T)
    found.append(Feature.of(STEP, answers.step.astype(np.float64)))
    return [feature for feature in found if len(feature.levels) > 1]


def _column(sides: Sequence[Floats], place: int) -> tuple[Floats, Floats, Floats]:
    return sides[0][:, place], sides[1][:, place], sides[2][:, place]


def _on_a_table(menus: list[list[str]], state: Indices, sides: Sequence[Floats]) -> Part:
    """A slot means another action in each state, so actions are numbered by their names."""
    visited, row = np.unique(state, return_inverse=True)
    options: dict[str, int] = {}
    numbers = np.zeros((len(visited), max(map(len, menus))))
    for place, menu in enumerate(menus[index] for index in visited):
        numbers[place, : len(menu)] = [options.setdefault(name, len(options)) for name in menu]
    ours, again, theirs = (numbers[row, x.astype(np.int64)] for x in _column(sides, 0))
    return Part("action", ours, again, theirs, list(options))
