"""Softmax policies: tabular for discrete observations, otherwise linear in features."""

import torch
from torch import Tensor, nn

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.spec import Spec

BAND = 4
"""This many neighbouring levels of `spent` share a term, so rare ones learn from common ones."""


class Softmax(nn.Module):
    """Tabular: logits = shared[s] + by_band[s, level // BAND] + by_level[s, level] + by_phase.

    Each of several sums has its own bands and levels.
    Linear: logits = W features + b. Both start as the uniform policy.
    """

    def __init__(self, spec: Spec, tabular: bool | None = None) -> None:
        super().__init__()
        if spec.mixed:
            raise InputError("policy=softmax needs actions that are all discrete. Use policy=auto.")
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
        sizes = [x.size if spec.budget_aware and x.size > 1 else 0 for x in spec.all_levels]
        self.by_sum = [(size, -(-size // BAND) if size > 2 * BAND else 0) for size in sizes]
        self.levels, self.bands = map(sum, zip(*self.by_sum, strict=True))
        self.phases = spec.phases if spec.horizon is not None else 0
        self.layout = (self.levels, self.bands, self.phases)
        self.terms = nn.Parameter(torch.zeros(spec.states * (1 + sum(self.layout)), spec.actions))

    def forward(self, inputs: Inputs) -> Tensor:
        """The logits."""
        if not self.tabular:
            return nn.functional.linear(inputs.features, self.weight, self.bias)
        if inputs.every_cell and len(self.terms) == len(inputs) and not any(self.layout):
            return self.terms
        if inputs.every_cell and self.levels and not self.phases:
            return self._at_every_cell(inputs)
        if (entries := inputs.memo.get(key := (self.phases, *self.by_sum))) is None:
            entries = inputs.memo[key] = self._entries(inputs)
        return self.terms.view(-1).index_select(0, entries.view(-1)).view(entries.shape).sum(0)

    @torch.no_grad()
    def shrink(self, factor: float) -> None:
        """Scale a tabular policy's terms, but for those that all of a state's points share."""
        if self.tabular and self.terms.requires_grad:
            self._by_state()[:, 1:] *= factor

    @torch.no_grad()
    def take_over(self, other: "Softmax") -> None:
        """Become the tabular policy `other`, which has no levels of `spent`."""
        ours, theirs = self._by_state(), other._by_state()
        ours.zero_()
        ours[:, 0], ours[:, 1 + self.levels + self.bands :] = theirs[:, 0], theirs[:, 1:]

    def _by_state(self) -> Tensor:
        return self.terms.view(-1, 1 + sum(self.layout), self.terms.shape[1])

    def _at_every_cell(self, inputs: Inputs) -> Tensor:
        """All states add up their terms alike, so one small product replaces the look-ups."""
        terms = self.terms
        if (sums := inputs.memo.get(key := ("sums", *self.by_sum))) is None:
            cells = len(inputs) // (inputs.spec.states or 1)
            first_state = self._entries(inputs.take(slice(cells)))[:, :, 0] // terms.shape[1]
            sums = terms.new_zeros(1 + sum(self.layout), cells).scatter_(0, first_state, 1.0)
            inputs.memo[key] = sums
        return (terms.T.reshape(-1, len(sums)) @ sums).view(terms.shape[1], -1).T

    def _entries(self, inputs: Inputs) -> Tensor:
        """Which entries of `terms` add up to each logit, as `[kinds of term, n, actions]`."""
        shared = inputs.observation * (1 + sum(self.layout))
        rows, start = [shared], 1
        for level, (levels, bands) in zip(inputs.levels, self.by_sum, strict=True):
            if levels:
                rows.append(shared + start + level)
            if bands:
                rows.append(shared + (start + levels) + level // BAND)
            start += levels + bands
        if self.phases:
            rows.append(shared + start + inputs.phase)
        actions = self.terms.shape[1]
        return torch.stack(rows)[:, :, None] * actions + torch.arange(actions, device=shared.device)
