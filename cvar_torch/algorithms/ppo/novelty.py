"""A pull towards observations that the policy has rarely met of late."""

import numpy as np
import torch
from torch import Tensor

from cvar_torch import ranks
from cvar_torch.arrays import Floats
from cvar_torch.risk.state import Scalar, Stateful
from cvar_torch.sampling.base import Objective
from cvar_torch.sampling.steps.kernels import step_advantages
from cvar_torch.sampling.steps.trace import StepCredit, StepTrace

REMEMBERED, RENEWED = 256, 16
"""The observations that stand for the recent past, and how many of them an update replaces."""
BANDWIDTH = 0.25
"""Of the Gaussian kernel, as a root mean square distance between normalised observations."""
LEAST_DENSITY = 1e-3
DECAY = 0.8
"""A step is credited with the later changes of density, each this much less than the one before."""
FADED_AT = 2 / 3
"""The pull itself can keep a policy outside, so it is gone by this share of the schedules."""
MEMORY = 1 / 16
NEGLIGIBLE = 0.01


class Novelty(Stateful):
    """Credits each step with the change of log-density that follows it, which has no unit.

    Noise in the actions only widens the route that is known. This keeps other routes in use
    for long enough that their costs are learned.
    """

    outside = Scalar(1.0)
    """The share of recent batches that were outside a limit."""

    def __init__(self, strength: float) -> None:
        super().__init__()
        self.strength = strength
        self.seen: Tensor | None = None

    def note(self, outside: bool) -> None:
        """Take in whether a batch was outside a limit."""
        self.outside += MEMORY * (outside - self.outside)

    def add_to(self, credit: StepCredit, objective: Objective, lateness: float, seed: int) -> None:
        """Add the pull to the advantages, at up to `strength` times their own spread."""
        share = self.strength * self.outside * (1 - lateness / FADED_AT)
        if share < NEGLIGIBLE:
            return
        self.remember(credit.trace, seed)
        pull = self.advantage(credit.trace)
        pull -= pull.mean()
        both = np.stack([credit.combined(objective), pull * credit.weight])
        spread, own_spread = np.sqrt(ranks.total(both.var(axis=1)))
        if own_spread > 0:
            credit.advantage[:, 0] += share * spread / (own_spread * objective.cost) * pull

    def remember(self, trace: StepTrace, seed: int) -> None:
        """Replace the oldest observations by some of a trace's, alike in every process."""
        count = REMEMBERED if self.seen is None else RENEWED
        rows = np.random.default_rng(seed).integers(len(trace), size=-(-count // ranks.size()))
        parts = ranks.gather(trace.observation[torch.from_numpy(rows)].cpu().numpy())
        new = torch.from_numpy(np.concatenate(parts))
        self.seen = (new if self.seen is None else torch.cat([self.seen, new]))[-REMEMBERED:]

    def advantage(self, trace: StepTrace) -> Floats:
        """`[steps]`: below 0 for a step that leads to rarer observations than its own."""
        level = self.log_density(trace)[:, None]
        last_row = np.zeros(len(trace.episodes.cost), np.int64)
        np.maximum.at(last_row, trace.episode, np.arange(len(trace)))
        nothing, at_end = np.zeros_like(level), level[last_row]
        advantage: Floats = step_advantages(trace.episode, nothing, level, DECAY, at_end)
        return advantage[:, 0]

    @torch.no_grad()
    def log_density(self, trace: StepTrace) -> Floats:
        """`[steps]`: the log of the share of remembered observations that are near each one."""
        assert self.seen is not None
        normaliser, seen = trace.policy.normaliser, self.seen.to(trace.observation.device)
        shares = []
        for rows in trace.blocks():
            if normaliser is None:
                near = (trace.observation[rows, None] == seen).float()
            else:
                points = normaliser(trace.observation[rows]).float()
                distance = torch.cdist(points, normaliser(seen).float())
                exponent = distance.square_().div_(-2 * BANDWIDTH**2 * points.shape[1])
                near = exponent.clamp_(min=-30).exp_()  # Denormal numbers are slow.
            shares.append(near.mean(1))
        density: Floats = np.log(torch.cat(shares).double().cpu().numpy() + LEAST_DENSITY)
        return density

    def get_extra_state(self) -> Tensor | None:
        """The remembered observations."""
        return None if self.seen is None else self.seen.clone()

    def set_extra_state(self, state: Tensor | None) -> None:
        """Restore them."""
        self.seen = state
