"""Tuning a rule, against closed forms."""

import copy
from functools import partial

import numpy as np
import pytest
import tuning_toys as toys
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cvar_torch import (
    Budget,
    GymEnvironment,
    InputError,
    batched,
    build_table,
    evaluate_policy,
    train_policy,
    tune_rule,
)
from cvar_torch.limits import MeanLimit, Risk
from cvar_torch.rules import RuleError
from cvar_torch.rules.saved import family_of
from cvar_torch.sampling.base import Episodes
from cvar_torch.sampling.making import sampler_for
from cvar_torch.training.budget import Work
from cvar_torch.tuning.runner import Runner
from cvar_torch.tuning.search import Search
from cvar_torch.tuning.space import Axis, Space
from cvar_torch.tuning.surface import Surface
from cvar_torch.tuning.tuner import Tuner

BEST = toys.least_order(5)
RANGE = {"amount": (80, 200)}


def tuned(rule=toys.order, parameters=RANGE, env=toys.Stall, episodes=4000, **request):
    request = request if "limits" in request else {"alpha": toys.ALPHA, "limit": 5} | request
    return tune_rule(rule, env, parameters=parameters, budget=Budget(episodes=episodes), **request)


@pytest.fixture(scope="module")
def usual():
    return tuned(parameters="all")


def test_it_ends_just_inside_the_limit_and_within_its_budget(usual):
    assert BEST < usual.parameters["amount"] < 1.04 * BEST
    assert usual.rule([0]) == [usual.parameters["amount"]]
    assert usual.assessment.verdict != "not_met"
    assert usual.work.episodes <= 4000
    saving = usual.comparison.differences[0]
    assert saving.low == saving.high == pytest.approx(usual.parameters["amount"] - 150, abs=1e-4)
    assert str(usual).startswith(f"Deploy order with amount={usual.parameters['amount']}, ")


def test_a_parameter_that_makes_no_difference_is_named_and_left_as_it_was(usual):
    assert usual.parameters["colour"] == 3
    assert "Changing colour made no difference" in str(usual)


def test_a_saved_tuning_is_taken_as_a_rule(usual, tmp_path):
    for subject in (usual, usual.save(tmp_path / "run")):
        found = evaluate_policy(subject, toys.Stall, episodes=10)
        assert found.expected_cost == pytest.approx(usual.parameters["amount"])


class Busier(toys.Stall):
    def reset(self, **options):
        first = super().reset(**options)
        self.demand += 1
        return first


@pytest.mark.parametrize(
    ("env", "alpha", "limit", "reused"),
    [
        (toys.Stall, 0.9, 5, 1),
        (toys.Stall, 0.9, 7, 1),
        (toys.Stall, 0.8, 5, 0),
        (Busier, 0.9, 5, 0),
    ],
)
def test_a_tunings_verdict_is_gone_on_from_where_it_holds(usual, env, alpha, limit, reused):
    found = evaluate_policy(toys.order, env, alpha, limit, episodes=10, compare=usual)
    count = found.comparison.assessment.outcomes.count
    assert count == 10 + reused * usual.assessment.outcomes.count


def test_a_search_that_stalls_outside_starts_again_with_a_steeper_penalty():
    def run(settings, count, seed):  # Below 50 the risk has a local minimum, which is outside.
        noise, ends = np.random.default_rng(seed).normal(size=count), np.ones(count, int)
        risks = (0 if x["amount"] > 50 else 9 + abs(x["amount"] - 30) / 9 for x in settings)
        return [
            Episodes(noise + abs(x["amount"] - 30), noise + risk, ends, ends == 0)
            for x, risk in zip(settings, risks, strict=True)
        ]

    def searched(limit):
        search = Search(space, [MeanLimit(limit=limit)], 0)
        for _ in range(30):
            search.step(run, 100, 3000)
        return search

    space = Space((Axis("amount", 0, 100, False),), {}, {"amount": 30.0})
    stalled, inside = searched(5), searched(20)
    centres, restart = [x.centre[0] for x in stalled.history], stalled.restarts[0]
    assert max(centres[:restart]) < 0.5 < max(centres[restart:])
    assert not inside.restarts
    restored = Search(space, stalled.limits, 0)
    restored.load_state_dict(stalled.state_dict())
    assert restored.restarts == stalled.restarts
    assert restored.cma.mean == stalled.cma.mean


