"""What the forms share: the defensive mixture, the warm-up and the fall-back."""

import math
from typing import Any, ClassVar

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch import ranks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.policies import Inputs, Policy
from cvar_torch.risk.bounds import effective_above
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.state import Scalar, Stateful
from cvar_torch.sampling.base import Episodes, Sampler, pool_ranks
from cvar_torch.sampling.steps.rollout import Rollout
from cvar_torch.sampling.table.cells import TableBatch
from cvar_torch.sampling.table.kernels import Proposal
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.schedules import Timescale, restore_timescales, save_timescales
from cvar_torch.seeds import derive

WARM_UP_LEVELS = (0.5, 0.8)
"""A shift stands still while no episode reaches the tail, so its first steps aim lower."""
FEWEST_TAIL_EPISODES = 20
FEWEST_EFFECTIVE = 4
"""Weights have degenerated if the tail's episodes count for fewer than this."""
LEAST_GAIN = 1.25
"""Below this estimated variance ratio, episodes are sampled plainly."""
HARMFUL_GAIN = 0.7
"""Below this one, the shift is halved."""
LARGE_GAIN, BOLD_CYCLE = 6.0, 25
"""After a gain this large, a verdict leaves only one episode in this many plain."""


class Draws:
    """Draws a rollout's actions and noise, and keeps each proposal's log-ratio."""

    def __init__(self, shift: "Shift", rollout: Rollout) -> None:
        place = np.arange(rollout.count) + rollout.first + rollout.batch_seed % shift.cycle
        self.component = shift.pattern()[place % shift.cycle]
        self.log_ratio = np.zeros((rollout.count, shift.proposals))

    def action(self, episode: Indices, inputs: Inputs, distribution: Distribution) -> Tensor:
        """A draw for each episode, given the policy's distribution."""
        return distribution.sample()

    def noise(self, episode: Indices, slot: int, noise: Tensor) -> Tensor:
        """The noise to hand the simulator: slot 0 is for `reset`, and t + 1 for step t."""
        return noise


