"""Running under torchrun, and under a scheduler that restarts jobs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from cvar_torch import checks, ranks
from cvar_torch.cli import entry, targets
from cvar_torch.errors import CvarTorchError, InputError


class RankLostError(CvarTorchError):
    """Another process of the job ended or stopped answering."""


def local_rank() -> int:
    """This process's place among those on its machine."""
    return int(os.environ.get("LOCAL_RANK", 0))


def has_ranks() -> bool:
    """Whether RANK and WORLD_SIZE say that there are other processes."""
    return "RANK" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"


def restarted() -> bool:
    """Whether Slurm or torchrun is running this job again, with the same command line."""
    names = ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT")
    return any(os.environ.get(name, "0") != "0" for name in names)


@contextmanager
def joined(node: Any) -> Iterator[None]:
    """Join the other ranks for a block, if RANK and WORLD_SIZE say that there are any."""
    node = targets.section("distributed", node, ("init_method", "timeout", "direct"))
    timeout = checks.number("distributed.timeout", node["timeout"], above=0, most=1e8)
    checks.flag("distributed.direct", node.get("direct", True))
    if not has_ranks():
        yield
        return
    if entry.in_sweep():
        raise InputError("A sweep cannot run under torchrun. Use hydra/launcher=joblib instead.")
    try:
        dist.init_process_group(
            "gloo",
            node["init_method"],
            timedelta(seconds=timeout),
            int(os.environ["WORLD_SIZE"]),
            int(os.environ["RANK"]),
        )
    except (RuntimeError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"Cannot meet the ranks by distributed.init_method={node['init_method']}: {reason}"
        ) from error
    try:
        yield
    except RuntimeError as error:
        raise as_rank_lost(error) or error  # noqa: B904
    finally:
        dist.destroy_process_group()


def as_rank_lost(error: BaseException) -> RankLostError | None:
    """Our own error for a collective that failed; None for any other failure."""
    from_gloo = type(error) is RuntimeError and "gloo" in str(error).lower()
    if ranks.size() > 1 and (from_gloo or isinstance(error, dist.DistError)):
        return RankLostError("Another rank ended or stopped answering.")
    return None
