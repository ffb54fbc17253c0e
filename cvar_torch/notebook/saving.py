"""A run's folder from the result of a Python call."""

import os
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from cvar_torch.cli.build import GYM
from cvar_torch.cli.judging import held_out_figures
from cvar_torch.cli.training import write_policy_files
from cvar_torch.envs.gym import GymEnvironment
from cvar_torch.envs.simulator import Simulator
from cvar_torch.envs.table import Table
from cvar_torch.errors import InputError
from cvar_torch.limits import Limits, Risk
from cvar_torch.notebook.origin import Origin
from cvar_torch.rules import saved
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.storage import data_files, pickled
from cvar_torch.storage.events import EventLog
from cvar_torch.storage.factories import describe_factory
from cvar_torch.storage.files import write_bytes
from cvar_torch.storage.outcome import write_outcome
from cvar_torch.storage.run_folder import RULE, RunFolder
from cvar_torch.training.trainer import Result
from cvar_torch.tuning.tuner import Tuned

ENVIRONMENT = "data/env.path/environment.pkl"
NETWORK = "data/network.pkl"
PLAIN = (str, int, float, bool, type(None))


def save_run(folder: Path, result: Result | Tuned, record: dict[str, Any], origin: Origin) -> Path:
    """Write all that the command would, but checkpoints. Nothing is written if a part cannot be."""
    run, env, risk = RunFolder(folder), origin.env, origin.risk
    run.check_unused()
    if not isinstance(env, Table | Simulator | GymEnvironment):
        raise InputError("This result has no environment that can be saved. Use save_policy.")
    if not _is_plain(origin.settings.get("scenarios")):
        raise InputError("Scenarios can be saved only if they hold numbers, text, lists and dicts.")
    files: dict[str, bytes] = {}

    def packed(name: str, what: str, value: Any, reader: str) -> dict[str, Any]:
        files[name] = pickled.pack(what, value)
        return {"_target_": f"{pickled.__name__}.{reader}", "path": str(run.path / name)}

    described = _by_name(env) or packed(ENVIRONMENT, "environment", env, "load")
    config = {"env": described, **_request(risk), **origin.settings}
    policy = result.policy if isinstance(result, Result) else None
    if isinstance(result, Tuned):
        files[RULE], config["rule"] = saved.packed(result.as_rule), RULE
    elif describe_factory(result.policy.factory) is None:
        config["policy"] = packed(NETWORK, "network", result.policy.factory, "network")
    else:
        config["policy"] = {"_target_": None}
    if policy is not None:
        episodes, seed = result.assessment.episodes, origin.settings["seed"]
        record = record | {
            "held_out": held_out_figures(env, policy, risk, episodes, seed, lambda: None)
        }
        with suppress(InputError):  # Only the report would miss a rule that cannot be saved.
            if origin.rule is not None:
                files[RULE], config["compare"] = saved.packed(origin.rule), RULE
    with run.locked():
        for name, content in files.items():
            write_bytes(run.path / name, content)
        data = data_files.note(described) if ENVIRONMENT in files else {}
        for file in data.values():
            file["copy"] = ENVIRONMENT
        if policy is not None:
            record["exact"] = write_policy_files(run, _table_sampler(env, risk), policy, risk)
        with closing(EventLog(run.path)) as log:
            for iteration, scalars in origin.history:
                log.add_scalars(scalars, iteration)
        write_outcome(run, result.assessment, risk, record)
        command = "tune" if policy is None else "train"
        manifest = {"command": command, "finished": True, "python": True, "data": data}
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
