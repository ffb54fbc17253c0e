"""The sampler for whatever a user calls an environment."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from cvar_torch.envs.simulator import Simulator
from cvar_torch.envs.table import Table
from cvar_torch.frames import is_file_name, is_frame
from cvar_torch.limits import Risk
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.sampling.watchdog import watched

Environment = Table | Simulator | Sampler | Path | Callable[[], Any] | Any
"""A table, its file or frame, a simulator, or a Gymnasium id, factory or `GymEnvironment`."""


def make_sampler(env: Environment) -> Sampler:
    """The sampler for any kind of environment. The caller closes it."""
    if isinstance(env, Sampler):
        return env
    if isinstance(env, Path) or is_frame(env) or (isinstance(env, str) and is_file_name(env)):
        from cvar_torch.data.tables import read_table

        env = read_table(env)
    if isinstance(env, Table):
        return TableSampler(env)
    if isinstance(env, Simulator):
        return SimulatorSampler(env)
    from cvar_torch.sampling.gym.sampler import gym_sampler

    return gym_sampler(env)


def source_of(sampler: Sampler) -> Any:
    """The table, simulator or `GymEnvironment` behind a sampler; None for one of a user's."""
    if isinstance(sampler, TableSampler):
        return sampler.given
    if isinstance(sampler, SimulatorSampler):
        return sampler.simulator
    return getattr(sampler, "source", None)


@contextmanager
def sampler_for(
    env: Environment, request: Risk, quiet: bool = False, budget: Any = None
) -> Iterator[Sampler]:
    """A sampler that is ready for a request. Unless it is `quiet`, its notes become warnings.

    The checks of one that is made here fit into a `budget`, and are billed to it.
    """
    sampler, seconds = make_sampler(env), budget and budget.seconds
    try:
        if budget is not None and sampler is not env:
            sampler.fit_checks(budget.steps, budget.seconds, budget.episodes)
        with watched(seconds) if seconds else nullcontext():
            for note in sampler.ready_for(request):
                if not quiet:
                    warnings.warn(note, stacklevel=4)
            yield sampler
    finally:
        if sampler is not env:
            sampler.close()
