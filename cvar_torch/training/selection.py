"""Choosing the policy to return: the cheapest between two snapshots that is safely inside."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import torch

from cvar_torch import ranks
from cvar_torch.algorithms.constraint import Constraint
from cvar_torch.importance import Shift
from cvar_torch.limits import Limit, Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler
from cvar_torch.seeds import derive
from cvar_torch.training.crossing import Crossing, Reading
from cvar_torch.verdict import expected_width, known_cap, within

State = dict[str, torch.Tensor]

SAFETY = 2.3
"""The margin, in standard errors of the selection and the verdict together."""
SCREENING_SHARES = (0.17, 0.18)
"""The shares of the episodes that go to all candidates, and then to the finalists."""
LIKELY = 8
"""A thin screening takes only this many candidates, since more would add lucky ones."""
PROMISING = 3
SURE, CERTAIN = 1.5, 3.0
"""The standard errors that a screened policy needs to spare to start a line, and to stand alone."""
THIN_TAIL = 20
"""A deviation that rests on fewer effective tail episodes than this is widened."""
FEWEST_TAIL = 50
"""A sample holds this many tail episodes, if the budget allows."""


class Point(NamedTuple):
    """A policy's sampled costs."""

    state: State
    outcomes: Outcomes
    cost: float
    """E[G], with any risk of a fixed price at that price."""
    risk: float
    """The statistic of the limit that is nearest to being broken, on the first limit's scale."""
    error: float
    """The standard error of `risk`."""
    margin: float
    """How far inside the limit `risk` must be for the verdict to find it so."""

    def inside(self, limit: float, errors: float) -> bool:
        """Whether the policy has its margin, with this many standard errors to spare."""
        return within(self.risk + self.margin + errors * self.error, limit)


class Choice(NamedTuple):
    """The policy to return."""

    state: State
    inside: bool
    outcomes: Outcomes
    """Episodes of this policy or one very near it."""
    cost: float
    """As `Point.cost`."""


def blend(inside: State, outside: State, share: float) -> State:
    """The parameters a share of the way from one snapshot to another."""
    return {
        name: value.lerp(outside[name], share) if value.is_floating_point() else value
        for name, value in inside.items()
    }


_cost = attrgetter("cost")


def _distinct(points: Iterable[Point]) -> list[Point]:
    return list({id(point): point for point in points}.values())


