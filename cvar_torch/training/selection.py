"""Choosing the policy to return: the cheapest between two snapshots that is safely inside."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations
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

SAFETY = 2.3
"""The margin, in standard errors of the selection and the verdict together."""
SCREENING_SHARES = (0.17, 0.18)
"""The shares of the episodes that go to all candidates, and then to the finalists."""
FINALISTS = 4
SURE = 1.5
"""A screened policy counts as inside with this many standard errors to spare."""
FEWEST_TAIL = 50
"""The first samples along a line hold this many tail episodes, if the budget allows."""


class Point(NamedTuple):
    """A policy's sampled costs."""

    state: State
    outcomes: Outcomes
    risk: float
    error: float
    """The standard error of `risk`."""
    margin: float
    """How far inside the limit `risk` must be for the verdict to find it so."""

    @property
    def cost(self) -> float:
        """E[G]."""
        return self.outcomes.mean_cost

    def inside(self, limit: float, errors: float) -> bool:
        """Whether the policy has its margin, with this many standard errors to spare."""
        return within(self.risk + self.margin + errors * self.error, limit)


class Choice(NamedTuple):
    """The policy to return."""

    state: State
    inside: bool
    outcomes: Outcomes
    """Episodes of this policy or one very near it."""


def blend(inside: State, outside: State, share: float) -> State:
    """The parameters a share of the way from one snapshot to another."""
    return {
        name: value.lerp(outside[name], share) if value.is_floating_point() else value
        for name, value in inside.items()
    }


