"""Results that display their verdict, and save a run's folder or its report."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cvar_torch.envs.table import Table
from cvar_torch.errors import InputError
from cvar_torch.notebook.origin import Origin
from cvar_torch.rules import Comparison
from cvar_torch.training.trainer import Result
from cvar_torch.tuning.tuner import Tuned
from cvar_torch.verdict import Assessment
from cvar_torch.wording import training_lines, verdict_lines
from cvar_torch.wording.comparison import comparison_lines, opening_lines, unused_lines
from cvar_torch.wording.frontier import frontier_lines
from cvar_torch.wording.tuning import first_stage_lines, tuned_lines

COLOURS = {"met": "#1a7f37", "undecided": "#9a6700", "not_met": "#cf222e"}


class Displayed:
    """Shows its `lines` in a notebook, at a prompt and in `print`."""

    def lines(self) -> list[str]:
        """What the command would print."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def _repr_html_(self) -> str:
        first, *rest = map(html.escape, self.lines())
        record = getattr(self, "record", {})
        colour = COLOURS[record["verdict"]] if record.get("limits") else "inherit"
        body = "\n".join(rest)
        return (
            f'<pre style="white-space:pre-wrap"><b style="color:{colour}">{first}</b>\n{body}</pre>'
        )


class Reported:
    """Writes the report of whatever it saves."""

    def save(self, folder: str | Path) -> Path:
        """Write the files that the commands read, to a new folder. Returns it."""
        raise NotImplementedError

    def report(self, path: str | Path = "report.html") -> Path:
        """Write the HTML report to a file, or into a folder. Returns the file."""
        from cvar_torch.reporting import write_report

        with TemporaryDirectory() as scratch:
            return write_report(self.save(Path(scratch) / "run"), path)


@dataclass(frozen=True, repr=False, kw_only=True)
class Evaluation(Displayed, Assessment):
    """What `evaluate_policy` returns."""

    comparison: Comparison | None = None
    record: dict[str, Any] = field(compare=False)
    """The figures, as `result.json` holds them."""
    simulated: bool = field(compare=False)

    def lines(self) -> list[str]:
        """See `Displayed.lines`."""
        return [*verdict_lines(self.record, self.simulated), *comparison_lines(self.record)]


@dataclass(frozen=True, repr=False, kw_only=True)
class TunedRule(Displayed, Reported, Tuned):
    """What `tune_rule` returns."""

    origin: Origin = field(compare=False)

    def lines(self) -> list[str]:
        """See `Displayed.lines`."""
        return tuned_lines(self.record, simulated=not isinstance(self.origin.env, Table))

    def save(self, folder: str | Path) -> Path:
        """Write a run's folder, which `evaluate`, `report` and `warm_start` take. Returns it."""
        from cvar_torch.notebook.saving import save_run

        return save_run(_folder(folder), self, self.record, self.origin)


@dataclass(frozen=True, repr=False, kw_only=True)
class Run(Displayed, Reported, Result):
    """What `train_policy` returns."""

    comparison: Comparison | None = None
    record: dict[str, Any] = field(compare=False)
    """The figures, as `result.json` holds them."""
    origin: Origin = field(compare=False)
    tuned: TunedRule | None = None
    """The tuning that the run began with."""

    @property
    def best(self) -> str | None:
        """`policy` or `rule`, whichever should be deployed; None if the run had no rule."""
        return self.record.get("best")

    def lines(self) -> list[str]:
        """See `Displayed.lines`."""
        record, simulated = self.record, not isinstance(self.origin.env, Table)
        return [
            *opening_lines(record, simulated),
            *training_lines(record),
            *unused_lines(record),
            *first_stage_lines(record),
            *comparison_lines(record),
        ]

    def save(self, folder: str | Path) -> Path:
        """Write a run's folder, which `load_policy` and the commands take. Returns it."""
        from cvar_torch.notebook.saving import save_run

        return save_run(_folder(folder), self, self.record, self.origin)


@dataclass(frozen=True, repr=False)
class Frontier(Displayed, Reported, Sequence[Run]):
    """What `train_frontier` returns: runs from the least risky to the risk-neutral one."""

    runs: tuple[Run, ...]

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, index: Any) -> Any:
        return self.runs[index]

    def lines(self) -> list[str]:
        """See `Displayed.lines`."""
        return frontier_lines([run.record for run in self.runs])

    def save(self, folder: str | Path) -> Path:
        """Write a sweep's folder, with a run's folder for each point."""
        for place, run in enumerate(self.runs):
            run.save(_folder(folder) / str(place))
        return _folder(folder)


def parts_of(instance: Any) -> dict[str, Any]:
    """A dataclass's fields, to build a subclass's instance from."""
    return {each.name: getattr(instance, each.name) for each in fields(instance)}


def _folder(folder: Any) -> Path:
    if not isinstance(folder, str | Path):
        raise InputError(f"folder must be a path, not {type(folder).__name__}.")
    return Path(folder).expanduser()
