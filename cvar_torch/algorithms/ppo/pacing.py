"""How much PPO samples between updates, and how fast its schedules run, for a given budget."""

from cvar_torch.algorithms.mini_batch import SHORTEST
from cvar_torch.algorithms.steering import Steering

TICKS = 300
"""By the end of a budget the schedules have gone about this far, however few the iterations."""
MOST_LAG = 10
"""They may lag this far, so that a slow first step under a time limit changes nothing."""
FEWEST_STEPS = 2048
MINIBATCH_STEPS, MOST_MINIBATCHES = 256, 8


def update_steps(usual: float, steering: Steering, length: float) -> float:
    """The steps that an update learns from: `usual`, or fewer if the budget is small."""
    episodes = min(steering.episodes, steering.steps / length)
    return min(usual, max(episodes * max(length, SHORTEST) / TICKS, FEWEST_STEPS))


def minibatches_in(steps: int) -> int:
    """How many minibatches an update of this many steps is dealt into."""
    return min(max(round(steps / MINIBATCH_STEPS), 1), MOST_MINIBATCHES)


def tick_due(used: float, began: float) -> int:
    """Where schedules that `began` at one share of the budget should be once `used` is spent."""
    return int((used - began) / (1 - began) * TICKS) - MOST_LAG
