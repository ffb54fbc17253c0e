"""Judge a saved run's policy on fresh episodes: `python -m cvar_torch.evaluate`."""

from collections.abc import Sequence

from cvar_torch.cli.early import check_request
from cvar_torch.cli.entry import Config, run_command


def _job(config: Config) -> None:
    check_request(config)
    # Imported late, so that --help and a mistyped key are answered at once.
    if (observed := config.pop("observed", None)) is not None:
        from cvar_torch.cli.observing import evaluate_observed

        evaluate_observed(config | {"observed": observed})
        return
    from cvar_torch.cli.evaluating import evaluate

    evaluate(config)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these arguments, or on the command line's."""
    run_command(_job, "evaluate", arguments)


if __name__ == "__main__":
    main()
