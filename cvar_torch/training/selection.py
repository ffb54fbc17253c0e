"""Choosing the policy to return: the cheapest between two snapshots that is safely inside."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from cvar_torch import ranks
from cvar_torch.importance import Shift
from cvar_torch.policies import Policy
from cvar_torch.risk.limits import Risk
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler
from cvar_torch.seeds import derive
from cvar_torch.training.verdict import Bound, known_cap, within

State = dict[str, torch.Tensor]

SAFETY = 2.4
"""The margin, in standard errors of the selection and the verdict together."""
SCREENING_SHARE = 0.35
ROUNDS = (1, 1, 2, 2, 4, 6)
"""The relative sizes of the samples along the line between two snapshots."""


class Point(NamedTuple):
    """A policy's sampled costs."""

    state: State
    cost: float
    risk: float
    assured: float
    """What the verdict's upper bound will hardly exceed."""
    error: float
    count: int
    capped: bool


def blend(inside: State, outside: State, share: float) -> State:
    """The parameters a share of the way from one snapshot to another."""
    return {
        name: value.lerp(outside[name], share) if value.is_floating_point() else value
        for name, value in inside.items()
    }


@dataclass
class Selector:
    """Spends `episodes` to pick a policy that a verdict on `verdict_episodes` will find inside."""

    sampler: Sampler
    policy: Policy
    risk: Risk
    episodes: int
    verdict_episodes: int
    seed: int
    shift: Shift | None
    count: Callable[[Outcomes], Outcomes]
    """Is shown every sample that is drawn."""

    def __post_init__(self) -> None:
        self.policy = copy.deepcopy(self.policy, {id(self.policy.spec): self.policy.spec})

    def choose(self, candidates: Sequence[State]) -> tuple[State, bool]:
        """The policy to return, and whether it is safely inside. Likely candidates come first."""
        limit, screening = self.risk.enforced, int(SCREENING_SHARE * self.episodes)
        fewest = 10 * self.risk.slope if self.risk.kind == "cvar" else 30
        candidates = candidates[: max(int(screening / fewest), 2)]
        seed = derive(self.seed, "screen")  # The same for all, so that differences are not noise.
        size = screening // len(candidates)
        points = [self.measure(state, size, seed, size) for state in candidates]
        points = [point for point in points if not point.capped] or points
        inside = [point for point in points if within(point.assured, limit)]
        hopeful = [point for point in points if point.assured - 3 * point.error <= limit]
        # The limit on a screened point is judged again on the line, with more episodes.
        safest = min(points, key=lambda point: (point.risk, point.cost))
        pairs = [
            (a, b)
            for a in inside or ([safest] if hopeful else [])
            for b in points
            if b.cost <= a.cost and (b is a or not within(b.assured, limit))
        ]
        if not pairs:
            return safest.state, False
        a, b = min(pairs, key=lambda pair: self._promise(*pair))
        if a is b and within(a.assured, limit):
            return a.state, True
        return self._along(a, b)

    def measure(self, state: State, count: int, seed: int, evidence: int) -> Point:
        """Sample a policy. The margin allows for the error of an estimate from `evidence` episodes."""
        self.policy.load_state_dict(state)
        count = max(count, ranks.size())
        outcomes = self.count(self.sampler.outcomes(self.policy, count, seed, self.shift))
        risk, deviation = self.risk.measure(outcomes), self.risk.deviation(outcomes)
        verdict_error = deviation / math.sqrt(self.verdict_episodes)
        upper, cap = None, None
        if self.risk.kind == "cvar":
            cap = known_cap(self.sampler, self.policy, self.risk.cap)
            bound = Bound(outcomes, self.risk.alpha, self.verdict_episodes, cap, self.shift)
            upper = bound.expected()
        upper = risk + 2 * verdict_error if upper is None else upper
        assured = upper + SAFETY * math.hypot(verdict_error, deviation / math.sqrt(evidence or 1))
        assured = assured if cap is None else min(assured, cap)
        error = deviation / math.sqrt(count)
        return Point(state, outcomes.mean_cost, risk, assured, error, count, outcomes.capped > 0)

    def _promise(self, a: Point, b: Point) -> float:
        """The cost where the line from `a` to `b` meets the limit. A long line is trusted less."""
        if b.assured <= a.assured:
            return a.cost
        share = min(max((self.risk.enforced - a.assured) / (b.assured - a.assured), 0.0), 1.0)
        return a.cost + share * (b.cost - a.cost) * (1 - 0.3 * (1 - share))

    def _along(self, a: Point, b: Point) -> tuple[State, bool]:
        """Find where the line from `a` to `b` crosses the limit, by false position with noise.

        A sample that is clearly on one side moves that end. The others are pooled.
        """
        limit, unit = self.risk.enforced, (1 - SCREENING_SHARE) * self.episodes / sum(ROUNDS)
        evidence = int(unit * sum(ROUNDS[-3:]))
        ends = [(0.0, a.risk), (1.0, b.risk)]
        near: list[tuple[float, float, int]] = []
        margin = a.assured - a.risk - SAFETY * a.error / 2
        share, settled = 0.0, within(a.assured, limit)
        for index, size in enumerate(ROUNDS):
            share = _crossing(ends, near, limit - margin)
            seed = derive(self.seed, "line", index)
            point = self.measure(blend(a.state, b.state, share), int(unit * size), seed, evidence)
            margin = point.assured - point.risk
            if point.capped or abs(point.assured - limit) > 3 * point.error:
                outside = point.capped or not within(point.assured, limit)
                ends[outside] = (share, max(point.risk, limit) if point.capped else point.risk)
                near = [sample for sample in near if ends[0][0] <= sample[0] <= ends[1][0]]
                settled |= not outside
            else:
                near.append((share, point.risk, point.count))
                settled |= within(point.assured, limit + point.error)
        share = _crossing(ends, near, limit - margin) if near else ends[0][0]
        return blend(a.state, b.state, share), settled or share > 0


def _crossing(
    ends: list[tuple[float, float]], near: list[tuple[float, float, int]], target: float
) -> float:
    """The share at which the risk reaches `target`, from the bracket and the samples near it."""
    (low, low_risk), (high, high_risk) = ends
    if high <= low or high_risk <= low_risk:
        return low
    slope = (high_risk - low_risk) / (high - low)
    if not near:
        # Keeps clear of the ends, where false position stalls on a curved line.
        guess = (target - low_risk) / (high_risk - low_risk)
        return low + (high - low) * min(max(guess, 0.15), 0.85)
    total = sum(count for _, _, count in near)
    share = sum(share * count for share, _, count in near) / total
    risk = sum(risk * count for _, risk, count in near) / total
    return min(max(share + (target - risk) / slope, low), high)
