"""Independent costs pass the tests of drift and dependence, and others do not."""

import numpy as np
import pytest
from scipy import signal

from cvar_torch.risk.dependence import DRIFT, find_dependence

INDEPENDENT = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy": lambda rng, n: rng.pareto(1.1, n),
    "rare": lambda rng, n: 1.0 * (rng.random(n) < 4 / n),
    "seldom free": lambda rng, n: 1.0 * (rng.random(n) > 0.02),
    "few values": lambda rng, n: rng.poisson(0.3, n).astype(float),
}


@pytest.mark.parametrize("name", INDEPENDENT)
@pytest.mark.parametrize("count", [40, 1000])
def test_false_alarms_stay_within_their_rate(name, count):
    rng = np.random.default_rng(0)
    series = (INDEPENDENT[name](rng, count)[:, None] for _ in range(300))
    assert np.mean([find_dependence(each, 0.1) is not None for each in series]) <= 0.1


def test_rounding_that_follows_the_batch_is_no_drift():
    assert find_dependence(np.repeat([[1.0], [1 + 1e-7]], 500, axis=0)) is None


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.normal(size=2000) + np.linspace(0, 1, 2000),
        lambda rng: rng.normal(size=2000) + 10 * (abs(np.arange(2000) - 700) < 10),
        lambda rng: 1.0 * (rng.random(2000) < np.repeat([0.005, 0.15], [1800, 200])),
    ],
)
def test_a_trend_a_storm_and_a_late_change_are_drift(make):
    assert find_dependence(make(np.random.default_rng(0))[:, None]) == DRIFT


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: signal.lfilter([1], [1, -0.25], rng.normal(size=2000)),
        lambda rng: np.tile(rng.normal(size=365), 3),
        lambda rng: np.repeat(1.0 * (rng.random(700) < 0.02), 3),
    ],
)
def test_echoes_and_repeated_data_are_found(make):
    rng = np.random.default_rng(0)
    costs = make(rng)
    assert find_dependence(np.column_stack([rng.normal(size=len(costs)), costs])) is not None
