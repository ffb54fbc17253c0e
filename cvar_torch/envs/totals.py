"""Peaks and drawdowns as running sums, which is the form that learners and verdicts work on.

Each step adds its rise in the peak, or in the deepest drawdown, so the steps of an episode add up
to the total exactly. The present drawdown is one more sum, which a policy needs to see. A sum's
name says what it is, as in `drawdown of loss`, so a saved policy carries all that it takes.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, TypeVar

from cvar_torch.errors import InputError

SUM, PEAK, DRAWDOWN, PRESENT = "sum", "peak", "drawdown", "present drawdown"
TOTALS = (SUM, PEAK, DRAWDOWN)
_NAME = re.compile(f"({PEAK}|{DRAWDOWN}|{PRESENT}) of (.+)", re.DOTALL)
_SPELLING = {None: "C", "C": "'C'"}

T = TypeVar("T")


class Series(NamedTuple):
    """One total of one cost. None is the environment's one risk cost C."""

    total: str
    cost: str | None

    @staticmethod
    def named(name: str | None) -> "Series":
        """Undo `name`."""
        if name is None or not (parts := _NAME.fullmatch(name)):
            return Series(SUM, name)
        costs = {spelling: cost for cost, spelling in _SPELLING.items()}
        return Series(parts[1], costs.get(parts[2], parts[2]))

    @property
    def name(self) -> str | None:
        """Its key in `spent`. A plain sum goes by its cost's name."""
        if self.total == SUM:
            return self.cost
        return f"{self.total} of {_SPELLING.get(self.cost, self.cost)}"

    @property
    def columns(self) -> tuple[str | None, ...]:
        """The sums that it takes to keep it, its own first."""
        return self.name, *[Series(PRESENT, self.cost).name] * (self.total == DRAWDOWN)


class Totals:
    """Turns each step's own costs into what it adds to the sums that are called `names`."""

    def __init__(self, names: Sequence[str | None], literal: bool = False) -> None:
        """With `literal`, as on a table, each name is a cost's own."""
        self.names = tuple(names)
        self.series = [Series(SUM, name) if literal else Series.named(name) for name in names]
        self.sources = tuple(dict.fromkeys(series.cost for series in self.series))
        """The costs that the environment has to give."""
        self.source = [self.sources.index(series.cost) for series in self.series]
        """For each sum, its cost's place among those."""
        self.plain = self.sources == self.names
        self.peaks = [column for column, own in enumerate(self.series) if own.total == PEAK]
        self.present = {
            column: self.series.index(Series(PRESENT, cost))
            for column, (total, cost) in enumerate(self.series)
            if total == DRAWDOWN
        }
        """For the column of each deepest drawdown, that of the present one."""

    def added(self, costs: Any, sums: Any, first: Any) -> list[Any]:
        """A column for each sum, from `[n, sources]` costs and the `[n, sums]` before the step.

        They may be arrays or tensors. `first` says whether the step is an episode's first.
        """
        columns = []
        for column, (total, _) in enumerate(self.series):
            cost, own = costs[:, self.source[column]], sums[:, column]
            if total == PEAK:
                cost = first * cost + (1 - first) * (cost - own).clip(min=0)
            elif total == DRAWDOWN:
                cost = (sums[:, self.present[column]] + cost - own).clip(min=0)
            elif total == PRESENT:
                cost = (own + cost).clip(min=0) - own
            columns.append(cost)
        return columns

    def alike(self, each: Sequence[T]) -> list[T]:
        """One thing for each sum, such as levels, with a present drawdown's as the deepest's."""
        deepest = {present: column for column, present in self.present.items()}
        return [each[deepest.get(column, column)] for column in range(len(each))]


def refuse_on_table(table: str, names: Sequence[str | None], own: Collection[str] = ()) -> None:
    """Say why a table takes sums alone. `own` are its columns, whatever they are called."""
    for total, _ in (Series.named(name) for name in names if name not in own):
        if total != SUM:
            raise InputError(
                f"{table} is a table, which takes no total={total}: its sampler, its solver and "
                f"policy.csv all rest on a row's cost being the same whatever came before, and "
                f"what a step adds to a {total} is not. Put the {total} in the states and its "
                "rise in a column, or give the problem as a Gymnasium environment or a Simulator."
            )
