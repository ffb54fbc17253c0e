"""Credited decisions, in one form for the loss, whether they come from a table or from steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cvar_torch.arrays import Floats, Indices
from cvar_torch.lagrangian import Objective
from cvar_torch.policies import Inputs, Policy
from cvar_torch.policies.actions import barrier
from cvar_torch.policies.inputs import pick
from cvar_torch.policies.memory import LONGEST_RUN, runs_of
from cvar_torch.sampling.base import Credit
from cvar_torch.sampling.steps.trace import BLOCK, Rows, StepCredit
from cvar_torch.sampling.table.cells import TableBatch
from cvar_torch.sampling.table.credit_kernels import at_prices, mean_entropy
from cvar_torch.sampling.table.trace import TableCredit

SEQUENCE = 16
"""Minibatches are dealt in runs of this many successive steps, so that their order is kept."""
RUN_BLOCK = 8 * BLOCK
"""Episodes are unrolled side by side, which pays only if there are many."""
BURIED = 0.01
"""Forced first steps push an action's probability no lower than this."""
NO_BONUS = torch.zeros(())


class Scores(NamedTuple):
    """What the policy, as it is now, says of some decisions."""

    log_probability: Tensor
    """Of each decision, shaped like `Decisions.advantage`. Its gradient is the score function."""
    bonus: Tensor
    """The entropy bonus and the barrier, at the objective's weights. A loss subtracts it."""


class Decisions(ABC):
    """Some decisions, and how much each raised the Lagrangian."""

    advantage: Tensor
    """Weighted, so that a sum over a batch's decisions is a mean over its episodes."""
    entropy = 0.0
    """The policy's mean entropy at the latest `scores`."""

    @property
    def typical(self) -> Tensor | float:
        """The size of a usual advantage. Sums over many visits have no outliers to tell from it."""
        return math.inf

    @abstractmethod
    def scores(self) -> Scores:
        """Run the policy."""

    def blocks(self) -> Iterator["Decisions"]:
        """The decisions in parts that are small enough to stay in the CPU's cache."""
        yield self

    def minibatches(self, count: int, rng: np.random.Generator) -> list["Decisions"]:
        """The decisions dealt out at random. A table's visits are summed, so each has them all."""
        return [self] * count


def decisions_of(credit: Credit, objective: Objective) -> Decisions:
    """The decisions that a baseline has credited, at the objective's weights."""
    if isinstance(credit, TableCredit):
        return TableDecisions(credit, objective)
    assert isinstance(credit, StepCredit)
    trace = credit.trace
    advantage, weight = (credit.advantage * objective.weights).sum(1), credit.weight
    rows = trace.all_inputs, trace.mask, trace.draw, trace.tensor(advantage * weight)
    if trace.policy.unrolls:
        begins = np.diff(trace.episode[trace.by_episode], prepend=-1) != 0
        ordered = trace.tensor(weight), trace.by_episode, begins
        return RunDecisions(trace.policy, objective, *rows, *ordered)
    return StepDecisions(trace.policy, objective, *rows, trace.tensor(weight), trace.by_episode)


