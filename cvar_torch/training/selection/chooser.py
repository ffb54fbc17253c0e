"""The one rule by which a rule's settings, a clone and training's snapshots are chosen among."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from cvar_torch.arrays import Floats
from cvar_torch.lagrangian.margins import LEAST_WIDTH, cost_size
from cvar_torch.limits import Limit
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.ties import slack
from cvar_torch.sampling.base import Episodes
from cvar_torch.training.selection.evaluation import tail_variance

OUTSIDE, UNCONFIRMED = 0.3, 0.02
"""As shares of E[G], the losses of being outside a limit, and of a verdict that is not `met`."""
DEGREES = 6
"""Errors follow Student's law with these degrees, since a lucky sample hides its own."""
FEWEST_TAIL = 5
"""A sample's scores are taken over a threshold that at least so many of its episodes pass."""

Run = Callable[[list[int], int, int], Sequence[Episodes | None]]
"""From some candidates, a count and a round, their episodes on shared seeds; None if one fails."""


class Risks(NamedTuple):
    """A candidate's statistics, with an entry for each limit."""

    values: Floats
    errors: Floats
    deviations: Floats
    """Of one episode, from which the error of a verdict follows."""


class Standing(NamedTuple):
    """What is known of a candidate."""

    cost: float
    """E[G], with any risk of a fixed price at that price."""
    doubt: float
    """How much of its saving over the first candidate may be luck."""
    risks: Risks
    capped: bool = False


@dataclass(frozen=True)
class Chooser:
    """Takes the candidate with the least expected loss, of those that seem to keep the limits."""

    limits: Sequence[Limit]
    verdict: float = math.inf
    """The episodes that will judge the choice."""
    prices: Sequence[float] = ()
    """Each limit's lambda. It counts for those that have a fixed one in place of a bound."""

    @property
    def fixed_prices(self) -> Floats:
        """`prices`, with 0 for each limit that has a bound."""
        return np.array(
            [0.0 if x.price is None else self.prices[i] for i, x in enumerate(self.limits)]
        )

    def rank(self, standings: Sequence[Standing], spread: float) -> list[int]:
        """The candidates' places, best first. Of equals the earlier wins. `spread` is that of G."""
        _, _, risks, capped = zip(*standings, strict=True)
        values, errors, deviations = np.array(risks).transpose(1, 0, 2)
        room, inside = self._bounds - values, self.inside(standings)
        units = (deviations + abs(values)).max(0).clip(1e-300)
        excess = ((errors - room) / units).max(1, initial=0).round(9) * ~inside
        return np.lexsort((self.losses(standings, spread), excess, capped, ~inside)).tolist()

    def losses(self, standings: Sequence[Standing], spread: float) -> Floats:
        """What each is expected to lose, by its cost and by its limits, as a share of E[G]."""
        cost, doubt, risks, _ = zip(*standings, strict=True)
        values, errors, deviations = np.array(risks).transpose(1, 0, 2)
        room, inside = self._bounds - values, self.inside(standings)
        size = cost_size(np.abs(cost).min(where=inside, initial=np.abs(cost).max()), spread) or 1.0
        verdict = deviations / math.sqrt(self.verdict)
        unconfirmed = _beyond(room - LEAST_WIDTH * verdict, np.hypot(errors, verdict))
        loss: Floats = np.add(cost, doubt) / size + OUTSIDE * _beyond(room, errors)
        return loss + UNCONFIRMED * unconfirmed

    def inside(self, standings: Sequence[Standing]) -> NDArray[np.bool_]:
        """Whether each one's estimates keep every limit, on episodes that all ended."""
        values = np.array([each.risks.values for each in standings])
        kept = np.asarray((values <= self._bounds).all(1), np.bool_)
        kept[[each.capped for each in standings]] = False
        return kept

    @property
    def _bounds(self) -> Floats:
        return np.array([limit.bound + slack(limit.limit or 0.0) for limit in self.limits])

    def race(
        self, run: Run, candidates: int, episodes: float, known: Mapping[int, Risks]
    ) -> dict[int, tuple[Standing, Episodes]]:
        """Spend about so many episodes on successive halving. Returns the last round, best first.

        The candidates whose risks are `known` from other episodes stay in to the end, since they
        show how lucky the shared ones are. The result is empty if every candidate fails.
        """
        rounds = max(math.ceil(math.log2(candidates)) - 1, 1)
        running, seen = list(range(candidates)), dict[int, Episodes]()
        for turn in range(rounds):
            count = max(int(episodes / rounds / len(running)), 2)
            new = zip(running, run(running, count, turn), strict=True)
            seen = {i: Episodes.joined([seen[i], x]) if turn else x for i, x in new if x}
            if not seen:
                return {}
            places, samples = list(seen), list(seen.values())
            priors = {place: known[i] for place, i in enumerate(places) if i in known}
            standings = self.standings(samples, priors)
            order = self.rank(standings, float(min(x.cost.std() for x in samples)))
            kept = {places[place] for place in order[: math.ceil(len(order) / 2)]}
            running = [i for i in places if i in kept or i in known]
        return {places[place]: (standings[place], samples[place]) for place in order}

    def standings(self, samples: Sequence[Episodes], known: Mapping[int, Risks]) -> list[Standing]:
        """From each candidate's episodes on shared seeds, and what is `known` of some."""
        count, costs = len(samples[0].cost), np.array([x.cost for x in samples])
        risks = np.zeros((3, len(samples), len(self.limits)))
        for place, limit in enumerate(self.limits):
            values = np.array([limit.measure(x.outcomes) for x in samples])
            scores = np.array([centred_scores(limit, x) for x in samples])
            priors = {i: [part[place] for part in own] for i, own in known.items()}
            risks[:, :, place] = _updated(values, scores, priors)
            if limit.price is not None:
                costs = costs + self.prices[place] * (scores + risks[0, :, place, None])
        doubts = (costs - costs[0]).std(1) / math.sqrt(count)
        return [
            Standing(costs[i].mean(), doubts[i], Risks(*risks[:, i]), bool(sample.capped.any()))
            for i, sample in enumerate(samples)
        ]


