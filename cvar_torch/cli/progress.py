"""The progress bar. It shows on a terminal only."""

import sys
import time

from cvar_torch.cli import console

REFRESH = 0.2
"""Seconds."""


class Bar:
    """One line on standard error, redrawn by the caller's thread and erased at the end."""

    def __init__(self, wanted: bool = True) -> None:
        self.due, self._progress = float("inf"), None
        if not (wanted and console.rank() == 0 and sys.stdout.isatty() and sys.stderr.isatty()):
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=16),
            TimeElapsedColumn(),
            TextColumn("{task.fields[figures]}", markup=False),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
        )
        self._task = self._progress.add_task("starting", total=None, figures="")
        self._progress.start()
        self.due = 0.0

    def show(self, stage: str, share: float | None, figures: str = "") -> None:
        """Redraw the bar, if that is due. With no `share`, it only shows that work goes on."""
        if self._progress is not None and (now := time.monotonic()) >= self.due:
            self.due = now + REFRESH
            if share is not None:  # Rich would stop the clock of a task that is complete.
                self._progress.update(self._task, total=1.0, completed=min(share, 0.999))
            self._progress.update(self._task, description=stage, figures=figures)
            self._progress.refresh()

    def close(self) -> None:
        """Erase the bar."""
        if self._progress is not None:
            self._progress.stop()
        self.due, self._progress = float("inf"), None
