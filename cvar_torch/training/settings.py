"""What a run is set up with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from cvar_torch import checks
from cvar_torch.algorithms import Algorithm, MiniBatch, Parts
from cvar_torch.algorithms.support import Problem
from cvar_torch.importance import Importance
from cvar_torch.policies import NetworkFactory, Policy
from cvar_torch.sampling.base import Sampler
from cvar_torch.seeds import seeded
from cvar_torch.training.budget import Budget


class Teacher(NamedTuple):
    """A rule to start from."""

    bind: Callable[[Sampler], tuple[Sampler, Policy]]
    """Gives a sampler that goes step by step, and the rule in the place of a policy."""
    stateless: bool = True
    """Whether it can be asked about the steps of another policy."""


@dataclass(frozen=True)
class Settings:
    """Everything about a run but its environment and its limit."""

    algorithm: Algorithm = field(default_factory=MiniBatch)
    network: NetworkFactory | None = None
    budget_aware: bool = True
    parts: Parts = field(default_factory=Parts)
    importance: Importance | None = None
    budget: Budget = field(default_factory=Budget)
    select: bool = True
    """Stop on convergence and choose among snapshots; else return the algorithm's own output."""
    search: bool | None = None
    """Try several windows of xi. Left as None, `pg_cvar_mb` does on tables."""
    tolerance: float = 1e-3
    """Training has converged once a block improves the Lagrangian by less than this share."""
    warm_start: Policy | None = None
    seed: int = 0
    device: str = "cpu"
    patience: float = 1.0
    """Convergence is looked for after this share of the algorithm's fewest iterations."""
    teacher: Teacher | None = None
    """A rule to clone. The calls and the command set it from a `warm_start` that is a rule."""
    deterministic: bool = False
    """Return and judge a policy that always takes its likeliest action."""

    def __post_init__(self) -> None:
        checks.flag("policy.budget_aware", self.budget_aware)
        checks.flag("deterministic", self.deterministic)
        checks.flag("training.select", self.select)
        checks.flag("training.search", self.search is not None and self.search)
        checks.number("training.tolerance", self.tolerance, least=0)
        checks.number("training.patience", self.patience, above=0)
        object.__setattr__(self, "seed", checks.integer("seed", self.seed, least=0))

    def problem(self, sampler: Sampler) -> Problem:
        """What an algorithm has to support. A network that does not fit is refused here."""
        policy = self.warm_start
        if policy is None and self.network is not None:
            with seeded(self.seed):
                policy = Policy(sampler.spec, self.network)
        return Problem(
            sampler, self.importance is not None, policy, self.budget_aware, self.deterministic
        )

    def given(self) -> list[str]:
        """The config's keys of the shared settings that are not as they are by default."""
        usual, names = Settings(), ("select", "search", "tolerance", "patience")
        changed = [f"training.{n}" for n in names if getattr(self, n) != getattr(usual, n)]
        return self.parts.given() + changed
