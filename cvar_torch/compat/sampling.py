"""The losses that a `Credit` once held, for released subclasses of `Algorithm`."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np
import torch


class ReleasedCredit:
    """A base of `Credit`."""

    def backward(self, objective: Any) -> float:
        """Add the gradient of PG-CVaR-mB's loss to the policy's. Returns the mean entropy."""
        algorithms, decisions = import_module("cvar_torch.algorithms"), self._decisions(objective)
        algorithms.MiniBatch().loss(decisions).backward()
        return float(decisions.entropy)

    def clipped(
        self, objective: Any, clip: float, epochs: int, minibatches: int, seed: int
    ) -> Iterator[float]:
        """As `backward`, for PPO's loss: one minibatch each time that it is advanced."""
        ppo = import_module("cvar_torch.algorithms").PPO(clip=clip)
        dealt = self._decisions(objective).minibatches(minibatches, np.random.default_rng(seed))
        with torch.no_grad():
            old = [decisions.scores().log_probability.detach() for decisions in dealt]
        for decisions, before in [*zip(dealt, old, strict=True)] * epochs:
            ppo.loss(decisions, before).backward()
            yield decisions.entropy

    def _decisions(self, objective: Any) -> Any:
        return import_module("cvar_torch.algorithms.decisions").decisions_of(self, objective)
