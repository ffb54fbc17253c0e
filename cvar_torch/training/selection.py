"""Choosing the policy to return: the cheapest between two snapshots that is safely inside.

The snapshots are screened on common random numbers, and the best of them again. Then noisy root
finding places a policy on the line from a safe one to a cheap one, just where it has its margin.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, permutations
from operator import attrgetter
from typing import NamedTuple

from cvar_torch import ranks
from cvar_torch.limits import Limit
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.controller import Controller
from cvar_torch.training.crossing import Crossing, Reading
from cvar_torch.training.evaluation import CERTAIN, MEAN_RARITY, Candidate, Evaluator, Point, State

SCREENING_SHARE = 0.1
"""The share of the episodes that goes to all candidates, and then again to the finalists."""
FEWEST_CANDIDATES, LIKELY = 4, 8
"""A thin screening takes only this many candidates, since more would add lucky ones."""
FEWEST_EPISODES = 16
"""Selection takes about this many however few it is given, so with fewer it is left out."""
PROMISING = 3
"""This many points go on from a screening."""
DOUBLINGS = 3
"""Where no candidate is near enough, a line is doubled in length up to this many times."""
SURE = 1.5
"""The standard errors that a screened policy needs to spare to start a line."""
FEWEST_TAIL = 50
"""A sample holds this many tail episodes, if the budget allows."""
PAIRED_SHARE = 0.1
"""With no selection, a warm start and its rival each get this share of the verdict's episodes."""

Line = tuple[Point, Point]
"""A safer policy and a riskier one, and the blends between them."""


class Choice(NamedTuple):
    """The policy to return."""

    state: State
    inside: bool = True
    """Whether it has the margin that the verdict needs."""
    outcomes: Outcomes | None = None
    """Episodes of this policy or ones very near it."""
    cost: float = -math.inf
    """As `Point.cost`, if it was measured."""
    least_risky: bool = False
    """Whether it was taken as the nearest to the limits, whatever its cost."""


def blend(policy: Policy, a: State, b: State, share: float) -> State:
    """A share of the way from one of a policy's states to another, or beyond them.

    Buffers stop at the ends, since further on a variance or a spread could turn negative.
    """
    learned, between = dict(policy.named_parameters(remove_duplicate=False)), min(max(share, 0), 1)
    return {
        name: x.lerp(b[name], share if name in learned else between) if x.is_floating_point() else x
        for name, x in a.items()
    }


def select(controller: Controller, evaluator: Evaluator) -> Choice:
    """Choose among a run's snapshots: by new episodes, or if those are too few, by training's."""
    snapshots, episodes = controller.snapshots, evaluator.sizes.selection
    if episodes >= FEWEST_EPISODES:
        return Selector(evaluator).choose(snapshots.candidates(controller.block))
    trained = controller.best_trained()
    if snapshots.warm_start is None or episodes:  # With a mere handful there is nothing to spare.
        return Choice(trained)
    return Choice(_better_of(evaluator, trained, snapshots.warm_start))


def _better_of(evaluator: Evaluator, trained: State, start: State) -> State:
    """`start` if the same few episodes show it to be no dearer, and no further over any limit."""
    count = PAIRED_SHARE * evaluator.sizes.verdict
    new, old = (evaluator.sample(state, count, "paired") for state in (trained, start))

    def over(limit: Limit) -> float:
        error = limit.deviation(old) / math.sqrt(old.count)
        return limit.measure(old) - max(limit.measure(new), limit.bound - error)

    safe = all(over(limit) <= 0 for limit in evaluator.limits)
    cheaper = old.mean_cost <= new.mean_cost and len(evaluator.limits) == len(evaluator.constraints)
    return start if safe and (cheaper or new.capped) and not old.capped else trained


