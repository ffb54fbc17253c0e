"""Accepts what users mean where Hydra alone would ask for a `+` or one more group."""

import re
from collections.abc import Sequence

from cvar_torch.cli.quoting import protect

OVERRIDE = re.compile(r"(?P<prefix>\+{0,2})(?P<key>[A-Za-z_][\w./]*)=(?P<value>.*)", re.DOTALL)

IMPLIED_ENV = {"env._target_": "custom", "env.id": "gym", "env.factory": "gym", "env.path": "table"}


def rewrite(arguments: Sequence[str], command: str, sweep: bool = False) -> list[str]:
    """The arguments as Hydra needs them.

    Keys that Hydra cannot know are forced in with `++`: those of a user's `_target_`, and those
    of a saved run. They are checked later, against the target's signature or the run's config.
    """
    matches = [OVERRIDE.fullmatch(argument) for argument in arguments]
    keys = [match["key"] for match in matches if match]
    open_prefixes = [key.removesuffix("_target_") for key in keys if key.endswith("._target_")]
    open_prefixes.append("env." if command in ("evaluate", "decide") else "env.kwargs.")
    resuming = command == "train" and "resume" in keys

    rewritten = list(arguments)
    for index, match in enumerate(matches):
        if match is None:
            continue
        prefix, key, value = match.groups()
        if (command, key) == ("solve", "policy"):  # Hydra would take it for the group.
            key = "policy_file"
        if key == "experiment":
            prefix = ""
        elif key.startswith(tuple(open_prefixes)) or (
            resuming and "." in key and not key.startswith(("hydra.", "hydra/"))
        ):
            prefix = "++"
        rewritten[index] = f"{prefix}{key}={protect(key, value, sweep)}"

    if command in ("train", "solve") and "env" not in keys and not resuming:
        for key in [key for key in IMPLIED_ENV if key in keys][:1]:
            first = next(index for index, match in enumerate(matches) if match)
            rewritten.insert(first, f"env={IMPLIED_ENV[key]}")
    return rewritten
