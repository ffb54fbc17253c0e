"""When an importance shift learns, and from how many episodes."""

from cvar_torch.algorithms import Algorithm
from cvar_torch.importance import Shift
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.budget import Budget, Work

SHIFT_SHARE = 0.1
"""The shift learns from about this many episodes for each one that trains the policy."""
SHIFT_EPISODES = 400


class ShiftSchedule:
    """The shift earns episodes as the policy trains, and spends them once they are enough."""

    def __init__(self, shift: Shift | None, batch_steps: float) -> None:
        self.shift, self.batch_steps = shift, batch_steps
        self.credit = float(3 * SHIFT_EPISODES)

    def earn(self, batch: Outcomes) -> None:
        """Take in one of the policy's batches."""
        self.credit += SHIFT_SHARE * batch.count

    def adapt(self, algorithm: Algorithm, work: Work, budget: Budget) -> Outcomes | None:
        """Let the shift follow the policy if that is due, and return the episodes that it took."""
        length = algorithm.lagrangian.scales.length
        fewest = max(min(SHIFT_EPISODES, int(self.batch_steps / length)), 25)
        if self.shift is None or self.credit < fewest or work.iterations % 4:
            return None
        left = work.episodes_left(budget, length, timed=False)
        count, self.credit = int(min(self.credit, 10 * fewest, left / 4)), 0.0
        alpha, seed = algorithm.risk.alpha, algorithm.batch_seed("shift")
        return self.shift.adapt(algorithm.sampler, algorithm.policy, alpha, count, seed)
