"""What an algorithm declares that it supports. `auto`, refusals and the docs' table go by it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from cvar_torch import ranks
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.steps.rollout import StepSampler


class Problem(NamedTuple):
    """What an algorithm is asked to run on. It holds no name."""

    sampler: Sampler
    importance: bool = False
    policy: Policy | None = None
    """One with the network that the user chose, or gave to start from; None if they did neither."""
    budget_aware: bool = True
    deterministic: bool = False

    @property
    def remembers(self) -> bool:
        """Whether the policy has a memory."""
        return self.policy is not None and self.policy.memory is not None


class Need(NamedTuple):
    """Something special that an algorithm needs."""

    words: str
    lacking: Callable[[Problem], str | None]
    """Gives a clause that says what a problem lacks, or None."""


@dataclass(frozen=True)
class Support:
    """By default, everything."""

    tables: bool = True
    importance: bool = True
    ranks: bool = True
    needs: tuple[Need, ...] = ()
    ignores: tuple[str, ...] = ()
    """The shared settings that have no effect on it, by their keys in the config."""

    def obstacle(self, problem: Problem) -> str | None:
        """Why the algorithm cannot run on a problem; None if it can."""
        if problem.remembers and not isinstance(problem.sampler, StepSampler):
            return "a table's state tells all, and it is sampled without a policy's memory"
        if not self.tables and not isinstance(problem.sampler, StepSampler):
            return "it learns from a simulator's steps, and a table is sampled in whole episodes"
        if not self.importance and problem.importance:
            return "it does not take sampling=importance"
        if not self.ranks and ranks.size() > 1:
            return "several processes cannot share its batches"
        return next(filter(None, (need.lacking(problem) for need in self.needs)), None)

    def cells(self) -> list[str]:
        """The algorithm's row of the docs' table."""
        flags = ["yes" if flag else "no" for flag in (self.tables, self.importance, self.ranks)]
        ignored = ", ".join(f"`{key}`" for key in self.ignores)
        return [*flags, "; ".join(need.words for need in self.needs), ignored]


def _switched(problem: Problem) -> str | None:
    switch = problem.policy is not None and problem.policy.spec.switch
    return "it follows a slope in the amounts, and this policy has a switch" if switch else None


NO_SWITCH = Need("a policy with no switch", _switched)
