"""PopArt: a value head learns in running units, and keeps its predictions when they move."""

import torch
from torch import Tensor


@torch.no_grad()
def preserve_outputs(weight: Tensor, bias: Tensor, ratio: Tensor, offset: Tensor) -> None:
    """Move a last layer against its units. Both tensors have the outputs along their last axis.

    `ratio` is the old scale over the new. `offset` is the old centre less the new, in the new
    scale, for as many of the first outputs as it has entries.
    """
    weight *= ratio
    bias *= ratio
    bias[..., : len(offset)] += offset
