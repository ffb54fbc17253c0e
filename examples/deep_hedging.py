"""Hedge a short call under fees for the least CVaR, with gradients through the simulator.

python examples/deep_hedging.py
python -m cvar_torch.train env._target_=examples.deep_hedging.ShortCall risk=least risk.alpha=0.9
"""

import torch
from gymnasium.spaces import Box

import cvar_torch


class ShortCall(cvar_torch.Simulator):
    """Trade the stock against one sold call. Both costs are the loss before the premium."""

    observation_space = Box(-torch.inf, torch.inf, (2,))
    observation_names = ("log of price over strike", "shares held")
    action_space = Box(0.0, 1.0, (1,))
    action_names = ("shares to hold",)
    noise_size = 1
    differentiable = True  # Every operation below has a gradient, so algorithm=auto uses them.

    def __init__(self, strike=1.0, volatility=0.2, horizon=20, years_a_step=1 / 250, fee=1e-4):
        self.strike, self.horizon, self.fee = strike, horizon, fee
        self.deviation = volatility * years_a_step**0.5

    def reset(self, noise):
        """Columns: the price, and the shares held."""
        return torch.cat([torch.ones_like(noise), torch.zeros_like(noise)], dim=1)

    def observe(self, state, t):
        price, held = state.unbind(1)
        return torch.stack([(price.detach() / self.strike).log(), held], dim=1)

    def step(self, state, action, noise, t):
        price, held, shares = state[:, 0].detach(), state[:, 1], action[:, 0]
        after = price * (self.deviation * noise[:, 0] - self.deviation**2 / 2).exp()
        # Booking the payoff as it changes makes `spent` the loss if the call expired now.
        owed = (after - self.strike).relu() - (price - self.strike).relu() * (t > 0)
        loss = owed - shares * (after - price) + self.fee * price * (shares - held).abs()
        return cvar_torch.Transition(torch.stack([after, shares], dim=1), loss, loss)


if __name__ == "__main__":
    found = cvar_torch.train_policy(ShortCall(), alpha=0.9, risk="least").assessment
    print(f"Mean loss {found.expected_cost:.4f}; mean of the worst 10% {found.cvar:.4f}")
