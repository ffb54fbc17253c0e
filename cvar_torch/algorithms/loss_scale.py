"""What PPO divides its loss by, so that a burst of cost does not throw the policy off."""

import math
from collections.abc import Sequence

import numpy as np

from cvar_torch import ranks
from cvar_torch.algorithms.decisions import Decisions
from cvar_torch.risk.state import Scalar, Stateful

MOST_WEIGHT = 5.0
"""No batch counts for more than this many usual ones."""


class LossScale(Stateful):
    """The size of earlier batches' advantages.

    A batch's own size would shrink just those batches that hold a rare loss, and so seek risk.
    """

    size = Scalar()

    def of(self, chunks: Sequence[Decisions], rate: float) -> float:
        """The divisor for a batch, which then replaces a share `rate` of the running size."""
        parts = [(x.advantage.double().square().sum().item(), len(x.advantage)) for x in chunks]
        squares, count = ranks.total(np.sum(parts, axis=0))
        if not (own := math.sqrt(squares * count)):
            return self.size or 1.0
        earlier = self.size or own
        self.size = earlier * (own / earlier) ** rate
        return max(earlier, own / MOST_WEIGHT)