def risks_of(limits: Sequence[Limit], outcomes: Outcomes) -> Risks:
    """What some episodes say of each statistic."""
    values = np.array([limit.measure(outcomes) for limit in limits])
    deviations = np.sqrt([tail_variance(limit, outcomes) for limit in limits])
    return Risks(values, deviations / math.sqrt(outcomes.count), deviations)


def centred_scores(limit: Limit, episodes: Episodes) -> Floats:
    """What each episode adds to the statistic's error, even in a sample too small for its tail."""
    sums, outcomes = episodes.risk_costs[:, limit.column], episodes.outcomes
    share = min(FEWEST_TAIL / len(sums), 0.5)
    if limit.has_threshold and share * limit.rarity > 1:
        xi = outcomes.column(limit.column).var(1 - share)
        scores = limit.scores(sums, xi)[1] / math.sqrt(share * limit.rarity)
    else:
        scores = limit.scores(sums, limit.pivot(outcomes))[1]
    centred: Floats = scores - scores.mean()
    return centred


def _beyond(room: Floats, errors: Floats) -> Floats:
    """For each candidate, the sum of the chances that a limit's error is over its room."""
    ratios = np.divide(room, errors, out=np.full(room.shape, np.inf), where=errors > 0)
    chances: Floats = stdtr(DEGREES, -ratios).sum(1)
    return chances


def _updated(values: Floats, scores: Floats, priors: Mapping[int, Sequence[float]]) -> Floats:
    """The fields of `Risks` for one limit, by conditioning the sample's errors on the priors."""
    count, places = scores.shape[1], list(priors)
    if not places:
        return np.array([values, scores.std(1) / math.sqrt(count), scores.std(1)])
    means, errors, deviations = np.array(list(priors.values())).T
    # A sample that by luck has a thin tail understates its errors too.
    seen = scores[places].std(1)
    scores = scores * (max(deviations.sum() / seen.sum(), 1.0) if seen.any() else 1.0)
    covariance = scores @ scores.T / count**2
    noise = covariance[np.ix_(places, places)] + np.diag(errors**2)
    gain = covariance[:, places] @ np.linalg.pinv(noise, hermitian=True)
    variances = np.diag(covariance - gain @ covariance[places]).clip(0)
    return np.array([values + gain @ (means - values[places]), np.sqrt(variances), scores.std(1)])
