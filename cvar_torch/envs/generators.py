"""Finding and seeding the random generators that an environment can reach. No PyTorch needed."""

import dis
import gc
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import islice
from types import CodeType, FrameType, FunctionType, GetSetDescriptorType, ModuleType, NoneType
from typing import Any

import numpy as np
from gymnasium import Env, Space
from gymnasium.vector import VectorEnv

LIBRARIES = sys.stdlib_module_names | {
    *("cvar_torch", "gymnasium", "matplotlib", "numba", "numpy", "pandas", "scipy", "torch"),
    "_pytest",  # Under pytest, an environment's `assert` statements name it.
}
"""The code of these packages is not searched, though their objects are."""
NUMBERS = (bool, int, float, np.number, np.bool_)
NUMPY_GENERATORS = (np.random.BitGenerator, np.random.RandomState)
EMPTY = (str, bytes, NoneType, ModuleType, FrameType, CodeType, GetSetDescriptorType)
OPAQUE = (
    *("cvar_torch.inspection.", "cvar_torch.pools.", "cvar_torch.sampling."),
    *("cvar_torch.callbacks.pausing", "logging", "matplotlib", "numba"),
)
"""The objects of these modules are no part of an environment, and lead to much else."""
SAMPLE = 16
"""A long collection is taken for data if this many of its items hold nothing else."""
MOST_OBJECTS = 50_000


def reachable(root: Any) -> Iterator[Any]:
    """What `root` holds at any depth, and the globals that its code names, in a fixed order."""
    seen: dict[int, Any] = {}
    waiting = [root]
    while waiting and len(seen) < MOST_OBJECTS:
        item = waiting.pop()
        if issubclass(type(item), NUMBERS):
            yield item
        elif not issubclass(type(item), EMPTY) and id(item) not in seen:
            seen[id(item)] = item
            yield item
            waiting += _parts(item)


def find(root: Any) -> list[Any]:
    """The generators of NumPy, Python and PyTorch that `root` can reach, spaces' among them."""
    torch = sys.modules.get("torch")
    kinds = {*NUMPY_GENERATORS, random.Random}
    kinds |= {torch.Generator} if torch else set()
    found = (item for item in reachable(root) if not kinds.isdisjoint(type(item).__mro__))
    return [item for item in found if not isinstance(item, random.SystemRandom)]


def reseed(generators: Iterable[Any], seed: int) -> None:
    """Put each generator, in place, on a stream of its own."""
    bits = random.Random(seed).getrandbits
    for generator in generators:
        if type(generator) is np.random.PCG64:  # Ten times as quick as through a SeedSequence.
            generator.state = _PCG64 | {"state": {"state": bits(128), "inc": bits(128) | 1}}
        elif isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(bits(128)).state
        elif isinstance(generator, np.random.RandomState):
            kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
            generator.set_state(np.random.RandomState(kind(bits(128))).get_state(legacy=False))
        elif isinstance(generator, random.Random):
            generator.seed(bits(128))
        else:
            generator.manual_seed(bits(63))


_PCG64: Any = np.random.PCG64(0).state


def states(root: Any) -> list[int]:
    """A digest of the state of each global generator, then of each that `root` can reach."""
    torch = sys.modules.get("torch")
    everything = [np.random, random, *([torch.default_generator] if torch else []), *find(root)]
    return [hash(_state(generator)) for generator in everything]


def seed_globals(*entropy: int, with_torch: bool = True) -> None:
    """Seed the global generators of NumPy, Python and, if it is in use, PyTorch."""
    words = np.random.SeedSequence(entropy, spawn_key=(1,)).generate_state(4, np.uint64)
    np.random.seed(words[:2].view(np.uint32))
    random.seed(int(words[2]))
    if with_torch and (torch := sys.modules.get("torch")):
        torch.default_generator.manual_seed(int(words[3]))


