"""What an on-policy iteration does before its loss: collect, assign credit, fit the baseline."""

from collections.abc import Iterator
from dataclasses import dataclass

from cvar_torch.algorithms.base import Algorithm
from cvar_torch.algorithms.decisions import Decisions, decisions_of
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Credit, Episodes, pool_ranks
from cvar_torch.sampling.steps.trace import StepCredit, StepTrace
from cvar_torch.sampling.table.trace import TableCredit, TableTrace

NORMALISER_ROWS = 2048
"""The policy's normaliser sees about this many of a batch's observations."""


@dataclass
class Experience:
    """A batch of `count` episodes over all processes. One too large to hold comes in chunks."""

    count: int
    first: Episodes
    """This process's first chunk, which is usually its only one."""
    later: Iterator[Episodes]
    outcomes: Outcomes
    """Those of every process's first chunk, until `rest` has gone through the others."""

    @staticmethod
    def of(count: int, chunks: Iterator[Episodes]) -> "Experience":
        """Sample the first of the chunks."""
        first = next(chunks)
        return Experience(count, first, chunks, pool_ranks([first.outcomes]))

    def rest(self) -> Iterator[Episodes]:
        """Sample the other chunks. Each may overwrite the one before."""
        seen: list[Outcomes] = []
        for episodes in self.later:
            seen = [Outcomes.pool([*seen, episodes.outcomes])]
            yield episodes
        if self.outcomes.count < self.count:
            self.outcomes = Outcomes.pool([self.outcomes, pool_ranks(seen)])


def sample(algorithm: Algorithm, count: int) -> Iterator[Episodes]:
    """This process's share of this iteration's episodes, traced."""
    shift = algorithm.shift and algorithm.shift.in_use
    return algorithm.sampler.sample(algorithm.policy, count, algorithm.batch_seed(), True, shift)


def collect(algorithm: Algorithm, count: int) -> Experience:
    """Run the present policy."""
    return Experience.of(count, sample(algorithm, count))


def exploring_starts(algorithm: Algorithm, batch: Experience) -> Credit | None:
    """On a table, run more episodes that begin in other states, and credit them."""
    starts = algorithm.parts.remedies.exploring_starts
    if not (starts and algorithm.steering.explore and isinstance(batch.first.trace, TableTrace)):
        return None
    if not (count := int(starts.share * batch.outcomes.count)):
        return None
    seed, payoffs = algorithm.batch_seed("starts"), algorithm.lagrangian.payoffs
    if (episodes := algorithm.sampler.from_elsewhere(batch.first, count, seed, payoffs)) is None:
        return None
    algorithm.extra_episodes.append(episodes.outcomes)
    return assign_credit(algorithm, episodes)


def assign_credit(algorithm: Algorithm, episodes: Episodes, starts: Credit | None = None) -> Credit:
    """Each decision's advantages for G and for each limit's payoff, at the present xi."""
    lagrangian = algorithm.lagrangian
    if isinstance(episodes.trace, StepTrace):
        episodes.trace.charges = lagrangian.charges()
    credit = algorithm.baseline.credit(episodes, lagrangian.payoffs, lagrangian.stall_charges())
    return with_starts(credit, starts)


def with_starts(credit: Credit, starts: Credit | None) -> Credit:
    """A cell that only exploring starts visit would otherwise keep a value of 0, and draw loops."""
    if isinstance(credit, TableCredit) and isinstance(starts, TableCredit):
        return credit.with_starts(starts)
    return credit


def fit_baseline(algorithm: Algorithm, credit: Credit, epochs: int = 1) -> None:
    """Fit it to the latest credit, and keep some observations for the policy's normalisers."""
    algorithm.baseline.learn(credit, algorithm.averaging_rate, algorithm.batch_seed(), epochs)
    if isinstance(credit, StepCredit):
        if algorithm.policy.normaliser is not None:
            algorithm.seen.append(credit.trace.observations(NORMALISER_ROWS))
        if (state := credit.trace.state) is not None:
            algorithm.recalled.append(state[:: len(state) // NORMALISER_ROWS + 1].clone())


def priced(algorithm: Algorithm, batch: Experience, credit: Credit) -> Iterator[Decisions]:
    """The batch's decisions at the present prices, chunk by chunk. `credit` is the first one's."""
    objective = algorithm.objective(batch.count)
    yield decisions_of(credit, objective)
    for episodes in batch.rest():
        yield decisions_of(assign_credit(algorithm, episodes), objective)
