"""Tune the parameters of a user's rule under a limit: `python -m cvar_torch.tune`."""

from collections.abc import Sequence

from cvar_torch.cli.early import check_request
from cvar_torch.cli.entry import Config, run_command


def _job(config: Config) -> None:
    check_request(config)
    # Imported late, so that --help and a mistyped key are answered at once.
    from cvar_torch.cli.tuning import tune

    tune(config)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these arguments, or on the command line's."""
    run_command(_job, "tune", arguments)


if __name__ == "__main__":
    main()
