"""Small environments with `Discrete` observations and actions, whose optima are known."""

import gymnasium
from gymnasium import spaces


class Legs(gymnasium.Env):
    """On each of `legs` legs, a sure road costs 2, and a quick one 1 with the chance of a loss.

    The observation is always 0, so the leg is hidden. With `spread`, losses vary by that share
    either way. With `rebate`, the sure road's risk cost is negative. With `moods`, the chance is
    0 in half of the episodes and double in the rest, which no observation shows.
    """

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(
        self, legs=6, chance=0.2, loss=1.0, spread=0.0, rebate=0.0, moods=False, truncate=True
    ):
        self.legs, self.chance, self.loss, self.spread = legs, chance, loss, spread
        self.rebate, self.moods, self.truncate = rebate, moods, truncate

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.leg, self.mood = 0, 2 * (self.np_random.random() < 0.5) if self.moods else 1
        return 0, {"cost": 0.0, "wear": 0.0}

    def step(self, action):
        self.leg += 1
        luck, size = self.np_random.random(2)
        loss = self.loss * (1 + self.spread * (2 * size - 1)) * (luck < self.mood * self.chance)
        info = {"cost": loss if action else -self.rebate, "wear": float(action)}
        over = self.leg == self.legs
        return 0, action - 2.0, over and not self.truncate, over and self.truncate, info


class Lock(gymnasium.Env):
    """Only one sequence of `depth` actions opens it. Any other ends the episode with nothing."""

    action_space = spaces.Discrete(4)

    def __init__(self, depth=25):
        self.depth, self.observation_space = depth, spaces.Discrete(depth)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}

    def step(self, action):
        if action != self.place**2 % 7 % 4:
            return 0, 0.0, True, False, {}
        self.place += 1
        opened = self.place == self.depth
        return self.place % self.depth, 10.0 if opened else -0.01, opened, False, {}


class Corridor(gymnasium.Env):
    """Three cells look alike, and the middle one swaps left and right, so no sure rule gets out.

    Going right with probability 2 - sqrt(2) is best, and takes 11.66 steps.
    """

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}

    def step(self, action):
        self.place = max(self.place + (1 if bool(action) != (self.place == 1) else -1), 0)
        return 0, -1.0, self.place == 3, False, {}