@contextmanager
def kept_globals() -> Iterator[None]:
    """Put the global generators back after a block."""
    torch = sys.modules.get("torch")
    numpy_state, python_state = np.random.get_state(), random.getstate()
    torch_state = torch.get_rng_state() if torch else None
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        if torch:
            torch.set_rng_state(torch_state)


@contextmanager
def seeded_globals(*entropy: int) -> Iterator[None]:
    """Run a block on its own streams of the global generators, then put the user's back."""
    with kept_globals():
        seed_globals(*entropy)
        yield


def _state(generator: Any) -> Any:
    if generator is random or isinstance(generator, random.Random):
        return generator.getstate()[1]
    if generator is np.random or isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
    elif isinstance(generator, np.random.BitGenerator):
        state = generator.state
    else:
        return generator.get_state().numpy().tobytes()
    parts = state["state"].values()
    return tuple(part.tobytes() if isinstance(part, np.ndarray) else part for part in parts)


def _parts(item: Any) -> list[Any]:
    home = module_of(item if type(item) is FunctionType else type(item))
    if home.startswith(OPAQUE) or isinstance(item, NUMPY_GENERATORS):
        return []
    if isinstance(item, np.random.Generator):
        return [item.bit_generator]
    if isinstance(item, np.ndarray):
        return _unless_data(item.flat) if item.dtype == object else []
    if isinstance(item, dict | list | tuple):
        by_name = isinstance(item, dict) and isinstance(next(iter(item), None), str)
        items = item.values() if isinstance(item, dict) else item
        return list(items) if by_name else _unless_data(items)
    if isinstance(item, type):
        own = (kind for kind in item.__mro__ if is_users(module_of(kind)))
        return [value for kind in own for value in vars(kind).values()]
    if isinstance(item, FunctionType):
        named = [home.get(name) for home, name in globals_named_by(item)]
        return [item.__closure__, item.__defaults__, item.__kwdefaults__, *named]
    if isinstance(item, Space):
        return [item.np_random, *vars(item).values()]  # It is made on first use.
    if isinstance(item, Env | VectorEnv) and item.unwrapped is item:
        lazy = (Env if isinstance(item, Env) else VectorEnv).np_random
        return [lazy.__get__(item), type(item), *vars(item).values()]
    return gc.get_referents(item)


def _unless_data(items: Iterable[Any]) -> list[Any]:
    rest = iter(items)
    first = list(islice(rest, SAMPLE))
    return first if len(first) == SAMPLE and all(map(_is_data, first)) else [*first, *rest]


def _is_data(item: Any, depth: int = 4) -> bool:
    if depth and isinstance(item, dict | list | tuple):
        items = item.values() if isinstance(item, dict) else item
        return all(_is_data(part, depth - 1) for part in islice(items, SAMPLE))
    return isinstance(item, (*NUMBERS, str, bytes, np.ndarray))


def globals_named_by(function: FunctionType) -> list[tuple[dict[str, Any], str]]:
    """The namespace and name of each global that a user's function names, in its modules too."""
    if not is_users(function.__module__):
        return []
    home = function.__globals__
    found = [(home, name) for name in _names(function.__code__, False)]
    modules = [home[name] for _, name in found if isinstance(home.get(name), ModuleType)]
    own = [vars(module) for module in modules if is_users(module.__name__)]
    return found + [(space, name) for space in own for name in _names(function.__code__, True)]


@cache
def _names(code: CodeType, attributes: bool) -> tuple[str, ...]:
    loads = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    inner = (_names(part, attributes) for part in code.co_consts if isinstance(part, CodeType))
    return sum(inner, code.co_names if attributes else tuple(loads))


def module_of(kind: type | FunctionType) -> str:
    """Its module's name. Some extension types have none, such as SWIG's in Box2D."""
    return str(getattr(kind, "__module__", "builtins"))


def is_users(module: Any) -> bool:
    """Whether a module's name is of none of the `LIBRARIES`."""
    return str(module).partition(".")[0] not in LIBRARIES
