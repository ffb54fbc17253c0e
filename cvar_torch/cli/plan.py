"""Whether `train` or `tune` starts a run or carries one on, and in which folder."""

import os
import shutil
from dataclasses import dataclass
from typing import Any

from cvar_torch.cli import entry, launch, saved
from cvar_torch.cli.entry import Config
from cvar_torch.storage import data_files, interruptions
from cvar_torch.storage.files import writing
from cvar_torch.storage.run_folder import LOCK, MANIFEST, RunFolder


@dataclass
class Plan:
    """A run to train or to tune."""

    run: RunFolder
    config: Config
    manifest: dict[str, Any]
    source: RunFolder | None = None
    """The run that is resumed. It is `run` itself, unless hydra.run.dir asks for a copy."""

    @staticmethod
    def of(typed: Config, command: str = "train") -> "Plan":
        """The plan for a job's config."""
        run, resume = RunFolder(entry.output_dir()), typed["resume"]
        if resume is None and launch.restarted() and run.has(MANIFEST):
            resume = run.path
        entry.drop_empty_output_dir()
        if resume is None:
            typed = saved.warm_config(typed) if command == "train" else typed
            data = data_files.note(typed["env"]) if isinstance(typed["env"], dict) else {}
            return Plan(run, typed, saved.describe_job(command, data))
        interruptions.adopt(RunFolder(resume))
        source = saved.trained_run(resume, command)
        if not entry.named_output_dir() or os.path.samefile(run.path, source.path):
            run = source
        return Plan(run, saved.resumed_config(source, typed), source.manifest(), source)

    @property
    def in_place(self) -> bool:
        """Whether the run's folder is already its own."""
        return self.run is self.source

    @property
    def already_done(self) -> bool:
        """Whether a finished run is resumed with nothing that would change its result."""
        if self.source is None or not self.manifest["finished"]:
            return False
        before = self.source.config()
        if self.source.result().get("stopped") and before.get("monitor") != self.config["monitor"]:
            return False
        return all(before.get(key) == self.config.get(key) for key in ("budget", "risk", "compare"))

    def claim(self) -> None:
        """Make the folder this run's. The caller holds its lock."""
        if not self.in_place:
            self.run.check_unused()
        if self.source is None:
            data_files.keep_copies(self.run, self.manifest["data"])
        elif not self.in_place:
            inside = self.run.path.resolve().is_relative_to(self.source.path.resolve())
            left_out = shutil.ignore_patterns(LOCK, MANIFEST, *[self.run.path.name] * inside)
            with writing(self.run.path):
                shutil.copytree(
                    self.source.path, self.run.path, ignore=left_out, dirs_exist_ok=True
                )

    def record(self, finished: bool) -> None:
        """Write the config and the manifest."""
        self.manifest["finished"] = finished
        self.run.write_settings(self.manifest, self.config)
