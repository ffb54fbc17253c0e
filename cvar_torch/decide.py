"""An application's next decision, in the user's own terms: `python -m cvar_torch.decide`."""

from collections.abc import Sequence

from cvar_torch.cli.entry import Config, run_command


def _job(config: Config) -> None:
    from cvar_torch.cli.deciding import decide

    decide(config)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these arguments, or on the command line's."""
    run_command(_job, "decide", arguments)


if __name__ == "__main__":
    main()
