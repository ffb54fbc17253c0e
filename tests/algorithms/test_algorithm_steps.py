"""Each algorithm's steps against the same equations worked in NumPy, and where they lead."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import softmax
from small_problems import Logits, paper_parts, sampler_of, schedule, started

from cvar_torch import exact
from cvar_torch.algorithms import PPO, MiniBatch, StochasticApproximation
from cvar_torch.envs.table import TablePolicy
from cvar_torch.envs.table_builder import build_table
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.estimators import BatchVaR, RecursiveVaR

ALPHA, LIMIT = 0.75, 2.0
KINDS = ["table", "steps"]

# The two binary digits of G - 1 are the actions that were taken.
TELLING = build_table(
    [
        (0, 0, 1, 0.6, 1, 0),
        (0, 0, 1, 0.4, 1, 3),
        (0, 1, 1, 1.0, 2, 1),
        (1, 0, 2, 0.5, 0, 0.5),
        (1, 0, 2, 0.5, 0, 4),
        (1, 1, 2, 1.0, 2, 0),
    ]
)


def next_episodes(algorithm, count):
    """G, C and the one-hot actions `[episodes, state, action]` that the next step will see."""
    (episodes,) = algorithm.sampler.sample(algorithm.policy, count, algorithm.batch_seed())
    code = episodes.cost.astype(int) - 1
    return episodes.cost.copy(), episodes.risk_cost.copy(), np.eye(2)[np.c_[code % 2, code // 2]]


def theta_of(policy):
    return policy.network.theta.detach().numpy().copy()


def start(algorithm, kind, table=TELLING, multiplier=0.5, **parts):
    sampler = sampler_of(kind, table)
    policy = Policy(sampler.spec, Logits).double()
    return started(algorithm, sampler, policy, Risk(ALPHA, LIMIT), paper_parts(multiplier, **parts))


@pytest.mark.parametrize("kind", KINDS)
def test_steps_of_pg_cvar_sa(kind):
    algorithm = start(
        StochasticApproximation(),
        kind,
        var=RecursiveVaR(scaled=False),
        zeta1=schedule(0.9, 0.55),
        zeta2=schedule(0.5, 0.7),
        gamma=schedule(0.1, 0.85),
        beta=schedule(0.05, 1.0),
    )
    algorithm.averaging_rate = rate = 0.2
    xi, psi, lam, theta = algorithm.var.xi, algorithm.cvar.psi, 0.5, np.zeros((2, 2))
    mean_g = mean_excess = 0.0
    tail_episodes = 0
    for n in range(1, 21):
        (g,), (c,), (taken,) = next_episodes(algorithm, 1)
        z, excess = taken - softmax(theta, 1), max(c - xi, 0)
        psi -= 0.5 * n**-0.7 * (psi - xi - excess / (1 - ALPHA))
        xi -= 0.9 * n**-0.55 * (1 - (c >= xi) / (1 - ALPHA))
        theta -= 0.1 * n**-0.85 * (g - mean_g + lam * (excess - mean_excess) / (1 - ALPHA)) * z
        lam = max(lam + 0.05 / n * (psi - LIMIT), 0)
        mean_g += rate * (g - mean_g)
        mean_excess += rate * (excess - mean_excess)
        tail_episodes += excess > 0

        algorithm.step()
        found = algorithm.var.xi, algorithm.cvar.psi, algorithm.multiplier.value
        assert found == pytest.approx((xi, psi, lam))
        assert theta_of(algorithm.policy) == pytest.approx(theta)
    assert tail_episodes > 0


@pytest.mark.parametrize("kind", KINDS)
def test_steps_and_output_of_pg_cvar_mb(kind):
    algorithm = start(
        MiniBatch(batch=9, growth=0.5, average_power=2),
        kind,
        var=BatchVaR(),
        gamma=schedule(0.3, 0.6),
        beta=schedule(0.05, 1.0),
    )
    lam, theta, iterates = 0.5, np.zeros((2, 2)), []
    mean_g = mean_excess = 0.0
    for n in range(1, 7):
        m = math.ceil(9 * n**0.5)
        g, c, taken = next_episodes(algorithm, m)
        xi = np.sort(c)[math.ceil(ALPHA * m) - 1]
        z, excess = taken - softmax(theta, 1), np.maximum(c - xi, 0)
        psi = xi + excess.mean() / (1 - ALPHA)
        score = g - mean_g + lam * (excess - mean_excess) / (1 - ALPHA)
        theta = theta - 0.3 * n**-0.6 * np.tensordot(score, z, 1) / m
        lam = max(lam + 0.05 / n * (psi - LIMIT), 0)
        mean_g += algorithm.averaging_rate * (g.mean() - mean_g)
        mean_excess += algorithm.averaging_rate * (excess.mean() - mean_excess)
        iterates.append(theta)

        assert algorithm.step().outcomes.count == m
        found = algorithm.var.xi, algorithm.cvar.psi, algorithm.multiplier.value
        assert found == pytest.approx((xi, psi, lam))
        assert theta_of(algorithm.policy) == pytest.approx(theta)
    average = np.average(iterates, axis=0, weights=np.arange(1, 7) ** 2)
    assert theta_of(algorithm.snapshot()) == pytest.approx(average)


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_of_ppo_clips_the_ratio(kind):
    gamma = 0.25 if kind == "table" else 1.5
    algorithm = start(
        PPO(batch=40, growth=0, epochs=5, minibatches=1, clip=0.2, novelty=0),
        kind,
        gamma=schedule(gamma),
    )
    algorithm.baseline.cost = 2.5
    g, c, taken = next_episodes(algorithm, 40)
    advantage = g - 2.5 + 0.5 * np.maximum(c - np.sort(c)[29], 0) / (1 - ALPHA)
    advantage = advantage[:, None, None] * taken
    if kind == "table":  # All visits to a choice are clipped as one.
        advantage = advantage.sum(0, keepdims=True)
    size = abs(advantage).sum(2, keepdims=True)
    clip = 0.2 if kind == "table" else 0.2 * np.maximum(size / size.mean(), 1)
    if kind != "table":  # The loss is in units of the root mean square of the steps' advantages.
        advantage *= 40 / np.sqrt(np.square(size).sum() * np.count_nonzero(taken))
    theta, clipped = np.zeros((2, 2)), 0
    for _ in range(5):
        p = softmax(theta, 1)
        ratio = p / 0.5
        stopped = np.where(advantage > 0, ratio < 1 - clip, ratio > 1 + clip) & (advantage != 0)
        weight = (advantage * ratio * ~stopped).sum(0) / 40
        theta -= gamma * (weight - weight.sum(1, keepdims=True) * p)
        clipped += stopped.sum()
    assert clipped > 0
    algorithm.step()
    assert theta_of(algorithm.policy) == pytest.approx(theta)


# Each gamble saves 1 or 3 on G, and adds 1.6 to CVaR.
GAMBLES = build_table(
    [
        (0, "safe", 1, 1.0, 1, 1),
        (0, "gamble", 1, 0.9, 0, 1),
        (0, "gamble", 1, 0.1, 0, 5),
        (1, "safe", 2, 1.0, 3, 0),
        (1, "gamble", 2, 0.9, 0, 0),
        (1, "gamble", 2, 0.1, 0, 4),
    ]
)


@pytest.mark.slow
@pytest.mark.parametrize(("multiplier", "best"), [(0.1, (1, 1)), (1.2, (0, 1)), (3.0, (0, 0))])
@pytest.mark.parametrize("name", ["sa", "mb"])
def test_with_lambda_fixed_the_lagrangian_is_minimised(name, multiplier, best):
    def lagrangian(probability):
        found = exact.evaluate(GAMBLES, TablePolicy(np.zeros(1), probability[:, None]), ALPHA)
        return found.expected_cost + multiplier * found.cvar

    # The Lagrangian is concave in the episodes' distribution, so a vertex minimises it.
    vertices = {v: lagrangian(np.eye(2)[list(v)]) for v in itertools.product((0, 1), repeat=2)}
    assert min(vertices, key=vertices.get) == best
    if name == "sa":
        algorithm, iterations = StochasticApproximation(), 5000
        parts = {"gamma": schedule(0.02 / (1 + multiplier) ** 0.5, 0.7, 5000)}
    else:
        algorithm, iterations, parts = MiniBatch(50, 0.5), 200, {"gamma": schedule(1.0, 0.6, 100)}
    start(algorithm, "table", GAMBLES, multiplier, **parts)
    algorithm.averaging_rate = max(algorithm.averaging_rate, 0.01)
    for _ in range(iterations):
        algorithm.step()
    assert algorithm.multiplier.value == multiplier
    gap = lagrangian(softmax(theta_of(algorithm.snapshot()), 1)) - vertices[best]
    assert 0 <= gap < 0.05 * (lagrangian(np.full((2, 2), 0.5)) - vertices[best])
