"""What a run does where its pilot misleads, or where no episodes are left to select with."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from cvar_torch import Budget, Monitor, train_policy
from cvar_torch.training.blocks import Block, LimitMeans


class Shortfall(gymnasium.Env):
    """Ten steps. Each risks `toll`, and 1 more if it repeats the last eight actions."""

    observation_space, action_space = Box(-1, 1, (1,)), Discrete(9)

    def __init__(self, toll=0.0):
        self.toll = toll

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.taken = []
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.taken.append(action)
        risk = self.toll * self.np_random.random() + (self.taken[-9:] == [action] * 9)
        return (
            np.zeros(1, np.float32),
            -float(action % 2),
            len(self.taken) == 10,
            False,
            {"cost": risk},
        )


class Progress(Monitor):
    def pause(self, trainer):
        self.reached, self.course = trainer.progress, trainer.course


def trained(toll, limit, monitor=None):
    monitor, budget = monitor or Progress(), Budget(steps=20_000)
    options = {"algorithm": "ppo_cvar", "budget": budget, "monitor": monitor}
    return train_policy(lambda: Shortfall(toll), 0.9, limit, **options), monitor.reached


def test_a_policy_sees_spent_although_its_pilot_risked_nothing():
    levels = trained(0.0, 1.5)[0].policy.spec.levels
    assert levels.size > 1
    assert levels.edges[-1] >= 1.5


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "outside"), [(7.5, False), (5.5, True)])
def test_only_a_policy_that_is_outside_trains_on_into_the_verdicts_share(limit, outside):
    result, reached = trained(1.0, limit)
    assert (reached > 1.1) == outside
    assert result.work.steps <= 20_000
    assert result.assessment.steps >= 0.1 * 20_000


def test_a_policy_with_under_half_its_margin_counts_as_outside():
    trained(1.0, 7.5, monitor := Progress())
    course = monitor.course
    course.offsets = [1.0]
    for risk, outside in ((6.9, False), (7.1, True)):
        course.block = course.previous = Block([LimitMeans(10, risk=risk)], episodes=10)
        assert course.outside == outside
