"""Time to load each kind of file at two sizes ten times apart: `python -m benchmarks.loading`.

Needs the `dev` extra, to write the files.
"""

import argparse
import gzip
import resource
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from cvar_torch.data.histories import read_claims, read_hourly_prices, read_returns
from cvar_torch.data.tables import read_table
from cvar_torch.data.text import MOST_BYTES
from cvar_torch.errors import TooLargeError

RNG = np.random.default_rng(0)
SERIES = 10
"""The nodes or assets of a long layout."""


def chain(rows: int) -> pd.DataFrame:
    """A chain with two actions and two outcomes, whose numbers are all different."""
    state, action, far = np.arange(rows) // 4, np.arange(rows) // 2 % 2, np.arange(rows) % 2
    share = RNG.random(rows // 2).repeat(2)
    columns = {"state": state, "action": action, "next_state": state + 1 + far * (1 + action)}
    columns |= {"probability": np.abs(far - share), "cost": RNG.random(rows)}
    return pd.DataFrame(columns | {"risk_cost": RNG.random(rows)})


def long_layout(rows: int) -> pd.DataFrame:
    """Hourly random walks as time, name and price."""
    hours = pd.date_range("2000-01-01", periods=rows // SERIES, freq="h")
    prices = 100 * np.exp(RNG.normal(0, 0.002, (len(hours), SERIES)).cumsum(axis=0))
    names = np.tile([f"N{i}" for i in range(SERIES)], len(hours))
    return pd.DataFrame(
        {"time": hours.repeat(SERIES), "name": names, "price": prices.ravel().round(4)}
    )


def power(path: Path) -> object:
    """One node's hours."""
    return read_hourly_prices(path, None, 25, 0.2, where="name=N3")


KINDS: dict[str, tuple[Callable[[int], pd.DataFrame], str, Callable[[Path], object], int]] = {
    "table": (chain, ".csv", read_table, 100_000),
    "portfolio": (long_layout, ".csv", lambda p: read_returns(p, None, None, None, 0.2), 50_000),
    "storage": (long_layout, ".csv", power, 50_000),
    "reinsurance": (long_layout, ".csv", lambda p: read_claims(p, None, None, 0.2), 50_000),
    "gzip": (long_layout, ".csv.gz", power, 20_000),
    "Parquet": (long_layout, ".parquet", power, 20_000),
    "workbook": (long_layout, ".xlsx", power, 10_000),
}
"""How each kind is made, stored and read, and the smaller number of rows."""


def write(frame: pd.DataFrame, path: Path) -> Path:
    """Store a frame in the format of the path's ending."""
    writers = {".parquet": frame.to_parquet, ".xlsx": frame.to_excel}
    writers.get(path.suffix, frame.to_csv)(path, index=False)
    return path


def seconds(read: Callable[[Path], object], path: Path) -> float:
    """The CPU time of one reading."""
    began = time.process_time()
    read(path)
    return time.process_time() - began


def refuse(path: Path) -> None:
    """Read a file that must be found too large."""
    try:
        read_table(path)
    except TooLargeError:
        return
    raise SystemExit(f"{path.name} was not refused.")


def refusals(folder: Path) -> None:
    """Print how long it takes to refuse small files that unpack to twice the limit."""
    block = (b"1," * 499 + b"1\n") * 10_000
    count = 2 * MOST_BYTES // len(block)
    (folder / "large.gz").write_bytes(gzip.compress(block) * count)
    with (
        zipfile.ZipFile(folder / "large.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
        file.open("large.csv", "w") as member,
    ):
        member.writelines([block] * count)
    for name in ("large.gz", "large.zip"):
        print(f"{name} is refused in {seconds(refuse, folder / name):.2f} CPU s")


def main() -> None:
    """Print the CPU time of each size, their ratio and the peak memory."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", help=f"of {', '.join(KINDS)}, refusals; by default all")
    kinds = parser.parse_args().kinds or [*KINDS, "refusals"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind in (kind for kind in kinds if kind != "refusals"):
            make, ending, read, rows = KINDS[kind]
            small, large = (write(make(n), folder / f"{n}{ending}") for n in (rows, 10 * rows))
            short, long = min(seconds(read, small) for _ in range(2)), seconds(read, large)
            print(
                f"{kind:<12}{rows:>8,} rows {short:5.2f} CPU s; {10 * rows:>10,} rows "
                f"{long:5.2f} CPU s; ratio {long / short:4.1f}"
            )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"Peak memory, writing included: {peak:.0f} MiB")
        if "refusals" in kinds:
            refusals(folder)


if __name__ == "__main__":
    main()
