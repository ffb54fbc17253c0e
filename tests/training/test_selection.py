"""Choosing among snapshots, on a problem whose CVaR has a closed form."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cvar_torch import Budget
from cvar_torch.envs.table_builder import build_table
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.policies.weights import blend
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.training.blocks import Block, LimitMeans
from cvar_torch.training.budget import Sizes
from cvar_torch.training.selection.evaluation import Candidate, Evaluator
from cvar_torch.training.selection.root_finding import NoisyValue, RootFinder
from cvar_torch.training.selection.selector import FEWEST_CANDIDATES, Selector
from cvar_torch.training.selection.snapshots import Snapshots
from cvar_torch.training.trainer import Settings, Trainer

ROADS = [
    ("home", "motorway", "work", 0.98, 1, 0),
    ("home", "motorway", "work", 0.02, 1, 20),
    ("home", "lanes", "work", 1, 3, 0),
]
"""CVaR at 0.95 is 8 times the motorway's chance, so a limit of 4 allows one half."""


def state_at(policy, chance):
    with torch.no_grad():
        policy.network.terms[0] = torch.tensor([chance, 1 - chance]).log()
    return policy.copy().state_dict()


def chosen_chance(chances, seed, episodes=400_000):
    sampler = TableSampler(build_table(ROADS))
    policy, drawn = Policy(sampler.spec), []

    def count(outcomes):
        drawn.append(outcomes.count)
        return outcomes

    selector = Selector(
        Evaluator(sampler, policy, Risk(0.95, 4), Sizes(episodes, episodes), seed, None, count)
    )
    choice = selector.choose([Candidate(state_at(policy, chance)) for chance in chances])
    assert choice.inside
    assert sum(drawn) <= episodes
    policy.load_state_dict(choice.state)
    return sampler.table_policy(policy).probability[0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "chances",
    [(0.4, 0.6), (1e-9, 1 - 1e-9), (0.490, 0.491, 0.492, 0.493, 0.494, 0.05)],
    ids=["near ends", "a steep line", "a huddle at the margin"],
)
def test_the_choice_keeps_about_its_margin_and_no_more(chances):
    # One episode's v has a deviation of 40, so the margin is near 0.4, a tenth of the limit.
    found = np.array([chosen_chance(chances, seed) for seed in range(20)])
    assert found.max() < 0.5
    assert found.min() > 0.5 - 2 * 0.05


@given(st.lists(st.integers(0, 100), min_size=2, max_size=12, unique=True), st.floats(0.1, 0.9))
def test_exact_points_of_a_straight_line_give_its_zero_or_the_nearest_end(places, zero):
    places = np.array(places) / 100
    line = RootFinder([NoisyValue(place, 3 * (place - zero), 0.0) for place in places])
    assert line.next_place() == pytest.approx(np.clip(zero, places.min(), places.max()), abs=1e-6)
    assert line.answer() <= max(zero, places.min()) + 1e-6


