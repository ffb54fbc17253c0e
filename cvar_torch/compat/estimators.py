"""A VaR estimator that pools for itself, as `var=pooled` names it. The Lagrangian now pools."""

from dataclasses import replace

import numpy as np
import torch

from cvar_torch import checks
from cvar_torch.risk.estimators import BatchVaR
from cvar_torch.risk.outcomes import Outcomes

MOST_POOLED = 20_000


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
