"""The few collectives that training needs. With one process they do nothing."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from cvar_torch.arrays import Floats

T = TypeVar("T")
_AVAILABLE = dist.is_available()


def size() -> int:
    """The number of processes that train together."""
    return dist.get_world_size() if _AVAILABLE and dist.is_initialized() else 1


def rank() -> int:
    """This process's place among them."""
    return dist.get_rank() if size() > 1 else 0


def share(count: int) -> range:
    """The episodes of a batch that this process samples."""
    return range(count * rank() // size(), count * (rank() + 1) // size())


def gather(item: T) -> list[T]:
    """Every process's `item`, in rank order."""
    if size() == 1:
        return [item]
    items: list[Any] = [None] * size()
    dist.all_gather_object(items, item)
    return items


def largest(number: int) -> int:
    """The largest of the processes' numbers."""
    if size() == 1:
        return number
    shared = torch.tensor(number)
    dist.all_reduce(shared, dist.ReduceOp.MAX)
    return int(shared)


def add_up(tensors: Sequence[torch.Tensor]) -> None:
    """Replace each tensor by its sum over the processes."""
    if size() == 1 or not tensors:
        return
    flat = torch.cat([tensor.reshape(-1).cpu() for tensor in tensors])
    dist.all_reduce(flat)
    for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
        tensor.copy_(part.view_as(tensor))


def total(array: Floats) -> Floats:
    """The sum of an array over the processes."""
    if size() == 1:
        return array
    summed = np.array(array, dtype=np.float64)
    dist.all_reduce(torch.from_numpy(summed))
    return summed


def add_up_gradients(module: torch.nn.Module) -> None:
    """Sum the gradients of a module's parameters over the processes."""
    if size() > 1:
        trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
        for parameter in trained:
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
        add_up([parameter.grad for parameter in trained if parameter.grad is not None])
