"""The interface of a baseline."""

from cvar_torch.arrays import Floats
from cvar_torch.policies import Policy
from cvar_torch.risk.state import Stateful
from cvar_torch.sampling.base import Credit, Episodes, Sampler


class Baseline(Stateful):
    """Credits episodes from what earlier ones taught it, so it is independent of their actions."""

    def start(self, sampler: Sampler, policy: Policy) -> None:
        """Size itself for a problem."""

    def credit(self, episodes: Episodes, xi: float, penalty: Floats) -> Credit:
        """The credit for G and for max(C, xi). Capped episodes are charged `penalty` on each."""
        raise NotImplementedError

    def learn(self, credit: Credit, rate: float, seed: int, epochs: int = 1) -> None:
        """Learn from the episodes last credited, forgetting a fraction `rate` of the past."""
        raise NotImplementedError
