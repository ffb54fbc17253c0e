"""Train on your own Gymnasium environment: a courier whose worst days must not run too late.

python examples/own_environment.py
python -m cvar_torch.train env=gym env.factory=examples.own_environment:Courier risk.limit=9
"""

import gymnasium

import cvar_torch


class Courier(gymnasium.Env):
    """On each leg, take the free road, which may be jammed for 4 minutes, or pay a toll of 1."""

    def __init__(self, legs=5, jam=0.3):
        self.legs, self.jam = legs, jam
        self.observation_space = gymnasium.spaces.Discrete(legs + 1)
        self.action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.leg = 0
        return self.leg, {}

    def step(self, action):
        toll = float(action)
        delay = 4.0 if action == 0 and self.np_random.random() < self.jam else 0.0
        self.leg += 1
        # G adds up minus the rewards, and C adds up info["cost"].
        return self.leg, -toll, self.leg == self.legs, False, {"cost": delay}


if __name__ == "__main__":
    budget = cvar_torch.Budget(steps=400_000)
    result = cvar_torch.train_policy(Courier, alpha=0.95, limit=9.0, budget=budget)
    found = result.assessment
    print(f"E[G] {found.expected_cost:.2f}, CVaR {found.cvar:.2f}, limit 9: {found.verdict}")

    # The policy is told the risk cost so far, and turns careful once it is late.
    env, spent, step, over = Courier(), 0.0, 0, False
    observation, info = env.reset(seed=0)
    while not over:
        action = result.policy.act(observation, spent=spent, step=step)
        print(f"leg {step}, {spent:.0f} minutes late: {'toll road' if action else 'free road'}")
        observation, reward, terminated, truncated, info = env.step(action)
        spent, step, over = spent + info["cost"], step + 1, terminated or truncated
