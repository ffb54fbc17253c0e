"""A run's folder: what it holds, and who may write to it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cvar_torch import __version__
from cvar_torch.errors import InputError
from cvar_torch.storage.files import (
    FORMAT,
    DamagedError,
    read_bytes,
    read_json,
    write_bytes,
    write_json,
    writing,
)

MANIFEST = "run.json"
CONFIG = "config.yaml"
RESULT = "result.json"
DISTRIBUTION = "distribution.json"
VERDICT = "verdict.pt"
FAILURE = "failure.json"
POLICY = "policy.pt"
POLICY_TABLE = "policy.csv"
CHECKPOINTS = "checkpoints"
EVENTS = "events.out.tfevents.*"
LOCK = ".lock"
TUNED = "tuned"
"""The folder of the tuning that a training run began with."""
RULE = "data/rule.pkl"
"""Stands in a config for the name of a rule that was given in Python."""


class RunFolder:
    """Reads and writes the files of one run of `train`, `tune`, `evaluate` or `solve`."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(str(path)).expanduser().absolute()

    def __str__(self) -> str:
        with suppress(ValueError, OSError):
            return str(self.path.relative_to(Path.cwd()))
        return str(self.path)

    def has(self, name: str) -> bool:
        """Whether the folder holds a file."""
        return os.path.exists(self.path / name)

    def require(self, name: str) -> Path:
        """The path of a file, or an error that says why it is not there."""
        if self.has(name):
            return self.path / name
        if not os.path.exists(self.path):
            raise InputError(f"{self} does not exist.")
        if not self.path.is_dir():
            raise InputError(f"{self} is a file. Give the run's folder.")
        if self.has(MANIFEST):
            manifest = self.manifest()
            if manifest["command"] not in ("train", "tune") or (
                name == POLICY and manifest["command"] == "tune"
            ):
                raise InputError(f"{self} is from {manifest['command']}, so it has no {name}.")
            if not manifest["finished"] and name != CONFIG:
                raise InputError(
                    f"{self} has no {name}, since it has not finished. "
                    f"Finish it with: {self.resume_command()}"
                )
            raise InputError(f"{self} has no {name}.")
        inside = "".join(f" Runs inside it include {run}." for run in self.runs()[:1])
        raise InputError(f"{self} is not a run's folder: it has no {name}.{inside}")

    def runs(self) -> list["RunFolder"]:
        """The runs directly inside this folder, such as a sweep's, in the order of their jobs."""
        folders = [file.parent for file in self.path.glob(f"*/{MANIFEST}")]
        return [RunFolder(path) for path in sorted(folders, key=lambda p: (len(p.name), p.name))]

    def manifest(self) -> dict[str, Any]:
        """The command, its overrides, where its modules and data were, and whether it finished."""
        return read_json(self.require(MANIFEST))

    def command(self) -> str | None:
        """The command that wrote the folder; None if it is no run's, or is damaged."""
        with suppress(InputError):
            return str(self.manifest()["command"])
        return None

    def config(self) -> dict[str, Any]:
        """The settings that the run used."""
        import yaml

        path = self.require(CONFIG)
        with suppress(yaml.YAMLError):
            config = yaml.safe_load(read_bytes(path))
            if isinstance(config, dict) and "env" in config and "risk" in config:
                return config
        raise DamagedError(f"{path} is damaged.")

    def result(self) -> dict[str, Any]:
        """`result.json`."""
        return read_json(self.require(RESULT))

    def distribution(self) -> dict[str, Any]:
        """The `values` of C in the verdict's episodes, ascending, and their `probabilities`."""
        return read_json(self.require(DISTRIBUTION))

    def resume_command(self) -> str:
        """What to type to carry the run on."""
        import shlex

        plain = all(c.isascii() and (c.isalnum() or c in "/-_.") for c in str(self))
        value = str(self) if plain else "'" + str(self).replace("'", "\\'") + "'"
        argument = f"resume={value}"
        simple = not plain and not set('"$`\\!') & set(str(self))
        quoted = f'"{argument}"' if simple else shlex.quote(argument)
        return f"python -m cvar_torch.{'tune' if self.command() == 'tune' else 'train'} {quoted}"

    def write_settings(self, manifest: dict[str, Any], config: dict[str, Any]) -> None:
        """Record what the run is. The manifest comes last, since it makes the folder a run."""
        import yaml

        text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
        write_bytes(self.path / CONFIG, text.encode())
        now = datetime.now(UTC).isoformat(timespec="seconds")
        stamp = {"version": __version__, "date": now}
        write_json(self.path / MANIFEST, manifest | {"format": FORMAT} | stamp)

    def check_unused(self) -> None:
        """Refuse a folder in which a new run would overwrite something."""
        if self.has(MANIFEST):
            resume = f", or carry it on with: {self.resume_command()}"
            raise InputError(
                f"{self} already holds a run. Give another hydra.run.dir"
                + (resume if self.has(CHECKPOINTS) else ".")
            )
        for name in (CONFIG, RESULT, DISTRIBUTION, POLICY, POLICY_TABLE, CHECKPOINTS):
            if self.has(name):
                raise InputError(f"{self} already holds {name}. Give another hydra.run.dir.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the folder's only writer. The lock goes with the process, however that ends."""
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            lock = open(self.path / LOCK, "ab")  # noqa: SIM115
        with lock:
            try:
                import fcntl

                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise InputError(f"{self} is in use by a run that is still going.") from None
            except (ImportError, OSError):
                pass  # The system or the file system has no locks.
            yield
