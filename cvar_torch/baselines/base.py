"""The interface of a baseline."""

from cvar_torch.arrays import Floats
from cvar_torch.limits import Payoffs
from cvar_torch.policies import Policy
from cvar_torch.risk.state import Stateful
from cvar_torch.sampling.base import Credit, Episodes, Sampler


class Baseline(Stateful):
    """Credits episodes from what earlier ones taught it, so it is independent of their actions."""

    columns = 2
    """The costs that are credited: G, and each limit's payoff."""

    def start_for(self, sampler: Sampler, policy: Policy, payoffs: int) -> None:
        """`start`, for this many payoffs."""
        self.columns = 1 + payoffs
        self.start(sampler, policy)

    def start(self, sampler: Sampler, policy: Policy) -> None:
        """Size itself for a problem."""

    def credit(self, episodes: Episodes, xi: Payoffs, penalty: Floats) -> Credit:
        """The credit for G and for each payoff. Capped episodes are charged `penalty` on each.

        With one limit on a CVaR or a mean, `xi` is a number, and the payoff is max(C, xi).
        """
        raise NotImplementedError

    def learn(self, credit: Credit, rate: float, seed: int, epochs: int = 1) -> None:
        """Learn from the episodes last credited, forgetting a fraction `rate` of the past."""
        raise NotImplementedError
