"""The three forms of importance sampling. Their gradients are in `test_gradients.py`."""

import copy

import gymnasium
import numpy as np
import pytest
import strategies
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from small_problems import Walk, random_policy, sampler_of

from benchmarks.importance import built_in, plain_variance, put_in_closed_form, rare_optimum
from cvar_torch import Budget, exact
from cvar_torch.algorithms import ALGORITHMS
from cvar_torch.api import evaluate_policy, make_sampler, train_policy
from cvar_torch.applications.short_put import ShortPut
from cvar_torch.envs.table_builder import build_table
from cvar_torch.errors import InputError
from cvar_torch.importance import Importance
from cvar_torch.policies import Policy
from cvar_torch.training.trainer import Monitor

FORMS = [("table", "tilt"), ("table", "policy"), ("steps", "noise"), ("steps", "policy")]


def judge(env, alpha, episodes, form="auto", seed=0):
    sampler = make_sampler(env)
    options = {"episodes": episodes, "seed": seed, "sampling": Importance(form)}
    return evaluate_policy(Policy(sampler.spec), sampler, alpha, **options)


def learned(sampler, policy, form, alpha=0.9, updates=4, count=500):
    shift = Importance(form).build(sampler, policy)
    for update in range(updates):
        shift.update(sampler, policy, alpha, count, update)
    return shift


def first_chunk(sampler, policy, count, shift=None, trace=False):
    episodes = next(iter(sampler.sample(policy, count, 99, trace, shift)))
    return episodes if trace else copy.deepcopy(episodes)


def gaussian_cvar(alpha):
    return stats.norm.pdf(stats.norm.ppf(alpha)) / (1 - alpha)


@pytest.mark.parametrize(("kind", "form"), FORMS)
def test_a_zero_shift_equals_plain_sampling(kind, form):
    sampler = sampler_of(kind)
    policy = random_policy(sampler)
    shift = Importance(form).build(sampler, policy)
    shift.threshold, shift.patience = 100, 100
    plain, shifted = (first_chunk(sampler, policy, 3000, s) for s in (None, shift))
    assert shifted.weight == pytest.approx(1.0)
    assert np.array_equal(shifted.cost, plain.cost)
    assert np.array_equal(shifted.risk_cost, plain.risk_cost)


@pytest.mark.parametrize(("kind", "form"), FORMS)
def test_a_shift_is_restored_from_its_state(kind, form):
    sampler = sampler_of(kind)
    policy = random_policy(sampler)
    shift, restored = learned(sampler, policy, form), Importance(form).build(sampler, policy)
    restored.load_state_dict(copy.deepcopy(shift.state_dict()))
    for each in (shift, restored):
        each.update(sampler, policy, 0.9, 500, 50)
    first, second = (first_chunk(sampler, policy, 300, s) for s in (shift, restored))
    assert first.weight.std() > 0.05
    assert np.array_equal(first.weight, second.weight)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    strategies.tables(cycles=True, negative=True),
    st.sampled_from([None, "tilt", "policy"]),
    strategies.alphas,
)
def test_sampled_values_agree_with_exact_ones_on_random_tables(table, form, alpha):
    sampler, count = make_sampler(table), 30_000
    policy = random_policy(sampler)
    shift = form and learned(sampler, policy, form, alpha, updates=3, count=300)
    episodes, actual = first_chunk(sampler, policy, count, shift), sampler.table_policy(policy)
    truth = exact.evaluate(table, actual, alpha)
    weight = episodes.weight if shift else np.ones(count)
    xi = truth.var - 1
    for values, mean in [
        (1, 1),
        (episodes.cost, truth.expected_cost),
        (episodes.risk_cost, truth.mean_risk),
        (np.maximum(episodes.risk_cost - xi, 0), exact.expected_excess(table, actual, xi)),
    ]:
        terms = weight * values
        assert terms.mean() == pytest.approx(mean, abs=4.5 * terms.std() / count**0.5 + 1e-9)


