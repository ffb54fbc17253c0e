"""One self-contained HTML page about a run or a sweep."""

from collections.abc import Mapping
from pathlib import Path

from cvar_torch.errors import InputError
from cvar_torch.observed.judging import COMMAND as OBSERVED
from cvar_torch.reporting.observed_page import observed_page
from cvar_torch.reporting.run_page import run_page
from cvar_torch.reporting.sweep_page import sweep_page
from cvar_torch.reporting.units import Units
from cvar_torch.storage.files import write_bytes
from cvar_torch.storage.run_folder import MANIFEST, RunFolder

__all__ = ["write_report"]

REPORT = "report.html"


def write_report(
    run: str | Path,
    out: str | Path | None = None,
    episodes: int | None = None,
    exact: bool | None = None,
    units: str | Mapping[str, str] | None = None,
) -> Path:
    """Write the page to `out`, an HTML file or a folder, or else into `run`. Returns the file.

    `episodes` are run to picture a single run's policy. `exact` says whether a sweep on a table is
    drawn beside its exact frontier; with None it is if that takes seconds. `units` is one word for
    all costs, or a word for each by name.
    """
    folder, named = RunFolder(run), Units.given(units)
    path = folder.path if out is None else Path(out).expanduser()
    if out is None or path.is_dir():
        path = path / REPORT
    elif path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"out must be a folder that exists, or end in .html, not {str(out)!r}.")
    is_sweep = not folder.has(MANIFEST) and folder.runs()
    if is_sweep:
        page = sweep_page(folder, exact, named)
    elif folder.has(MANIFEST) and folder.manifest()["command"] == OBSERVED:
        page = observed_page(folder, named)
    else:
        page = run_page(folder, episodes, named)
    write_bytes(path, page.html().encode())
    return path
