"""The verdict on a policy, from episodes that neither trained nor picked it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

from cvar_torch import ranks
from cvar_torch.errors import InputError
from cvar_torch.importance import Shift
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.bounds import Excess, asymptotic_bound, best_bet, betting_bound, lower_bound
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler, pool_ranks
from cvar_torch.seeds import derive

PILOT_SHARE = 0.05
"""This share of the episodes picks the bound's xi, and learns the shift if there is one."""
SHIFT_UPDATES = 8
FEWEST_SHIFTED = 500
"""With fewer episodes than this there are too few to learn a shift from."""
WIDEST_FINITE = 3.0
"""Weighted episodes get the finite-sample bound if it is at most this many times as wide."""
ROUNDING = 1e-9
"""A sum of floats may pass the limit by this relative amount and still count as within it."""


@dataclass(frozen=True)
class Assessment:
    """What fresh episodes say about a policy."""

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
    """`met`, `not_met` or `undecided`."""
    sampling: str
    """`plain`, or the form of importance sampling that drew the episodes."""
    outcomes: Outcomes
    """The episodes behind the estimates. `outcomes.capped` of them reached the step cap."""
    episodes: int
    """All episodes that were run, the pilot's included."""
    steps: int


def within(value: float, limit: float) -> bool:
    """Whether a value is at most the limit, up to rounding."""
    return value <= limit + ROUNDING * abs(limit)


class Bound:
    """How the upper bound will be computed, settled on a pilot before its sample is drawn."""

    def __init__(
        self, pilot: Outcomes, alpha: float, count: int, cap: float | None, shift: Shift | None
    ) -> None:
        self.pilot, self.alpha, self.count, self.cap = pilot, alpha, count, cap
        self.xi = pilot.var(alpha)
        self.weight_cap: float = 1.0 if shift is None else shift.cycle
        self.gain = 1.0 if shift is None else shift.gain
        self.reach = 0.0 if cap is None else self.weight_cap * (cap - self.xi)
        self.bet = best_bet(count, pilot.excess_variance(self.xi), self.reach)
        self.finite = cap is not None
        if cap is not None and shift is not None:
            # The cap on a weighted excess is so large that it can undo all that the shift gained.
            finite, asymptotic = self.expected(), self._asymptotic(pilot, count)
            if finite is not None and asymptotic is not None:
                cvar = pilot.cvar(alpha)
                self.finite = finite - cvar <= WIDEST_FINITE * (asymptotic - cvar)

    def of(self, excess: Excess, outcomes: Outcomes, count: int) -> tuple[float | None, str | None]:
        """The bound from `count` episodes with these sums and outcomes, and its kind."""
        if not self.finite and (upper := self._asymptotic(outcomes, count)) is not None:
            return upper, "asymptotic"
        if self.cap is None:
            return None, None
        mean = betting_bound(excess, self.reach, self.bet)
        return min(self.xi + mean / (1 - self.alpha), self.cap), "finite-sample"

    def expected(self) -> float | None:
        """The bound if the sample turns out like the pilot."""
        return self.of(Excess.like(self.pilot, self.xi, self.count), self.pilot, self.count)[0]

    def _asymptotic(self, outcomes: Outcomes, count: int) -> float | None:
        upper = asymptotic_bound(outcomes, self.alpha, count, self.weight_cap, self.gain)
        return upper if upper is None or self.cap is None else min(upper, self.cap)


