"""The typical and the worst of a stream of episodes, in bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Floats
from cvar_torch.policies import Policy
from cvar_torch.rules.table import SteppedTable
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.sampling.table.sampler import TableSampler

TYPICAL, WORST = "typical", "worst"


@dataclass(frozen=True)
class Path:
    """One episode, with a row for each step. Costs are discounted."""

    number: int
    """Its place among the episodes that were looked at."""
    observation: NDArray[Any]
    action: NDArray[Any]
    cost: Floats
    risk_costs: Floats
    capped: bool
    own_costs: Floats
    """See `StepTrace.own_costs`."""


def stepwise(sampler: Sampler) -> Sampler:
    """A sampler of the same episodes whose traces list every step. Choose its costs first."""
    return SteppedTable(sampler) if isinstance(sampler, TableSampler) else sampler


class Picker:
    """Keeps `count` episodes nearest to the `middle`, and `count` with most of each cost."""

    def __init__(self, policy: Policy, count: int, columns: Sequence[int]) -> None:
        self.policy, self.count, self.columns, self.seen = policy, count, columns, 0
        self.middle: Floats | None = None
        """The medians of G and of each cost. If it is not set, the first episodes give it."""
        self._kept: dict[int | None, list[tuple[tuple[float, float], Path]]] = {}

    def add(self, chunk: Episodes) -> None:
        """Look at some traced episodes."""
        sums = np.column_stack([chunk.cost, chunk.risk_costs[:, list(self.columns)]])
        if not self.seen:
            self.middle = np.median(sums, axis=0) if self.middle is None else self.middle
            self._spread = np.where(sums.std(0) > 0, sums.std(0), 1.0)
        distance = (np.abs(sums - self.middle) / self._spread).sum(1)
        self._keep(None, chunk, distance, distance)
        for column in self.columns:
            self._keep(column, chunk, -chunk.risk_costs[:, column], -chunk.cost)
        self.seen += len(sums)

    @property
    def typical(self) -> list[Path]:
        """The most typical first."""
        return [path for _, path in self._kept.get(None, ())]

    def worst(self, column: int) -> list[Path]:
        """The worst first. The higher G breaks a tie."""
        return [path for _, path in self._kept.get(column, ())]

    def named(self, costs: Sequence[str | None]) -> Iterator[tuple[str, Path]]:
        """Each kept episode under a name like `typical_1`, `worst_1` or `worst_delay_1`."""
        groups = {TYPICAL: self.typical}
        for column in self.columns:
            which = f"_{costs[column] or 'C'}" if len(self.columns) > 1 else ""
            groups[WORST + which] = self.worst(column)
        for name, paths in groups.items():
            yield from ((f"{name}_{rank}", path) for rank, path in enumerate(paths, 1))

    def _keep(self, group: int | None, chunk: Episodes, first: Floats, second: Floats) -> None:
        best = np.lexsort((second, first))[: self.count]
        new = [((float(first[i]), float(second[i])), self._path(chunk, int(i))) for i in best]
        joined = sorted([*self._kept.get(group, ()), *new], key=lambda pair: pair[0])
        self._kept[group] = joined[: self.count]

    def _path(self, chunk: Episodes, index: int) -> Path:
        number, capped, trace = self.seen + index, bool(chunk.capped[index]), chunk.trace
        assert isinstance(trace, StepTrace)
        rows = np.flatnonzero(trace.episode == index)
        observation = trace.raw(rows).numpy(force=True)
        action = self.policy.actions.typed(trace.draw[rows]).numpy(force=True)
        costs = trace.cost[rows], trace.risk_costs[rows]
        return Path(number, observation, action, *costs, capped, trace.own_costs[rows])