class Forgetful:
    """`Counting` without its reset."""

    def __init__(self, amount=150.0):
        self.amount, self.first = amount, True

    def __call__(self, observation, step):
        order, self.first = 2 * self.amount * self.first, step == 1
        return [order]


@pytest.mark.parametrize(
    "work",
    [
        partial(tune_rule, Forgetful),
        partial(train_policy, warm_start=Forgetful()),
        partial(train_policy, warm_start=Forgetful(), compare=toys.order),
    ],
    ids=["tuning", "a start", "a start beside another rule"],
)
def test_a_rule_that_remembers_with_no_reset_is_refused_before_the_work(work, monkeypatch):
    monkeypatch.delattr(Tuner, "run")
    monkeypatch.delattr("cvar_torch.api.Trainer")
    with pytest.raises(InputError, match=r"remembers earlier steps.*reset\(\)"):
        work(toys.Stall, limit=5)


def test_one_copy_lets_a_rule_remember():
    env = GymEnvironment(factory=toys.Stall, copies=1)
    found = evaluate_policy(toys.order, env, episodes=10, compare=Forgetful())
    assert found.comparison.assessment.expected_cost == pytest.approx(150)


def test_a_whole_number_stays_whole_and_a_best_rule_is_kept():
    found = tuned(toys.whole_order, {"crates": (8, 20)}, episodes=2500)
    assert found.parameters == {"crates": 12}
    assert type(found.parameters["crates"]) is int
    again = tuned(found, {"crates": (8, 20)}, episodes=2500)
    assert str(again).startswith("Keep your rule as it is")


def test_a_rule_with_a_state_is_tuned_as_the_same_rule_without_one():
    plain = tuned(episodes=1500).parameters["amount"]
    for rule in (toys.Counting, toys.Counting()):
        found = tuned(rule, episodes=1500)
        assert found.rule.amount == pytest.approx(plain, abs=0.15)
        assert found.assessment.expected_cost == pytest.approx(found.rule.amount)


def test_settings_that_raise_are_passed_over_and_reported():
    found = tuned(toys.brittle)
    assert BEST < found.parameters["amount"] < 1.05 * BEST
    assert "passed over" in str(found)
    assert "too heavy" in str(found)
    with pytest.raises(RuleError, match=r"every setting.*too heavy"):
        tuned(toys.brittle, {"amount": (170, 200)})


def test_a_limit_out_of_reach_is_said_with_the_edge_that_stops_it():
    found = tuned(parameters={"amount": (50, 100)}, episodes=2500)
    assert found.parameters == {"amount": 100}
    assert str(found).startswith("No setting that was tried keeps the limit")
    assert "amount=100.0 lies at the high edge" in str(found)


REQUESTS = {
    "chance": ({"limits": [{"kind": "chance", "above": 0, "limit": 0.1}]}, stats.norm.isf(0.1)),
    "mean": ({"risk": "mean", "limit": -5}, 0.5),
    "two": ({"limits": [{"kind": "mean", "limit": -20}, {"alpha": 0.9, "limit": 5}]}, 2.0),
    "none": ({"limit": None}, -2.0),
    "least": ({"risk": "least", "limit": None}, 10.0),
}


@pytest.mark.parametrize(("request_", "spreads"), REQUESTS.values(), ids=REQUESTS)
def test_every_kind_of_limit_on_a_batched_simulator(request_, spreads):
    rule = batched(lambda seen, amount=150.0: np.full((len(seen), 1), amount))
    found = tuned(rule, env=toys.BatchedStall(), episodes=60_000, **request_)
    assert 0 <= found.parameters["amount"] / (100 + 10 * spreads) - 1 < 0.02


def test_a_rule_on_a_table():
    rows = [("s", str(k), "end", p, k, loss * (5 - k)) for k in range(5) for p, loss in LOSSES]
    found = tuned(lambda state, k=4: str(k), {"k": (0, 4)}, build_table(rows), limit=3.5)
    assert found.parameters == {"k": 2}


LOSSES = [(0.8, 0), (0.2, 1)]