@pytest.mark.parametrize(("name", "power"), [("eta", 0), ("mu", 1)])
def test_the_noise_shift_steps_as_the_double_translation_recursion(name, power):
    def loss(action, x):
        return x[:, 0] + 0.5 * x[:, 1].exp()

    xi, start = 1.5, torch.tensor([-0.3, 0.6], dtype=torch.float64)
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(400_000, 2)))
    excess = loss(None, x - start) - xi
    squared = (excess > 0) * excess ** (2 * power)
    literal = (squared @ (2 * start - x) / squared.sum()).numpy()

    sampler = make_sampler(Walk(loss, noise_size=2))
    policy = Policy(sampler.spec)
    shift = Importance("noise").build(sampler, policy)
    shift.eta[1] = shift.mu[1] = torch.tensor([0.9, 1.2])
    getattr(shift, name)[1] = start
    sampler.most_chunk_episodes = 100_000
    episodes = first_chunk(sampler, policy, 100_000, shift, trace=True)
    shift.learn(episodes, np.maximum(episodes.risk_cost - xi, 0))
    step = (start - getattr(shift, name)[1]).numpy() / shift.timescales[name].step_size
    assert np.linalg.norm(step - literal) < 0.1 * np.linalg.norm(literal)


@pytest.mark.parametrize(
    ("alpha", "var", "cvar"),
    [(0.95, 24.6192, 30.3829), (0.99, 34.0683, 38.1951), (0.995, 37.2178, 40.8932)],
)
def test_the_short_put_reaches_its_closed_forms(alpha, var, cvar):
    assert put_in_closed_form(ShortPut(), alpha)[:2] == pytest.approx((var, cvar), abs=1e-4)
    found = judge(ShortPut(), alpha, 100_000)
    assert found.sampling == "noise shift"
    assert (found.var, found.cvar) == pytest.approx((var, cvar), rel=0.005)
    assert found.episodes <= 100_000


def test_the_tilt_makes_a_rare_tail_cheap():
    sampler, alpha, episodes = built_in("routing"), 0.999, 100_000
    found = [judge(sampler, alpha, episodes, seed=seed) for seed in range(12)]
    assert {each.sampling for each in found} == {"transition tilt"}
    error = np.mean([(each.cvar - 36.456449) ** 2 for each in found])
    plain = sampler.outcomes(Policy(sampler.spec), 10 * episodes, 0).cvar_deviation(alpha) ** 2
    assert plain / episodes / error > 100


def test_the_tilt_cuts_the_variance_a_hundredfold_for_a_policy_that_makes_up_for_early_costs():
    sampler, alpha, episodes = built_in("routing"), 0.999, 100_000
    policy, options = rare_optimum(sampler), {"episodes": episodes, "sampling": "importance"}
    found = [evaluate_policy(policy, sampler, alpha, seed=seed, **options) for seed in range(8)]
    variance = np.mean([x.outcomes.cvar_deviation(alpha) ** 2 / x.outcomes.count for x in found])
    assert plain_variance(sampler, policy, alpha) / episodes / variance > 100
    assert np.mean([x.cvar for x in found]) == pytest.approx(27, abs=4 * (variance / 8) ** 0.5)


def test_the_plain_variance_of_the_benchmark_is_that_of_a_binomial_tail():
    rows = [(t, "go", t + 1, 0.5, 1, cost) for t in range(8) for cost in (0, 1)]
    sampler, law = make_sampler(build_table(rows)), stats.binom(8, 0.5)
    first, second = (law.expect(lambda c, k=k: np.maximum(c - 5, 0) ** k) for k in (1, 2))
    variance = plain_variance(sampler, Policy(sampler.spec), 0.8)
    assert variance == pytest.approx((second - first**2) / 0.2**2)


def test_the_tilt_finds_a_cost_that_the_pilot_would_never_draw():
    rows = [("a", "go", "end", 1 - 1e-6, 1, 0), ("a", "go", "end", 1e-6, 1, 1e5)]
    assert judge(build_table(rows), 0.99, 20_000).cvar == pytest.approx(10, rel=0.05)


def test_the_policy_shift_pays_where_the_policys_draws_cause_the_tail():
    found = judge(Walk(lambda action, noise: action, horizon=4), 0.99, 10_000, "policy")
    assert found.sampling == "policy shift"
    spread = 0.6 * 4**0.5
    assert found.cvar == pytest.approx(spread * gaussian_cvar(0.99), abs=0.05)
    # Plain sampling's deviation is 4.59 standard deviations of C.
    assert (4.59 * spread / found.outcomes.cvar_deviation(0.99)) ** 2 > 10


@pytest.mark.parametrize("form", ["noise", "policy"])
def test_a_shift_that_cannot_help_long_episodes_falls_back(form):
    found = judge(Walk(lambda action, noise: noise[:, 0] ** 2, horizon=60), 0.9, 4000, form)
    assert found.sampling == "plain"
    law = stats.chi2(60)
    assert found.cvar == pytest.approx(law.expect(lb=law.ppf(0.9), conditional=True), rel=0.02)


