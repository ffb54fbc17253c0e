"""A pull towards observations that the policy has rarely met of late."""

import numpy as np
import torch
from torch import Tensor

from cvar_torch import ranks
from cvar_torch.algorithms.decisions import StepDecisions
from cvar_torch.arrays import Floats
from cvar_torch.risk.state import Scalar, Stateful
from cvar_torch.sampling.steps.kernels import step_advantages

REMEMBERED, RENEWED = 256, 16
"""The observations that stand for the recent past, and how many of them an update replaces."""
BANDWIDTH = 0.25
"""Of the Gaussian kernel, as a root mean square distance between normalised observations."""
DECAY = 0.8
"""A step is credited with the later changes of density, each this much less than the one before."""
FADED_AT = 2 / 3
"""The pull itself can keep a policy outside, so it is gone by this share of the schedules."""


class Novelty(Stateful):
    """Credits each step with the change of log-density that follows it, which has no unit.

    Noise in the actions only widens the route that is known. This keeps other routes in use
    for long enough that their costs are learned.
    """

    outside = Scalar(1.0)
    """The share of recent batches that were far outside a limit."""

    def __init__(self, strength: float) -> None:
        super().__init__()
        self.strength = strength
        self.seen: Tensor | None = None

    def note(self, outside: bool) -> None:
        """Take in whether a batch was far outside a limit."""
        self.outside += (outside - self.outside) * RENEWED / REMEMBERED

    def add_to(self, decisions: StepDecisions, progress: float, seed: int) -> None:
        """Add the pull to the advantages, at up to `strength` times their own spread."""
        if (share := self.strength * self.outside * (1 - progress / FADED_AT)) <= 0:
            return
        self.remember(decisions.inputs.coarse, seed)
        pull = torch.from_numpy(self.advantage(decisions)).to(decisions.advantage)
        pull = (pull - pull.mean()) * decisions.weight
        variances = [x.double().var(correction=0).item() for x in (decisions.advantage, pull)]
        spread, own_spread = np.sqrt(ranks.total(np.array(variances)))
        if own_spread > 0:
            decisions.advantage += share * spread / own_spread * pull

    def remember(self, observation: Tensor, seed: int) -> None:
        """Replace the oldest observations by some of these, alike in every process."""
        count = -(-(REMEMBERED if self.seen is None else RENEWED) // ranks.size())
        rows = np.random.default_rng(seed).integers(len(observation), size=count)
        new = torch.from_numpy(np.concatenate(ranks.gather(observation[rows].cpu().numpy())))
        self.seen = (new if self.seen is None else torch.cat([self.seen, new]))[-REMEMBERED:]

    def advantage(self, decisions: StepDecisions) -> Floats:
        """`[steps]`: below 0 for a step that leads to rarer observations than its own."""
        order, inputs = decisions.order, decisions.inputs
        level = self.log_density(inputs.coarse)[order, None]
        begins = np.diff(inputs.step.cpu().numpy()[order], prepend=np.inf) != 1
        episode, at_end = begins.cumsum() - 1, level[np.roll(begins, -1)]
        advantage, decay = np.empty(len(order)), np.full(level.shape, DECAY)
        costs, discount = np.zeros(level.shape), np.ones(level.shape)
        advantage[order] = step_advantages(episode, costs, level, decay, at_end, discount)[:, 0]
        return advantage

    def log_density(self, observation: Tensor) -> Floats:
        """`[n]`: the log of the share of remembered observations that are near each one."""
        assert self.seen is not None
        seen = self.seen.to(observation)
        if observation.ndim == 1:
            near = (observation[:, None] == seen).float()
        else:
            exponent = torch.cdist(observation, seen).square_() / (2 * BANDWIDTH**2 * len(seen.T))
            near = exponent.clamp_(max=30).neg_().exp_()  # Denormal numbers are slow.
        density: Floats = np.log(near.mean(1).double().cpu().numpy() + 1 / (4 * REMEMBERED))
        return density

    def get_extra_state(self) -> Tensor | None:
        """The remembered observations."""
        return None if self.seen is None else self.seen.clone()

    def set_extra_state(self, state: Tensor | None) -> None:
        """Restore them."""
        self.seen = state