def test_readings_at_one_place_are_pooled_by_their_precision():
    readings = [(0, -10, 0.1), (1, 10, 0.1), (0.5, 0.3, 0.2), (0.5, -0.1, 0.1)]
    values = [found.value for found in RootFinder([NoisyValue(*row) for row in readings]).profile()]
    assert values[1:3] == pytest.approx([(0.3 - 4 * 0.1) / 5] * 2, abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_leaves_a_plateau_just_above_zero(seed):
    def function(place):
        return min(place - 0.5, 0.02)

    noise = np.random.default_rng(seed).normal(0, 0.01, 20)
    line = RootFinder([NoisyValue(0, function(0), 0.01), NoisyValue(1, function(1), 0.01)])
    for error in noise:
        place = line.next_place()
        line.add(NoisyValue(place, function(place) + error, 0.01))
    assert line.answer() == pytest.approx(0.5, abs=0.03)


def test_a_lucky_small_error_does_not_erase_samples_of_like_size():
    line = RootFinder([NoisyValue(0, -1.9, 0.0, 1200), NoisyValue(1, -0.3, 0.5, 1200)])
    line.add(NoisyValue(1, 1.6, 0.8, 1200))
    line.add(NoisyValue(0.1, -0.8, 0.28, 2000))
    assert line.answer() < 0.9


def test_a_candidate_that_never_ends_costs_only_a_few_episodes():
    rows = [("a", "stay", "a", 1, 1, 0), ("a", "leave", "end", 1, 1, 1)]
    sampler, capped = TableSampler(build_table(rows, max_steps=500)), []
    policy, candidates = Policy(sampler.spec), []
    for logits in ([0.0, -99.0], [0.0, 0.0]):
        with torch.no_grad():
            policy.network.terms[0] = torch.tensor(logits)
        candidates.append(Candidate(policy.copy().state_dict()))

    def count(outcomes):
        capped.append(outcomes.capped)
        return outcomes

    evaluator = Evaluator(sampler, policy, Risk(0.95, 4), Sizes(9000, 9000), 0, None, count)
    assert Selector(evaluator).choose(candidates).outcomes.capped == 0
    assert 1 <= sum(capped) <= 2


def started_from(start, trained):
    """A run whose warm start and whose output take the first action with these chances."""
    settings = Settings(budget=Budget(iterations=1))
    trainer = Trainer(TableSampler(build_table(ROADS)), Risk(0.95, 4), settings)
    policy, course = trainer.algorithm.policy, trainer.course
    course.snapshots.warm_start = state_at(policy, start)
    state_at(policy, trained)
    trainer.algorithm.average.add(policy, 1)
    return trainer


def unselected(trainer):
    """The state that is returned where selection has no episodes."""
    policy, course = trainer.algorithm.policy, trainer.course
    given = trainer.sampler, policy, trainer.risk, Sizes(0, 1_000_000), 0, None, trainer.work.add
    return course.choose(lambda: Evaluator(*given, course.constraints)).state


@pytest.mark.parametrize(
    ("start", "trained", "better"),
    [(0.4, 0.2, 0.4), (0.2, 0.4, 0.4), (0.8, 0.2, 0.2), (0.2, 0.8, 0.2)],
    ids=["a cheaper start", "a dearer start", "a start outside", "a trained policy outside"],
)
def test_with_no_selection_the_cheaper_that_is_inside_is_returned(start, trained, better):
    trainer = started_from(start, trained)
    policy = trainer.algorithm.policy
    policy.load_state_dict(unselected(trainer))
    assert trainer.sampler.table_policy(policy).probability[0, 0, 0] == pytest.approx(better)


def test_the_best_snapshot_before_training_strayed_is_among_the_first_screened():
    settings = Settings(budget=Budget(iterations=1))
    algorithm = Trainer(TableSampler(build_table(ROADS)), Risk(0.95, 4), settings).algorithm
    algorithm.multiplier.value, snapshots = 5.0, Snapshots(algorithm)
    algorithm.snapshot = lambda restart=False: algorithm.policy.copy()  # Not its average.
    useless, good, strayed = (0, 0), (-100, 4.5), (-105, 30)
    for place, (cost, risk) in enumerate([useless, (-50, 4.2), good, (-900, 300), *[strayed] * 5]):
        with torch.no_grad():
            algorithm.policy.network.terms.fill_(place)
        snapshots.take(Block([LimitMeans(10, risk=risk)], 1, 10, 10, cost), [0.0])
    first = snapshots.candidates(Block())[:FEWEST_CANDIDATES]
    assert {each.state["network.terms"].max().item() for each in first} == {0, 2, 8}


def test_a_point_beyond_a_snapshot_is_no_sharper_than_it():
    sharp = {"weight": torch.tensor(1.0), "sharpness": torch.tensor(0.9)}
    blunt = {"weight": torch.tensor(3.0), "sharpness": torch.tensor(0.0)}
    for further in (blend(sharp, blunt, -1.0), blend(blunt, sharp, 2.0)):
        assert (further["weight"], further["sharpness"]) == (-1, sharp["sharpness"])
    assert blend(sharp, blunt, 0.5)["sharpness"] == pytest.approx(0.45)
