"""The estimators, the multipliers, their schedules and the empirical distribution."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from small_problems import sampler_of, schedule, started
from torch.optim.lr_scheduler import ConstantLR

from cvar_torch.algorithms import ALGORITHMS, Parts
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.estimators import BatchVaR, PooledVaR, RecursiveCVaR, RecursiveVaR
from cvar_torch.risk.multipliers import DampedMultiplier, DualAscent
from cvar_torch.risk.outcomes import MOST_VALUES, Outcomes
from cvar_torch.schedules import (
    Decay,
    Timescale,
    restore_timescales,
    save_timescales,
    unmet_conditions,
)

quick = settings(derandomize=True, deadline=None, max_examples=40, database=None)
samples = st.lists(st.integers(-9, 9), min_size=1, max_size=30).map(lambda x: np.array(x) / 4)
levels = st.floats(0.01, 0.99)


def of(values, weight=None):
    return Outcomes.of(2 * values, values, weight)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("law", ["gaussian", "atoms"])
def test_the_recursions_reach_known_values(law, scaled):
    rng, alpha, count = np.random.default_rng(0), 0.9, 40_000
    if law == "gaussian":
        z = stats.norm.ppf(alpha)
        draws, truth = rng.normal(3, 2, count), (3 + 2 * z, 3 + 2 * stats.norm.pdf(z) / 0.1)
    else:
        # The worst tenth is 0.04 at 6 and 0.06 at 2. E[C | C >= VaR] would be 2.53.
        draws, truth = rng.choice([0.0, 2.0, 6.0], count, p=[0.7, 0.26, 0.04]), (2.0, 3.6)
    var, cvar = RecursiveVaR(scaled), RecursiveCVaR()
    for n, draw in enumerate(draws[:, None], 1):
        outcomes = of(draw)
        cvar.step(outcomes.v(var.xi, alpha), 2 / (n + 1))
        var.step(outcomes, alpha, n**-0.75, unit=10.0)
    assert (var.xi, cvar.psi) == pytest.approx(truth, abs=0.15)


def test_the_var_recursion_weighs_its_indicator_and_keeps_to_its_window():
    var = RecursiveVaR(scaled=False)
    assert var.step(of(np.array([1.0]), np.array([0.25])), 0.9, 0.1) == pytest.approx(0.15)
    var = BatchVaR()
    var.high = 5.0
    assert var.step(of(np.arange(10.0)), 0.9, 0.0) == 5.0


@quick
@given(samples, levels)
def test_cvar_is_the_mean_of_the_worst_share_and_var_its_edge(values, alpha):
    outcomes, mass = of(values), (1 - alpha) * len(values)
    share = np.clip(mass - np.arange(len(values)), 0, 1)
    assert outcomes.cvar(alpha) == pytest.approx(share @ np.sort(values)[::-1] / mass)
    var = outcomes.var(alpha)
    assert np.mean(values < var) < alpha + 1e-9 < np.mean(values <= var) + 2e-9
    assert all(outcomes.v(xi, alpha) >= outcomes.cvar(alpha) - 1e-9 for xi in values + 0.1)


@quick
@given(samples)
def test_cvar_runs_from_the_mean_to_the_maximum(values):
    assert of(values).cvar(1e-12) == pytest.approx(values.mean(), abs=1e-9)
    assert of(values).cvar(1 - 1e-9) == values.max()


@quick
@given(samples, levels, st.floats(1e-6, 1e6), st.floats(-100, 100))
def test_cvar_follows_a_change_of_unit_and_origin(values, alpha, unit, origin):
    moved = of(unit * (values + origin)).cvar(alpha) / unit
    assert moved == pytest.approx(of(values).cvar(alpha) + origin, abs=1e-9)


def summary(outcomes, alpha):
    return (
        outcomes.cvar(alpha),
        outcomes.excess_variance(0.0),
        outcomes.mean_cost,
        outcomes.cost_variance,
        outcomes.mean_risk,
        outcomes.effective_count,
    )


@quick
@given(samples, levels)
def test_unit_weights_change_nothing(values, alpha):
    weighted = of(values, np.ones(len(values)))
    assert summary(weighted, alpha) == pytest.approx(summary(of(values), alpha))


def test_weights_stand_for_repeats():
    weighted = of(np.array([1.0, 2.0, 7.0]), np.array([6, 3, 1]) * 0.3)
    assert (weighted.var(0.8), weighted.cvar(0.8)) == pytest.approx((2, 4.5))
    assert weighted.mean_cost == pytest.approx(2 * 1.9)


@quick
@given(st.lists(samples, min_size=2, max_size=4), levels)
def test_pooling_equals_summarising_all_at_once(parts, alpha):
    pooled = Outcomes.pool([of(part, np.exp(-part)) for part in parts])
    whole = np.concatenate(parts)
    assert summary(pooled, alpha) == pytest.approx(summary(of(whole, np.exp(-whole)), alpha))


def test_merging_bounds_memory_and_keeps_the_tail():
    parts = np.random.default_rng(0).lognormal(size=(6, 50_000))
    pooled, whole = of(parts[0]), of(parts.ravel())
    for part in parts[1:]:
        pooled = Outcomes.pool([pooled, of(part)])
    assert len(pooled.values) <= MOST_VALUES
    assert (pooled.count, pooled.values[-1]) == (parts.size, parts.max())
    assert pooled.mean_risk == pytest.approx(parts.mean())
    for alpha in (0.5, 0.95, 0.9999):
        assert pooled.var(alpha) == pytest.approx(whole.var(alpha), rel=2e-3)
        assert pooled.cvar(alpha) == pytest.approx(whole.cvar(alpha), rel=1e-5)


def test_dual_ascent_is_projected():
    rule = DualAscent(initial=1.0, maximum=2.0)
    assert [rule.step(violation, 0.5) for violation in (1, -9, 1, 9)] == [1.5, 0, 0.5, 2]
    assert rule.saturated


def test_the_damped_multiplier_is_pi_control_of_the_logarithm():
    rule = DampedMultiplier(
        proportional=0.5, initial=1.0, minimum=0.01, maximum=100.0, persistence=0
    )
    rule.start(3.0)
    assert rule.step(4.0, 0.1, unit=4.0) == pytest.approx(3 * (math.exp(0.1 + 0.5) - 0.01))
    assert rule.step(0.0, 0.1, unit=4.0) == pytest.approx(3 * (math.exp(0.1) - 0.01))
    assert rule.step(-1e9, 0.1, unit=4.0) == pytest.approx(3 * (math.exp(-0.1 - 1) - 0.01))
    assert [rule.step(-1.0, 1.0) for _ in range(9)][-1] == 0
    assert [rule.step(1.0, 1.0) for _ in range(12)][-1] == pytest.approx(3 * 99.99)
    assert rule.saturated


def test_a_persistent_violation_speeds_the_multiplier_up():
    rule = DampedMultiplier(proportional=0, initial=1.0, persistence=0.5)
    rule.step(0.01, 1.0)
    assert rule.integral == pytest.approx(0.01 + 0.5 * 0.5**3)
    rule.step(0.01, 1.0)
    assert rule.integral == pytest.approx(0.02 + 0.5 * (0.5**3 + 0.75**3))


def test_pooled_var_is_the_quantile_of_the_latest_whole_batches():
    batches = np.random.default_rng(0).integers(50, size=(9, 7)).astype(float)
    estimator = PooledVaR(tail=5)  # 25 episodes at alpha 0.8, which takes four batches.
    for n, batch in enumerate(batches, 1):
        xi = estimator.step(Outcomes.of(batch, batch), 0.8, 0.0)
        assert xi == np.quantile(batches[max(n - 4, 0) : n], 0.8, method="inverted_cdf")


def timescales(**schedules):
    return {name: Timescale(name, Decay(1, 1, 1), given) for name, given in schedules.items()}


def test_a_schedule_follows_its_formula_through_a_save():
    first, second = (timescales(beta=schedule(0.4, 0.7, 5)) for _ in range(2))
    for _ in range(3):
        first["beta"].scheduler.step()
    restore_timescales(second, save_timescales(first))
    assert second["beta"].step_size == pytest.approx(0.4 * 1.6**-0.7)
    second["beta"].scheduler.step()
    assert second["beta"].step_size == pytest.approx(0.4 * 1.8**-0.7)


@pytest.mark.parametrize(
    ("gamma", "beta", "complaint"),
    [
        (schedule(1, 0.6), schedule(1, 1.0), None),
        (schedule(1, 0.5), schedule(1, 1.0), "gamma is not square-summable"),
        (schedule(1, 0.6), schedule(1, 1.1), "beta is summable"),
        (schedule(1, 0.8), schedule(1e-9, 0.8), "beta does not vanish against gamma"),
        (schedule(1, 0.6), schedule(0, 1.0), "beta is zero"),
        (ConstantLR, schedule(1, 1.0), "gamma is a ConstantLR"),
    ],
)
def test_each_broken_condition_is_named(gamma, beta, complaint):
    problems = unmet_conditions(timescales(gamma=gamma, beta=beta))
    assert [problem.startswith(complaint) for problem in problems] == [True] * bool(complaint)


@pytest.mark.parametrize("name", [name for name in ALGORITHMS if name != "model_cvar"])
def test_the_default_schedules_meet_the_conditions(name):
    sampler = sampler_of("steps")
    algorithm = started(ALGORITHMS[name](), sampler, Policy(sampler.spec), Risk(0.9, 5), Parts())
    assert algorithm.unmet_conditions() == []
