"""What a report reads from a run's folder."""

from dataclasses import dataclass
from typing import Any

from cvar_torch.cli import tables
from cvar_torch.cli.saved import flatten
from cvar_torch.errors import InputError
from cvar_torch.storage.files import DamagedError
from cvar_torch.storage.run_folder import RESULT, RunFolder

VERDICTS = {"met": "met", "undecided": "undecided", "not_met": "not met"}
FIGURES = ("alpha", "expected_cost", "expected_cost_error", "var", "cvar", "verdict_episodes")


@dataclass(frozen=True)
class Record:
    """A finished run of `train` or `evaluate`."""

    folder: RunFolder
    result: dict[str, Any]
    config: dict[str, Any]
    manifest: dict[str, Any]

    @staticmethod
    def of(folder: RunFolder) -> "Record":
        """Read a run, or say why there is nothing to report."""
        result, manifest = folder.result(), folder.manifest()
        if manifest["command"] == "solve":
            raise InputError(f"{folder} is from solve. A report is about train or evaluate.")
        wrong = [key for key in FIGURES if not isinstance(result.get(key), int | float)]
        if wrong or result.get("verdict") not in VERDICTS:
            key = wrong[0] if wrong else "verdict"
            raise DamagedError(f"{folder.path / RESULT} is damaged: it has no valid {key}.")
        return Record(folder, result, folder.config(), manifest)

    @property
    def trained(self) -> bool:
        """Whether the run is one of `train`."""
        return bool(self.manifest["command"] == "train")

    @property
    def on_table(self) -> bool:
        """Whether the environment is known to be a table."""
        is_ours = str(self.config["env"].get("_target_")).startswith(f"{tables.__name__}.")
        return is_ours or self.result.get("exact") is not None

    @property
    def exact(self) -> dict[str, Any]:
        """The exact figures of a table's policy; empty if there are none."""
        exact = self.result.get("exact") or {}
        return {} if "skipped" in exact else exact

    @property
    def verdict(self) -> str:
        """The verdict in words."""
        return "no limit" if self.result["limit"] is None else VERDICTS[self.result["verdict"]]

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting that was in use, by its dotted key."""
        values = self.manifest.get("resolved") or flatten(self.config, "")
        return {key: value for key, value in values.items() if value is not None}
