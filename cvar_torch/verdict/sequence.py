"""Draws a verdict's episodes in rounds, each of which is the pilot of the next."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import numpy as np

from cvar_torch import ranks
from cvar_torch.arrays import Floats
from cvar_torch.importance import Shift
from cvar_torch.limits import Limit, Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.dependence import DRIFT, FALSE_ALARM, SERIAL, find_dependence
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Episodes, Sampler, pool_ranks
from cvar_torch.sampling.steps.recording import Recording
from cvar_torch.seeds import derive
from cvar_torch.verdict import replay
from cvar_torch.verdict.bounds import AMPLE_TAIL, PLANNED_RATE, Bounds, ceiling
from cvar_torch.verdict.caps import check_cap, check_outcomes, known_cap
from cvar_torch.verdict.evidence import Entry, Evidence, Fingerprint, Sums, subject_of
from cvar_torch.verdict.findings import Finding, find, with_forecast

FIRST_SHARE = 0.1
"""The first round is this share of an ample sample, or a fifth of a smaller one."""
SHIFT_SHARE, SHIFT_UPDATES = 0.05, 8
"""Importance sampling is taught by this share of the episodes, in this many steps."""
FEWEST_SHIFTED = 500
"""With fewer episodes than this there are too few to learn a shift from."""
WITNESS_UPDATES = 2
"""Shifted episodes cannot be replayed, so this many steps' worth of plain ones are run too."""
MOST_TESTED = 1 << 19
"""Up to about this many episodes are tested for dependence."""
SYMPTOMS = {
    DRIFT: "The costs of {name} drift from one stretch of episodes to another",
    SERIAL: "The costs of {name} echo those of earlier episodes",
}
CURE = (
    ", so something outlives a reset, in the environment or in a rule. Have reset() draw each "
    "episode's data from self.np_random, and restore everything else. A verdict on episodes that "
    "are drawn from a data set is about that data alone."
)


def statistics(risk: Risk) -> tuple[Limit, ...]:
    """What is bounded: the judged limits, and the headline CVaR if it is not among them."""
    return risk.judged if risk.headline in risk.judged else (*risk.judged, risk.headline)


def ample(risk: Risk) -> float:
    """The fewest plain episodes that a verdict stops at by choice. Fewer may lack a rare loss."""
    return AMPLE_TAIL * max(1 / (1 - limit.level) for limit in statistics(risk))


def can_go_on(evidence: Evidence, sampler: Sampler, policy: Policy, risk: Risk) -> bool:
    """Whether the evidence is about this policy, environment and request. It runs episodes."""
    return replay.check(evidence, sampler, policy, statistics(risk), math.inf).obstacle is None