@pytest.mark.parametrize("size", [0.6, 3.0])
def test_degenerate_weights_shrink_the_shift_and_stop_its_use(size):
    sampler = make_sampler(Walk(lambda action, noise: noise[:, 0], horizon=100))
    policy = Policy(sampler.spec)
    shift = Importance().build(sampler, policy)
    shift.updates, shift.gain = 5, 4.0
    shift.eta += size
    shift.mu += size
    shift.update(sampler, policy, 0.999, 600, 0)
    assert shift.in_use is None
    assert shift.mu.mean() < 0.55 * size


def test_a_cycle_still_ends_under_the_steepest_tilt():
    rows = [("a", "go", "a", 0.5, 1, 1), ("a", "go", "end", 0.5, 1, 0)]
    sampler = make_sampler(build_table(rows, max_steps=200))
    policy = Policy(sampler.spec)
    shift = learned(sampler, policy, "tilt")
    shift.eta, shift.threshold = 300.0, np.inf
    episodes = first_chunk(sampler, policy, 3000, shift)
    assert not episodes.capped.any()
    assert episodes.weight.max() == pytest.approx(shift.cycle)
    # C is geometric: P(C > 9) = 2^-10, and the excess beyond has mean 2.
    found = judge(sampler, 0.999, 30_000)
    assert found.sampling == "transition tilt"
    assert found.cvar == pytest.approx(9 + 2 * 2**-10 / 0.001, rel=0.01)


@pytest.mark.parametrize("form", ["tilt", "noise", "policy"])
@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_the_unit_of_the_risk_cost_does_not_matter(form, unit):
    def problem(unit):
        if form == "noise":
            return Walk(lambda action, noise: unit * noise[:, 0], horizon=3)
        return build_table([(t, a, t + 1, 1, 1, unit * a * a) for t in range(6) for a in range(3)])

    one, other = (judge(problem(u), 0.95, 6000, form) for u in (1.0, unit))
    assert one.sampling == other.sampling != "plain"
    assert (other.cvar / unit, other.cvar_upper / unit) == pytest.approx(
        (one.cvar, one.cvar_upper), rel=1e-4
    )


class Dice(gymnasium.Env):
    """Five picks from four actions, of which the cheapest costs one unit of risk."""

    observation_space, action_space = gymnasium.spaces.Discrete(6), gymnasium.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        return self.t, -float(action > 0), self.t == 5, False, {"cost": float(action == 0)}


def test_a_gymnasium_environment_gets_the_policy_shift():
    found = judge(Dice, 0.99, 5000)
    assert found.sampling == "policy shift"
    assert found.cvar == pytest.approx(4 + 4**-5 / 0.01, rel=0.005)


@pytest.mark.slow_except("table-pg_cvar_sa", "simulator-pg_cvar_mb", "gym-ppo_cvar")
@pytest.mark.parametrize("algorithm", ["pg_cvar_mb", "pg_cvar_sa", "ppo_cvar"])
@pytest.mark.parametrize("problem", ["table", "simulator", "gym"])
def test_every_algorithm_trains_on_shifted_episodes(problem, algorithm):
    class Watcher(Monitor):
        weighted = False

        def step(self, trainer, step):
            self.weighted |= abs(step.outcomes.squared_weights.sum() - step.outcomes.count) > 1e-3

    env, limit = {
        "table": (built_in("routing"), 26.0),
        "simulator": (ShortPut(drift=0.15, positions=[0, 0.5, 1]), 12.0),
        "gym": (Dice, 2.5),
    }[problem]
    watcher, single = Watcher(), algorithm == "pg_cvar_sa"
    result = train_policy(
        env,
        0.99,
        limit,
        algorithm=ALGORITHMS[algorithm](**({} if single else {"batch": 100})),
        sampling="importance",
        budget=Budget(episodes=12_000, iterations=150 if single else 20),
        monitor=watcher,
    )
    assert watcher.weighted
    plain = evaluate_policy(result.policy, env, 0.99, episodes=8000)
    assert result.assessment.cvar == pytest.approx(plain.cvar, rel=0.15)


def test_a_form_that_the_environment_lacks_is_refused():
    with pytest.raises(InputError, match="needs a table"):
        judge(ShortPut(), 0.9, 1000, "tilt")
    with pytest.raises(InputError, match="handed noise"):
        judge(built_in("two_roads"), 0.9, 1000, "noise")
