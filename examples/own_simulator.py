"""Train on your own batched simulator, the fast way to write an environment.

python examples/own_simulator.py
python -m cvar_torch.train env._target_=examples.own_simulator.Hedging risk.limit=2
"""

import torch
from gymnasium.spaces import Box

import cvar_torch


class Hedging(cvar_torch.Simulator):
    """Each day, pay to hedge a share of a position whose volatility wanders."""

    observation_space = Box(-torch.inf, torch.inf, (1,))  # The log-volatility.
    action_space = Box(0.0, 1.0, (1,))  # The share that is hedged.
    horizon = 5
    noise_size = 2  # Standard Gaussian numbers for each episode and step.

    def reset(self, noise):
        return 0.5 * noise[:, :1]

    def step(self, state, action, noise, t):
        hedged = action[:, 0]
        loss = (1 - hedged) * state[:, 0].exp() * noise[:, 1]
        state = 0.8 * state + 0.3 * noise[:, :1]
        return cvar_torch.Transition(state, cost=hedged, risk_cost=loss)


if __name__ == "__main__":
    budget = cvar_torch.Budget(steps=600_000)
    found = cvar_torch.train_policy(Hedging(), alpha=0.95, limit=2.0, budget=budget).assessment
    print(f"E[G] {found.expected_cost:.2f}, CVaR {found.cvar:.2f}, limit 2: {found.verdict}")
