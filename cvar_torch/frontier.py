"""Show what each limit would cost: `python -m cvar_torch.frontier`."""

from collections.abc import Sequence

from cvar_torch.cli import console
from cvar_torch.cli.early import check_request
from cvar_torch.cli.entry import Config, run_command


def _job(config: Config) -> None:
    check_request(config)
    from cvar_torch.cli.frontiers import frontier
    from cvar_torch.reporting import write_report

    console.say(f"The report is {write_report(frontier(config).path)}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these arguments, or on the command line's."""
    run_command(_job, "frontier", arguments)


if __name__ == "__main__":
    main()
