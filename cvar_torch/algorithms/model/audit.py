"""The differences between real episodes and what the model says of the same policy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvar_torch.arrays import Floats

MEMORY = 0.7
"""Each batch leaves the earlier ones this share of their weight."""
NOISE = 2.5
"""A difference of up to this many standard errors is put down to chance."""
DOUBT = 3.0
"""One of this many is worth measuring better."""
MOST_SCALE = 4.0
"""A correction scales a tail by at most this factor, either way. The rest of it is added."""


@dataclass
class Audit:
    """A fading mean of some real figures less their forecasts."""

    mean: Floats
    variance: Floats
    """Of `mean`."""
    tails: Floats
    """The part of each forecast that came from sums over a threshold."""
    episodes: float = 0.0
    suspect: bool = False
    """Whether the model is known to be wrong, so that no difference is put down to chance."""

    @staticmethod
    def empty(figures: int) -> "Audit":
        """An audit of no episodes."""
        return Audit(np.zeros(figures), np.zeros(figures), np.zeros(figures))

    def add(self, differences: Floats, variances: Floats, tails: Floats, episodes: int) -> None:
        """Take in a batch's differences, and their variances if the model is right."""
        self.episodes = MEMORY * self.episodes + episodes
        share = episodes / self.episodes
        self.mean = self.mean + share * (differences - self.mean)
        self.tails = self.tails + share * (tails - self.tails)
        self.variance = (1 - share) ** 2 * self.variance + share**2 * variances

    def beyond(self, errors: float) -> Floats:
        """The size of each difference, less that many standard errors; at least 0."""
        return (abs(self.mean) - errors * np.sqrt(self.variance)).clip(min=0)

    @property
    def trust(self) -> Floats:
        """The share of each difference that is taken to be the model's fault."""
        chance = 0.0 if self.suspect else NOISE**2 * self.variance
        return 1 - chance / np.maximum(self.mean**2, chance).clip(1e-300)

    @property
    def doubted(self) -> bool:
        """Whether the plan's own episodes are needed to correct the model."""
        return self.suspect or bool(self.beyond(DOUBT).any())

    def corrections(self, trust: float) -> tuple[Floats, Floats]:
        """A factor on the tail of each of the model's figures, and what to add besides.

        A factor carries over to another plan: one with no tail needs no correction.
        """
        wanted = trust * self.mean
        ratio = np.divide(wanted, self.tails, out=np.zeros(len(wanted)), where=self.tails > 1e-12)
        scales = (1 + ratio).clip(1 / MOST_SCALE, MOST_SCALE)
        return scales, wanted - (scales - 1) * self.tails

    def state_dict(self) -> list[Any]:
        """The audit as plain values."""
        return [
            np.stack([self.mean, self.variance, self.tails]).tolist(),
            self.episodes,
            self.suspect,
        ]

    @staticmethod
    def from_state(state: list[Any]) -> "Audit":
        """Undo `state_dict`."""
        (mean, variance, tails), episodes, suspect = np.array(state[0]), *state[1:]
        return Audit(mean, variance, tails, episodes, suspect)

    @property
    def errors(self) -> Floats:
        """The standard errors of the corrections."""
        return np.sqrt(self.trust * self.variance)
