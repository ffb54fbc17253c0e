"""Common random numbers: episodes that different policies meet alike."""

from collections.abc import Callable

from cvar_torch import ranks
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.errors import CvarTorchError
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.sampling.steps.hooks import Watcher


def paired_episodes(
    sampler: Sampler,
    policy: Policy,
    count: int,
    seed: int,
    poll: Callable[[], None] = lambda: None,
    watcher: Watcher | None = None,
) -> Episodes:
    """Every process's totals. Episode i has the noise of episode i of any policy under this seed.

    A failure in one process is raised in all. Only a `StepSampler` takes a `watcher`.
    """
    options = {} if watcher is None else {"watcher": watcher}
    own: list[Episodes] = []
    failure: CvarTorchError | None = None
    try:
        with sampler.paired(), seeded_globals(seed, ranks.rank()):
            for chunk in sampler.sample(policy, count, seed, **options):  # type: ignore[arg-type]
                own.append(chunk.take(slice(None)))
                poll()
    except CvarTorchError as error:
        failure = error
    parts, failures = zip(*ranks.gather((own, failure)), strict=True)
    if (failure := failure or next(filter(None, failures), None)) is not None:
        raise failure
    return Episodes.joined([chunk for chunks in parts for chunk in chunks])
