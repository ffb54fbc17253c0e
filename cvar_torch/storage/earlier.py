"""What a run had before it was extended. It is set aside in `earlier/1`, `earlier/2` and so on."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cvar_torch.storage.files import read_bytes, writing
from cvar_torch.storage.run_folder import (
    DISTRIBUTION,
    MANIFEST,
    POLICY,
    POLICY_TABLE,
    RESULT,
    VERDICT,
    RunFolder,
)

EARLIER = "earlier"
REPLACED = (RESULT, DISTRIBUTION, VERDICT, POLICY, POLICY_TABLE)
"""Copied, not moved, so that the run is never without a policy."""
REPORT_MARK = b'<meta name="generator" content="cvar_torch report'
EXPORT_MANIFEST, SWEEP_PAGE = "policy.json", "report.html"


def set_aside(run: RunFolder) -> list[str]:
    """Call before a run's result is replaced. Returns lines for the user."""
    if not run.has(RESULT):
        return []
    derived, folder = [*_reports(run.path), *_exports(run.path)], _next(run.path)
    with writing(folder):
        folder.mkdir(parents=True)
        for name in filter(run.has, REPLACED):
            shutil.copy2(run.path / name, folder / name)
        for path in derived:
            path.rename(folder / path.name)
    lines = [f"The earlier policy and its result are kept in {RunFolder(folder)}."]
    if derived:
        names = ", ".join(path.name for path in derived)
        lines.append(f"Moved there too, as they are out of date: {names}. Make them again.")
    sweep = RunFolder(run.path.parent)
    if sweep.path / SWEEP_PAGE in _reports(sweep.path) and not sweep.has(MANIFEST):
        with suppress(OSError):  # Another job of the sweep may move it first.
            (sweep.path / SWEEP_PAGE).rename(folder / f"sweep_{SWEEP_PAGE}")
            lines.append(f"The page about {sweep} is out of date too, and was moved there.")
    return lines


def policy_digest(folder: Path) -> str | None:
    """The SHA-256 of a folder's policy, if it has one."""
    file = folder / POLICY
    return hashlib.sha256(read_bytes(file)).hexdigest() if file.is_file() else None


def holder_of(run: RunFolder, digest: str | None) -> Path | None:
    """The folder with the policy that had this digest. None stands for the oldest that is kept."""
    for folder in (*_stages(run.path), run.path):
        if digest in (None, policy_digest(folder)):
            return folder
    return None


def _stages(run: Path) -> list[Path]:
    numbered = (path for path in run.glob(f"{EARLIER}/*") if path.name.isdecimal())
    return sorted(numbered, key=lambda path: int(path.name))


def _next(run: Path) -> Path:
    return run / EARLIER / str(1 + max((int(path.name) for path in _stages(run)), default=0))


def _reports(folder: Path) -> Iterator[Path]:
    """Our pages, whatever their names."""
    for path in sorted(folder.glob("*.[hH][tT][mM]*")):
        with suppress(OSError), open(path, "rb") as file:
            if REPORT_MARK in file.read(1024):
                yield path


def _exports(run: Path) -> Iterator[Path]:
    """Folders that hold an export, and the files of one that was written into the run itself."""
    for manifest in (run / EXPORT_MANIFEST, *sorted(run.glob(f"*/{EXPORT_MANIFEST}"))):
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            names = [
                Path(name).name for name in json.loads(manifest.read_bytes())["files"].values()
            ]
            if manifest.parent != run:
                yield manifest.parent
            else:
                yield from filter(Path.exists, [manifest, *(run / name for name in names)])
