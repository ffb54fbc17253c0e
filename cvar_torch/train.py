"""Train the cheapest policy whose CVaR stays within a limit: `python -m cvar_torch.train`."""

from collections.abc import Sequence

from cvar_torch.cli.early import check_request
from cvar_torch.cli.entry import Config, run_command


def _job(config: Config) -> None:
    check_request(config)
    # Imported late, so that --help and a mistyped key are answered at once.
    from cvar_torch.cli.training import train

    train(config)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these arguments, or on the command line's."""
    run_command(_job, "train", arguments)


if __name__ == "__main__":
    main()
