"""Train your own architecture: any module that maps `Inputs` to logits or a distribution.

python examples/own_policy.py
python -m cvar_torch.train policy._target_=examples.own_policy.Gated
"""

from importlib.resources import files

from torch import nn

import cvar_torch


class Gated(nn.Module):
    """One gated hidden layer. `spec` gives the sizes; the library masks forbidden actions."""

    def __init__(self, spec, width=32):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(spec.features, 2 * width), nn.GLU(), nn.Linear(width, spec.actions)
        )

    def forward(self, inputs):
        return self.layers(inputs.features)  # The observation, `spent` and time, all scaled.


if __name__ == "__main__":
    table = str(files("cvar_torch.envs") / "tables" / "routing.csv")
    budget = cvar_torch.Budget(steps=10_000_000)
    result = cvar_torch.train_policy(table, alpha=0.95, limit=22.0, network=Gated, budget=budget)
    found = result.assessment
    print(f"E[G] {found.expected_cost:.2f}, CVaR {found.cvar:.2f}, limit 22: {found.verdict}")
