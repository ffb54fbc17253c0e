"""What a run is set up with."""

from dataclasses import dataclass, field

from cvar_torch import checks
from cvar_torch.algorithms import Algorithm, MiniBatch, Parts
from cvar_torch.algorithms.auto import Request
from cvar_torch.importance import Importance
from cvar_torch.limits import Risk
from cvar_torch.policies import NetworkFactory, Planned, Policy
from cvar_torch.sampling.base import Sampler
from cvar_torch.training.budget import Budget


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

    def __post_init__(self) -> None:
        checks.flag("policy.budget_aware", self.budget_aware)
        checks.flag("training.select", self.select)
        checks.flag("training.search", self.search is not None and self.search)
        checks.number("training.tolerance", self.tolerance, least=0)
        checks.number("training.patience", self.patience, above=0)
        object.__setattr__(self, "seed", checks.integer("seed", self.seed, least=0))

    def request(self, sampler: Sampler, risk: Risk) -> Request:
        """What `Auto` chooses by."""
        start = self.warm_start
        inherited = start is not None and not isinstance(start.network, Planned)
        own_network = self.network is not None or inherited or not self.budget_aware
        weighted = self.importance is not None
        given = self.budget.steps, self.parts, self.search, own_network, weighted, self.device
        return Request(sampler, risk, *given)
