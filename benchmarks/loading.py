"""Time and memory to load a table, at two sizes ten times apart: `python -m benchmarks.loading`."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from cvar_torch.data.tables import read_table


def write_chain(path: Path, rows: int) -> None:
    """A chain with two actions and two outcomes, whose numbers are all different."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("state,action,next_state,probability,cost,risk_cost\n")
        for pair in range(rows // 2):
            state, action = divmod(pair, 2)
            p, cost, risk = rng.random(3)
            for jump, share in ((1, p), (2 + action, 1 - p)):
                file.write(
                    f"s{state},a{action},s{state + jump},{share},{cost / jump},{risk * jump}\n"
                )


def main() -> None:
    """Print the CPU time of each size, their ratio and the peak memory."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            write_chain(path := Path(folder) / "chain.csv", rows)
            began = time.process_time()
            read_table(path)
            seconds.append(time.process_time() - began)
            print(f"{rows:>9,} rows, {path.stat().st_size / 1e6:.0f} MB: {seconds[-1]:.2f} CPU s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Ratio {seconds[1] / seconds[0]:.1f}; peak memory {peak:.0f} MiB")


if __name__ == "__main__":
    main()
