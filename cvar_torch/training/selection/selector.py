"""Where episodes are ample: the cheapest policy between two snapshots that is safely inside."""

import math
from collections.abc import Iterable, Sequence
from itertools import permutations
from operator import attrgetter
from typing import NamedTuple, cast

import numpy as np

from cvar_torch import ranks
from cvar_torch.policies.weights import blend
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.selection.evaluation import (
    CERTAIN,
    MEAN_RARITY,
    Candidate,
    Evaluator,
    Measured,
    State,
)
from cvar_torch.training.selection.root_finding import NoisyValue, RootFinder
from cvar_torch.verdict import within

SCREENING_SHARES = (0.1, 0.1)
"""The shares of the episodes that go to all candidates, and then to the finalists."""
FEWEST_CANDIDATES, LIKELY = 4, 8
"""A thin screening takes only this many candidates, since more would add lucky ones."""
FEWEST_EPISODES = 16
"""Selection takes about this many however few it is given, so with fewer it is left out."""
PROMISING = 3
DOUBLINGS = 3
"""Where no candidate is near enough, a line is doubled in length up to this many times."""
SURE = 1.5
"""The standard errors that a screened policy needs to spare to start a line."""
FEWEST_TAIL = 50
"""A sample holds this many tail episodes, if the budget allows."""


class Choice(NamedTuple):
    """The policy to return."""

    state: State
    inside: bool = True
    """Whether it has the margin that the verdict needs."""
    outcomes: Outcomes | None = None
    """Episodes of this policy or ones very near it."""
    cost: float = -math.inf
    """As `Measured.cost`, if it was measured."""
    least_risky: bool = False
    """Whether it was taken as the nearest to the limits, whatever its cost."""
    untrained: bool = False
    """Whether it is the policy that the run was given, or its copy of a rule."""


_cost = attrgetter("cost")


def _distinct(points: Iterable[Measured]) -> list[Measured]:
    return list({id(point): point for point in points}.values())


def _doubtful_risk(point: Measured) -> tuple[float, float]:
    """Risks that differ only by rounding are a tie, which the cheaper wins."""
    return float(f"{point.risk + point.error:.9g}"), point.cost


def _doubtful_cost(choice: Choice) -> float:
    return choice.cost + (2 * choice.outcomes.cost_error if choice.outcomes else 0.0)


def _taken(point: Measured, inside: bool, least_risky: bool = False) -> Choice:
    return Choice(point.state, inside, point.outcomes, point.cost, least_risky)


