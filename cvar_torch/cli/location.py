"""Where the Hydra configs are."""

from pathlib import Path


def config_dir() -> Path:
    """The installed package's `conf` folder, or else the checkout's top-level one."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "conf"
    return shipped if (shipped / "train.yaml").is_file() else package.parent / "conf"