def test_a_restored_search_ends_as_an_unbroken_one():
    family, risk, states = family_of(toys.brittle, "rule", RANGE), Risk(toys.ALPHA, 5), []

    def run(state):
        with sampler_for(toys.Stall, risk) as sampler:
            tuner = Tuner(family, Space.of(family, RANGE), sampler, risk, Budget(episodes=1500), 3)
            tuner.pilot() if state is None else tuner.load_state_dict(state)
            return tuner.run(lambda: states.append(copy.deepcopy(tuner.state_dict())))

    whole = run(None)
    resumed = run(states[len(states) // 2])
    assert (resumed.parameters, resumed.work.steps) == (whole.parameters, whole.work.steps)
    assert resumed.assessment.cvar == whole.assessment.cvar


@pytest.mark.parametrize(
    ("rule", "parameters", "message"),
    [
        (toys.order, {"amont": (1, 2)}, "no parameter amont. Did you mean amount"),
        (toys.order, {"amount": (2, 1)}, "from a lower value to a higher"),
        (toys.order, {"amount": ("a", 1)}, "Each end of parameters.amount"),
        (toys.order, {"amount": 3}, "nothing to tune"),
        (toys.order, ["amount"], "parameters must be all"),
        (toys.order, {"observation": (0, 1)}, "no parameter observation"),
        (lambda seen, spent=0.0, step=0: [1], "all", "no numeric default"),
    ],
)
def test_wrong_parameters_are_named(rule, parameters, message):
    with pytest.raises(InputError, match=message):
        tuned(rule, parameters)


def test_a_budget_of_too_few_episodes_is_refused_with_what_is_needed():
    with pytest.raises(InputError, match="at least 200 steps"):
        tune_rule(toys.order, toys.Stall, 0.9, 5, budget=Budget(steps=100))


def test_a_parameter_with_no_default_starts_in_the_middle():
    def rule(seen, amount, spent):
        return [amount]

    assert Space.of(family_of(rule, "rule", RANGE), RANGE).given == {"amount": 140}
    assert (
        evaluate_policy(rule, toys.Stall, parameters={"amount": 7}, episodes=2).expected_cost == 7
    )


@settings(max_examples=100, derandomize=True)
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.floats(-2, 3), st.booleans())
def test_a_value_lies_within_its_range_and_is_the_value_of_its_own_place(low, width, place, ranged):
    axis = Axis("x", low, low + width, False) if ranged else Axis.around("x", round(low, 3))
    value = axis.value(place)
    assert axis.low <= value <= axis.high
    assert axis.value(axis.place(value)) == pytest.approx(value, abs=1e-3 * (axis.unit or width))


def test_a_surface_finds_differences_under_noise_that_each_group_shares():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(12), 8)
    points, others = rng.normal(size=(96, 2)), rng.normal(size=(20, 2)) / 2

    def truth(x):
        return x[:, 0] ** 2 + x[:, 1]

    noisy = truth(points) + 100 * rng.normal(size=12)[group] + 0.05 * rng.normal(size=96)
    surface = Surface(points, noisy, group, np.ones(96))
    found, errors = surface.against(others, np.zeros((1, 2)), np.ones(1))
    assert (abs(found - truth(others)) < 3 * errors).all()
    assert abs(found - truth(others)).mean() < 0.1


class Global(toys.Stall):
    def reset(self, **options):
        first = super().reset(**options)
        self.demand = np.random.normal(100, 10)
        return first


@pytest.mark.parametrize(("env", "direct"), [(toys.Stall, True), (Global, False)])
@pytest.mark.parametrize("rule", [toys.order, toys.Counting])
def test_a_bare_loop_is_used_only_where_it_gives_the_samplers_episodes(rule, env, direct):
    settings = [{"amount": 100.0}, {"amount": 5000.0}, {"amount": 120.0}]
    with sampler_for(env, Risk(toys.ALPHA, 5)) as sampler:
        runner = Runner(family_of(rule, "rule", RANGE), sampler, Work())
        usual, runner.failures = runner(settings, 20, 1), {}
        runner.try_direct(settings[0], 0)
        assert runner.direct == direct
        low, refused, high = runner(settings, 20, 1)
    assert refused is usual[1] is None
    assert "not in Box" in runner.failures["amount=5000.0"]
    assert low.risk_cost == pytest.approx(usual[0].risk_cost)
    assert low.risk_cost - high.risk_cost == pytest.approx(20)
