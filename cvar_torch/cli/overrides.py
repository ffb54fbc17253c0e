"""Accepts what users mean where Hydra alone would ask for a `+` or one more group."""

import re
from collections.abc import Sequence

from cvar_torch.cli.inheriting import run_behind
from cvar_torch.cli.messages import check_option
from cvar_torch.cli.quoting import protect
from cvar_torch.errors import InputError
from cvar_torch.wording.scenarios import NOT_FOR_TRAINING

OVERRIDE = re.compile(r"(?P<prefix>\+{0,2})(?P<key>[A-Za-z_][\w./]*)=(?P<value>.*)", re.DOTALL)

DEFAULT_ENV = "routing"
IMPLIED_ENV = {"env._target_": "custom", "env.id": "gym", "env.factory": "gym", "env.path": "table"}
SOURCES = ("resume", "run", "rule", "warm_start")


def rewrite(arguments: Sequence[str], command: str, sweep: bool = False) -> list[str]:
    """The arguments as Hydra needs them.

    Keys that Hydra cannot know are forced in with `++`: those of a user's `_target_`, and those
    of a saved run. They are checked later, against the target's signature or the run's config.
    """
    matches = [OVERRIDE.fullmatch(argument) for argument in arguments]
    values = {match["key"]: match["value"] for match in matches if match}
    open_prefixes = [key.removesuffix("_target_") for key in values if key.endswith("._target_")]
    # Giving one of these its default must not change what the other arguments mean.
    values = {key: x for key, x in values.items() if key not in SOURCES or x.lower() != "null"}
    keys = list(values)
    inherits = command == "train" and _inherits_environment(values)
    open_prefixes.append("env." if inherits or command in ("evaluate", "decide") else "env.kwargs.")
    open_prefixes += ["parameters.", "scenarios."]
    if command in ("train", "frontier") and any(key.split(".")[0] == "scenarios" for key in keys):
        raise InputError(NOT_FOR_TRAINING)
    resuming = command in ("train", "tune") and "resume" in keys

    rewritten = list(arguments)
    for index, match in enumerate(matches):
        if match is None:
            continue
        prefix, key, value = match.groups()
        if (command, key) == ("solve", "policy"):  # Hydra would take it for the group.
            key = "policy_file"
        if command in ("train", "tune", "frontier") and not prefix:
            check_option(key, value)
        if key == "experiment":
            prefix = ""
        elif key.startswith(tuple(open_prefixes)) or (
            resuming and "." in key and not key.startswith(("hydra.", "hydra/"))
        ):
            prefix = "++"
        rewritten[index] = f"{prefix}{key}={protect(key, value, sweep)}"

    lone_rule = command == "evaluate" and "rule" in keys and "run" not in keys
    chooses = lone_rule or command in ("train", "tune", "solve", "frontier")
    if chooses and "env" not in keys and not resuming and not inherits:
        implied = [option for key, option in IMPLIED_ENV.items() if key in keys]
        for option in (implied + [DEFAULT_ENV] * lone_rule)[:1]:
            first = next(index for index, match in enumerate(matches) if match)
            rewritten.insert(first, f"env={option}")
    return rewritten


def _inherits_environment(values: dict[str, str]) -> bool:
    """Whether `env.KEY` changes a warm start's environment, and does not stand for another."""
    if "warm_start" not in values or "env" in values:
        return False
    given = values["warm_start"].strip("'\"")
    run = run_behind(given) or run_behind(given.partition(",")[0])
    if run is None:
        return False
    env = run.config()["env"]
    own = {f"env.{key}" for key in ("id", "factory", "path") if env.get(key) is not None}
    if run.manifest().get("python"):
        own.discard("env.path")  # It is the saved object, not a data file.
    return all(key in own for key in IMPLIED_ENV if key in values)