class Sequential:
    """A verdict in progress."""

    def __init__(
        self,
        sampler: Sampler,
        policy: Policy,
        risk: Risk,
        seed: int,
        poll: Callable[[], None],
        evidence: Evidence | None = None,
    ) -> None:
        """`evidence` must have passed `replay.check`."""
        self.sampler, self.policy, self.seed, self.poll = sampler, policy, seed, poll
        self.limits = limits = statistics(risk)
        self.caps = [known_cap(sampler, policy, limits, limit.column) for limit in limits]
        self.shared = max(sum(limit.limit is not None for limit in limits), 1)
        self.evidence = evidence or Evidence(subject_of(policy, limits))
        self.ample = ample(risk)
        self.shift: Shift | None = None
        self.guide: Outcomes | None = None
        """Episodes outside the verdict, of this policy or a near one, that help to place xi."""
        self.floors = [sampler.risk_floor(limit.column) for limit in limits]
        self.refunds = [sampler.has_refunds(limit.column) for limit in limits]
        self.series: list[Floats] = []
        """G and the risk costs of this process's episodes, in the order in which they began."""
        self.recording = Recording()
        if self.evidence.outcomes is not None:
            self._check_caps(self.evidence.outcomes)

    def teach(self, shift: Shift, alpha: float, episodes: int) -> None:
        """Spend a share of `episodes` on the shift, and use it from now on if it helps."""
        if episodes < FEWEST_SHIFTED:
            return
        size = max(SHIFT_SHARE * episodes, min(50 * SHIFT_UPDATES, episodes // 5)) / SHIFT_UPDATES
        lessons = []
        for update in range(SHIFT_UPDATES):
            self.poll()
            seed = derive(self.seed, "pilot", self.evidence.episodes)
            lessons.append(shift.update(self.sampler, self.policy, alpha, int(size), seed))
            self._check_caps(lessons[update])
            self._count(lessons[update])
        pilot, cycle = Outcomes.pool(lessons[SHIFT_UPDATES // 2 :]), shift.cycle
        self.shift = shift.settle(pilot)
        if any(math.isfinite(ceiling(*pair)) for pair in zip(self.limits, self.caps, strict=True)):
            shift.cycle = cycle  # A finite-sample bound pays for the largest possible weight.
        if self.shift is not None or self.guide is None:
            self.guide = pilot
        if self.shift is not None and not self.evidence.fingerprints:
            seed = derive(self.seed, "witness")  # Another label would change released results.
            count = max(WITNESS_UPDATES * int(size), ranks.size())
            plain = replay.plain_outcomes(self.sampler, self.policy, count, seed, self.poll)
            self._count(plain)
            self._keep_fingerprint(seed, plain)

    def next_size(self, left: int, growth: float) -> int:
        """The size of the next round: in whole cycles of the shift, and ending at the plan."""
        count, planned = self.evidence.count, self.evidence.planned
        if planned is not None and count < planned:
            left = min(left, planned - count)
        if count or self.guide is not None:
            size = max((growth - 1) * count, FIRST_SHARE * self.ample)
            size = left if left < 1.25 * size else size
        else:
            size = min(FIRST_SHARE * self.ample, left / 5)
        return self.whole(max(int(size), min(left, max(ranks.size(), self.cycle))))

    @property
    def cycle(self) -> int:
        """The mixture's shares are exact over this many episodes, and no weight is larger."""
        return 1 if self.shift is None else self.shift.cycle

    def whole(self, count: int) -> int:
        """`count`, rounded down to whole cycles."""
        return count - count % self.cycle

    def draw(self, count: int, final: int) -> None:
        """Add a round of `count` episodes, with bets that suit a verdict on `final` in all."""
        evidence, shift = self.evidence, self.shift
        known = [each for each in (self.guide, evidence.outcomes) if each is not None]
        pilot = Outcomes.pool(known) if known else None
        pivots = [] if pilot is None else [limit.pivot(pilot) for limit in self.limits]
        failures = self.sampler.failures
        with self.sampler.recording(self.recording):
            sample, sums = self._sample(count, pivots)
        failed = evidence.failed + sum(ranks.gather(self.sampler.failures - failures))
        self._count(sample)
        rounds = evidence.rounds
        if pilot is not None:
            entries = (
                Entry(xi, self.cycle, Sums.like(limit, pilot, xi, final), seen)
                for limit, xi, seen in zip(self.limits, pivots, sums, strict=True)
            )
            rounds = (*rounds, tuple(entries))
        self.evidence = replace(
            self.evidence,
            outcomes=Outcomes.pool([evidence.outcomes, sample]) if evidence.outcomes else sample,
            rounds=rounds,
            failed=failed,
            sampling=evidence.sampling if shift is None else shift.form,
            weight_cap=max(evidence.weight_cap, self.cycle),
            gain=evidence.gain if shift is None or evidence.count else shift.gain,
        )
        self.plan(evidence.planned)

    def plan(self, planned: int | None) -> None:
        """Set the planned size, and keep the bounds if the sample has just that size."""
        self.evidence = evidence = replace(self.evidence, planned=planned)
        if evidence.count == planned:
            self.evidence = replace(evidence, at_plan=tuple(map(self._at_plan, self.all_bounds())))

    def findings(self, forecast: bool = False) -> list[Finding]:
        """What the episodes so far say about each statistic."""
        evidence, found = self.evidence, []
        for index, bounds in enumerate(self.all_bounds()):
            finding = find(evidence, index, bounds, self.shared)
            found.append(
                with_forecast(finding, evidence, bounds, self.shared) if forecast else finding
            )
        return found

    def note_dependence(self, tested: bool) -> None:
        """Note what the sampler knows against independence, or else what the episodes show."""
        if self.evidence.dependence is not None:
            return
        cause = self.sampler.dependence()
        if cause is None and tested and self.series:
            symptom = find_dependence(np.concatenate(self.series), FALSE_ALARM / ranks.size())
            cause = symptom and SYMPTOMS[symptom].format(name=self.sampler.name) + CURE
        found = next(filter(None, ranks.gather(cause)), None)
        self.evidence = replace(self.evidence, dependence=found)

    def all_bounds(self) -> list[Bounds]:
        """Each statistic's bounds from the episodes so far."""
        evidence = self.evidence
        assert evidence.outcomes is not None
        weights = evidence.weight_cap, evidence.gain
        known = zip(self.limits, self.caps, self.floors, self.refunds, strict=True)
        return [
            Bounds(limit, evidence.outcomes, cap, *weights, floor, refunds)
            for limit, cap, floor, refunds in known
        ]

    def _sample(self, count: int, pivots: list[float]) -> tuple[Outcomes, list[Sums]]:
        """Some episodes' outcomes and their sums at each pivot. What else they show is noted."""
        seen: list[Outcomes] = []
        sums, falls = [Sums()] * len(pivots), self.evidence.falls
        (low, high), first = self.evidence.cost_range, ranks.share(count).start
        largest = np.full(len(self.sampler.costs), -math.inf)
        seed = derive(self.seed, "verdict", self.evidence.episodes)
        for chunk in replay.seeded_chunks(
            self.sampler, self.policy, count, seed, self.poll, self.shift
        ):
            seen = [Outcomes.pool([*seen, chunk.outcomes])]
            for index, (limit, xi) in enumerate(zip(self.limits, pivots, strict=False)):
                scores = limit.scores(chunk.risk_costs[:, limit.column], xi)[1]
                weighted = scores if chunk.weight is None else scores * chunk.weight
                sums[index] = sums[index].joined(Sums.of(weighted))
            ended = chunk.risk_costs[~chunk.capped] if chunk.outcomes.capped else chunk.risk_costs
            largest = np.maximum(largest, ended.max(0, initial=-math.inf))
            falls = falls or chunk.refunded or chunk.lowest_spent < 0
            low, high = min(low, float(chunk.cost.min())), max(high, float(chunk.cost.max()))
            self._keep_in_order(chunk, first)
            first += len(chunk.cost)
        gathered = zip(*ranks.gather((sums, largest, falls, low, high)), strict=True)
        all_sums, all_largest, all_falls, lows, highs = gathered
        for limit, cap in zip(self.limits, self.caps, strict=True):
            check_cap(self.sampler, limit, max(each[limit.column] for each in all_largest), cap)
        sample, span = pool_ranks(seen), (min(lows), max(highs))
        self.evidence = replace(self.evidence, falls=any(all_falls), cost_range=span)
        if self.shift is None:
            self._keep_fingerprint(seed, sample)
        return sample, [reduce(Sums.joined, parts) for parts in zip(*all_sums, strict=True)]

    def _keep_in_order(self, chunk: Episodes, first: int) -> None:
        """Under importance sampling, only episodes at one place of the cycle are alike."""
        if self.sampler.exchangeable and sum(map(len, self.series)) < MOST_TESTED:
            alike = slice(-first % self.cycle, None, self.cycle)
            self.series.append(np.column_stack([chunk.cost[alike], chunk.risk_costs[alike]]))

    def _keep_fingerprint(self, seed: int, plain: Outcomes) -> None:
        known = self.evidence.fingerprints
        if sum(fingerprint.episodes for fingerprint in known) < self.ample:
            new = Fingerprint.of(seed, plain, self.sampler.layout)
            self.evidence = replace(self.evidence, fingerprints=(*known, new))

    def _count(self, outcomes: Outcomes) -> None:
        episodes, steps = self.evidence.episodes, self.evidence.steps
        self.evidence = replace(
            self.evidence, episodes=episodes + outcomes.count, steps=steps + outcomes.steps
        )

    def _check_caps(self, outcomes: Outcomes) -> None:
        for limit, cap in zip(self.limits, self.caps, strict=True):
            check_outcomes(self.sampler, limit, outcomes, cap)

    @staticmethod
    def _at_plan(bounds: Bounds) -> float | None:
        count = bounds.outcomes.count
        if math.isfinite(bounds.ceiling) or bounds.withheld(count):
            return None
        return bounds.asymptotic(count, PLANNED_RATE)