class Selector:
    """Spends at most `sizes.selection` episodes to pick a policy that the verdict will pass."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.rarity = max([MEAN_RARITY, *(limit.rarity for limit in evaluator.risk.limits)])
        self.left = float(evaluator.sizes.selection)

    def choose(self, candidates: Sequence[Candidate]) -> Choice:
        """Screen the candidates, of which the likeliest come first, and search between two."""
        evaluator = self.evaluator
        evaluator.recall(candidates)
        share = SCREENING_SHARE if evaluator.limits else 0.5  # With no limit, no line is searched.
        episodes = max(share * self.left, min(FEWEST_CANDIDATES * self.rarity, self.left / 5))
        tail = episodes / self.rarity * evaluator.gain
        taken = int(max(tail / FEWEST_TAIL, min(tail / 5, LIKELY), FEWEST_CANDIDATES))
        screened = self._screen(candidates[:taken], episodes, "screen")
        points = self._again(self._finalists(screened), episodes, "final")
        if candidates[taken:] and not self._in_reach(points):
            more = self._screen(candidates[taken:], self.left / 4, "screen")
            points = self._again(self._finalists(points + more), self.left / 4, "last")
        points = self._further_in(points, screened)
        if self._in_reach(points) or any(point.excess + point.width <= 0 for point in points):
            return self._best(points)
        # No verdict on this many episodes will say `met`, so its margin would buy nothing.
        evaluator.for_verdict = False
        points = [evaluator.read(point.candidate, point.outcomes) for point in points]
        return self._best(points)._replace(inside=False)

    def _in_reach(self, points: list[Point]) -> bool:
        return any(point.inside(SURE) for point in points) or bool(self._lines(points, SURE))

    def _finalists(self, points: list[Point]) -> list[Point]:
        """The most promising points, and safe ones to fall back on if those were merely lucky."""
        lines, alone = self._lines(points, 0.0), [(a, a) for a in points if a.inside()]
        promising = _distinct(chain(*sorted(alone + lines, key=_promise)))[:PROMISING]
        safe = [line for line in lines if line[0].inside(2)]
        safe.sort(key=lambda line: not any(line[1] is point for point in promising))
        safest = min(points, key=lambda point: _rank(point, 2))
        return _distinct([*promising, *(safe[0] if safe else points[:1]), safest])

    def _further_in(self, points: list[Point], screened: list[Point]) -> list[Point]:
        """Add points beyond the safer end of the best line, until one is safely inside."""
        lines = self._lines(points, SURE)
        if not lines and not min(points, key=_cost).inside():
            others = [p for p in screened if all(p.candidate is not q.candidate for q in points)]
            joined = filter(self._joins, permutations(points + others, 2))
            lines = sorted(joined, key=lambda line: (line[0].excess, -line[1].excess))
        if not lines:
            return points
        last, start = lines[0]
        for _ in range(DOUBLINGS):
            if last.inside(SURE):
                break
            point = self._on_line(last, start, -1.0, self.left / 8, "further")
            if point.excess >= last.excess or point.outcomes.capped:
                break
            points = _distinct([*points, start, last := point])
        return points

    def _best(self, points: list[Point]) -> Choice:
        """The cheapest of the points and the lines between them that is inside, or the nearest."""
        proven = sorted((point for point in points if point.proven), key=_cost)[:1]
        to_beat = proven[0].cost if proven else math.inf
        rivals = [point for point in points if point.cost < to_beat]
        if lines := [(a, b) for a, b in self._lines(points, CERTAIN) if b.cost < to_beat]:
            # The line starts safely inside if one does, and leads to the best line's cheap end.
            line = min(lines, key=lambda x: (not x[0].inside(SURE), x[1] is not lines[0][1]))
            found, reached = self._cross(*line)
            if reached:
                # A small sample's cost is given no benefit of the doubt.
                best = min([found, *proven], key=lambda x: x.cost + 2 * x.outcomes.cost_error)
                return Choice(best.state, True, best.outcomes, best.cost)
            rivals.append(found)
        # What is left goes to the cheapest that seem to be inside, and to the nearest.
        rivals = sorted(rivals, key=_rank)[:PROMISING]
        if rivals and self.left >= rivals[0].outcomes.count:
            rivals = self._again(rivals, self.left / 2, "nearest")
        best = min(rivals + proven, key=_rank)
        inside = best.proven or best.inside()
        return Choice(best.state, inside, best.outcomes, best.cost, least_risky=not inside)

    def _lines(self, points: list[Point], errors: float) -> list[Line]:
        """Those that cross the limit, or will if made half as long again; the cheapest first.

        The cheaper end is not inside by `errors`.
        """
        lines = [
            (a, b)
            for a, b in filter(self._joins, permutations(points, 2))
            if b.cost < a.cost
            and (a.inside(-1) or a.excess + a.margin <= (b.excess - a.excess) / 2)
            and not b.inside(errors)
        ]
        return sorted(lines, key=_promise)

    def _joins(self, line: Line) -> bool:
        """Whether risk rises smoothly along a line. Dropping actions makes it jump."""
        (a, b), spec = line, self.evaluator.policy.spec
        alike = a.state["sharpness"] == b.state["sharpness"] < 0.5
        return bool((spec.continuous or spec.amounts or alike) and b.excess > a.excess)

    def _cross(self, a: Point, b: Point) -> tuple[Point, bool]:
        """The point where a line crosses the limit, and whether it does.

        Samples stay small while they are clearly on one side, so they bisect a steep line.
        """
        evaluator, left, seen = self.evaluator, self.left, [(0.0, a), (1.0, b)]
        line = Crossing([_reading(*end) for end in seen])
        # A sample that cannot tell the ends apart only misleads, as does one with no tail.
        telling = a.outcomes.count * (8 * a.error / max(b.excess - a.excess, a.error, 1e-300)) ** 2
        size = min(max(FEWEST_TAIL * self.rarity, left / 1000, telling), left / 16)
        size, most = max(size, min(self.rarity, left / 4)), max(left / 5, self.rarity)
        # A line that seems never to get inside leaves half of its episodes to the other points.
        while self.left >= 1 and (line.reached or self.left > left / 2):
            size = self.left if self.left < 1.7 * size else max(size, 1.0)
            share = line.next_place()
            seen.append((share, self._on_line(a, b, share, size, f"line {self.left}")))
            line.add(reading := _reading(*seen[-1]))
            # The ends' errors borrow from the other samples, which now know more.
            line.known = [_reading(x, evaluator.read(p.candidate, p.outcomes)) for x, p in seen[:2]]
            size = min(size * (1.2 if reading.clear else 2.0), most)
        share = line.answer()
        found = Candidate(blend(evaluator.policy, a.state, b.state, share))
        return evaluator.read(found, _near(seen, share)), line.reached

    def _on_line(self, a: Point, b: Point, share: float, episodes: float, label: str) -> Point:
        state = blend(self.evaluator.policy, a.state, b.state, share)
        return self._screen([Candidate(state)], episodes, label)[0]

    def _screen(self, candidates: Sequence[Candidate], episodes: float, label: str) -> list[Point]:
        """One seed serves all, so that their differences are not noise."""
        size = episodes / len(candidates)
        return self._read(candidates, [self._sample(c.state, size, label) for c in candidates])

    def _again(self, points: list[Point], episodes: float, label: str) -> list[Point]:
        """The points, with more episodes each."""
        size = episodes / len(points)
        samples = [Outcomes.pool([p.outcomes, self._sample(p.state, size, label)]) for p in points]
        return self._read([point.candidate for point in points], samples)

    def _read(self, candidates: Sequence[Candidate], samples: list[Outcomes]) -> list[Point]:
        points = list(map(self.evaluator.read, candidates, samples))
        return [point for point in points if not point.outcomes.capped] or points

    def _sample(self, state: State, count: float, label: str) -> Outcomes:
        """A policy that never ends would spend many budgets, so one episode goes ahead."""
        self.left -= count
        if count < 2 * ranks.size() or self.evaluator.policy.spec.horizon is not None:
            return self.evaluator.sample(state, count, label)
        ahead = self.evaluator.sample(state, 1, f"{label} ahead")
        if ahead.capped:
            return ahead
        return Outcomes.pool([ahead, self.evaluator.sample(state, count - ahead.count, label)])


_cost = attrgetter("cost")


def _distinct(points: Iterable[Point]) -> list[Point]:
    return list({id(point): point for point in points}.values())


def _rank(point: Point, errors: float = 0.0) -> tuple[float, float]:
    """Points that are inside come first, by cost, and then the others by risk, up to rounding."""
    inside = point.proven or point.inside(errors)
    return -math.inf if inside else round(point.excess + point.error, 9), point.cost


def _promise(line: Line) -> float:
    """The cost where a line meets the limit.

    CVaR is concave, so between distant ends the line does worse than a straight one would.
    """
    a, b = line
    if a is b:
        return a.cost
    share = min(max(-(a.excess + a.margin) / (b.excess - a.excess), -1.0), 1.0)
    return a.cost + (b.cost - a.cost) * (share**2 if share > 0 else 1.5 * share)


def _near(seen: list[tuple[float, Point]], share: float) -> Outcomes:
    """The samples nearest to a place on a line, as far as they agree with each other."""
    near = [point for _, point in sorted(seen, key=lambda pair: abs(pair[0] - share))[:3]]
    excess, error = near[0].excess, near[0].error
    alike = (p for p in near if abs(p.excess - excess) <= 2 * math.hypot(p.error, error))
    return Outcomes.pool([point.outcomes for point in alike])


def _reading(share: float, point: Point) -> Reading:
    excess = point.excess + point.margin
    if point.outcomes.capped:
        excess = abs(excess) + 4 * point.error
    return Reading(share, excess, point.error, point.outcomes.count)
