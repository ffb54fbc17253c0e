"""What a report reads from a run's folder."""

import json
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cvar_torch.cli import tables
from cvar_torch.cli.saved import flatten
from cvar_torch.envs.totals import SUM, Series
from cvar_torch.errors import InputError
from cvar_torch.reporting.risk_charts import Law
from cvar_torch.reporting.text import DATE, figure
from cvar_torch.storage.earlier import holder_of
from cvar_torch.storage.files import DamagedError
from cvar_torch.storage.run_folder import RESULT, RunFolder
from cvar_torch.wording import no_update_lines
from cvar_torch.wording.terms import Objective
from cvar_torch.wording.verdict import is_listed, judged_limits

VERDICTS = {"met": "met", "undecided": "undecided", "not_met": "not met"}
FIGURES = ("alpha", "expected_cost", "expected_cost_error", "var", "cvar", "verdict_episodes")
RAN_OUT = "budget ran out"


def law_of(stored: Any) -> Law:
    """A distribution as it is stored."""
    return Law(*(np.array(stored[key], np.float64) for key in Law._fields))


@dataclass(frozen=True)
class Record:
    """A finished run of `train`, `tune` or `evaluate`."""

    folder: RunFolder
    result: dict[str, Any]
    config: dict[str, Any]
    manifest: dict[str, Any]

    @staticmethod
    def of(folder: RunFolder) -> "Record":
        """Read a run, or say why there is nothing to report."""
        result, manifest = folder.result(), folder.manifest()
        if manifest["command"] == "solve":
            raise InputError(f"{folder} is from solve. A report is about train, tune or evaluate.")
        if "observed" in result:
            raise InputError(f"{folder} holds observed episodes. Report on it by itself.")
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
    def tuned(self) -> bool:
        """Whether the run is one of `tune`."""
        return bool(self.manifest["command"] == "tune")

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
        return VERDICTS[self.result["verdict"]] if self.limits else "no limit"

    @property
    def objective(self) -> Objective:
        """What the run's users call its cost."""
        return Objective.of(self.result.get("review"))

    @property
    def subject(self) -> str:
        """What was judged."""
        return "rule" if self.result.get("rule") else "policy"

    @property
    def limits(self) -> list[dict[str, Any]]:
        """The verdict on each limit. Its `cost` is the name of the total that it is on."""
        return [
            own | {"cost": Series(own.get("total", SUM), own.get("cost")).name}
            for own in judged_limits(self.result)
        ]

    @property
    def obeyed(self) -> list[dict[str, Any]]:
        """Those that were asked for. With `risk=mean`, CVaR is judged too."""
        return self.limits if is_listed(self.result) else self.limits[-1:]

    @property
    def request(self) -> str:
        """The limits in a few words."""
        result = self.result
        if is_listed(result):
            return "; ".join(f"{own['label']} ≤ {figure(own['limit'])}" for own in self.limits)
        if result["limit"] is None:
            return "least risk" if result["risk"] == "least" else "none"
        return figure(result["limit"])

    @property
    def headline_cost(self) -> str | None:
        """The cost that the result's own VaR and CVaR are of."""
        first = sorted(self.limits, key=lambda own: own["kind"] != "cvar")[:1]
        return (
            first[0]["cost"] if first else Series(self.config["risk"].get("total", SUM), None).name
        )

    @property
    def problem(self) -> str:
        """Equal for runs on the same environment and data."""
        data = [file["sha256"] for file in self.manifest["data"].values()]
        # A folder that was saved from Python holds its environment itself.
        env = None if self.manifest.get("python") and data else self.config["env"]
        return json.dumps([env, data], default=str)

    @property
    def ran_out(self) -> bool:
        """Whether the budget ended training before it converged."""
        ended = self.result.get("converged") or self.result.get("stopped")
        return self.trained and self.result["selected"] and not ended

    @property
    def flags(self) -> list[str]:
        """What a reader of the verdict must not miss."""
        cautions = {
            "no update was made": self.trained and no_update_lines(self.result),
            f"the {RAN_OUT}": self.ran_out,
            "being extended": not self.manifest["finished"],
            "out of date": self.superseded,
        }
        return [words for words, applies in cautions.items() if applies]

    @cached_property
    def policy_folder(self) -> Path | None:
        """Where the policy is that was judged; None for a rule, or if it is gone."""
        if self.trained:
            return self.folder.path
        run = self.result.get("run")
        if run is None or self.subject == "rule":
            return None
        return holder_of(RunFolder(run), self.manifest.get("policy_sha256"))

    @property
    def superseded(self) -> bool:
        """Whether this evaluates a policy that its run has since replaced."""
        if self.trained or self.subject == "rule":
            return False
        run = RunFolder(self.result["run"])
        return run.has(RESULT) and self.policy_folder != run.path

    @property
    def when(self) -> str:
        """The time of the result. A run that did not record it has its file's."""
        if self.manifest["finished"] and "date" in self.manifest:
            return f"{datetime.fromisoformat(self.manifest['date']):{DATE}}"
        return f"{datetime.fromtimestamp((self.folder.path / RESULT).stat().st_mtime, UTC):{DATE}}"

    @cached_property
    def _laws(self) -> dict[str | None, dict[str, Any]]:
        stored = self.folder.distribution()
        return {own["cost"]: own for own in stored.get("others", ())} | {self.headline_cost: stored}

    def law(self, cost: str | None) -> dict[str, Any] | None:
        """The stored distribution of a cost in the verdict's episodes."""
        return self._laws.get(cost)

    def worst(self, cost: str | None) -> float | None:
        """The most of a cost in any of the verdict's episodes."""
        stored = self.law(cost)
        return None if stored is None else float(stored.get("worst", stored["values"][-1]))

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting that was in use, by its dotted key."""
        values = self.manifest.get("resolved") or flatten(self.config, "")
        return {key: value for key, value in values.items() if value is not None}
