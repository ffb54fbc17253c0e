"""Whether real episodes are riskier than a simulator's."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from cvar_torch.arrays import Floats
from cvar_torch.errors import InputError
from cvar_torch.limits import ChanceLimit, Limit
from cvar_torch.observed.changes import first_alarm
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.ties import slack

MISMATCH_RATE = 0.03
"""With the test for drift, this leaves some of 5% for the error of the simulator's own sample."""
SAMPLE_RATE = 0.01
"""The odds are set by upper bounds on the simulator's figures, each of which errs this often."""
FROM_THE_START = 0.5
"""The stake on the simulator's having been wrong all along."""
MEAN_BETS = np.array([0.125, 0.25, 0.5, 1.0, 2.0])
"""On rises of the mean by this many standard deviations."""
ODDS_BETS = np.array([2.0, 4.0, 10.0])
"""On passing a threshold at this many times the odds."""
RECORD_CHANCES = np.array([0.03, 0.3])
"""On passing the simulator's worst episode with these chances."""
CLIPPED = 0.01
"""The bets on the mean count no episode as further out than this share at each end."""
MEAN, THRESHOLD, RECORD = "mean", "threshold", "worst"
SIGNS = (*[MEAN] * len(MEAN_BETS), *[THRESHOLD] * len(ODDS_BETS), *[RECORD] * len(RECORD_CHANCES))
RESOLUTION = 1e-6
"""A simulator may add up in single precision."""


@dataclass(frozen=True)
class Reference:
    """What a run's verdict saw in its simulator."""

    name: str
    laws: Mapping[str | None, Mapping[str, Any]]
    """By the name of a cost's total, its `values`, their `probabilities` and the `worst`."""
    episodes: float
    """The effective number behind them."""

    def law(self, limit: Limit, alone: bool) -> Mapping[str, Any]:
        """That of a limit's cost. If each side has one cost, their names need not agree."""
        name = limit.series.name
        if name in self.laws:
            return self.laws[name]
        if alone and len(self.laws) == 1 and None in (name, *self.laws):
            return next(iter(self.laws.values()))
        known = ", ".join(each or "C" for each in self.laws)
        raise InputError(
            f"{self.name} was not judged on {limit.cost_name}, only on {known}. Limit one of "
            "those, or evaluate the run under these limits and give that evaluation as run."
        )


def compare(totals: Floats, limits: Sequence[Limit], reference: Reference) -> list[dict[str, Any]]:
    """For each cost, the figures of both sides and any `alarm`. `totals` is `[episode, column]`."""
    firsts = {limit.column: limit for limit in reversed(limits)}
    found = []
    for column, limit in sorted(firsts.items()):
        law = reference.law(limit, len(firsts) == 1)
        rate = MISMATCH_RATE / len(firsts)
        found.append(_one_cost(totals[:, column], limit, law, reference.episodes, rate))
    return found


def _one_cost(
    real: Floats, limit: Limit, law: Mapping[str, Any], size: float, rate: float
) -> dict[str, Any]:
    values, shares = (np.array(law[key], np.float64) for key in ("values", "probabilities"))
    own = Outcomes(values, shares, shares, 1, 0, 0, 0.0, 0.0, 0.0)
    is_chance = isinstance(limit, ChanceLimit)
    threshold = limit.pivot(own) if is_chance else own.var(limit.level)
    worst = float(law.get("worst", values[-1]))
    edge, record = (x + max(slack(x), RESOLUTION * abs(x)) for x in (threshold, worst))
    chance, unseen = float(shares[values > edge].sum()), _most_chance(0.0, size)
    gains = [
        _mean_gains(real, own, size),
        _passing_gains(real > edge, _most_chance(chance, size), ODDS_BETS),
        _passing_gains(real > record, unseen, np.maximum(RECORD_CHANCES / unseen, 2)),
    ]
    alarm = first_alarm(np.vstack(gains), rate, FROM_THE_START)
    return {
        "cost": limit.series.name,
        "mean": float(real.mean()),
        "simulated_mean": own.mean_risk,
        "threshold": threshold,
        "alpha": None if is_chance else limit.level,
        "passed": int((real > edge).sum()),
        "expected": chance * len(real),
        "worst": float(real.max()),
        "simulated_worst": worst,
        "alarm": alarm and {"noticed": alarm.noticed, "began": alarm.began, "by": SIGNS[alarm.bet]},
        "distribution": {"values": values.tolist(), "probabilities": shares.tolist()},
    }


def _most_chance(share: float, size: float) -> float:
    """The Clopper-Pearson upper bound."""
    hits = share * size
    return float(special.betaincinv(hits + 1, max(size - hits, 1e-9), 1 - SAMPLE_RATE))


def _passing_gains(passed: Floats | Any, chance: float, odds: Floats) -> Floats:
    """Log likelihood ratios."""
    return np.asarray(np.log(odds)[:, None] * passed - np.log1p(chance * (odds - 1))[:, None])


def _mean_gains(real: Floats, own: Outcomes, size: float) -> Floats:
    """Those of exponential tilts, which gain nothing from episodes that are safer throughout."""
    low, high, shares = own.var(CLIPPED), own.var(1 - CLIPPED), own.weights
    clipped = own.values.clip(low, high)
    spread = math.sqrt(shares @ (clipped - shares @ clipped) ** 2)
    if high - low <= RESOLUTION * abs(high):
        return np.zeros((len(MEAN_BETS), len(real)))
    bets = MEAN_BETS[:, None] / spread
    tilts = np.exp(bets * (clipped - high))
    fair = tilts @ shares
    # As if one more simulated episode had been at the top.
    errors = np.sqrt((tilts - fair[:, None]) ** 2 @ shares / size + ((1 - fair) / size) ** 2)
    most = np.minimum(fair + (1 - fair) / size - special.ndtri(SAMPLE_RATE) * errors, 1.0)
    return np.asarray(bets * (real.clip(low, high) - high) - np.log(most)[:, None])
