"""Keeps a sweep out of another's folder."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from cvar_torch.cli import console


class SweepGuard(Callback):
    """Refuses before Hydra writes its `multirun.yaml` over that of an earlier sweep."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        """Exit, since Hydra only warns of a callback's exceptions."""
        folder = Path(config.hydra.sweep.dir)
        if (folder / "multirun.yaml").exists() and any(folder.glob("*/run.json")):
            console.complain(
                f"Error: {folder} already holds a sweep. Give another hydra.sweep.dir, or carry "
                f"its runs on with: python -m cvar_torch.train -m resume={folder}/0,{folder}/1,..."
            )
            raise SystemExit(1)
