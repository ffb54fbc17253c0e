"""Running normalisation of observations."""

import torch
from torch import Tensor, nn

from cvar_torch import ranks

CLIP = 10.0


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
        return ((x - self.mean.to(x.dtype)) * self.gain.to(x.dtype)).clamp(-CLIP, CLIP)

    @torch.no_grad()
    def update(self, x: Tensor) -> None:
        """Take in more observations, from every process."""
        offset = x.double() - self.mean
        sums = [offset.sum(0), offset.square().sum(0), self.count.new_tensor(len(x))]
        ranks.add_up(sums)
        first, second, count = sums
        if count == 0:
            return
        total = self.count + count
        shift = first / total
        self.variance.copy_((self.variance * self.count + second) / total - shift**2).clamp_(min=0)
        self.mean += shift
        self.count.copy_(total)
        varies = self.variance > 1e-12 * self.mean**2
        self.gain.copy_(torch.where(varies, self.variance.rsqrt(), 1.0))