@dataclass
class StepDecisions(Decisions):
    """A row for each step."""

    policy: Policy
    objective: Objective
    inputs: Inputs
    mask: Tensor | None
    draw: Tensor
    advantage: Tensor
    weight: Tensor
    """That of the step's episode."""
    order: Indices
    """The rows episode by episode, each episode's in the order of its steps."""

    @property
    def typical(self) -> Tensor:
        """See `Decisions.typical`."""
        return self.advantage.abs().mean().clamp(min=1e-30)

    def scores(self) -> Scores:
        """See `Decisions.scores`."""
        distribution, objective = self.policy.distribution(self.inputs, self.mask), self.objective
        entropy = distribution.entropy() @ self.weight
        self.entropy = entropy.item() / max(self.weight.sum().item(), 1e-300)
        bonus = objective.entropy * entropy
        # The mean log-probability of a bump would only widen it.
        floored = objective.barrier and not self.policy.spec.amounts
        if floored and (logarithms := barrier(distribution)) is not None:
            bonus = bonus + objective.barrier * (logarithms @ self.weight)
        return Scores(distribution.log_prob(self.draw), bonus)

    def blocks(self) -> Iterator[Decisions]:
        """See `Decisions.blocks`."""
        if len(self.order) <= BLOCK:
            yield self
        else:
            yield from map(self._take, np.array_split(self.order, -(-len(self.order) // BLOCK)))

    def minibatches(self, count: int, rng: np.random.Generator) -> list[Decisions]:
        """See `Decisions.minibatches`."""
        runs = np.arange(len(self.order)) // min(SEQUENCE, math.ceil(len(self.order) / count))
        shuffled = self.order[np.argsort(rng.permutation(runs[-1] + 1)[runs], kind="stable")]
        return [self._take(rows) for rows in np.array_split(shuffled, count)]

    def _take(self, chosen: Indices) -> "StepDecisions":
        rows: Rows = torch.from_numpy(chosen).to(self.draw.device)
        mask = None if self.mask is None else pick(self.mask, rows)
        draw, advantage, weight = (pick(x, rows) for x in (self.draw, self.advantage, self.weight))
        taken = self.inputs.take(rows), mask, draw, advantage, weight, np.arange(len(chosen))
        return StepDecisions(self.policy, self.objective, *taken)


@dataclass
class RunDecisions(StepDecisions):
    """Runs of successive steps, along which the gradient passes through the network's state."""

    begins: NDArray[np.bool_]
    """Which places of `order` begin a run. Each run starts from the state that it had."""

    def scores(self) -> Scores:
        """See `Decisions.scores`."""
        if self.inputs.runs is None:
            self.inputs.runs = runs_of(self.order, self.begins, self.draw.device)
        return super().scores()

    def blocks(self) -> Iterator[Decisions]:
        """Whole episodes, so that the score is exact."""
        starts = np.flatnonzero(self.begins)
        cuts = starts[1:][np.diff(starts // RUN_BLOCK) > 0]
        for places in np.split(np.arange(len(self.order)), cuts):
            yield self._runs(places, self.begins)

    def minibatches(self, count: int, rng: np.random.Generator) -> list[Decisions]:
        """See `Decisions.minibatches`."""
        places = np.arange(len(self.order))
        depth = places - np.maximum.accumulate(places * self.begins)
        begins = depth % LONGEST_RUN == 0
        runs = begins.cumsum() - 1
        shuffled = np.argsort(rng.permutation(runs[-1] + 1)[runs], kind="stable")
        return [self._runs(part, begins) for part in np.array_split(shuffled, count)]

    def _runs(self, places: Indices, begins: NDArray[np.bool_]) -> StepDecisions:
        taken, begins = self._take(self.order[places]), begins[places]
        if len(places):
            begins[0] = True
            taken.inputs.runs = runs_of(taken.order, begins, self.draw.device)
        return taken


class TableDecisions(Decisions):
    """An entry for each cell and action, which sums the visits to it."""

    def __init__(self, credit: TableCredit, objective: Objective) -> None:
        self.batch, self.objective, prices = credit.trace.batch, objective, objective.weights
        counts, starts = credit.counts, credit.starts
        advantage, visits = at_prices(counts, prices), counts[:, :, len(prices)]
        if starts is not None:
            advantage += _of_forced_steps(starts, visits, prices, self.batch)
        self.advantage, self.visits = self._tensor(advantage), visits

    def scores(self) -> Scores:
        """See `Decisions.scores`. The first call uses the evaluation that was made for sampling."""
        batch, objective = self.batch, self.objective
        if batch.graph is None:
            batch = TableBatch.of(batch.policy, batch.cells, torch.is_grad_enabled())
        log_p, batch.graph = batch.graph, None
        if log_p is None:
            log_p = self._tensor(batch.logarithms)
        self.entropy = mean_entropy(self.visits, batch.probabilities, batch.logarithms)
        if not (objective.entropy or objective.barrier):
            return Scores(log_p, NO_BONUS)
        visits = self.visits @ np.ones((len(self.visits.T), 1))
        surprise = -visits * batch.probabilities * batch.logarithms
        # The entropy has the gradient of -sum(p log p * log p), with that product held fixed.
        held = objective.entropy * surprise + objective.barrier * visits * batch.cells.uniform
        return Scores(log_p, (self._tensor(held) * log_p).sum())

    def _tensor(self, array: Floats) -> Tensor:
        """In the policy's precision and place, and laid out as its log-probabilities are."""
        return torch.from_numpy(np.asfortranarray(array)).to(self.batch.policy.sharpness)


def _of_forced_steps(
    starts: TableCredit, visits: Floats, prices: Floats, batch: TableBatch
) -> Floats:
    """Advantages from the first steps of exploring starts, for choices that the policy avoids.

    Unlike the score's, this signal does not fade with an action's probability, so it revives a
    good action at once. It must not bury a bad one, which may yet turn good.
    """
    assert starts.forced is not None
    later, first = starts.counts[:, :, len(prices)], starts.forced[:, :, len(prices)]
    avoided = visits - later < later + first
    advantage: Floats = starts.forced[:, :, : len(prices)] @ prices
    return advantage * (avoided & ((advantage < 0) | (batch.probabilities > BURIED)))
