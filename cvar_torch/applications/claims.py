"""What single claims have above a retention, period by period."""

import numpy as np
import torch
from torch import Tensor

from cvar_torch.arrays import Floats, Indices


class Claims:
    """Amounts that each belong to one of `periods`. Two searches serve for any number of them."""

    def __init__(self, amounts: Floats, period: Indices, periods: int) -> None:
        self.count = len(amounts)
        order = np.argsort(amounts, kind="stable")
        keys = period[order] * (self.count + 1) + np.arange(self.count)
        by_period = np.argsort(keys)
        self.ascending = torch.tensor(amounts[order], dtype=torch.float64)
        self.keys = torch.tensor(keys[by_period])
        self.running = torch.tensor(np.append(0.0, amounts[order][by_period].cumsum()))
        self.ends = torch.tensor(np.bincount(period, minlength=periods).cumsum())

    def excess(self, retention: Tensor, period: Tensor | None = None) -> Tensor:
        """The sum of (claim - retention)+ in each row's period, or else in the first."""
        ascending, keys, running, ends = (
            x.to(retention.device) for x in (self.ascending, self.keys, self.running, self.ends)
        )
        first = torch.searchsorted(ascending, retention.detach().double().contiguous(), right=True)
        end = ends[:1] if period is None else ends.index_select(0, period)
        if period is not None:
            first = torch.searchsorted(keys, period * (self.count + 1) + first)
        above = running.index_select(0, end) - running.index_select(0, first)
        return (above - (end - first) * retention.double()).to(retention)
