"""Softmax policies: tabular for discrete observations, otherwise linear in features."""

import torch
from torch import Tensor, nn

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.spec import PHASES, Spec

BAND = 4
"""This many neighbouring levels of `spent` share a term, so rare ones learn from common ones."""


class Softmax(nn.Module):
    """Tabular: logits = shared[s] + by_band[s, level // BAND] + by_level[s, level] + by_phase.

    Linear: logits = W features + b. Both start as the uniform policy.
    """

    def __init__(self, spec: Spec, tabular: bool | None = None) -> None:
        super().__init__()
        if spec.continuous:
            raise InputError("policy=softmax needs discrete actions. Use policy=gaussian.")
        self.tabular = checks.flag(
            "policy.tabular", spec.states is not None if tabular is None else tabular
        )
        self.step_scale = 30.0 if self.tabular else 10.0
        if not self.tabular:
            self.weight = nn.Parameter(torch.zeros(spec.actions, spec.features))
            self.bias = nn.Parameter(torch.zeros(spec.actions))
            return
        if spec.states is None:
            raise InputError("policy.tabular=true needs Discrete observations.")
        self.levels = spec.levels.size if spec.budget_aware and spec.levels.size > 1 else 0
        self.bands = -(-self.levels // BAND) if self.levels > 2 * BAND else 0
        self.phases = PHASES if spec.horizon is not None else 0
        self.layout = (self.levels, self.bands, self.phases)
        self.terms = nn.Parameter(torch.zeros(spec.states * (1 + sum(self.layout)), spec.actions))

    def forward(self, inputs: Inputs) -> Tensor:
        """The logits."""
        if not self.tabular:
            return nn.functional.linear(inputs.features, self.weight, self.bias)
        if (entries := inputs.memo.get(self.layout)) is None:
            entries = inputs.memo[self.layout] = self._entries(inputs)
        return self.terms.view(-1).index_select(0, entries.view(-1)).view(entries.shape).sum(0)

    def _entries(self, inputs: Inputs) -> Tensor:
        """Which entries of `terms` add up to each logit, as `[kinds of term, n, actions]`."""
        shared = inputs.observation * (1 + sum(self.layout))
        rows = [shared]
        if self.levels:
            rows.append(shared + 1 + inputs.level)
        if self.bands:
            rows.append(shared + (1 + self.levels) + inputs.level // BAND)
        if self.phases:
            rows.append(shared + (1 + self.levels + self.bands) + inputs.phase)
        actions = self.terms.shape[1]
        return torch.stack(rows)[:, :, None] * actions + torch.arange(actions, device=shared.device)
