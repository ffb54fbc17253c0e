"""Write a policy as programs that run without this package: `python -m cvar_torch.export`."""

from collections.abc import Sequence
from pathlib import Path

from cvar_torch import checks
from cvar_torch.cli import console
from cvar_torch.cli.entry import Config, named_output_dir, output_dir, run_command
from cvar_torch.errors import InputError
from cvar_torch.storage.run_folder import MANIFEST, RunFolder


def _job(config: Config) -> None:
    if config["run"] is None:
        raise InputError("run is not set. Give a run's folder, as in run=outputs/NAME.")
    onnx = None if config["onnx"] is None else checks.flag("onnx", config["onnx"])
    from cvar_torch.cli.evaluating import policy_of
    from cvar_torch.exporting import export_policy
    from cvar_torch.storage.policy_file import load_policy

    run = Path(str(config["run"])).expanduser()
    policy = policy_of(RunFolder(run)) if (run / MANIFEST).is_file() else load_policy(run)
    beside = (run if run.is_dir() else run.parent) / "export"
    folder = output_dir() if named_output_dir() else beside
    exported = export_policy(policy, folder if config["out"] is None else str(config["out"]), onnx)
    console.say(f"torch.export program: {exported.program}")
    if exported.onnx is not None:
        console.say(f"ONNX model: {exported.onnx}")
    if exported.onnx_with_noise is not None:
        console.say(f"ONNX model that takes your own random numbers: {exported.onnx_with_noise}")
    console.say(f"How to feed it: {exported.manifest}")
    if exported.why_no_onnx is not None:
        console.say(f"No ONNX model was written. {exported.why_no_onnx}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these arguments, or on the command line's."""
    run_command(_job, "export", arguments)


if __name__ == "__main__":
    main()
