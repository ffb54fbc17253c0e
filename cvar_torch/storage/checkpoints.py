"""A run's newest checkpoints."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from cvar_torch.errors import InputError
from cvar_torch.storage import archive
from cvar_torch.storage.files import DamagedError, write_bytes
from cvar_torch.storage.run_folder import CHECKPOINTS, RunFolder


class Checkpoints:
    """Numbered files, of which the newest `keep` stay. None goes before a newer one is whole."""

    def __init__(self, run: RunFolder, keep: int = 2) -> None:
        self.run, self.folder, self.keep = run, run.path / CHECKPOINTS, keep
        self.damaged: list[Path] = []

    def files(self) -> list[Path]:
        """Oldest first."""
        files = [path for path in self.folder.glob("*.pt") if path.stem.isdecimal()]
        return sorted(files, key=lambda path: int(path.stem))

    def add(self, content: bytes) -> None:
        """Write a packed checkpoint."""
        files = self.files()
        path = self.folder / f"{int(files[-1].stem) + 1 if files else 0:06d}.pt"
        write_bytes(path, content)
        good = [file for file in (*files, path) if file not in self.damaged]
        for old in self.damaged + good[: -self.keep]:
            with suppress(OSError):
                old.unlink()
        self.damaged = []

    def newest(self) -> dict[str, Any] | None:
        """The newest checkpoint that is whole; None if the run was stopped before its first."""
        for path in reversed(self.files()):
            try:
                record = archive.read("checkpoint", path)
            except DamagedError:
                self.damaged.append(path)
                continue
            for damaged in self.damaged:
                warnings.warn(f"{damaged} is damaged, so {path.name} is used.", stacklevel=2)
            return record
        if self.damaged:
            raise InputError(
                f"Every checkpoint of {self.run} is damaged. "
                f"Delete {self.folder} and resume to train from the beginning."
            )
        return None
