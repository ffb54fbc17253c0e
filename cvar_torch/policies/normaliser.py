"""Running normalisation of observations."""

import torch
from torch import Tensor, nn

from cvar_torch import ranks

CLIP = 10.0
ROUNDING = 8
"""A number that varies by less than this many of its last places is taken to be constant."""


class Normaliser(nn.Module):
    """(x - mean) / std over all observations that it was shown, clipped to +-`CLIP`."""

    count: Tensor
    mean: Tensor
    variance: Tensor
    gain: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros((), dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("variance", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("gain", torch.ones(size, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        """Normalise `[n, size]`."""
        mean, gain = self.mean, self.gain
        if x.dtype != mean.dtype:
            mean, gain = mean.to(x.dtype), gain.to(x.dtype)
        return (x - mean).mul_(gain).clamp_(-CLIP, CLIP)

    @torch.no_grad()
    def update(self, x: Tensor, forget: float = 0.0) -> None:
        """Take in more observations, from every process, and forget a share of the earlier ones."""
        x = x if x.is_floating_point() else x.double()
        x, rounding = x.to(self.mean.device, torch.float64), ROUNDING * torch.finfo(x.dtype).eps
        sums = [(x - self.mean).sum(0), self.count.new_tensor(len(x))]
        ranks.add_up(sums)
        first, count = sums
        if count == 0:
            return
        kept = (1 - forget) * self.count
        total = kept + count
        shift = first / total
        self.mean += shift
        ranks.add_up([second := (x - self.mean).square().sum(0)])
        self.variance.copy_(((self.variance + shift**2) * kept + second) / total)
        self.count.copy_(total)
        varies = self.variance > (rounding * self.mean) ** 2
        self.gain.copy_(torch.where(varies, self.variance.rsqrt(), self.gain))