class Selector:
    """Spends `episodes`, or else `sizes.selection`, on a policy that the verdict will pass."""

    def __init__(self, evaluator: Evaluator, episodes: float | None = None) -> None:
        self.evaluator, self.limit = evaluator, evaluator.limit
        self.rarity = max([MEAN_RARITY, *(limit.rarity for limit in evaluator.risk.limits)])
        self.left = float(episodes or evaluator.sizes.selection)

    def choose(self, candidates: Sequence[Candidate]) -> Choice:
        """Screen the candidates, of which the likeliest come first, and search between two."""
        evaluator = self.evaluator
        blocks = {id(each.block): each.block for each in candidates if each.block is not None}
        evaluator.recall(list(blocks.values()))
        # With no limit there is no line to search.
        whole = self.left if evaluator.limits else self.left / sum(SCREENING_SHARES)
        fewest = min(FEWEST_CANDIDATES * self.rarity, self.left / 5)
        first, second = (max(share * whole, fewest) for share in SCREENING_SHARES)
        tail = first / self.rarity * evaluator.gain
        taken = int(max(tail / FEWEST_TAIL, min(tail / 5, LIKELY), FEWEST_CANDIDATES))
        screened = self._screen(candidates[:taken], first, "screen")
        points = self._again(self._finalists(screened), second, "final")
        if candidates[taken:] and not self._pairs(points, SURE):
            more = self._screen(candidates[taken:], self.left / 4, "screen")
            points = self._again(self._finalists(points + more), self.left / 4, "last")
        crossed = any(a is not b for a, b in self._pairs(points, SURE))
        if not crossed and not min(points, key=_cost).inside(self.limit, 0):
            points += self._further_in(points, screened)
        nearest = min(points, key=lambda point: point.risk + point.width)
        if not self._pairs(points, SURE) and not within(nearest.risk + nearest.width, self.limit):
            # No verdict on this many episodes will say `met`, so its margin would buy nothing.
            evaluator.for_verdict = False
            choice = self._best(
                [evaluator.read(point.candidate, point.outcomes) for point in points]
            )
            return choice._replace(inside=False)
        return self._best(points)

    def _best(self, points: list[Measured]) -> Choice:
        """The cheapest of the points and the lines between them that is inside, or the nearest."""
        choices = [_taken(p, True) for p in sorted(points, key=_cost) if p.proven][:1]
        to_beat = min((choice.cost for choice in choices), default=math.inf)
        rivals = [point for point in points if point.cost < to_beat]
        pairs = self._pairs(points, CERTAIN)
        if lines := [(a, b) for a, b in pairs if a is not b and b.cost < to_beat]:
            found = self._along(self._bracket(lines))
            if found.inside:
                # A small sample's cost is given no benefit of the doubt.
                return min([found, *choices], key=_doubtful_cost)
            rivals.append(
                self.evaluator.read(Candidate(found.state), cast(Outcomes, found.outcomes))
            )
        # What is left goes to the cheapest that seem to be inside, and to the nearest.
        hopeful = sorted((p for p in rivals if p.inside(self.limit, 0)), key=_cost)[:2]
        nearest = sorted(rivals, key=_doubtful_risk)[: 0 if choices else PROMISING - len(hopeful)]
        rivals = _distinct(hopeful + nearest)
        if rivals and self.left >= rivals[0].outcomes.count:
            rivals = self._again(rivals, self.left / 2, "nearest")
        choices[:0] = [
            _taken(p, True) for p in sorted(rivals, key=_cost) if p.inside(self.limit, 0)
        ]
        return choices[0] if choices else _taken(min(rivals, key=_doubtful_risk), False, True)

    def _sample(self, state: State, count: float, label: str) -> Outcomes:
        """A policy that never ends would spend many budgets, so one episode goes ahead."""
        self.left -= count
        if count < 2 * ranks.size() or self.evaluator.policy.spec.horizon is not None:
            return self.evaluator.sample(state, count, label)
        ahead = self.evaluator.sample(state, 1, f"{label} ahead")
        if ahead.capped:
            return ahead
        return Outcomes.pool([ahead, self.evaluator.sample(state, count - ahead.count, label)])

    def _screen(
        self, candidates: Sequence[Candidate], episodes: float, label: str
    ) -> list[Measured]:
        """One seed serves all, so that their differences are not noise."""
        size = episodes / len(candidates)
        return self._read(candidates, [self._sample(c.state, size, label) for c in candidates])

    def _again(self, points: list[Measured], episodes: float, label: str) -> list[Measured]:
        """The points, with more episodes each."""
        size = episodes / len(points)
        samples = [Outcomes.pool([p.outcomes, self._sample(p.state, size, label)]) for p in points]
        return self._read([point.candidate for point in points], samples)

    def _read(self, candidates: Sequence[Candidate], samples: list[Outcomes]) -> list[Measured]:
        points = list(map(self.evaluator.read, candidates, samples))
        return [point for point in points if not point.outcomes.capped] or points

    def _finalists(self, points: list[Measured]) -> list[Measured]:
        """The most promising points, and safe ones to fall back on if those were merely lucky."""
        pairs = self._pairs(points, 0.0)
        promising = _distinct(point for pair in pairs for point in pair)[:PROMISING]
        lines = [(a, b) for a, b in pairs if a is not b and a.inside(self.limit, 2)]
        lines.sort(key=lambda line: not any(line[1] is point for point in promising))
        safe = [point for point in points if point.inside(self.limit, 2)]
        safest = min(safe, key=_cost) if safe else min(points, key=lambda p: p.risk)
        return _distinct([*promising, *(lines[0] if lines else points[:1]), safest])

    def _further_in(self, points: list[Measured], screened: list[Measured]) -> list[Measured]:
        """Points ever further on from a riskier one through a safer, while the risk falls."""
        others = [p for p in screened if all(p.candidate is not q.candidate for q in points)]
        joined = [(a, b) for a, b in permutations(points + others, 2) if self._joins(a, b)]
        if not joined:
            return []
        last, start = min(joined, key=lambda pair: (pair[0].risk, -pair[1].risk))
        found: list[Measured] = []
        while len(found) < DOUBLINGS and not last.inside(self.limit, SURE):
            further = Candidate(blend(last.state, start.state, -1.0))
            (point,) = self._screen([further], self.left / 8, "further")
            if point.risk >= last.risk or point.outcomes.capped:
                break
            found.append(last := point)
        return found + [p for p in others if p is start]

    def _joins(self, a: Measured, b: Measured) -> bool:
        """Whether a line leads from `a` to the riskier `b`. Dropping actions makes risk jump."""
        spec, sharpness = self.evaluator.policy.spec, a.state["sharpness"].item()
        alike = sharpness == b.state["sharpness"].item() and not 0.5 <= sharpness < 1
        return bool((spec.continuous or spec.amounts or alike) and b.risk > a.risk)

    def _bracket(self, lines: list[tuple[Measured, Measured]]) -> list[Measured]:
        """Evenly spaced points of the best line that crosses the limit."""
        a, b = lines[0]
        if a.inside(self.limit, SURE):
            return [a, b]
        # The line goes on past `a`, where the risk should be lower still.
        (beyond,) = self._screen(
            [Candidate(blend(a.state, b.state, -1.0))], self.left / 8, "beyond"
        )
        lower = beyond.risk < a.risk and not beyond.outcomes.capped
        points = [beyond, a, b] if lower else [a, b]
        if lower and beyond.inside(self.limit, 1):
            return points
        return next(([c, d] for c, d in lines if c.inside(self.limit, SURE)), points)

    def _pairs(self, points: list[Measured], errors: float) -> list[tuple[Measured, Measured]]:
        """The points that are inside by `errors`, and lines that cross the limit; best first."""
        limit = self.limit
        pairs = [(a, a) for a in points if a.inside(limit, errors)] + [
            (a, b)
            for a, b in permutations(points, 2)
            if self._joins(a, b)
            and b.cost < a.cost
            and (a.inside(limit, -1) or a.inside(limit + (b.risk - a.risk) / 2, 0))
            and not b.inside(limit, errors)
        ]
        return sorted(pairs, key=lambda pair: self._promise(*pair))

    def _promise(self, a: Measured, b: Measured) -> float:
        """The cost where the line from `a` to `b` meets the limit.

        CVaR is concave, so between distant ends the line does worse than a straight one would.
        Weights that trade one limit against another may break either on the way, and do worse yet.
        """
        if a is b:
            return a.cost
        share = min(max((self.limit - a.risk - a.margin) / (b.risk - a.risk), -1.0), 1.0)
        gained = share**2 / max(self.evaluator.binding, 1) if share > 0 else 1.5 * share
        return a.cost + (b.cost - a.cost) * gained

    def _along(self, points: list[Measured]) -> Choice:
        """Find where the line through `points` crosses the limit.

        Samples stay small while they are clearly on one side, so they bisect a steep line.
        """
        a, b, left = points[0], points[-1], self.left
        seen = list(zip(np.linspace(0, 1, len(points)).tolist(), points, strict=True))
        line = RootFinder([self._reading(*pair) for pair in seen])
        # A sample that cannot tell the ends apart only misleads, as does one with no tail.
        telling = (8 * a.error / max(b.risk - a.risk, a.error, 1e-300)) ** 2 * a.outcomes.count
        size = min(max(FEWEST_TAIL * self.rarity, left / 1000, telling), left / 16)
        size, most = max(size, min(self.rarity, left / 4)), max(left / 5, self.rarity)
        # A line that seems never to get inside leaves half of its episodes to the other points.
        while self.left >= 1 and (line.reached or self.left > left / 2):
            size = self.left if self.left < 1.7 * size else max(size, 1.0)
            share = line.next_place()
            (point,) = self._screen(
                [Candidate(blend(a.state, b.state, share))], size, f"line {self.left}"
            )
            seen.append((share, point))
            line.add(reading := self._reading(share, point))
            # The ends' errors borrow from the other samples, which now know more.
            ends = (
                (x, self.evaluator.read(p.candidate, p.outcomes)) for x, p in seen[: len(points)]
            )
            line.known = [self._reading(*end) for end in ends]
            size = min(size * (1.2 if reading.clear else 2.0), most)
        if self.evaluator.policy.deterministic:  # Its risk jumps, so only measured points count.
            inside = [point for _, point in seen if point.inside(self.limit, SURE)]
            return _taken(min(inside, key=_cost, default=a), bool(inside))
        answer = line.answer()
        state, outcomes = blend(a.state, b.state, answer), self._near(seen, answer)
        return Choice(
            state, line.reached, outcomes, self.evaluator.read(Candidate(state), outcomes).cost
        )

    @staticmethod
    def _near(seen: list[tuple[float, Measured]], place: float) -> Outcomes:
        """The samples nearest to a place on the line, as far as they agree with each other."""
        first, *rest = (point for _, point in sorted(seen, key=lambda pair: abs(pair[0] - place)))
        alike = [
            p for p in rest[:2] if abs(p.risk - first.risk) <= 2 * math.hypot(p.error, first.error)
        ]
        return Outcomes.pool([point.outcomes for point in (first, *alike)])

    def _reading(self, share: float, point: Measured) -> NoisyValue:
        excess = point.risk + point.margin - self.limit
        if point.outcomes.capped:
            excess = abs(excess) + 4 * point.error
        return NoisyValue(share, excess, point.error, point.outcomes.count)
