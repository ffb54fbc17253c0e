"""Saving and loading a policy. Loading imports neither Hydra nor Numba."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from cvar_torch.errors import InputError
from cvar_torch.policies import NetworkFactory, Policy
from cvar_torch.storage import archive
from cvar_torch.storage.checkpoints import Checkpoints
from cvar_torch.storage.factories import build_factory, describe_factory
from cvar_torch.storage.files import write_bytes
from cvar_torch.storage.run_folder import CHECKPOINTS, FAILURE, POLICY, RunFolder
from cvar_torch.storage.specs import build_spec, describe_spec


def save_policy(policy: Policy, path: str | Path) -> Path:
    """Write a policy to a file, or to `policy.pt` in an existing folder. Returns the file."""
    if not isinstance(policy, Policy):
        raise InputError(
            f"save_policy takes a policy, such as result.policy, not {type(policy).__name__}."
        )
    file = _path("path", path)
    file = file / POLICY if file.is_dir() else file
    write_bytes(file, archive.pack("policy", describe_policy(policy)))
    return file


def load_policy(run: str | Path, network: NetworkFactory | None = None) -> Policy:
    """The policy of a run's folder, or of a file from `save_policy`, on the CPU.

    The file names the network's class, which is imported. Give `network` if it cannot be, as for
    a class that was defined in a notebook.
    """
    return build_policy(read_policy_record(run), network)


def read_policy_record(run: str | Path) -> dict[str, Any]:
    """What a run's `policy.pt` holds, or such a file itself, or a checkpoint's policy.

    A run that its environment has stopped gives that of its newest checkpoint.
    """
    path = _path("run", run)
    folder, saved = RunFolder(path), None
    if path.is_file() and path.parent.name == CHECKPOINTS and path.stem.isdecimal():
        saved = archive.read("checkpoint", path)
    elif folder.has(FAILURE) and not folder.has(POLICY):
        saved = Checkpoints(folder).newest()
    if saved is not None and "policy" in saved:
        warnings.warn(
            f"The policy of {folder} is a checkpoint's, which was neither selected nor judged.",
            stacklevel=3,
        )
        return dict(saved["policy"])
    return archive.read("policy", path if path.is_file() else folder.require(POLICY))


def describe_policy(policy: Policy) -> dict[str, Any]:
    """A policy as tensors and plain values."""
    return {
        "spec": describe_spec(policy.spec),
        "network": describe_factory(policy.factory),
        "state": policy.state_dict(),
    }


def build_policy(record: dict[str, Any], network: NetworkFactory | None = None) -> Policy:
    """Undo `describe_policy`."""
    if network is None:
        if record["network"] is None:
            raise InputError(
                "This policy's network cannot be rebuilt from its name and arguments. "
                "Pass its class or factory, as in load_policy(path, network=MyNetwork)."
            )
        network = build_factory(record["network"])
    with torch.random.fork_rng(devices=[]):  # Loading leaves the caller's random stream alone.
        policy = Policy(build_spec(record["spec"]), network)
    if record["state"]["sharpness"].dtype != policy.sharpness.dtype:
        policy.to(record["state"]["sharpness"].dtype)
    try:
        policy.load_state_dict(record["state"])
    except RuntimeError as error:
        name, detail = type(policy.network).__name__, str(error).splitlines()[-1].strip()
        raise InputError(f"The saved weights do not fit the network {name}: {detail}") from None
    return policy


def _path(key: str, given: Any) -> Path:
    if not isinstance(given, str | PathLike):
        raise InputError(f"{key} must be a path, not {type(given).__name__}.")
    return Path(given).expanduser()
