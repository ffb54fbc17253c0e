"""Runs a verdict for as long as it needs, and sums it up."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from cvar_torch import ranks
from cvar_torch.importance import Shift
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.steps.recording import REPLAY_SHARE
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.verdict import plain_loop, replay
from cvar_torch.verdict.bounds import FINAL
from cvar_torch.verdict.evidence import Evidence
from cvar_torch.verdict.findings import Finding, overall, with_advice
from cvar_torch.verdict.sequence import Sequential, statistics

WATCHED_GROWTH, UNWATCHED_GROWTH = 1.4, 4.0
"""The sample grows by these factors in a round, if it may stop early and if it may not."""
HOPELESS = 10
"""Past its plan, a verdict gives up if it needs this many times the episodes that it has left."""
LENGTH_ERRORS = 3.0
"""A round leaves room for this many errors of its steps, were lengths as varied as their mean."""
REPLAY_RESERVE = 0.01
"""The replay gets this share of a verdict's steps even if none are left."""
COST_ERROR = 0.01
"""A decided verdict goes on until the standard error of E[G] is this share of G's size."""


@dataclass(frozen=True)
class Assessment:
    """What fresh episodes say about a policy. The figures lead with one CVaR."""

    alpha: float
    limit: float | None
    expected_cost: float
    expected_cost_error: float
    """The standard error of `expected_cost`."""
    mean_risk: float
    var: float
    cvar: float
    cvar_upper: float | None
    cvar_lower: float | None
    bound: str | None
    """`finite-sample` or `asymptotic`; None where there is no upper bound."""
    verdict: str
    """`met` if all limits are, `not_met` if one is not, else `undecided`."""
    sampling: str
    """`plain`, or the form of importance sampling that drew the episodes."""
    outcomes: Outcomes
    """The episodes behind the estimates. `outcomes.capped` of them reached the step cap."""
    episodes: int
    """The episodes that were run for this assessment, without those that it went on from."""
    steps: int
    limits: tuple[Finding, ...] = ()
    """The verdict on each limit."""
    withheld: str | None = None
    """Why `cvar_upper` is None, as in `Finding`."""
    more_episodes: int | None = None
    """If undecided, about how many more episodes would decide; None if no number is in sight."""
    evidence: Evidence | None = field(default=None, repr=False)
    """What a later verdict can go on from."""
    dependence: str | None = None
    """Why the episodes are not independent draws, and the cure. There are then no bounds."""
    afresh: str | None = None
    """Why the earlier verdict that was given could not be gone on from."""
    mismatch: str | None = None
    """The first step at which a plain loop differed from the sampler. There are then no bounds."""
    replayed_steps: int = 0
    """Those of `steps` that replayed episodes in a plain loop."""
    scenarios: Mapping[str, "Assessment"] = field(default_factory=dict)
    """Each one's own. The expected cost is then their mean, and the rest is that of the worst."""
    worst_scenario: str | None = None
    failed: int = 0
    """The episodes in which the environment failed. They count as capped."""


def assess(
    sampler: Sampler,
    policy: Policy,
    risk: Risk,
    episodes: int,
    seed: int,
    shift: Shift | None = None,
    poll: Callable[[], None] = lambda: None,
    earlier: Outcomes | None = None,
    *,
    until_decided: bool = False,
    planned: int | None = None,
    evidence: Evidence | None = None,
    steps: float | None = None,
    checked: bool = False,
    seconds: float | None = None,
) -> Assessment:
    """Estimate and bound a policy's costs from `episodes`, or from fewer if `until_decided`.

    The sampler must be `ready_for` the request. `poll` runs between chunks. `earlier` episodes of
    much the same policy help to place xi. Asymptotic bounds are tightest after `planned` episodes,
    which suits a verdict that is not begun afresh at another size. `evidence` is gone on from
    if it is `checked` or its episodes replay. Fewer episodes are run if they would take more than
    about `steps` or `seconds`. Some are then replayed in a plain loop, which must agree.
    """
    check, timer = replay.Check(None), _Timer(seconds)
    if steps is not None and isinstance(sampler, StepSampler):
        steps -= plain_loop.FEWEST_STEPS * ranks.size()
    if evidence is not None and episodes and not checked:
        check = replay.check(evidence, sampler, policy, statistics(risk), episodes, poll)
        steps = None if steps is None else steps - check.steps
    if check.obstacle is not None:
        warnings.warn(f"The verdict starts afresh, since {check.obstacle}.", stacklevel=3)
        evidence = None
    test = Sequential(sampler, policy, risk, seed, poll, evidence)
    before, test.guide = test.evidence, earlier
    if shift is not None:
        test.teach(shift, risk.alpha, planned or episodes)
    taught = test.evidence.episodes - before.episodes
    last = before.count + test.whole(episodes - taught)
    if evidence is None:
        last = max(last, ranks.size(), test.cycle)
        if planned is not None:
            test.plan(min(max(test.whole(planned - taught), ranks.size(), test.cycle), last))
    test.note_dependence(tested=False)
    growth = WATCHED_GROWTH if until_decided else UNWATCHED_GROWTH
    while (count := test.evidence.count) < last:
        left = safe = last - count
        if steps is not None and (length := _length(test)) is not None:
            # Episodes may be longer than was thought. Their lengths alone move the plan.
            spare = max(steps - test.evidence.steps + before.steps, 0) / length
            safe = max(_surely_within(spare, test.cycle), ranks.size())
            left = min(left, test.whole(int(spare))) if count > before.count else left
        if count > max(before.count, 1) and timer.is_up():
            break
        if until_decided and count and _may_stop(test, left):
            break
        plan = test.evidence.planned
        ahead = plan if plan is not None and count < plan else None
        if ahead is not None and count + left < ahead:
            test.plan(ahead := count + left)
        if (size := min(test.next_size(left, growth), safe)) == 0:
            break
        timer.start_round()
        test.draw(size, ahead or count + left)
    replayed = _replay(test, test.evidence.steps - before.steps, steps)
    test.note_dependence(tested=True)
    found = _summed_up(test, risk, before)
    total = found.steps + check.steps + replayed
    return replace(found, steps=total, afresh=check.obstacle, replayed_steps=replayed)


