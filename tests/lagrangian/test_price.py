"""How PPO prices risk on a simulator: lambda's unit, its wait, its aim, and the loss's scale."""

from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from user_toys import Stake

from cvar_torch import Budget
from cvar_torch.algorithms import PPO
from cvar_torch.algorithms.loss_scale import MOST_WEIGHT, LossScale
from cvar_torch.lagrangian.remedies import WarmUp
from cvar_torch.limits import Risk
from cvar_torch.sampling.making import make_sampler
from cvar_torch.training.trainer import Settings, Trainer


@pytest.fixture
def trainer():
    settings = Settings(PPO(20, epochs=1), budget=Budget(episodes=20_000))
    return Trainer(make_sampler(Stake()), Risk(0.8, 10.0), settings)


def moving(earlier, now, aim=10.0):
    return SimpleNamespace(earlier=earlier, cvar=SimpleNamespace(psi=now), violation=now - aim)


@pytest.mark.parametrize(
    ("earlier", "now", "urgency"),
    [(14, 14, 1), (12, 14, 1), (15, 14, 0.5), (20, 14, 0), (6, 6, 1), (5, 6, 0.5), (8, 6, 1)],
)
def test_lambda_waits_only_for_a_statistic_that_nears_its_aim(earlier, now, urgency):
    assert WarmUp().urgency(moving(earlier, now)) == pytest.approx(urgency)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 30), st.integers(0, 30), st.sampled_from([2.0**-20, 2.0**20]))
def test_the_wait_has_no_unit(earlier, now, unit):
    scaled = moving(unit * earlier, unit * now, unit * 10)
    assert WarmUp().urgency(scaled) == pytest.approx(WarmUp().urgency(moving(earlier, now)))


@pytest.mark.parametrize(
    ("cost", "risk", "psi", "unit"),
    [
        (0.5, 1.0, 20, 0.5),
        (1.0, 2.0, 5, 0.5),
        (1.0, 0.5, 20, 2.0),
        (1024.0, 1.0, 20, 2.0),  # G is noisier.
        (1.0, 1 / 1024, 5, 2.0),  # The tail is empty, and the policy inside.
    ],
)
def test_the_unit_is_slow_to_follow_what_a_high_price_does(trainer, cost, risk, psi, unit):
    (constraint,) = trainer.algorithm.constraints
    constraint.unit, constraint.cvar.psi = 1.0, psi
    constraint.balance(1.0, 1.0, rate=1.0)
    constraint.balance(cost, risk, rate=1.0)
    assert constraint.unit == pytest.approx(unit)


@pytest.mark.parametrize(("mean", "cvar", "offset"), [(2, 9, 1.0), (2, 18, 0.5), (12, 30, 0.0)])
def test_the_margin_is_that_of_a_tail_shrunk_to_the_limit(trainer, mean, cvar, offset):
    (constraint,) = trainer.algorithm.constraints
    constraint.scales.mean, constraint.scales.violation = mean, 10.0
    block = SimpleNamespace(each=lambda _: [(SimpleNamespace(risk=cvar), constraint)])
    for _ in range(30):
        trainer.course.aim_while_steering(block, [1.0])
    trainer.course.phase = "steer"
    assert trainer.course.target(0).aim == pytest.approx(10 - offset)


@pytest.mark.parametrize(("progress", "aim"), [(0, 10), (0.3, 9.5), (0.6, 8), (1, 8)])
def test_the_aim_moves_inside_as_the_run_goes_on(trainer, progress, aim):
    clock, trainer.course.offsets = trainer.algorithm.clock, [2.0]
    clock.time = round(progress * clock.duration)
    assert trainer.course.target(0).aim == pytest.approx(aim)


@pytest.mark.parametrize(("loss", "weight"), [(0.1, 0.1), (3.0, 3.0), (1e6, MOST_WEIGHT)])
def test_a_batch_with_a_rare_loss_counts_for_more_up_to_a_bound(loss, weight):
    def weight_of(size):
        return 4 * size / scale.of([SimpleNamespace(advantage=torch.full((4,), size))], 0.3)

    scale = LossScale()
    assert weight_of(1.0) == pytest.approx(1.0)
    assert weight_of(loss) == pytest.approx(weight)


def test_the_lagrangian_knows_how_many_episodes_training_may_take(trainer):
    algorithm = trainer.algorithm
    length = algorithm.lagrangian.scales.length
    trainer.iterate()
    assert algorithm.lagrangian.episodes == algorithm.steering.total_steps(length) / length < 20_000