def _allowance(excess: float, deviation: float, count: int) -> float:
    """A factor on a deviation that rests on a handful of tail episodes, and so is often too low."""
    tail = max(count * (excess / deviation) ** 2, 1.0)
    return max((THIN_TAIL / tail) ** 0.25, 1.0)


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
    constraints: Sequence[Constraint] = ()
    """Training's, which give the limits' units and prices. One limit needs none."""

    def __post_init__(self) -> None:
        self.policy = self.policy.copy()
        self.limit = self.risk.enforced
        self.limits = self.risk.limits or (self.risk.headline,)
        self.rarity = max(limit.rarity for limit in self.limits)
        self.units = [c.scales.violation for c in self.constraints] or [1.0] * len(self.limits)
        self.line_episodes = (1 - sum(SCREENING_SHARES)) * self.episodes

    def choose(self, candidates: Sequence[State]) -> Choice:
        """Screen the candidates, of which the likeliest come first, and search between two."""
        first, second = (share * self.episodes for share in SCREENING_SHARES)
        tail = first / (self.rarity if self.risk.limits and self.rarity > 1 else 4)
        if self.shift is not None:
            tail *= max(self.shift.gain, 1.0)
        candidates = candidates[: int(max(tail / FEWEST_TAIL, min(tail / 5, LIKELY), 3))]
        # One seed for all candidates, so that their differences are not noise.
        points = [self._measure(state, first / len(candidates), "screen") for state in candidates]
        points = [point for point in points if not point.outcomes.capped] or points
        finalists = self._finalists(points)
        points = [
            self._measure(point.state, second / len(finalists), "final", point.outcomes)
            for point in finalists
        ]
        points = [point for point in points if not point.outcomes.capped] or points
        pairs = self._pairs(points, CERTAIN)
        choices = [Choice(a.state, True, a.outcomes, a.cost) for a, b in pairs if a is b][:1]
        to_beat = min((choice.cost for choice in choices), default=math.inf)
        if lines := [(a, b) for a, b in pairs if a is not b and b.cost < to_beat]:
            choices.insert(0, self._along(*self._bracket(lines)))
        if any(choice.inside for choice in choices):
            return min(choices, key=self._rank)
        best = min(points, key=lambda point: (point.risk, point.cost))
        best = min((p for p in points if p.inside(self.limit, SURE)), key=_cost, default=best)
        fallback = Choice(best.state, best.inside(self.limit, 0), best.outcomes, best.cost)
        return choices[0] if choices and not fallback.inside else fallback

    def _finalists(self, points: list[Point]) -> list[Point]:
        """The most promising points, and safe ones to fall back on if those were merely lucky."""
        pairs = self._pairs(points, 0.0)
        promising = _distinct(point for pair in pairs for point in pair)[:PROMISING]
        lines = [(a, b) for a, b in pairs if a is not b and a.inside(self.limit, 2)]
        lines.sort(key=lambda line: not any(line[1] is point for point in promising))
        safe = [point for point in points if point.inside(self.limit, 2)]
        safest = min(safe, key=_cost) if safe else min(points, key=lambda p: p.risk)
        return _distinct([*promising, *(lines[0] if lines else points[:1]), safest])

    def _bracket(self, lines: list[tuple[Point, Point]]) -> tuple[list[Point], float]:
        """Evenly spaced points of the best line that crosses the limit, and the episodes left."""
        (a, b), left = lines[0], self.line_episodes
        if a.inside(self.limit, SURE):
            return [a, b], left
        # The line goes on past `a`, where the risk should be lower still.
        beyond = self._measure(blend(a.state, b.state, -1.0), left / 8, "beyond")
        lower = beyond.risk < a.risk and not beyond.outcomes.capped
        points = [beyond, a, b] if lower else [a, b]
        if not (lower and beyond.inside(self.limit, 1)):
            points = next(([c, d] for c, d in lines if c.inside(self.limit, SURE)), points)
        return points, left * 7 / 8

    @staticmethod
    def _rank(choice: Choice) -> tuple[bool, float]:
        """Inside first, then cheapest. A small sample's cost is given no benefit of the doubt."""
        return not choice.inside, choice.cost + 2 * choice.outcomes.cost_error

    def _measure(
        self, state: State, count: float, label: str, earlier: Outcomes | None = None
    ) -> Point:
        self.policy.load_state_dict(state)
        size, seed = max(int(count), ranks.size()), derive(self.seed, label)
        outcomes = self.count(self.sampler.outcomes(self.policy, size, seed, self.shift))
        if earlier is not None:
            outcomes = Outcomes.pool([earlier, outcomes])
        cost = outcomes.mean_cost
        for constraint in self.constraints:
            if constraint.limit.price is not None:
                cost += constraint.multiplier.value * constraint.limit.measure(outcomes)
        readings = [self._read(limit, outcomes) for limit in self.limits]
        for place in range(1, len(readings)):
            (risk, error, margin), scale = readings[place], self.units[0] / self.units[place]
            risk = self.limit + (risk - self.limits[place].bound) * scale
            readings[place] = risk, error * scale, margin * scale
        return Point(state, outcomes, cost, *max(readings, key=sum))

    def _read(self, limit: Limit, outcomes: Outcomes) -> tuple[float, float, float]:
        """A limit's statistic, its standard error and the margin that it needs."""
        risk, deviation = limit.measure(outcomes), limit.deviation(outcomes)
        if limit.has_threshold and self.risk.limits and deviation > 0:
            deviation *= _allowance(risk - limit.pivot(outcomes), deviation, outcomes.count)
        cap = known_cap(self.sampler, self.policy, self.limits, limit.column)
        verdict_error = deviation / math.sqrt(self.episodes)
        margin = expected_width(limit, outcomes, self.episodes, cap, self.shift)
        own_error = deviation / math.sqrt(0.7 * self.line_episodes)
        margin += SAFETY * math.hypot(verdict_error, own_error)
        if limit.has_threshold and cap is not None and within(cap, limit.bound):
            return min(risk, cap), 0.0, 0.0
        return risk, deviation / math.sqrt(outcomes.count), margin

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

    def _along(self, points: list[Point], left: float) -> Choice:
        """Find where the line through `points` crosses the limit.

        Samples stay small while they are clearly on one side, so they bisect a steep line.
        """
        a, b = points[0], points[-1]
        shares = np.linspace(0, 1, len(points)).tolist()
        line = Crossing([self._reading(*pair) for pair in zip(shares, points, strict=True)])
        # A sample that cannot tell the ends apart only misleads.
        telling = (8 * a.error / max(b.risk - a.risk, a.error, 1e-300)) ** 2 * a.outcomes.count
        size = min(max(FEWEST_TAIL * self.rarity, left / 1000, telling), left / 16)
        last, most = a, left / 5
        while left >= 1:
            size = left if left < 1.7 * size else max(size, 1.0)
            share = line.next_place()
            last = self._measure(blend(a.state, b.state, share), size, f"line {left}")
            line.add(reading := self._reading(share, last))
            left, size = left - size, min(size * (1.2 if reading.clear else 2.0), most)
        return Choice(
            blend(a.state, b.state, line.answer()), line.reached, last.outcomes, last.cost
        )

    def _reading(self, share: float, point: Point) -> Reading:
        excess = point.risk + point.margin - self.limit
        if point.outcomes.capped:
            excess = abs(excess) + 4 * point.error
        return Reading(share, excess, point.error, point.outcomes.count)
