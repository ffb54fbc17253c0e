"""Hypothesis strategies for small tables and their policies."""

import numpy as np
from hypothesis import strategies as st

from cvar_torch.envs.table import TablePolicy
from cvar_torch.envs.table_builder import build_table

alphas = st.sampled_from([0.3, 0.5, 0.75, 0.9, 0.99])


@st.composite
def tables(draw, cycles=False, negative=False, units=(1.0,), most_states=4):
    """A table on which every policy ends: each action has an outcome that moves forward."""
    size, unit = draw(st.integers(1, most_states)), draw(st.sampled_from(units))
    costs = st.integers(-3 if negative else 0, 5)
    rows = []
    for state in range(size):
        for action in range(draw(st.integers(1, 3))):
            weights = draw(st.lists(st.integers(1, 9), min_size=1, max_size=3))
            if cycles:
                weights[0] += sum(weights)  # Keeps episodes short.
            for outcome, weight in enumerate(weights):
                to = draw(st.integers(0 if cycles and outcome else state + 1, size))
                chance = weight / sum(weights)
                rows.append((state, action, to, chance, draw(costs), draw(costs) * unit))
    return build_table(rows)


@st.composite
def policies(draw, table):
    """A policy of up to four levels, with some zero probabilities and some edges off the grid."""
    edges = draw(st.lists(st.integers(-6, 16), min_size=1, max_size=4, unique=True))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    weight = rng.random((table.size, len(edges), table.width)) * table.mask[:, None]
    weight[weight < draw(st.sampled_from([0, 0.5, 1])) * weight.max(axis=2, keepdims=True)] = 0
    spent = np.sort(edges) / 2 * (table.risk_grid or 1.0)
    return TablePolicy(spent, weight / weight.sum(axis=2, keepdims=True))


def tables_with_policies(**options):
    """A table and one of its policies."""
    return tables(**options).flatmap(lambda table: st.tuples(st.just(table), policies(table)))
