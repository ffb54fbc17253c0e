"""A saved run's config with the command line's overrides, or the refusal of one that cannot be."""

from typing import Any

from cvar_torch.cli import console, entry, targets
from cvar_torch.cli.build import saved_environment
from cvar_torch.cli.entry import Config
from cvar_torch.cli.inheriting import inherited_request, run_behind
from cvar_torch.cli.messages import unknown_setting
from cvar_torch.errors import InputError
from cvar_torch.storage.data_files import DataFiles
from cvar_torch.storage.run_folder import FAILURE, RunFolder

MAY_CHANGE = ("budget.", "checkpoint.", "distributed.", "threads", "device", "risk.cap")
OF_THE_COMMAND = ("compare", "strict")
"""These do not change the training, and a run from before they existed lacks them."""


def flatten(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for name, value in node.items():
        key = f"{prefix}{name}"
        flat |= flatten(value, f"{key}.") if isinstance(value, dict) and value else {key: value}
    return flat


def overridden(config: Config) -> dict[str, Any]:
    """The settings that the command line gave one by one, by their dotted keys."""
    keys = entry.typed_keys() - set(entry.choices())
    return {
        key: value
        for key, value in flatten(config).items()
        if any(key == given or key.startswith(f"{given}.") for given in keys)
    }


def assign(config: Config, key: str, value: Any) -> None:
    """Set a dotted key."""
    *path, name = key.split(".")
    for part in path:
        if not isinstance(config.get(part), dict):
            config[part] = {}
        config = config[part]
    config[name] = value


def describe_job(command: str, data: DataFiles) -> dict[str, Any]:
    """A new run's manifest."""
    return {
        "command": command,
        "finished": False,
        "overrides": entry.overrides(),
        "choices": entry.choices(),
        "started_in": entry.started_in(),
        "data": data,
    }


def trained_run(path: Any, wanted: str = "train") -> RunFolder:
    """A folder that `train` wrote, or the `wanted` command."""
    run = RunFolder(path)
    if (command := run.manifest()["command"]) != wanted:
        kind = "training" if wanted == "train" else "tuning"
        raise InputError(f"{run} is from {command}. Give the folder of a {kind} run.")
    return run


def resumed_config(run: RunFolder, typed: Config) -> Config:
    """The run's own config, with those overrides that leave it the same run."""
    config, manifest = run.config(), run.manifest()
    if manifest.get("python"):
        raise InputError(
            f"{run} was saved from Python, so it has no checkpoints to resume. To train on from "
            "its policy, use warm_start=RUN."
        )
    config = {"compare": None} | config | {"strict": typed.get("strict", False)}
    saved, taken = flatten(config), entry.choices()
    for group in (override.lstrip("+").partition("=")[0] for override in entry.overrides()):
        if group in taken and taken[group] != manifest["choices"].get(group):
            raise _incompatible(run, group, taken[group], manifest["choices"].get(group))
    config["distributed"], changes = typed["distributed"], overridden(typed)
    if "monitor._target_" in changes:  # The old one's settings go with it.
        config["monitor"] = {}
    for key, value in changes.items():
        if key.startswith("monitor.") or key == "env.on_failure":
            assign(config, key, value)
            continue
        if key not in saved:
            prefix, _, name = key.rpartition(".")
            prefix += "." if prefix else ""
            known = {k.removeprefix(prefix).split(".")[0] for k in saved if k.startswith(prefix)}
            raise InputError(unknown_setting(prefix, name, known))
        reseeds = key == "seed" and run.has(FAILURE) and not manifest["finished"]
        if key.startswith(MAY_CHANGE + OF_THE_COMMAND) or key in manifest["data"] or reseeds:
            assign(config, key, value)
        elif key != "resume" and value != saved[key]:
            raise _incompatible(run, key, value, saved[key])
    saved_environment(run, config["env"], {"env.on_failure"} & set(changes))
    return config


def warm_config(typed: Config) -> Config:
    """A warm start's config. Unless another is named, the environment is that of its run."""
    run = None if typed["warm_start"] is None else run_behind(typed["warm_start"])
    if run is None or entry.names_environment():
        return typed
    before, keys = run.config(), entry.typed_keys()
    same = run.manifest()["choices"].get("env") == entry.choices()["env"]
    risk = targets.section("risk", typed["risk"], ("kind", "alpha", "limit", "cap", "total"))
    request = inherited_request(before, typed, keys, risk["limit"] if same else None)
    config: Config = typed | request | {"env": before["env"]}
    changes = {key: value for key, value in overridden(typed).items() if key.startswith("env.")}
    for key, value in changes.items():
        assign(config, key, value)
    saved_environment(run, config["env"], changes)
    console.say(f"The environment, and any limit that is not given, are those of {run}.")
    return config


def _incompatible(run: RunFolder, key: str, value: Any, saved: Any) -> InputError:
    was = "its default" if saved is None else saved
    return InputError(
        f"{key}={value} cannot be given on resuming: {run} was started with {was}. Only the "
        "budget, checkpoint, threads, device, risk.cap, compare, strict, monitor and a moved data "
        "file may change. To train on from a finished run with other settings, use "
        "warm_start=RUN."
    )
