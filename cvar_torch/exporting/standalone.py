"""A policy as a function of plain tensors."""

import copy

import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.distributions import Beta, Distribution, Gamma, Independent, Normal

from cvar_torch.policies import Policy
from cvar_torch.policies.actions import BoxActions, categorical
from cvar_torch.seeds import seeded

UNDRAWABLE = (Beta, Gamma)
"""No exported format can draw from these, so their programs give the parameters alone."""


class Standalone(nn.Module):
    """Raw inputs in; a drawn `action` and the distribution that it came from out."""

    offered: Tensor | None
    """For a table: how many actions each state has."""

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = copy.deepcopy(policy).cpu().requires_grad_(False)
        self.spec = spec = policy.spec
        space = spec.observation_space
        self.first_state = int(space.start) if isinstance(space, spaces.Discrete) else 0
        counts = None if spec.menu is None else [len(names) for names in spec.menu.values()]
        self.register_buffer("offered", None if counts is None else torch.tensor(counts or [1]))
        self.eval()

    def forward(
        self, observation: Tensor, spent: Tensor, step: Tensor, mask: Tensor | None = None
    ) -> dict[str, Tensor]:
        """One row for each decision point."""
        policy = self.policy
        if self.first_state:
            observation = observation - self.first_state
        if self.offered is not None:
            mask = torch.arange(self.spec.actions) < self.offered[:, None].index_select(
                0, observation
            )
        inputs = policy.inputs(observation, spent, step)
        if self.spec.continuous:
            distribution = policy.distribution(inputs)
            outputs = self._parameters_of(distribution)
            if isinstance(_base(distribution), UNDRAWABLE):
                return outputs
        else:
            logarithms = policy.log_probabilities(inputs, mask)
            distribution, outputs = categorical(logarithms), {"probabilities": logarithms.exp()}
        return {"action": policy.actions.decode(distribution.sample()), **outputs}

    def family(self) -> str:
        """The name of the distribution's class."""
        if not self.spec.continuous:
            return "Categorical"
        return type(_base(self.policy(**self.probe(2)))).__name__

    def probe(self, count: int) -> dict[str, Tensor]:
        """Valid inputs that are spread over all that the policy tells apart."""
        spec, normaliser, levels = self.spec, self.policy.normaliser, self.spec.levels
        with seeded(count):
            if normaliser is None:
                observation = torch.randint(spec.states or 1, (count,)) + self.first_state
            else:
                noise = torch.randn(count, spec.observation_size, dtype=torch.float64)
                observation = normaliser.mean + noise / normaliser.gain
            level = torch.randint(-2, 2 * levels.size + 2, (count,)).double() / 2
            inputs = {
                "observation": observation,
                "spent": levels.low + levels.width * level,
                "step": torch.randint(spec.horizon or 10, (count,)),
            }
            if spec.menu is None and not spec.continuous:
                scores = torch.rand(count, spec.actions).split(list(spec.choices), dim=1)
                allowed = [part >= part.amax(1, keepdim=True) / 2 for part in scores]
                inputs["mask"] = torch.cat(allowed, dim=1)
        return inputs

    def _parameters_of(self, distribution: Distribution) -> dict[str, Tensor]:
        """A Normal's in the environment's units; any other family's as the network gave them."""
        base, box = _base(distribution), self.policy.actions
        assert isinstance(box, BoxActions)
        if isinstance(base, Normal):
            mean, std = box.centre + box.radius * base.loc, box.radius * base.scale
            return {"mean": mean.reshape(-1, *box.shape), "std": std.reshape(-1, *box.shape)}
        return {name: getattr(base, name).clone() for name in base.arg_constraints}


def _base(distribution: Distribution) -> Distribution:
    return distribution.base_dist if isinstance(distribution, Independent) else distribution
