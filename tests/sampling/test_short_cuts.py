"""Each quick way of computing something, against the plain way."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from small_problems import random_policy, sampler_of

from cvar_torch.policies import Levels, Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.seeds import seeded

quick = settings(max_examples=30, deadline=None, derandomize=True)


@quick
@given(st.sampled_from([2, 50, 5000]), st.integers(1, 3000), st.booleans())
def test_outcomes_equal_numpys_summaries(count, distinct, weighted):
    rng = np.random.default_rng(distinct)
    risk_cost = rng.integers(distinct, size=count) * rng.choice([-0.1, 0.1], count)
    cost, weight = 1e6 + rng.normal(size=count), rng.random(count) if weighted else np.ones(count)
    outcomes = Outcomes.of(cost, risk_cost, weight if weighted else None)
    values, index = np.unique(risk_cost, return_inverse=True)
    assert np.array_equal(outcomes.values, values)
    assert outcomes.weights == pytest.approx(np.bincount(index, weight))
    assert outcomes.squared_weights == pytest.approx(np.bincount(index, weight**2))
    assert outcomes.mean_cost == pytest.approx(np.average(cost, weights=weight), abs=1e-8)
    assert outcomes.cost_variance == pytest.approx(np.cov(cost, aweights=weight, ddof=0))
    assert outcomes.largest_cost == cost.max()


@pytest.mark.parametrize("levels", [2, 5, 23])
def test_a_softmax_gives_the_same_at_all_cells_together_as_at_each(levels):
    sampler = sampler_of("table")
    policy = Policy(replace(random_policy(sampler).spec, levels=Levels(0.0, 1.0, levels)))
    with seeded(0):
        torch.nn.init.normal_(policy.network.terms)
    together = sampler.cells(policy).inputs
    assert together.every_cell
    torch.testing.assert_close(policy.network(together), policy.network(replace(together)))
