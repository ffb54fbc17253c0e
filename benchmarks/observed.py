"""How often a verdict on real episodes errs when it is looked at daily, and how soon it notices.

    python -m benchmarks.observed errors [--histories 1000] [--days 730]
    python -m benchmarks.observed noticing [--histories 200]

`errors` puts a limit of each kind in turn right on its true value, where `met` and `not_met` are
both as likely as they can be while false. An alarm stays raised, so the last day shows them all.
Each history meets a simulator's sample of its own, from the same law.
`noticing` runs the emergency department with more arrivals than its simulator had.
"""

import argparse

import numpy as np
from scipy import stats

from cvar_torch.limits import make_risk, parse_limits
from cvar_torch.observed.simulator import Reference, compare
from cvar_torch.observed.verdict import dependence, evidence_of
from cvar_torch.risk.bounds import ERROR_RATE
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.storage.results import describe_distribution
from cvar_torch.verdict.bounds import Bounds, ceiling
from cvar_torch.verdict.findings import find

ALPHA, SIMULATED = 0.95, 2000


class Breakdowns:
    """An ordinary day, but one in a hundred is far worse."""

    def rvs(self, size, random_state):
        return random_state.gamma(4, 7, size) + 100 * (random_state.random(size) < 0.01)


LAWS = {
    "gamma": (stats.gamma(4, scale=7), None),
    "lognormal": (stats.lognorm(0.8), None),
    "counts": (stats.poisson(0.5), None),
    "breakdowns": (Breakdowns(), None),
    "beta, with a cap": (stats.beta(2, 5), 1.0),
}


def reference_of(sample):
    law = describe_distribution(Outcomes.of(sample, sample)) | {"worst": sample.max()}
    return Reference("simulator", {None: law}, len(sample))


def alarm(days, reference):
    """The day on which they are first called riskier than the simulator, or infinity."""
    limits = make_risk(None, ALPHA, None, None).judged
    found = compare(days[:, None], limits, reference)[0]["alarm"]
    return found["noticed"] if found else np.inf


def true_limits(law, cap):
    """One of each kind, at its true value, from four million draws."""
    draws = np.sort(law.rvs(4_000_000, random_state=np.random.default_rng(0))).astype(float)
    above = float(draws[int(0.9 * len(draws))])
    return [
        {"kind": "cvar", "limit": draws[int(ALPHA * len(draws)) :].mean(), "cap": cap},
        {"kind": "mean", "limit": draws.mean(), "cap": cap},
        {"kind": "chance", "above": above, "limit": (draws > above).mean()},
    ]


def false_verdicts(days, limit):
    """Whether any day's upper bound was under the true value, and any lower bound over it.

    This leaves out the tests for dependence, which could only withhold a bound.
    """
    over = under = False
    finite = np.isfinite(ceiling(limit, limit.cap))
    for count in range(2, len(days) + 1):
        evidence = evidence_of(days[:count, None], None, [limit], finite)
        bounds = Bounds(limit, evidence.outcomes, limit.cap)
        if limit.measure(evidence.outcomes) > limit.bound:  # No upper bound is under its estimate.
            over = over or (bounds.lower(count, ERROR_RATE) or -np.inf) > limit.bound
        elif not under:
            under = find(evidence, 0, bounds, 1).verdict == "met"
    return under, over


def errors(histories, length):
    print("| Days' law | False `met` | False `not_met` | Riskier than the simulator | Drift |")
    rows = []
    for place, (name, (law, cap)) in enumerate(LAWS.items()):
        limits, counts = parse_limits(true_limits(law, cap)), []
        for history in range(histories // len(LAWS)):
            rng = np.random.default_rng([place, history])
            days, sample = (law.rvs(n, random_state=rng).astype(float) for n in (length, SIMULATED))
            limit = limits[history % len(limits)]
            moved, wrong = dependence(days[:, None], [limit]), false_verdicts(days, limit)
            counts.append([*wrong, alarm(days, reference_of(sample)) <= length, bool(moved)])
        rows += counts
        print(f"| {name} |", " | ".join(f"{x:.1%}" for x in np.mean(counts, 0)), "|", flush=True)
    print(f"| All {len(rows):,} |", " | ".join(f"{x:.1%}" for x in np.mean(rows, 0)), "|")


def noticing(histories):
    from examples.emergency import ThresholdRule, run_day

    def waits(rate, count, first):
        rule = ThresholdRule(3, 5, 10)
        return np.array([run_day(rule, first + seed, rate)[1] for seed in range(count)])

    reference, rng = reference_of(waits(1.0, SIMULATED, 0)), np.random.default_rng(0)
    usual, busy = waits(1.0, 3000, 10**6), waits(1.25, 3000, 2 * 10**6)
    print(f"Mean wait {usual.mean():.1f} hours, and {busy.mean():.1f} with 25% more arrivals.")
    for before in (0, 60, 365):
        delays = []
        for _ in range(histories):
            days = np.append(rng.choice(usual, before, False), rng.choice(busy, 365, False))
            delays.append(alarm(days, reference) - before)
        late = np.array([delay for delay in delays if delay > 0])
        median, most = np.quantile(late, [0.5, 0.9], method="higher")
        print(
            f"After {before} usual days: noticed in {median:.0f} days, and in {most:.0f} in nine "
            f"of ten histories. {histories - len(late)} of {histories} had an alarm before."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["errors", "noticing"])
    parser.add_argument("--histories", type=int)
    parser.add_argument("--days", type=int, default=730)
    given = parser.parse_args()
    if given.what == "errors":
        errors(given.histories or 1000, given.days)
    else:
        noticing(given.histories or 200)