@dataclass
class Selector:
    """Spends `episodes` to pick a policy that a verdict on as many more will find inside."""

    sampler: Sampler
    policy: Policy
    risk: Risk
    episodes: int
    seed: int
    shift: Shift | None
    count: Callable[[Outcomes], Outcomes]
    """Is shown every sample that is drawn."""

    def __post_init__(self) -> None:
        self.policy = self.policy.copy()
        self.limit = self.risk.enforced
        self.line_episodes = (1 - sum(SCREENING_SHARES)) * self.episodes

    def choose(self, candidates: Sequence[State]) -> Choice:
        """Screen the candidates, of which the likeliest come first, and search between two."""
        first, second = (share * self.episodes for share in SCREENING_SHARES)
        fewest = 5 * self.risk.slope if self.risk.kind == "cvar" else 20
        candidates = candidates[: max(int(first / fewest), 3)]
        # One seed for all candidates, so that their differences are not noise.
        points = [self._measure(state, first / len(candidates), "screen") for state in candidates]
        points = [point for point in points if not point.outcomes.capped] or points
        ranked = [point for pair in self._pairs(points, 0.0) for point in pair]
        ranked = list({id(point): point for point in ranked}.values())[: FINALISTS - 1]
        ranked += sorted((p for p in points if p.inside(self.limit, 2)), key=lambda p: p.cost)
        ranked += sorted(points, key=lambda point: point.risk)
        finalists = list({id(point): point for point in ranked}.values())[:FINALISTS]
        points = [
            self._measure(point.state, second / len(finalists), "final", point.outcomes)
            for point in finalists
        ]
        points = [point for point in points if not point.outcomes.capped] or points
        safest = min(points, key=lambda point: (point.risk, point.cost))
        pairs = self._pairs(points, SURE)
        if not pairs:
            return Choice(safest.state, safest.inside(self.limit, 0), safest.outcomes)
        a, b = pairs[0]
        choices = [Choice(one.state, True, one.outcomes) for one, same in pairs if one is same][:1]
        if a is not b:
            choices.insert(0, self._along(a, b))
        return min(choices, key=self._rank)

    @staticmethod
    def _rank(choice: Choice) -> tuple[bool, float]:
        """Inside first, then cheapest. A small sample's cost is given no benefit of the doubt."""
        return not choice.inside, choice.outcomes.mean_cost + 2 * choice.outcomes.cost_error

    def _measure(
        self, state: State, count: float, label: str, earlier: Outcomes | None = None
    ) -> Point:
        self.policy.load_state_dict(state)
        size, seed = max(int(count), ranks.size()), derive(self.seed, label)
        outcomes = self.count(self.sampler.outcomes(self.policy, size, seed, self.shift))
        if earlier is not None:
            outcomes = Outcomes.pool([earlier, outcomes])
        risk, deviation = self.risk.measure(outcomes), self.risk.deviation(outcomes)
        verdict_error = deviation / math.sqrt(self.episodes)
        upper, cap = None, None
        if self.risk.kind == "cvar":
            cap = known_cap(self.sampler, self.policy, self.risk.cap)
            upper = Bound(outcomes, self.risk.alpha, self.episodes, cap, self.shift).expected()
        margin = 2 * verdict_error if upper is None else upper - risk
        own_error = deviation / math.sqrt(0.7 * self.line_episodes)
        margin += SAFETY * math.hypot(verdict_error, own_error)
        if cap is not None and within(cap, self.limit):
            return Point(state, outcomes, min(risk, cap), 0.0, 0.0)
        return Point(state, outcomes, risk, deviation / math.sqrt(outcomes.count), margin)

    def _pairs(self, points: list[Point], errors: float) -> list[tuple[Point, Point]]:
        """The points that are inside by `errors`, and the lines that cross the limit; best first.

        Dropping actions makes the risk jump, so a line joins equally and mildly sharpened ends.
        """
        limit, smooth = self.limit, self.policy.spec.continuous
        pairs = [(a, a) for a in points if a.inside(limit, errors)] + [
            (a, b)
            for a, b in permutations(points, 2)
            if a.state["sharpness"] == b.state["sharpness"]
            and (smooth or a.state["sharpness"] < 0.5)
            and b.cost < a.cost
            and b.risk > a.risk
            and (a.inside(limit, -1) or a.inside(limit + (b.risk - a.risk) / 2, 0))
            and not b.inside(limit, errors)
        ]
        return sorted(pairs, key=lambda pair: self._promise(*pair))

    def _promise(self, a: Point, b: Point) -> float:
        """The cost where the line from `a` to `b` meets the limit.

        CVaR is concave, so between distant ends the line does worse than a straight one would.
        """
        if a is b:
            return a.cost
        share = min(max((self.limit - a.risk - a.margin) / (b.risk - a.risk), -1.0), 1.0)
        return a.cost + (b.cost - a.cost) * (share**2 if share > 0 else 1.5 * share)

    def _along(self, a: Point, b: Point) -> Choice:
        """Find where the line from `a` to `b` crosses the limit, by false position with noise.

        A sample that is clearly on one side moves that end, so small samples bisect a steep line.
        One that is too near to tell is pooled, and the next is larger.
        """
        ends = [(0.0, a), (1.0, b)]
        near: list[tuple[float, Point]] = []
        left = self.line_episodes
        size = min(max(FEWEST_TAIL * self.risk.slope, left / 1000), left / 16)
        if not a.inside(self.limit, SURE):
            # The line goes on past `a`, where the risk should be lower still.
            beyond = self._measure(blend(a.state, b.state, -1.0), left / 8, "beyond")
            left -= left / 8
            if beyond.risk < a.risk and not beyond.outcomes.capped:
                ends[0] = (-1.0, beyond)
        while left >= 1:
            size = left if left < 1.7 * size else max(size, 1.0)
            share = self._crossing(ends, near)
            point = self._measure(blend(a.state, b.state, share), size, f"line {left}")
            outside = point.outcomes.capped > 0 or not point.inside(self.limit, -3)
            if outside or point.inside(self.limit, 3):
                ends[outside], growth = (share, point), 1.2
            else:
                near, growth = [*near, (share, point)], 2.0
            near = [
                (at, sample)
                for at, sample in near
                if ends[0][0] <= at <= ends[1][0] and 5 * sample.outcomes.count > size
            ]
            left, size = left - size, size * growth
        if not near:
            end = ends[0][1]
            return Choice(end.state, end.inside(self.limit, 0), end.outcomes)
        outcomes = Outcomes.pool([point.outcomes for _, point in near])
        share = self._crossing(ends, near)
        inside = share > ends[0][0] or ends[0][1].inside(self.limit, 0)
        return Choice(blend(a.state, b.state, share), inside, outcomes)

    def _crossing(self, ends: list[tuple[float, Point]], near: list[tuple[float, Point]]) -> float:
        """The share at which the margin runs out, from the bracket and the samples near it."""
        (low, a), (high, b) = ends
        rise = max(b.risk - a.risk, a.error, b.error, 1e-300)
        if not near:
            # Keeps clear of the ends, where false position stalls on a curved line.
            guess = (self.limit - a.risk - a.margin) / rise
            return low + (high - low) * min(max(guess, 0.15), 0.85)
        counts = [point.outcomes.count for _, point in near]
        centre = sum(n * share for n, (share, _) in zip(counts, near, strict=True)) / sum(counts)
        level = sum(n * (p.risk + p.margin) for n, (_, p) in zip(counts, near, strict=True))
        room = self.limit - level / sum(counts)
        # The line may be far steeper here than across the bracket, so go outwards only a little.
        step = room * (high - low) / rise
        return min(max(centre + min(step, step / 2), low), high)
