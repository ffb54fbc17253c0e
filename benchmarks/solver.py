"""The exact solver's CPU time against one plain linear programme per threshold.

Run as `python -m benchmarks.solver`.
"""

import math
import time

from scipy.optimize import linprog
from scipy.sparse import coo_array

from benchmarks.problems import listed
from cvar_torch.envs.table import Table
from cvar_torch.exact import solve


def plain_programme(table: Table, alpha: float, limit: float, xi: float) -> float:
    """The least E[G] with E(C - xi)+ <= (1 - alpha)(limit - xi), by HiGHS on occupancies.

    It shares no code with the solver. Risk costs are whole; if any is negative, there is no cycle.
    """
    cap = max(xi, 0) if table.risk_cost.min() >= 0 else math.inf
    nodes = [(table.start, 0.0)]
    index, entries, costs, excesses = {nodes[0]: 0}, [], [], []
    for here, (state, spent) in enumerate(nodes):
        for pair in range(*table.pair_start[state : state + 2]):
            column, cost, excess = len(costs), 0.0, 0.0
            entries.append((1.0, here, column))
            for row in range(*table.row_start[pair : pair + 2]):
                chance, total = table.probability[row], spent + table.risk_cost[row]
                cost += chance * table.cost[row]
                if table.next_state[row] >= table.size:
                    excess += chance * max(total - xi, 0)
                    continue
                excess += chance * max(total - cap, 0)
                node = table.next_state[row], min(total, cap)
                if node not in index:
                    index[node] = len(nodes)
                    nodes.append(node)
                entries.append((-chance, index[node], column))
            costs.append(cost)
            excesses.append(excess)
    values, *places = zip(*entries, strict=True)
    flow, source = coo_array((values, tuple(places))), [1] + [0] * (len(nodes) - 1)
    result = linprog(costs, [excesses], [(1 - alpha) * (limit - xi)], flow, source)
    return float(result.fun) if result.success else math.inf


def main() -> None:
    print("| Table | Optimum | Difference | Solver, s | Plain programmes, s | Ratio |")
    print("|---|---|---|---|---|---|")
    for problem in listed():
        task = problem.table, problem.alpha, problem.limit
        began = time.process_time()
        cost = solve(*task).expected_cost
        solved = time.process_time()
        plain = min(plain_programme(*task, xi) for xi in range(int(problem.limit) + 1))
        ours, theirs = solved - began, time.process_time() - solved
        print(
            f"| {problem.name} | {cost:.6f} | {abs(cost - plain):.0e} "
            f"| {ours:.3f} | {theirs:.3f} | {theirs / ours:.1f} |"
        )


if __name__ == "__main__":
    main()