class _Timer:
    """However few its episodes are, a round takes as long as they do."""

    def __init__(self, seconds: float | None) -> None:
        self.end = None if seconds is None else time.monotonic() + seconds
        self.began = 0.0

    def start_round(self) -> None:
        self.began = 0.0 if self.end is None else time.monotonic()

    def is_up(self) -> bool:
        """Whether another round like the last would pass the end."""
        return (
            self.end is not None and ranks.gather(2 * time.monotonic() - self.began > self.end)[0]
        )


def _replay(test: Sequential, taken: int, allowed: float | None) -> int:
    """Check the episodes of `taken` steps against a plain loop. Returns the steps of that."""
    evidence = test.evidence
    if evidence.dependence or evidence.mismatch or evidence.failed or not taken:
        return 0
    steps = REPLAY_SHARE * taken
    if allowed is not None:
        steps = min(steps, max(allowed - taken, 0) + REPLAY_RESERVE * taken)
    found = plain_loop.check(test.sampler, test.policy, test.recording, steps, test.seed)
    test.evidence = replace(test.evidence, mismatch=found.mismatch)
    return found.steps


def _length(test: Sequential) -> float | None:
    """The mean length of the policy's episodes, or else of a like policy's."""
    seen = test.evidence.outcomes or test.guide
    return None if seen is None else seen.length


def _surely_within(spare: float, cycle: int) -> int:
    """Whole cycles of episodes that fit into the steps of `spare` usual ones, even if long."""
    count = int(max(spare - LENGTH_ERRORS * math.sqrt(spare), spare / 2))
    return max(count - count % cycle, cycle)


def _may_stop(test: Sequential, left: int) -> bool:
    """Whether each limit is decided or out of reach, on a sample that is worth reporting."""
    evidence = test.evidence
    outcomes, count = evidence.outcomes, evidence.count
    assert outcomes is not None
    late = evidence.planned is not None and count >= evidence.planned
    size = max(abs(outcomes.mean_cost), outcomes.cost_variance**0.5)
    ripe = (
        count * max(evidence.gain, 1.0) >= test.ample and outcomes.cost_error <= COST_ERROR * size
    )
    if not (ripe or late):
        return False
    found = (finding for finding in test.findings(forecast=late) if finding.limit.limit is not None)
    return all(each.verdict != "undecided" or _out_of_reach(each, late, left) for each in found)


def _out_of_reach(finding: Finding, forecast: bool, left: int) -> bool:
    needed = finding.more_episodes or math.inf
    return finding.withheld in FINAL or (forecast and needed > HOPELESS * left)


def _summed_up(test: Sequential, risk: Risk, before: Evidence) -> Assessment:
    evidence, each = test.evidence, zip(test.findings(True), test.all_bounds(), strict=True)
    found = [with_advice(own, evidence, index, bounds) for index, (own, bounds) in enumerate(each)]
    return summed_up(evidence, found, risk, before)


def summed_up(evidence: Evidence, found: list[Finding], risk: Risk, before: Evidence) -> Assessment:
    """The assessment from the findings on each statistic. It went on from `before`."""
    assert evidence.outcomes is not None
    headline = next(finding for finding in found if finding.limit == risk.headline)
    limits = tuple(finding for finding in found if finding.limit.limit is not None)
    outcomes, own = evidence.outcomes, evidence.outcomes.column(headline.limit.column)
    verdict = "undecided" if outcomes.capped and not limits else overall(limits)
    verdict = "undecided" if evidence.mismatch or (evidence.failed and not limits) else verdict
    needs = [finding.more_episodes or 0 for finding in limits if finding.verdict == "undecided"]
    return Assessment(
        alpha=risk.headline.alpha,
        limit=headline.limit.limit,
        expected_cost=outcomes.mean_cost,
        expected_cost_error=outcomes.cost_error,
        mean_risk=own.mean_risk,
        var=headline.limit.pivot(outcomes),
        cvar=headline.value,
        cvar_upper=headline.upper,
        cvar_lower=headline.lower,
        bound=headline.bound,
        verdict=verdict,
        sampling=evidence.sampling,
        outcomes=outcomes,
        episodes=evidence.episodes - before.episodes,
        steps=evidence.steps - before.steps,
        limits=limits,
        withheld=headline.withheld,
        more_episodes=max(needs) if verdict == "undecided" and needs and all(needs) else None,
        evidence=evidence,
        dependence=evidence.dependence,
        mismatch=evidence.mismatch,
        failed=evidence.failed,
    )
