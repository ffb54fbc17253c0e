"""Stored decision points, as the policy and the critic see them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cvar_torch.algorithms.replay.buffer import Points, Stretches
from cvar_torch.envs.totals import SUM
from cvar_torch.limits import Payoff
from cvar_torch.policies import Inputs, Levels, Policy
from cvar_torch.policies.inputs import pick

RELABELLED = 0.5


class Seen(NamedTuple):
    """Encoded decision points."""

    inputs: Inputs
    mask: Tensor | None
    for_critic: Inputs

    def take(self, rows: slice) -> "Seen":
        """Some of them."""
        mask = None if self.mask is None else pick(self.mask, rows)
        inputs = self.inputs.take(rows)
        own = inputs if self.for_critic is self.inputs else self.for_critic.take(rows)
        return Seen(inputs, mask, own)


class Observer:
    """The critic sees just those sums that a payoff bends at, and all peaks and drawdowns."""

    def __init__(self, policy: Policy, payoffs: Sequence[Payoff]) -> None:
        self.policy, spec = policy, policy.spec
        self.decisive = {payoff.column for payoff in payoffs if math.isfinite(payoff.knot)}
        totals = {column for column, own in enumerate(spec.totals.series) if own.total != SUM}
        self.decisive, self.sums = self.decisive | totals, set(range(len(spec.costs))) - totals
        seen = [x if i in self.decisive else Levels() for i, x in enumerate(spec.all_levels)]
        self.spec = replace(spec.with_levels(seen), budget_aware=True)
        """The critic's."""

    def __call__(self, points: Points) -> Seen:
        """The points, encoded as the policy now encodes them."""
        policy, spec = self.policy, self.spec
        spent = points.spent[:, 0] if points.spent.shape[1] == 1 else points.spent
        raw = [x for x in (points.observation, spent, points.step, points.state) if x is not None]
        inputs = policy.inputs(*(torch.from_numpy(x).to(policy.device) for x in raw))
        mask = None if points.mask is None else torch.from_numpy(points.mask).to(policy.device)
        alike = spec.ramp_counts == policy.spec.ramp_counts
        return Seen(inputs, mask, inputs if alike else inputs.under(spec))

    def relabelled(self, stretches: Stretches, rng: np.random.Generator) -> Stretches:
        """The same steps, some as if another amount had been spent, which moves no state.

        A sum that is not decisive is always redrawn, so the policy learns to ignore it. A policy
        that is blind to a sum must suit the amounts that really occur, so those are kept. So are
        peaks and drawdowns, since what a step adds to one depends on it.
        """
        spec, spent = self.policy.spec, stretches.first.spent.copy()
        for column, levels in enumerate(spec.all_levels):
            if spec.ramp_counts[column] and column in self.sums:
                share = RELABELLED if column in self.decisive else 1
                rows = np.flatnonzero(rng.random(len(spent)) < share)
                spent[rows, column] = rng.uniform(levels.low, levels.edges[-1], len(rows))
        last = stretches.last._replace(spent=spent + stretches.costs[:, :, 1:].sum(0))
        return stretches._replace(first=stretches.first._replace(spent=spent), last=last)
