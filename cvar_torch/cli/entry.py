"""Runs a command under Hydra, and ends it with a short message if the user must mend something."""

import atexit
import gc
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cvar_torch.cli import console
from cvar_torch.cli.location import config_dir
from cvar_torch.cli.messages import explain
from cvar_torch.cli.overrides import DEFAULT_ENV, rewrite
from cvar_torch.errors import CvarTorchError, VerdictError
from cvar_torch.storage.factories import search_folders

Config = dict[str, Any]
"""A command's settings, resolved to plain values."""

FULL_ERROR = "HYDRA_FULL_ERROR"
NOT_MET = 3
"""The exit code of a strict command whose verdict is not `met`."""
GC_THRESHOLD = 50_000
"""New objects between collections. At Python's own, a fifth of the imports' time goes on them."""


def run_command(
    task: Callable[[Config], object], name: str, arguments: Sequence[str] | None = None
) -> None:
    """Call `task` on `conf/NAME.yaml` with the command line's overrides, once for each job.

    A failure raises `SystemExit` with a non-zero code. HYDRA_FULL_ERROR=1 shows its traceback.
    """
    if arguments is None:  # The process is this command's own.
        _collect_seldom()
    given = list(sys.argv[1:] if arguments is None else arguments)
    sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(given))
    verbose = os.environ.get(FULL_ERROR) == "1"

    def job(config: DictConfig) -> None:
        _run_job(task, config, verbose)

    main = hydra.main(str(config_dir()), name, version_base="1.3")(job)
    with reporting(verbose), _command_line(rewrite(given, name, sweep)):
        main()


@contextmanager
def reporting(verbose: bool = False) -> Iterator[None]:
    """Show warnings and the user's errors as plain lines, and exit with a code on an error."""
    try:
        with console.plain_warnings():
            yield
    except KeyboardInterrupt as stop:
        if console.rank() == 0:
            console.complain(str(stop) or "Stopped.")
        raise SystemExit(128 + getattr(stop, "number", signal.SIGINT)) from None
    except VerdictError as error:
        console.complain(str(error))
        raise SystemExit(NOT_MET) from None
    except Exception as error:
        if verbose or (message := explain(error)) is None:
            raise
        console.complain(f"Error: {message}")
        raise SystemExit(1) from None


def output_dir() -> Path:
    """The folder that Hydra made for this job."""
    return Path(HydraConfig.get().runtime.output_dir)


def started_in() -> str:
    """The folder in which the command was typed."""
    return str(HydraConfig.get().runtime.cwd)


def shares_terminal() -> bool:
    """Whether a launcher may be running other jobs beside this one."""
    return in_sweep() and HydraConfig.get().runtime.choices["hydra/launcher"] != "basic"


def in_sweep() -> bool:
    """Whether this job is one of a multirun."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def named_output_dir() -> bool:
    """Whether the command line chose the folder of a single run."""
    given = (override.lstrip("+") for override in HydraConfig.get().overrides.hydra)
    return not in_sweep() and any(override.startswith("hydra.run.dir=") for override in given)


def drop_empty_output_dir() -> None:
    """Remove the folder that Hydra made, unless the user named it or something is in it."""
    if not named_output_dir():
        with suppress(OSError):
            output_dir().rmdir()


def overrides() -> list[str]:
    """The job's overrides, without those of Hydra itself."""
    return list(HydraConfig.get().overrides.task)


def typed_keys() -> set[str]:
    """The keys and groups that the job's overrides set."""
    return {override.lstrip("+~").partition("=")[0] for override in overrides()}


def names_environment() -> bool:
    """Whether the command line, an experiment or a config of the user's chose the environment."""
    own_config = HydraConfig.get().job.config_name not in ("train", "evaluate")
    return own_config or "env" in typed_keys() or choices().get("env") not in (None, DEFAULT_ENV)


def choices() -> dict[str, str | None]:
    """The option that the job took from each group."""
    taken = HydraConfig.get().runtime.choices.items()
    return {group: option for group, option in taken if not group.startswith("hydra/")}


def _collect_seldom() -> None:
    gc.set_threshold(GC_THRESHOLD)
    atexit.register(gc.freeze)  # Else Python walks through all of PyTorch as it exits.


def _run_job(task: Callable[[Config], object], config: DictConfig, verbose: bool) -> None:
    """One job, which a launcher may have sent to another process."""
    if shares_terminal():
        _collect_seldom()
    search_folders(started_in())
    os.chdir(started_in())  # Paths are relative to there, even with hydra.job.chdir.

    def work() -> None:
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        try:
            task(plain)
        except SystemExit as error:  # Its code, which may be 0, would pass for the command's.
            called = traceback.extract_tb(error.__traceback__)[-1]
            raise CvarTorchError(
                f"{called.name}() called sys.exit({error}) at line {called.lineno} of "
                f"{called.filename}, so the command did not finish."
            ) from error

    try:
        if not in_sweep():
            with reporting(verbose):
                work()
            return
        try:
            with console.plain_warnings():
                work()
        except VerdictError:
            raise
        except Exception as error:
            if verbose or (message := explain(error)) is None:
                raise
            # Hydra goes on with the other jobs, and raises the first failure at the end.
            console.complain(f"Job {HydraConfig.get().job.num} failed: {message}")
            raise CvarTorchError(message) from None
    finally:
        drop_empty_output_dir()


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Hand Hydra these arguments, and have it raise its errors instead of printing them."""
    argv, full_error = sys.argv, os.environ.get(FULL_ERROR)
    sys.argv, os.environ[FULL_ERROR] = [argv[0], *arguments], "1"
    try:
        yield
    finally:
        sys.argv = argv
        os.environ.pop(FULL_ERROR, None)
        if full_error is not None:
            os.environ[FULL_ERROR] = full_error
