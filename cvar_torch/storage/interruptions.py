"""What a run leaves when it is killed as it starts, or when its environment fails."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cvar_torch.errors import CvarTorchError, EnvironmentFailure
from cvar_torch.pools.failures import plain
from cvar_torch.storage import data_files
from cvar_torch.storage.files import FORMAT, read_json, write_json
from cvar_torch.storage.run_folder import FAILURE, MANIFEST, RunFolder

STARTING = "starting.json"


@contextmanager
def starting(run: RunFolder, manifest: dict[str, Any], config: dict[str, Any]) -> Iterator[None]:
    """Keep a new run's settings during a block, so that only a kill leaves them behind.

    The folder is no run's until the settings have passed their checks.
    """
    is_new = not run.path.exists()
    with suppress(OSError, CvarTorchError, TypeError, ValueError):  # Claiming it will say why.
        run.path.mkdir(parents=True, exist_ok=True)
        write_json(run.path / STARTING, {"format": FORMAT, "manifest": manifest, "config": config})
    try:
        yield
    finally:
        with suppress(OSError):
            (run.path / STARTING).unlink()
            if is_new:
                run.path.rmdir()


def adopt(run: RunFolder) -> None:
    """Make a folder that was killed as it started an unfinished run's, with no checkpoint yet."""
    if run.has(STARTING) and not run.has(MANIFEST):
        record = read_json(run.path / STARTING)
        with run.locked():
            data_files.keep_copies(run, record["manifest"]["data"])
            run.write_settings(record["manifest"], record["config"])
    with suppress(OSError):
        (run.path / STARTING).unlink()


def note_failure(run: RunFolder, error: EnvironmentFailure) -> None:
    """Keep an environment's error, with the seed and the actions that led to it."""
    record = {"error": str(error), "seed": error.seed, "actions": plain(list(error.actions))}
    with suppress(CvarTorchError, ValueError):  # The error itself matters more.
        write_json(run.path / FAILURE, {"format": FORMAT} | record)


def past_failure(run: RunFolder, env: dict[str, Any]) -> None:
    """Let a saved `env` section go on after episodes that fail, if one has stopped its run."""
    is_gym = str(env.get("_target_")).endswith(".GymEnvironment")
    if is_gym and run.has(FAILURE) and read_json(run.path / FAILURE).get("actions"):
        env["on_failure"] = "cap"
