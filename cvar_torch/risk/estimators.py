"""Estimators of VaR (xi) and CVaR (psi), each stepped on its own timescale."""

import math
from dataclasses import replace

import numpy as np
import torch

from cvar_torch import checks
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.state import Scalar, Stateful

MOST_POOLED = 20_000


class VaREstimator(Stateful):
    """Holds xi, projected onto a window `[low, high]`.

    Any xi gives E v(xi, C) >= CVaR, so a window only ever makes the constraint stricter.
    """

    xi = Scalar()
    low = Scalar(-math.inf)
    high = Scalar(math.inf)
    uses_step_size = True

    def step(self, outcomes: Outcomes, alpha: float, step_size: float, unit: float = 1.0) -> float:
        """Update xi and return it. `unit` is a typical spread of C."""
        self.xi = xi = min(max(self.propose(outcomes, alpha, step_size, unit), self.low), self.high)
        return xi

    def propose(self, outcomes: Outcomes, alpha: float, step_size: float, unit: float) -> float:
        """The next xi, before projection."""
        raise NotImplementedError


class RecursiveVaR(VaREstimator):
    """xi <- xi - zeta1 (1 - w 1{C >= xi} / (1 - alpha)).

    With `scaled`, the step is multiplied by (1 - alpha) times the spread of C, so that one
    schedule suits every unit and level.
    """

    def __init__(self, scaled: bool = True) -> None:
        super().__init__()
        self.scaled = checks.flag("var.scaled", scaled)

    def propose(self, outcomes: Outcomes, alpha: float, step_size: float, unit: float) -> float:
        """One Robbins-Monro step."""
        if self.scaled:
            step_size *= (1 - alpha) * unit
        return self.xi - step_size * (1 - outcomes.share_from(self.xi) / (1 - alpha))


class BatchVaR(VaREstimator):
    """xi <- the batch's weighted alpha-quantile."""

    uses_step_size = False

    def propose(self, outcomes: Outcomes, alpha: float, step_size: float, unit: float) -> float:
        """The quantile."""
        return outcomes.var(alpha)


class PooledVaR(BatchVaR):
    """xi <- the quantile of the latest batches that hold `tail` tail episodes between them.

    A large batch stands alone. The quantile of a small one would be biased, and so would psi.
    """

    def __init__(self, tail: float = 15.0) -> None:
        super().__init__()
        self.tail = checks.number("var.tail", tail, least=0, most=1e4)
        self.recent = np.zeros((0, 3))
        """Rows of value, weight and episodes, oldest first."""

    def propose(self, outcomes: Outcomes, alpha: float, step_size: float, unit: float) -> float:
        """The pooled quantile."""
        wanted = min(self.tail / (1 - alpha), MOST_POOLED)
        if outcomes.count >= wanted:
            self.recent = self.recent[:0]
            return outcomes.var(alpha)
        episodes = np.zeros(len(outcomes.values))
        episodes[0] = outcomes.count  # Counted at its first row, so that a batch is kept whole.
        rows = np.vstack(
            [self.recent, np.column_stack([outcomes.values, outcomes.weights, episodes])]
        )
        counted = np.cumsum(rows[::-1, 2])
        self.recent = rows = rows[-int(np.searchsorted(counted, wanted)) - 1 :]
        order = np.argsort(rows[:, 0], kind="stable")
        count = int(rows[:, 2].sum())
        return replace(outcomes, values=rows[order, 0], weights=rows[order, 1], count=count).var(
            alpha
        )

    def get_extra_state(self) -> torch.Tensor:
        """The pooled episodes."""
        return torch.tensor(self.recent)

    def set_extra_state(self, state: torch.Tensor) -> None:
        """Restore them."""
        self.recent = state.numpy().copy()


class CVaREstimator(Stateful):
    """Holds psi, the estimate of the limited quantity."""

    psi = Scalar()
    uses_step_size = True

    def step(self, v: float, step_size: float) -> float:
        """Update psi from the mean of v(xi, C) over the latest episodes, and return it."""
        raise NotImplementedError


class RecursiveCVaR(CVaREstimator):
    """psi <- psi - zeta2 (psi - v(xi, C))."""

    def step(self, v: float, step_size: float) -> float:
        """One averaging step."""
        psi = self.psi
        self.psi = psi = psi - step_size * (psi - v)
        return psi


class BatchCVaR(CVaREstimator):
    """psi <- the batch mean of v(xi, C)."""

    uses_step_size = False

    def step(self, v: float, step_size: float) -> float:
        """Take the batch's value."""
        self.psi = v
        return v