class Shift(Stateful):
    """Proposals that favour the tail, mixed with plain episodes.

    Episodes cycle through `pattern` from a random phase. Each is weighted by the true density
    over the whole mixture's, so weights are exact, never clipped, and at most `cycle`. The
    true law and each proposal have equal shares, since the gradient of E[G] needs plain episodes.
    """

    form: ClassVar[str]
    proposals: ClassVar[int] = 1
    timescales: dict[str, Timescale]
    level: float | None = None
    """Where the followed limit's tail begins. If set, it stands for `alpha` in every update."""

    updates = Scalar()
    gain = Scalar(1.0)
    """The estimated variance ratio for CVaR, plain over importance."""
    threshold = Scalar()
    """The value of C whose excess the shift was last aimed at."""
    patience = Scalar(1.0)
    """A table's proposal lapses after this many steps, so that cycles still end."""

    def __init__(self, column: int = 0) -> None:
        """The tail is that of the risk cost in `column`."""
        super().__init__()
        self.column = column
        self.cycle = self.proposals + 1
        self._log_shares: dict[int, Floats] = {}

    @property
    def in_use(self) -> "Shift | None":
        """This shift while it helps, and None while sampling should be plain."""
        return self if self.gain >= LEAST_GAIN else None

    def pattern(self) -> Indices:
        """Who draws each episode of a cycle: 0 for the true law, else a proposal's number."""
        return np.minimum(np.arange(self.cycle), 1)

    def log_weight(self, log_ratio: Floats) -> Floats:
        """log(true density / mixture density), from `[episodes, proposals]` log-ratios."""
        if self.cycle not in self._log_shares:
            self._log_shares[self.cycle] = np.log(np.bincount(self.pattern()) / self.cycle)
        log_share = self._log_shares[self.cycle]
        log_mixture = np.full(len(log_ratio), log_share[0])
        for proposal in range(self.proposals):
            log_mixture = np.logaddexp(
                log_mixture, log_share[proposal + 1] + log_ratio[:, proposal]
            )
        return -log_mixture

    def proposal(self, sampler: TableSampler, batch: TableBatch) -> Proposal:
        """The proposal for a table's compiled loop."""
        raise NotImplementedError

    def draws(self, rollout: Rollout) -> Draws:
        """The proposal for step-by-step sampling."""
        raise NotImplementedError

    def learn(self, episodes: Episodes, excess: Floats) -> None:
        """Step the shift towards the least variance of the weighted `excess`."""
        raise NotImplementedError

    def shrink(self) -> None:
        """Halve the shift."""
        raise NotImplementedError

    def explore(self) -> None:
        """Look further afield, after episodes that all had the same C."""

    def adapt(
        self, sampler: Sampler, policy: Policy, alpha: float, count: int, seed: int
    ) -> Outcomes:
        """Follow the policy on up to `count` new episodes, and return their outcomes.

        A new shift spreads them over its whole warm-up, so that it helps from the first batch.
        """
        rounds = 1 if self.updates else len(WARM_UP_LEVELS) + 3
        seeds = (derive(seed, "round", index) for index in range(rounds))
        size = count // rounds
        return Outcomes.pool([self.update(sampler, policy, alpha, size, each) for each in seeds])

    def update(
        self, sampler: Sampler, policy: Policy, alpha: float, count: int, seed: int
    ) -> Outcomes:
        """Take one step from up to `count` new episodes, judge the gain, return their outcomes."""
        episodes = next(iter(sampler.sample(policy, max(count, ranks.size()), seed, True, self)))
        everything, weight = pool_ranks([episodes.outcomes]), episodes.weight
        outcomes, risk_cost = everything.column(self.column), episodes.risk_costs[:, self.column]
        assert weight is not None
        updates, alpha = int(self.updates), self.level or alpha
        level = min(WARM_UP_LEVELS[updates], alpha) if updates < len(WARM_UP_LEVELS) else alpha
        threshold = _reachable(outcomes.var(level), risk_cost, outcomes)
        excess = np.maximum(risk_cost - threshold, 0)
        length, above = ranks.total(np.array([weight @ episodes.length, np.count_nonzero(excess)]))
        if above:
            self.learn(episodes, excess)
            degenerate = effective_above(outcomes, threshold) < min(FEWEST_EFFECTIVE, above / 5)
            gain = 0.0 if degenerate else variance_ratio(outcomes, threshold)
            self.gain = float(np.sqrt(self.gain * np.clip(gain, 0.1, 1e6)))
            if gain < HARMFUL_GAIN:
                self.shrink()
        else:
            self.gain = 1.0
            self.explore()
        self.threshold, self.updates = threshold, updates + 1
        self.patience = 10 + 3 * length / outcomes.mass
        for timescale in self.timescales.values():
            timescale.scheduler.step()
        return everything

    def settle(self, pilot: Outcomes) -> "Shift | None":
        """Fix the mixture for a verdict, from the pooled outcomes of the latest updates.

        A small gain counts only if it stands clear of the noise in its own estimate.
        """
        pilot = pilot.column(self.column)
        effective = effective_above(pilot, self.threshold)
        if effective < FEWEST_EFFECTIVE or self.in_use is None:
            return None
        self.gain = variance_ratio(pilot, self.threshold)
        assured = self.gain * math.exp(-2 / math.sqrt(effective))
        if assured >= LARGE_GAIN:
            self.cycle = BOLD_CYCLE
        return self if assured >= LEAST_GAIN else None

    def get_extra_state(self) -> Any:
        """The schedules' state."""
        return save_timescales(self.timescales)

    def set_extra_state(self, state: Any) -> None:
        """Restore the schedules."""
        restore_timescales(self.timescales, state)


def variance_ratio(outcomes: Outcomes, xi: float) -> float:
    """The variance of (C - xi)+ over that of its weighted estimate, from weighted episodes."""
    mean = outcomes.excess(xi)
    squares = float(outcomes.weights @ np.maximum(outcomes.values - xi, 0) ** 2) / outcomes.count
    shifted = max(outcomes.excess_variance(xi), 1e-6 * mean**2)
    return max(squares - mean**2, 0.0) / shifted if shifted else 1.0


def _reachable(var: float, risk_cost: Floats, outcomes: Outcomes) -> float:
    """`var`, lowered if too few episodes exceed it to learn from."""
    worst = np.sort(np.concatenate(ranks.gather(np.sort(risk_cost)[-FEWEST_TAIL_EPISODES:])))
    enough = worst[-min(FEWEST_TAIL_EPISODES, len(worst))]
    below = max(int(np.searchsorted(outcomes.values, enough)) - 1, 0)
    return min(var, float(outcomes.values[below]))


def tail_shares(log_terms: Floats) -> tuple[Floats, float]:
    """exp(log_terms) as shares of their sum over all processes, and their effective number."""
    terms = np.exp(log_terms - max(ranks.gather(float(log_terms.max()))))
    total, squares = ranks.total(np.array([terms.sum(), terms @ terms]))
    return terms / total, float(total**2 / squares)


def variance_terms(episodes: Episodes, payoff: Floats, proposal: int) -> Floats:
    """Each episode's log-contribution to the second moment of `payoff` under one proposal."""
    assert episodes.log_weight is not None
    assert episodes.log_ratio is not None
    with np.errstate(divide="ignore"):
        return episodes.log_weight - episodes.log_ratio[:, proposal] + 2 * np.log(payoff)
