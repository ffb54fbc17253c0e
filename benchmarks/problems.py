"""Tables with known optima: the six built-in ones, and seeded new ones of the same kinds.

From `LimitsProblem` on, the same for tables with several costs and several limits.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from importlib.resources import files
from itertools import product
from pathlib import Path

import numpy as np
from numpy.random import Generator

from cvar_torch import checks
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table import Table
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import TooLargeError
from cvar_torch.exact import evaluate_limits, frontier, solve, solve_limits
from cvar_torch.limits import ChanceLimit, CVaRLimit, Limit, MeanLimit

Row = tuple[str, str, str, float, float, float]

LISTED = {
    "two_roads": (0.95, 4.0),
    "duality_gap": (0.9, 7.0),
    "lava_grid": (0.95, 4.5),
    "maintenance": (0.95, 12.5),
    "inventory": (0.95, 2.5),
    "routing": (0.95, 22.0),
}


@dataclass(frozen=True)
class Problem:
    """A table, and a limit on its CVaR that can be met and that binds."""

    name: str
    table: Table
    alpha: float
    limit: float


def listed() -> list[Problem]:
    """The built-in tables at their usual limits."""
    folder = files("cvar_torch.envs") / "tables"
    return [
        Problem(name, read_table(str(folder / f"{name}.csv")), alpha, limit)
        for name, (alpha, limit) in LISTED.items()
    ]


def generate(kind: str, seed: int) -> Problem:
    """A new problem. The limit is tightened, or the table redrawn, until meeting it costs 3%."""
    checks.choice("kind", kind, KINDS)
    rng, name = np.random.default_rng([seed, KINDS.index(kind)]), f"{kind}_{seed}"
    while True:
        alpha = float(rng.choice([0.9, 0.95, 0.95, 0.975, 0.99]))
        table = build_table(_in_other_units(list(_MAKERS[kind](rng, alpha)), rng), name=name)
        free = solve(table, alpha, None)
        room = free.risk_neutral_cvar - free.least_cvar
        if room <= 0.1 * max(abs(free.risk_neutral_cvar), abs(free.least_cvar)):
            continue
        digits, share = 3 - math.floor(math.log10(room)), rng.uniform(0.2, 0.7)
        limits = [round(free.least_cvar + room * share / 2**i, digits) for i in range(4)]
        for limit, best in zip(limits, frontier(table, alpha, limits), strict=True):
            if best.expected_cost > 1.03 * free.expected_cost:
                return Problem(name, table, alpha, limit)


def _in_other_units(rows: list[Row], rng: Generator) -> list[Row]:
    """Rescale both costs. One table in four also gets a rebate, a negative risk cost, on ending."""
    cost_unit = float(rng.choice([1, 1, 0.01, 250]))
    risk_unit = float(rng.choice([1, 1, 0.1, 0.25, 0.003, 1000]))
    rebate = int(rng.integers(1, 6)) if rng.random() < 0.25 else 0
    return [
        (s, a, to, p, g * cost_unit, round((c - rebate * (to == "end")) * risk_unit, 9))
        for s, a, to, p, g, c in rows
    ]


def _two_roads(rng: Generator, alpha: float) -> Iterator[Row]:
    """On each leg, a sure road or cheaper ones with a disaster rarer than the tail."""
    legs = int(rng.integers(1, 4))
    for leg in range(legs):
        here, to = f"town{leg}", f"town{leg + 1}" if leg + 1 < legs else "end"
        yield here, "lanes", to, 1.0, rng.uniform(2.5, 5), 0
        for road in range(rng.integers(1, 3)):
            chance, cost = (1 - alpha) * rng.uniform(0.15, 0.8), rng.uniform(0.5, 2)
            yield here, f"motorway{road}", to, 1 - chance, cost, 0
            yield here, f"motorway{road}", to, chance, cost, int(rng.integers(8, 40))


def _duality_gap(rng: Generator, alpha: float) -> Iterator[Row]:
    """A sure loss against larger ones that fill the tail, so that CVaR is concave in the mix."""
    sure = int(rng.integers(2, 8))
    for gamble in range(rng.integers(1, 3)):
        chance, cost = (1 - alpha) * rng.uniform(1.3, 3), rng.uniform(0.5, 1.5)
        yield "start", f"cheap{gamble}", "end", 1 - chance, cost, 0
        yield "start", f"cheap{gamble}", "end", chance, cost, sure + int(rng.integers(3, 12))
    yield "start", "steady", "end", 1.0, rng.uniform(2, 5), sure


def _lava_grid(rng: Generator, alpha: float) -> Iterator[Row]:
    """A slippery grid whose shortest way runs along a row of lava."""
    height, width = int(rng.integers(4, 7)), int(rng.integers(5, 11))
    slip, burn = rng.uniform(0.06, 0.2), int(rng.integers(1, 5))
    moves = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}
    start, goal = (height - 2, 0), (height - 2, width - 1)
    cells = [cell for cell in product(range(height), range(width)) if cell not in (start, goal)]
    for (row, column), action, move in product([start, *cells], moves, moves):
        r = min(max(row + moves[move][0], 0), height - 1)
        c = min(max(column + moves[move][1], 0), width - 1)
        chance = slip / 4 + (1 - slip) * (move == action)
        to = "end" if (r, c) == goal else f"r{r}c{c}"
        yield f"r{row}c{column}", action, to, chance, 1, burn * (r == height - 1)


def _maintenance(rng: Generator, alpha: float) -> Iterator[Row]:
    """A machine that wears: service it, or run it and risk a breakdown."""
    periods, grades = int(rng.integers(10, 26)), int(rng.integers(4, 7))
    wears, rare, growth = rng.uniform(0.25, 0.45), rng.uniform(0.002, 0.006), rng.uniform(2, 2.6)
    service, outage = rng.uniform(1.5, 3), int(rng.integers(5, 13))

    def name(period: int, wear: int) -> str:
        return "end" if period == periods else f"t{period}w{min(wear, grades - 1)}"

    for t in range(periods):
        for wear in range(min(t + 1, grades)):
            here, fails = name(t, wear), min(rare * growth**wear, 0.5)
            yield here, "run", name(t + 1, 0), fails, 1, outage
            yield here, "run", name(t + 1, wear + 1), (1 - fails) * wears, 0.1 * wear, 0
            yield here, "run", name(t + 1, wear), (1 - fails) * (1 - wears), 0.1 * wear, 0
            if wear:
                yield here, "service", name(t + 1, 0), 1.0, service, 1


def _inventory(rng: Generator, alpha: float) -> Iterator[Row]:
    """Order against binomial demand; the risk cost is the sales lost."""
    days, shelf, buyers = (int(rng.integers(*ends)) for ends in [(5, 11), (6, 10), (4, 7)])
    buys, delivery = rng.uniform(0.3, 0.5), rng.uniform(1, 3)
    holding, lost_sale = rng.uniform(0.4, 0.8), rng.uniform(1.2, 2)
    for day in range(days):
        for stock in range(shelf + 1 if day else 1):
            for order, demand in product(range(shelf - stock + 1), range(buyers + 1)):
                chance = math.comb(buyers, demand) * buys**demand * (1 - buys) ** (buyers - demand)
                left, lost = max(stock + order - demand, 0), max(demand - stock - order, 0)
                cost = delivery * (order > 0) + holding * left + lost_sale * lost
                to = f"d{day + 1}s{left}" if day + 1 < days else "end"
                yield f"d{day}s{stock}", f"order{order}", to, chance, cost, lost


def _routing(rng: Generator, alpha: float) -> Iterator[Row]:
    """Layers of links, the cheaper ones more often delayed. In some tables links gain time."""
    layers, width, gain = int(rng.integers(4, 11)), int(rng.integers(3, 6)), rng.random() < 0.25
    for layer in range(layers):
        for node, via in product(range(width if layer else 1), range(width)):
            toll = round(rng.uniform(1, 5), 1)
            late = max(0.3 - 0.06 * toll + rng.uniform(-0.04, 0.04), 0.01)
            usual = int(rng.integers(-1 if gain else 1, 3))
            link = f"n{layer}_{node}", f"via{via}"
            to = f"n{layer + 1}_{via}" if layer + 1 < layers else "end"
            yield *link, to, 1 - late, toll, usual
            yield *link, to, late, toll, usual + int(rng.integers(3, 8))


_MAKERS: dict[str, Callable[[Generator, float], Iterator[Row]]] = {
    "two_roads": _two_roads,
    "duality_gap": _duality_gap,
    "lava_grid": _lava_grid,
    "maintenance": _maintenance,
    "inventory": _inventory,
    "routing": _routing,
}
KINDS = tuple(_MAKERS)


TABLES = Path(__file__).parent / "tables"
COSTS = ("delay", "damage", "noise", "waste")
WideRow = tuple[str | float, ...]


@dataclass(frozen=True)
class LimitsProblem:
    """A table with named costs, limits that can be met together, and the optimal E[G]."""

    name: str
    table: Table
    limits: tuple[Limit, ...]
    optimum: float


def two_costs() -> list[LimitsProblem]:
    """Six lists of limits on `two_costs.csv`."""
    table = read_table(TABLES / "two_costs.csv")
    delay = CVaRLimit(cost="delay", alpha=0.95, limit=13)
    damage = CVaRLimit(cost="damage", alpha=0.9, limit=4)
    late = ChanceLimit(cost="delay", above=12, limit=0.03)
    lists = {
        "cvar": (delay,),
        "cvar_cvar": (delay, damage),
        "cvar_mean": (delay, MeanLimit(cost="damage", limit=0.8)),
        "chance": (late,),
        "chance_cvar": (late, damage),
        "two_tails": (replace(delay, alpha=0.8, limit=12), replace(delay, alpha=0.99, limit=16)),
    }
    return [
        LimitsProblem(name, table, limits, solve_limits(table, limits).expected_cost)
        for name, limits in lists.items()
    ]


def cvar_and_mean() -> list[LimitsProblem]:
    """`two_costs.csv` under other limits on the CVaR of delay and the mean of damage."""
    table, found = read_table(TABLES / "two_costs.csv"), []
    for name, alpha, delay, damage in (("prompt", 0.9, 11.5, 1.0), ("gentle", 0.95, 14, 0.7)):
        limits = (
            CVaRLimit(cost="delay", alpha=alpha, limit=delay),
            MeanLimit(cost="damage", limit=damage),
        )
        found.append(LimitsProblem(name, table, limits, solve_limits(table, limits).expected_cost))
    return found


def generate_limits(kind: str, costs: int, seed: int, on_means: bool = False) -> LimitsProblem:
    """A new problem with a limit on each of two to four costs, the first of them on a CVaR.

    The others are of any kind, or all `on_means`. They are a little above the values of one
    policy, so they leave room. The table is redrawn until they cost 3% together, and dropping any
    one of them saves 0.2%.
    """
    checks.choice("kind", kind, LIMITS_KINDS)
    names = COSTS[: checks.integer("costs", costs, least=2, most=len(COSTS))]
    rng, name = (
        np.random.default_rng([seed, LIMITS_KINDS.index(kind), costs]),
        f"{kind}{costs}_{seed}",
    )
    while True:
        table = build_table(list(_LIMITS_MAKERS[kind](rng, costs)), name=name, risk_names=names)
        try:
            limits = _draw_limits(table, rng, on_means)
            if limits and (optimum := _if_all_bind(table, limits)):
                return LimitsProblem(name, table, limits, optimum)
        except TooLargeError:
            continue


def _draw_limits(table: Table, rng: Generator, on_means: bool) -> tuple[Limit, ...]:
    """Limits that the cheapest policy with lower mean costs keeps; none if there is no such one."""
    means = [MeanLimit(cost=name) for name in table.risk_costs]
    neutral = solve_limits(table, means).found.values
    share = rng.uniform(0.55, 0.8)
    lower = [replace(mean, limit=share * value) for mean, value in zip(means, neutral, strict=True)]
    if min(neutral) == 0 or not (careful := solve_limits(table, lower)).feasible:
        return ()
    tails = [CVaRLimit(cost=m.cost, alpha=float(rng.choice([0.8, 0.9, 0.95]))) for m in means]
    var = evaluate_limits(table, careful.policy, tails, quick=True).var
    chosen = [tails[0]]
    for mean, tail, above in list(zip(means, tails, var, strict=True))[1:]:
        options = [tail, tail, mean, ChanceLimit(cost=mean.cost, above=above)]
        chosen.append(mean if on_means else options[rng.integers(len(options))])
    values = evaluate_limits(table, careful.policy, chosen, quick=True).values
    limits = (
        replace(c, limit=float(f"{1.02 * v:.3g}")) for c, v in zip(chosen, values, strict=True)
    )
    return tuple(limits) if min(values) > 0.005 else ()


def _if_all_bind(table: Table, limits: tuple[Limit, ...]) -> float | None:
    best = solve_limits(table, limits)
    slack = (
        value < 0.999 * limit.bound for limit, value in zip(limits, best.found.values, strict=True)
    )
    if any(slack) or best.expected_cost < 1.03 * best.risk_neutral.expected_cost:
        return None
    for dropped in limits:
        rest = [limit for limit in limits if limit is not dropped]
        if solve_limits(table, rest).expected_cost > 0.998 * best.expected_cost:
            return None
    return best.expected_cost


def _mishaps(rng: Generator, chances: np.ndarray) -> Iterator[tuple[float, ...]]:
    """Outcomes as a probability and each cost: all goes well, or one cost strikes."""
    yield 1 - chances.sum(), *[0] * len(chances)
    for chance, only in zip(chances, np.eye(len(chances)), strict=True):
        yield chance, *(only * rng.integers(1, 5))


def _links(rng: Generator, costs: int) -> Iterator[WideRow]:
    """Layers of links. A cheaper one has more mishaps, and each has its own mix of them."""
    layers, width = int(rng.integers(4, 8)), int(rng.integers(3, 5))
    for layer in range(layers):
        for node, via in product(range(width if layer else 1), range(width)):
            toll = round(rng.uniform(1, 4), 2)
            to = f"n{layer + 1}_{via}" if layer + 1 < layers else "end"
            chances = (0.62 - 0.15 * toll) * rng.dirichlet(np.full(costs, 1.5))
            for chance, *amounts in _mishaps(rng, chances):
                yield f"n{layer}_{node}", f"via{via}", to, chance, toll, *amounts


def _workshop(rng: Generator, costs: int) -> Iterator[WideRow]:
    """Jobs in a row, each under one guard, all or none. A job may have to be done again.

    With four costs it never has to, since those cycles would make the exact solver slow.
    """
    jobs, again = int(rng.integers(4, 8)), rng.uniform(0.05, 0.15) * (costs < len(COSTS))
    for job in range(jobs):
        here, to = f"job{job}", f"job{job + 1}" if job + 1 < jobs else "end"
        bare, price = rng.uniform(0.15, 0.6, costs) / costs, rng.uniform(0.2, 1, costs)
        guards = {"none": np.zeros(costs), "all": np.ones(costs)}
        guards |= {f"guard_{name}": only for name, only in zip(COSTS, np.eye(costs), strict=False)}
        for action, guarded in guards.items():
            cost = round(1 + 1.2 ** (guarded.sum() - 1) * (price @ guarded), 2)
            outcomes = list(_mishaps(rng, bare * (1 - 0.85 * guarded)))
            for chance, *amounts in outcomes:
                yield here, action, to, chance * (1 - again), cost, *amounts
            yield here, action, here, again, cost, 1, *[0] * (costs - 1)


_LIMITS_MAKERS: dict[str, Callable[[Generator, int], Iterator[WideRow]]] = {
    "links": _links,
    "workshop": _workshop,
}
LIMITS_KINDS = tuple(_LIMITS_MAKERS)
