"""Write one HTML page about a run or a sweep: `python -m cvar_torch.report`."""

from collections.abc import Sequence

from cvar_torch import checks
from cvar_torch.cli import console
from cvar_torch.cli.entry import Config, named_output_dir, output_dir, run_command
from cvar_torch.errors import InputError


def _job(config: Config) -> None:
    if config["run"] is None:
        raise InputError("run is not set. Give a run or a sweep, as in run=outputs/NAME.")
    episodes, exact, out = config["episodes"], config["exact"], config["out"]
    episodes = None if episodes is None else checks.integer("episodes", episodes, least=0)
    exact = None if exact is None else checks.flag("exact", exact)
    if out is None and named_output_dir():
        out = output_dir()
    from cvar_torch.reporting import write_report

    file = None if out is None else str(out)
    page = write_report(str(config["run"]), file, episodes, exact, config["units"])
    console.say(f"The report is {page}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these arguments, or on the command line's."""
    run_command(_job, "report", arguments)


if __name__ == "__main__":
    main()
