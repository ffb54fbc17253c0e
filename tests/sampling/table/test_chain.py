"""The loops for large batches of a table, against exact values and the general loops."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_problems import random_policy
from strategies import tables

from cvar_torch import exact
from cvar_torch.envs.table_builder import build_table
from cvar_torch.policies import Levels, Policy
from cvar_torch.sampling.table import chain_kernels
from cvar_torch.sampling.table import sampler as table_sampling
from cvar_torch.sampling.table.chain import Chain
from cvar_torch.sampling.table.sampler import TableSampler

quick = settings(max_examples=25, deadline=None, derandomize=True)
LOOP = build_table([("a", "x", "a", 0.9, 1, 1), ("a", "x", "end", 0.1, 2, 0)])


def chained(table):
    """A sampler, and a random policy whose levels lie on the table's grid."""
    sampler = TableSampler(table)
    start = random_policy(sampler, spread=1.0)
    policy = Policy(replace(start.spec, levels=Levels(0.0, table.risk_grid, 5))).double()
    policy.load_state_dict(start.state_dict())
    assert sampler.cells(policy).least_for_chain < 500
    return sampler, policy


@settings(quick, max_examples=200)
@given(st.lists(st.sampled_from([0, 1e-12, 0.1, 1 / 3, 1, 7]), min_size=8, max_size=8).filter(any))
def test_alias_tables_give_each_outcome_its_probability_and_an_impossible_one_none(weights):
    weights = np.array(weights, np.float64)
    edges, picks = np.empty(8, np.int64), np.empty(16, np.uint32)
    chain_kernels.alias_tables(np.ones(1), np.zeros(8, np.int32), weights, 3, edges, picks)
    bucket = chain_kernels.ONE // 8
    below = (edges - bucket * np.arange(8)).clip(0, bucket)
    draws = np.bincount(picks, np.column_stack([below, bucket - below]).ravel(), 8)
    assert draws / chain_kernels.ONE == pytest.approx(weights / weights.sum(), rel=0, abs=1e-14)
    assert not draws[weights == 0].any()


@quick
@given(tables(cycles=True, units=(1.0, 0.1)))
def test_episodes_have_the_exact_law(table):
    sampler, policy = chained(table)
    seen = sampler.outcomes(policy, 100_000, 0)
    truth = exact.evaluate(table, sampler.table_policy(policy), 0.8)
    assert seen.mean_cost == pytest.approx(truth.expected_cost, abs=5 * seen.cost_error + 1e-9)
    error = seen.cvar_deviation(0.8) / seen.count**0.5
    assert seen.cvar(0.8) == pytest.approx(truth.cvar, abs=5 * error + 1e-6)


@quick
@given(tables(cycles=True), st.sampled_from([-np.inf, 0.0, 2.5, 4.0, 9.0]), st.integers(2, 6))
def test_credit_equals_that_of_the_general_loop_on_the_same_steps(table, xi, max_steps):
    sampler, policy = chained(replace(table, max_steps=max_steps))
    episodes = next(iter(sampler.sample(policy, 1300, 0, trace=True)))
    trace = episodes.trace
    assert trace.group == chain_kernels.GROUP
    rows = np.split(trace.path[:, 1], episodes.length.cumsum()[:-1])
    assert [table.cost[own].sum() for own in rows] == pytest.approx(episodes.cost)
    assert [table.next_state[own[-1]] < table.size for own in rows] == episodes.capped.tolist()
    assert (episodes.length[episodes.capped] == max_steps).all()

    values = np.random.default_rng(0).normal(size=(sampler.cells(policy).size, 2))
    arguments = values, xi, 0.6, np.array([7.0, 3.0])
    general = replace(trace, steps=trace.path, group=None).cost_to_go(*arguments)
    assert trace.cost_to_go(*arguments).counts == pytest.approx(general.counts, abs=1e-8)


def test_episodes_do_not_depend_on_how_the_buffer_cuts_them_up(monkeypatch):
    def lengths(trace):
        sampler, policy = chained(replace(LOOP, max_steps=60))
        return [chunk.length.copy() for chunk in sampler.sample(policy, 2000, 3, trace)]

    (whole,) = lengths(trace=False)
    for steps in (100, 8000):
        monkeypatch.setattr(table_sampling, "CHUNK_STEPS", steps)
        for trace in (True, False):
            parts = lengths(trace)
            assert len(parts) > 1 or not trace
            assert np.array_equal(np.concatenate(parts), whole)


def test_neighbouring_episodes_and_seeds_are_uncorrelated():
    sampler, policy = chained(LOOP)
    a, b = (next(iter(sampler.sample(policy, 100_000, seed))).length.copy() for seed in (0, 1))
    pairs = [(a, b), (a[1:], b[:-1]), (a[1:], a[:-1]), (a[512:], a[:-512])]
    assert max(abs(np.corrcoef(*pair)[0, 1]) for pair in pairs) < 4 / 100_000**0.5


@pytest.mark.parametrize(
    ("risk_cost", "levels"), [(-1, Levels(0, 1, 5)), (1, Levels(0, 2, 5)), (1, Levels(-1, 1, 5))]
)
def test_there_is_no_chain_where_the_next_level_needs_the_exact_amount(risk_cost, levels):
    table = build_table([("a", "x", "b", 1, 0, risk_cost), ("b", "x", "end", 1, 0, 1)])
    assert Chain.least_batch(table, levels) == np.inf
