"""Scalar state in a module's buffers."""

from typing import Any

import torch
from torch import nn


class Scalar:
    """A float attribute that lives in a buffer, so `state_dict` saves it."""

    def __init__(self, initial: float = 0.0) -> None:
        self.initial = initial

    def __set_name__(self, owner: type, name: str) -> None:
        self.buffer = f"{name}_"

    def __get__(self, module: Any, owner: type | None = None) -> float:
        value: float = module._buffers[self.buffer].item()
        return value

    def __set__(self, module: Any, value: float) -> None:
        module._buffers[self.buffer].fill_(value)


class Stateful(nn.Module):
    """A module that has a buffer for each `Scalar` of its class."""

    def __init__(self) -> None:
        super().__init__()
        for owner in reversed(type(self).__mro__):
            for field in vars(owner).values():
                if isinstance(field, Scalar):
                    initial = torch.tensor(field.initial, dtype=torch.float64)
                    self.register_buffer(field.buffer, initial)
