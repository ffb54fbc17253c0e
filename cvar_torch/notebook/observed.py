"""The verdict on episodes that really happened, as a Python call."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from cvar_torch.data.observed import read_observed
from cvar_torch.errors import InputError
from cvar_torch.notebook.results import Displayed, Reported, parts_of
from cvar_torch.observed.judging import Judged, judge, reference_of, request_for, simulated_run
from cvar_torch.storage.results import describe_distribution
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.verdict import Assessment
from cvar_torch.wording.observed import observed_lines


@dataclass(frozen=True, repr=False, kw_only=True)
class Observed(Displayed, Reported, Assessment):
    """What `evaluate_observed` returns."""

    matches_simulator: bool | None
    """False if the episodes are clearly riskier than the run's; None with no run."""
    judged: Judged = field(compare=False)

    @property
    def record(self) -> dict[str, Any]:
        """The figures, as `result.json` holds them."""
        return self.judged.record

    def lines(self) -> list[str]:
        """See `Displayed.lines`."""
        return [*observed_lines(self.record), *self.record["read"]]

    def save(self, folder: str | Path) -> Path:
        """Write a folder that `report` takes. Returns it."""
        out = RunFolder(folder)
        self.judged.write(out, {"python": True, "overrides": []}, {"risk": {}})
        return out.path


def evaluate_observed(
    totals: Any,
    alpha: float | None = None,
    limit: float | None = None,
    run: Any = None,
    *,
    limits: Any = None,
    cap: float | None = None,
    column: Any = None,
    **options: Any,
) -> Observed:
    """Judge episodes that really happened. It stays valid if it is called again as more are added.

    `totals` is a sequence of risk costs, a frame or a path, with a row for each episode in their
    order. `run` is a result or a run's folder, whose simulator they are compared with, and whose
    limits are used unless others are given. Otherwise `alpha` is 0.95. `column` names the risk
    cost's column, and the other options are those of any data file.
    """
    result = reference = None
    if isinstance(run, str | PathLike):
        result, distribution = simulated_run(RunFolder(str(run)))
        reference = reference_of(str(run), result, distribution)
    elif run is not None:
        result, distribution = _simulated(run)
        reference = reference_of("the run", result, distribution)
    risk = request_for(result, limits, alpha, limit, cap)
    judged = judge(read_observed(totals, risk.costs, column, **options), risk, reference)
    matches = judged.record["matches_simulator"]
    return Observed(**parts_of(judged.assessment), matches_simulator=matches, judged=judged)


def _simulated(run: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the folder of a result would hold."""
    found = getattr(run, "assessment", run)
    if not isinstance(found, Assessment) or isinstance(run, Observed) or not hasattr(run, "record"):
        raise InputError(
            "run must be a run's folder, or the result of train_policy, tune_rule or "
            f"evaluate_policy, not {type(run).__name__}."
        )
    columns = {own.limit.series.name: own.limit.column for own in found.limits} or {None: 0}
    first, *others = (
        {"cost": name, "worst": own.values[-1]} | describe_distribution(own)
        for name, own in zip(columns, map(found.outcomes.column, columns.values()), strict=True)
    )
    return run.record, first | {"others": others}
