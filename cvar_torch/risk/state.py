"""Scalar state in a module's buffers."""

from typing import Any, ClassVar

import torch
from torch import nn


class _Scalar(float):
    """Marks a class attribute as state, and is its initial value."""


def Scalar(initial: float = 0.0) -> float:
    """Declare a float attribute of a `Stateful` that `state_dict` saves."""
    return _Scalar(initial)


class Stateful(nn.Module):
    """A module with a buffer `name_` for each `Scalar` attribute `name` of its class.

    The attributes are plain floats, since a step of PG-CVaR-SA touches dozens and a tensor costs
    a microsecond each time. They are copied to the buffers on saving, and back on loading.
    """

    _scalars: ClassVar[dict[str, float]] = {}

    def __init_subclass__(cls) -> None:
        own = {name: float(x) for name, x in vars(cls).items() if isinstance(x, _Scalar)}
        cls._scalars = cls._scalars | own

    def __init__(self) -> None:
        super().__init__()
        for name, initial in self._scalars.items():
            self.register_buffer(f"{name}_", torch.tensor(initial, dtype=torch.float64))
            setattr(self, name, initial)
        self.register_state_dict_pre_hook(_to_buffers)
        self.register_load_state_dict_post_hook(_from_buffers)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._scalars:
            self.__dict__[name] = float(value)
        elif name in self.__dict__ and type(value) in (float, bool, tuple, list):
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)
            if isinstance(value, nn.Module):
                self.__dict__[name] = value  # Found there many times faster than in `_modules`.


def _to_buffers(module: Stateful, *_: Any) -> None:
    for name in module._scalars:
        module.get_buffer(f"{name}_").fill_(getattr(module, name))


def _from_buffers(module: Stateful, *_: Any) -> None:
    for name in module._scalars:
        setattr(module, name, module.get_buffer(f"{name}_").item())
