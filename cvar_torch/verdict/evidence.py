"""All that a verdict has seen, in a form from which it can go on."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from cvar_torch.arrays import Floats
from cvar_torch.limits import Limit
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes

STORED_FINGERPRINTS = "witnesses"
"""Their key in a stored verdict."""
AGREEMENT = 1e-7
"""Replayed episodes may differ by this relative amount, as sums in another order do."""


class Sums(NamedTuple):
    """Of some episodes' weighted scores."""

    size: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    @staticmethod
    def of(scores: Floats) -> "Sums":
        """The sums of these weighted scores."""
        largest = float(scores.max(initial=0.0))
        return Sums(len(scores), float(scores.sum()), float(scores @ scores), largest)

    @staticmethod
    def like(limit: Limit, outcomes: Outcomes, xi: float, count: float) -> "Sums":
        """The sums for `count` episodes that are distributed as `outcomes`."""
        own, scale = outcomes.column(limit.column), count / outcomes.count
        scores = limit.scores(own.values, xi)[1]
        largest = (scores * own.squared_weights / own.weights.clip(1e-300)).max(initial=0.0)
        total, squares = own.weights @ scores, own.squared_weights @ scores**2
        return Sums(count, scale * float(total), scale * float(squares), float(largest))

    @property
    def spread(self) -> float:
        """The sum of squared deviations from the mean."""
        return max(self.squares - self.total**2 / self.size, 0.0)

    def joined(self, other: "Sums") -> "Sums":
        """The sums over both sets of episodes."""
        size, total, squares = (a + b for a, b in zip(self[:3], other[:3], strict=True))
        return Sums(size, total, squares, max(self.largest, other.largest))


class Entry(NamedTuple):
    """One round of episodes, as one limit's finite-sample bound needs it."""

    xi: float
    weight_cap: float
    expected: Sums
    """What the earlier episodes foretold for a whole verdict. With the cap, it fixes the bet."""
    seen: Sums


class Fingerprint(NamedTuple):
    """A summary of seeded episodes, which a later verdict replays to see that nothing changed."""

    seed: int
    episodes: int
    steps: int
    moments: tuple[float, ...]
    """The mean and the standard deviation of G, then of each risk cost."""
    layout: tuple[int, ...] = ()
    """See `Sampler.layout`."""

    @staticmethod
    def of(seed: int, outcomes: Outcomes, layout: tuple[int, ...] = ()) -> "Fingerprint":
        """For the episodes that this seed gave."""
        moments = [outcomes.mean_cost, outcomes.cost_variance**0.5]
        for own in (outcomes, *outcomes.others):
            moments += [own.mean_risk, own.risk_variance**0.5]
        return Fingerprint(seed, outcomes.count, outcomes.steps, tuple(moments), layout)

    def agrees(self, other: "Fingerprint") -> bool:
        """Whether the episodes were the same, up to rounding."""
        if self[:3] != other[:3] or len(self.moments) != len(other.moments):
            return False
        ours, theirs = (np.reshape(each.moments, (-1, 2)) for each in (self, other))
        sizes = np.abs(ours).sum(1, keepdims=True)
        return bool((np.abs(ours - theirs) <= AGREEMENT * sizes).all())


@dataclass(frozen=True)
class Evidence:
    """A verdict's episodes so far. It knows no limit's value or cap, so those may change."""

    subject: str
    """A digest of the policy's weights and the statistics."""
    planned: int | None = None
    """The sample size at which most of the error rate is spent, if one was fixed beforehand."""
    outcomes: Outcomes | None = None
    rounds: tuple[tuple[Entry, ...], ...] = ()
    """An entry for each limit in each round."""
    at_plan: tuple[float | None, ...] = ()
    """Each limit's asymptotic upper bound at the planned size, once that is reached."""
    sampling: str = "plain"
    weight_cap: float = 1.0
    gain: float = 1.0
    """How many times less variance importance sampling has than plain sampling."""
    falls: bool = False
    """Whether a sum was seen to fall, so that a capped episode's might yet have."""
    episodes: int = 0
    """All episodes that were run, with those that only taught importance sampling."""
    steps: int = 0
    fingerprints: tuple[Fingerprint, ...] = ()
    cost_range: tuple[float, float] = (math.inf, -math.inf)
    """The least and the largest G."""
    dependence: str | None = None
    """Why the episodes are not independent draws, and the cure."""
    mismatch: str | None = None
    """The first step at which a plain loop differed from the sampler."""
    failed: int = 0
    """The episodes in which the environment failed."""

    @property
    def count(self) -> int:
        """The number of episodes in `outcomes`."""
        return 0 if self.outcomes is None else self.outcomes.count

    def state_dict(self) -> dict[str, Any]:
        """The evidence as tensors and plain values."""
        rounds = [[[*e[:2], list(e.expected), list(e.seen)] for e in each] for each in self.rounds]
        outcomes = None if self.outcomes is None else self.outcomes.state_dict()
        state: dict[str, Any] = vars(self) | {"rounds": rounds, "outcomes": outcomes}
        state[STORED_FINGERPRINTS] = [list(each) for each in state.pop("fingerprints")]
        return state

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Evidence":
        """Undo `state_dict`."""
        rounds = tuple(
            tuple(Entry(xi, cap, Sums(*expected), Sums(*seen)) for xi, cap, expected, seen in each)
            for each in state["rounds"]
        )
        outcomes = None if state["outcomes"] is None else Outcomes.from_state(state["outcomes"])
        state = state | {"rounds": rounds, "outcomes": outcomes}
        fingerprints = tuple(Fingerprint(*each) for each in state.pop(STORED_FINGERPRINTS, ()))
        return Evidence(**state, fingerprints=fingerprints)


def subject_of(policy: Policy, limits: tuple[Limit, ...], name: str | None = None) -> str:
    """What can be seen to have changed without running an episode.

    A verdict that was stored without seeds has the environment's `name` in its digest too.
    """
    statistics = [(limit.column, limit.label) for limit in limits]
    digest = hashlib.sha256(repr(statistics if name is None else (name, statistics)).encode())
    for value in policy.state_dict().values():
        if isinstance(value, torch.Tensor):
            digest.update(value.detach().cpu().double().numpy().tobytes())
    return digest.hexdigest()