def assess(
    sampler: Sampler,
    policy: Policy,
    risk: Risk,
    episodes: int,
    seed: int,
    shift: Shift | None = None,
    poll: Callable[[], None] = lambda: None,
    earlier: Outcomes | None = None,
) -> Assessment:
    """Estimate and bound a policy's costs from `episodes` in all. `poll` runs between chunks.

    `earlier` episodes of much the same policy help the pilot to place the bound's xi.
    """
    alpha = risk.alpha
    plain = shift is None or episodes < FEWEST_SHIFTED
    if shift is None or plain:
        size = max(PILOT_SHARE * episodes, min(20 / (1 - alpha), episodes // 5), ranks.size())
        pilots = [sampler.outcomes(policy, int(size), derive(seed, "pilot"))]
        pilot, shift = pilots[0], None
    else:
        pilots = _learn_shift(shift, sampler, policy, alpha, episodes, seed, poll)
        pilot = Outcomes.pool(pilots[len(pilots) // 2 :])
        shift = shift.settle(pilot)
    count = max(episodes - sum(part.count for part in pilots), ranks.size())
    if shift is not None:
        count -= count % shift.cycle  # Whole cycles, so that the mixture's shares are exact.
    cap = known_cap(sampler, policy, risk.cap)
    if earlier is not None and shift is None:
        pilot = Outcomes.pool([pilot, earlier])
    bound = Bound(pilot, alpha, count, cap, shift)

    seen: list[Outcomes] = []
    excess, lowest_spent = Excess(), 0.0
    for chunk in sampler.sample(policy, count, derive(seed, "verdict"), shift=shift):
        poll()
        seen = [Outcomes.pool([*seen, chunk.outcomes])]
        excess += Excess.of(chunk.risk_cost, bound.xi, chunk.weight)
        lowest_spent = min(lowest_spent, chunk.lowest_spent)
    sample, excess = pool_ranks(seen), reduce(add, ranks.gather(excess))
    everything = Outcomes.pool([*pilots, sample])
    check_cap(sampler, everything, cap)
    # The pilot joins the estimates unless a shift made its episodes far noisier than the rest.
    outcomes = everything if shift is None else replace(sample, capped=everything.capped)
    sample = everything if plain else sample

    # What a capped episode would still have cost is unknown, so it rules out an upper bound.
    upper, kind = (None, None) if outcomes.capped else bound.of(excess, sample, sample.count)
    lower = lower_bound(sample, alpha, weighted=shift is not None)
    if outcomes.capped and min(ranks.gather(lowest_spent)) < 0:
        lower = None
    if risk.limit is None:
        verdict = "undecided" if outcomes.capped else "met"
    elif upper is not None and within(upper, risk.limit):
        verdict = "met"
    else:
        verdict = "undecided" if lower is None or within(lower, risk.limit) else "not_met"
    return Assessment(
        alpha=alpha,
        limit=risk.limit,
        expected_cost=outcomes.mean_cost,
        expected_cost_error=outcomes.cost_error,
        mean_risk=outcomes.mean_risk,
        var=outcomes.var(alpha),
        cvar=outcomes.cvar(alpha),
        cvar_upper=upper,
        cvar_lower=lower,
        bound=kind,
        verdict=verdict,
        sampling="plain" if shift is None else shift.form,
        outcomes=outcomes,
        episodes=everything.count,
        steps=everything.steps,
    )


def _learn_shift(
    shift: Shift,
    sampler: Sampler,
    policy: Policy,
    alpha: float,
    episodes: int,
    seed: int,
    poll: Callable[[], None],
) -> list[Outcomes]:
    """Spend the pilot on updates of the shift, and return the outcomes of each."""
    size = int(max(PILOT_SHARE * episodes, min(50 * SHIFT_UPDATES, episodes // 5)) / SHIFT_UPDATES)
    pilots = []
    for update in range(SHIFT_UPDATES):
        poll()
        pilots.append(shift.update(sampler, policy, alpha, size, derive(seed, "pilot", update)))
    return pilots


def known_cap(sampler: Sampler, policy: Policy, given: float | None) -> float | None:
    """The tighter of the user's cap on C and the sampler's."""
    return min((cap for cap in (given, sampler.risk_cap(policy)) if cap is not None), default=None)


def check_cap(sampler: Sampler, outcomes: Outcomes, cap: float | None) -> None:
    """Refuse a cap that a finished episode has broken, since a bound built on it is void."""
    largest = float(outcomes.values[-1])
    if (
        cap is not None
        and not outcomes.capped
        and largest > cap + 1e-6 * max(abs(cap), abs(largest))
    ):
        raise InputError(
            f"An episode of {sampler.name} had a risk cost of {largest:g}, above the stated cap of "
            f"{cap:g}. Correct or remove risk.cap, or the simulator's risk_cap."
        )
