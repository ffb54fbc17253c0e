"""Every built-in problem on several seeds, through the `train` command with its defaults.

Run as `python -m benchmarks.built_in [KEY=VALUE ...] [--problems NAME ...] [--seeds SEED ...]`.
It exits with 1 if a run raises, is not `met`, or is outside its limit by the exact solver.
"""

import argparse
import io
import itertools
import json
import sys
import tempfile
import time
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from cvar_torch import train

NEED_A_PROBLEM = ("custom", "gym", "table")
OPTIONS = (Path(__file__).parents[1] / "conf" / "env").glob("*.yaml")
PROBLEMS = sorted(path.stem for path in OPTIONS if path.stem not in NEED_A_PROBLEM)


def run(overrides: list[str]) -> tuple[bool, str]:
    """Whether a run passes, and its figures or its error."""
    output = io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        try:
            with redirect_stdout(output), redirect_stderr(output):
                train.main([*overrides, f"hydra.run.dir={folder}/run"])
        except SystemExit as stop:
            if stop.code in (130, 143):  # Ctrl-C or SIGTERM, which the command catches.
                raise
            if stop.code:
                return False, " ".join(output.getvalue().splitlines()[-2:])
        except Exception:
            return False, traceback.format_exc()
        result = json.loads(Path(folder, "run", "result.json").read_text())
    exact = result["exact"] or {}
    figures = (
        f"{result['algorithm']}, {result['verdict']}, E[G] {result['expected_cost']:.4g}, "
        f"CVaR {result['cvar']:.4g} of {result['limit']:.4g}"
    )
    if exact.get("gap") is not None:
        figures += f", exact CVaR {exact['cvar']:.4g}, gap {exact['gap']:.2%}"
    kept = all(limit["kept"] for limit in exact.get("limits", ()))
    return result["verdict"] == "met" and kept, figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", help="settings for every run; give them first")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2, 3])
    options = parser.parse_args()
    cases, failures = list(itertools.product(options.problems, options.seeds)), 0
    for problem, seed in cases:
        began = time.process_time()
        passed, line = run([f"env={problem}", f"seed={seed}", *options.overrides])
        failures += not passed
        mark, seconds = "ok" if passed else "FAILED", time.process_time() - began
        print(f"{mark:6} env={problem} seed={seed} ({seconds:.0f} s of CPU): {line}", flush=True)
    print(f"{failures} of {len(cases)} runs failed.")
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
