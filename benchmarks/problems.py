"""Tables with known optima: the six built-in ones, and seeded new ones of the same kinds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.resources import files
from itertools import product

import numpy as np
from numpy.random import Generator

from cvar_torch import checks
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table import Table
from cvar_torch.envs.table_builder import build_table
from cvar_torch.exact import frontier, solve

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
