"""A run's folder from the result of a Python call."""

import os
from contextlib import closing
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary

from cvar_torch.cli.build import GYM
from cvar_torch.cli.judging import held_out_figures
from cvar_torch.cli.training import write_outcome, write_policy_files
from cvar_torch.envs.gym import GymEnvironment
from cvar_torch.envs.simulator import Simulator
from cvar_torch.envs.table import Table
from cvar_torch.errors import InputError
from cvar_torch.limits import Limits, Risk
from cvar_torch.notebook.watching import History
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.storage import data_files, pickled
from cvar_torch.storage.events import EventLog
from cvar_torch.storage.factories import describe_factory
from cvar_torch.storage.files import write_bytes
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.training.trainer import Result

ENVIRONMENT = "data/env.path/environment.pkl"
NETWORK = "data/network.pkl"
PLAIN = (str, int, float, bool, type(None))


def save_run(
    folder: Path,
    result: Result,
    record: dict[str, Any],
    env: Any,
    risk: Risk,
    settings: dict[str, Any],
    history: History,
) -> Path:
    """Write all that `train` would, but checkpoints. Nothing is written if a part cannot be."""
    run, policy = RunFolder(folder), result.policy
    run.check_unused()
    if not isinstance(env, Table | Simulator | GymEnvironment):
        raise InputError("This result has no environment that can be saved. Use save_policy.")
    files: dict[str, bytes] = {}

    def packed(name: str, what: str, value: Any, reader: str) -> dict[str, Any]:
        files[name] = pickled.pack(what, value)
        return {"_target_": f"{pickled.__name__}.{reader}", "path": str(run.path / name)}

    network: dict[str, Any] = {"_target_": None}
    if describe_factory(policy.factory) is None:
        network = packed(NETWORK, "network", policy.factory, "network")
    described = _by_name(env) or packed(ENVIRONMENT, "environment", env, "load")
    config = {"env": described, "policy": network, **_request(risk), **settings}
    episodes, seed = result.assessment.episodes, settings["seed"]
    held_out = held_out_figures(env, policy, risk, episodes, seed, lambda: None)
    with run.locked():
        for name, content in files.items():
            (run.path / name).parent.mkdir(parents=True, exist_ok=True)
            write_bytes(run.path / name, content)
        data = data_files.note(described) if ENVIRONMENT in files else {}
        for file in data.values():
            file["copy"] = ENVIRONMENT
        exact = write_policy_files(run, _table_sampler(env, risk), policy, risk)
        _write_curves(run, history)
        write_outcome(run, result, risk, record | {"held_out": held_out, "exact": exact})
        manifest = {"command": "train", "finished": True, "python": True, "data": data}
        typed = {"overrides": [], "choices": {}, "started_in": os.getcwd()}
        run.write_settings(manifest | typed, config)
    return run.path


def _by_name(env: Any) -> dict[str, Any] | None:
    """The section for an environment that another process can make from names and numbers."""
    if not isinstance(env, GymEnvironment) or not _is_plain(vars(env)):
        return None
    return {"_target_": GYM, **_listed(vars(env))}


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return type(value) in PLAIN


def _listed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _listed(item) for key, item in value.items()}
    return list(map(_listed, value)) if isinstance(value, list | tuple) else value


def _request(risk: Risk) -> dict[str, Any]:
    def plain(settings: dict[str, Any]) -> dict[str, Any]:
        return {key: x if type(x) in PLAIN else float(x) for key, x in settings.items()}

    if isinstance(risk, Limits):
        section = {"kind": Risk.kind, "alpha": risk.alpha, "limit": None, "cap": None}
        return {"risk": plain(section), "limits": [plain(x.settings()) for x in risk.listed]}
    section = {"kind": risk.kind, "alpha": risk.alpha, "limit": risk.limit, "cap": risk.cap}
    section["total"] = risk.total
    return {"risk": plain(section), "limits": None}


def _table_sampler(env: Any, risk: Risk) -> TableSampler | None:
    if not isinstance(env, Table):
        return None
    sampler = TableSampler(env)
    sampler.ready_for(risk)
    return sampler


def _write_curves(run: RunFolder, history: History) -> None:
    with closing(EventLog(run.path)) as log:
        for iteration, scalars in history:
            summary = Summary()
            for tag, value in scalars.items():
                summary.value.add(tag=tag, simple_value=value)
            log.add(summary, iteration)
