"""A shop that orders stock each morning, and the rule that it orders by today.

python -m cvar_torch.evaluate rule=examples.shop:order_up_to env.factory=examples.shop:Shop \
    risk.limit=15
"""

import gymnasium
import numpy as np

MEAN_DEMAND = (3, 3, 3, 4, 6, 8, 5)  # Monday to Sunday.


class Shop(gymnasium.Env):
    """Four weeks of trade. An order takes two days, and a customer who finds no stock is lost.

    The cost G is 1 for each unit left on the shelf at night, and 3 for each lost sale.
    The risk cost C counts the lost sales.
    """

    observation_names = ("on the shelf", "due tomorrow", "day of the week")

    def __init__(self):
        self.observation_space = gymnasium.spaces.Box(0.0, np.inf, (3,))
        self.action_space = gymnasium.spaces.Discrete(16)  # The units to order.

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shelf, self.due, self.day = 8, 4, 0
        return self.observe(), {}

    def step(self, order):
        demand = self.np_random.poisson(MEAN_DEMAND[self.day % 7])
        left, lost = max(self.shelf - demand, 0), max(demand - self.shelf, 0)
        self.shelf, self.due, self.day = left + self.due, int(order), self.day + 1
        return self.observe(), -float(left + 3 * lost), False, self.day == 28, {"cost": float(lost)}

    def observe(self):
        return np.array([self.shelf, self.due, self.day % 7], np.float32)


def order_up_to(observation, level=22):
    """Bring the stock on the shelf and on the way up to a fixed level."""
    shelf, due, _ = observation
    return int(np.clip(level - shelf - due, 0, 15))
