"""The exact optima of two everyday simulators, written as tables.

    python -m benchmarks.operations_optima

To fit the solver, the tables leave out orders that would pile up stock or plan a backlog, and
lump the rarest demands. `benchmarks.suite --ample` trains for the comparison.
"""

from itertools import product

import numpy as np
from scipy import stats

from benchmarks.operations_problems import PROBLEMS
from cvar_torch import exact
from cvar_torch.envs.table import Table
from cvar_torch.envs.table_builder import build_table

MOST_DEMAND, MOST_ORDERED, ORDERED_UP_TO = 15, 7, range(6, 11)
"""Of `perishable`."""
MOST_POSITION = 12
"""Of `dual_sourcing`: its stock and all that is ordered."""


def perishable() -> Table:
    """A state is the old and the new stock."""
    edges = np.append(np.arange(MOST_DEMAND + 1) - 0.5, np.inf)
    chances, rows = np.diff(stats.gamma(4).cdf(edges)), []
    for old, new, order in product(range(MOST_ORDERED + 1), repeat=3):
        if order and new + order not in ORDERED_UP_TO:
            continue
        for demand, chance in enumerate(chances):
            waste, rest = max(old - demand, 0), max(demand - old, 0)
            short, kept = max(rest - new, 0), max(new - rest, 0)
            cost = 3 * order + 5 * short + 7 * waste + kept
            rows.append((f"{old},{new}", str(order), f"{kept},{order}", chance, cost, short))
    return build_table(rows, "0,4", horizon=30)


def dual_sourcing() -> Table:
    """A state is the stock and the regular order that is on its way."""
    rows = []
    for stock, coming, regular, express in product(range(-4, MOST_POSITION + 1), *[range(7)] * 3):
        ready = stock + express
        if (
            ready < 0
            or (express and ready > 4)
            or (regular and ready + coming + regular > MOST_POSITION)
        ):
            continue
        for left in ready - np.arange(5):
            reached, cost = (
                f"{min(left + coming, MOST_POSITION)},{regular}",
                10 * express + 5 * max(left, 0),
            )
            rows.append(
                (f"{stock},{coming}", f"{regular},{express}", reached, 0.2, cost, max(-left, 0))
            )
    return build_table(rows, "4,2", horizon=40)


def main() -> None:
    """Print each optimum, and that of a limit which leaves the verdict a slight margin."""
    for name, table in (("perishable", perishable()), ("dual_sourcing", dual_sourcing())):
        problem = PROBLEMS[name]
        for share in (1.0, 0.99):
            best = exact.solve(table, problem.alpha, share * problem.limit)
            print(f"{name}: E[G] {best.expected_cost:.1f}, CVaR {best.cvar:.2f}", flush=True)


if __name__ == "__main__":
    main()
