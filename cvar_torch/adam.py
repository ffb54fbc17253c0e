"""The default optimiser."""

from collections.abc import Iterable

import torch
from torch import nn


class Adam(torch.optim.Adam):
    """Adam in one fused kernel, which is the quickest on small networks."""

    def __init__(
        self,
        parameters: Iterable[nn.Parameter],
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
    ) -> None:
        super().__init__(parameters, lr, betas, fused=True)
