"""Cost-to-go credit, with a learned value of every cost at every (state, spent)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cvar_torch import checks, ranks
from cvar_torch.adam import Adam
from cvar_torch.arrays import Floats
from cvar_torch.baselines.base import Baseline
from cvar_torch.baselines.popart import preserve_outputs
from cvar_torch.baselines.shared_noise import noise
from cvar_torch.limits import Payoffs
from cvar_torch.policies import Policy
from cvar_torch.policies.builtin import encoder_of
from cvar_torch.policies.inputs import pick
from cvar_torch.policies.mlp import Perceptron
from cvar_torch.risk.state import Scalar
from cvar_torch.sampling.base import Credit, Episodes, Sampler
from cvar_torch.sampling.steps.trace import StepCredit, StepTrace
from cvar_torch.sampling.table.credit_kernels import update_means
from cvar_torch.sampling.table.trace import TableCredit

STRETCHES = 10
"""By default, the reach of sampled costs is at least an episode's length over this."""
FORECAST_DECAY = 0.9
"""The decay at a step of usual noise, where the charges use a forecast."""
MOST_ROWS = 2048
"""The most steps that one of the network's gradient steps learns from."""


class Critic(Baseline):
    """Generalised advantage estimation for every cost.

    `decay` trades the noise of sampled costs (1, unbiased) against the errors of the values (0).
    The values are running means on a table and an MLP elsewhere.
    """

    length = Scalar(1.0)
    minibatches = 4
    """The network's gradient steps in each epoch."""
    slowing = 1.0
    """The share of `step_size` that is in use."""
    horizon = math.inf
    """With a forecast, credit is discounted so as to look about this many steps ahead."""

    def __init__(
        self, decay: float | None = None, hidden: Sequence[int] = (64, 64), step_size: float = 3e-3
    ) -> None:
        super().__init__()
        self.given_decay = (
            None if decay is None else checks.number("baseline.decay", decay, least=0, most=1)
        )
        if isinstance(hidden, str) or not isinstance(hidden, Sequence):
            hidden = [hidden]
        self.hidden = [checks.integer("each of baseline.hidden", width) for width in hidden]
        self.step_size = checks.number("baseline.step_size", step_size, above=0)

    def start(self, sampler: Sampler, policy: Policy) -> None:
        """Build the values that suit the sampler."""
        self.values: CellValues | NetworkValues
        if (points := sampler.listed_points(policy)) is not None:
            self.values = CellValues(points.size, not points.cyclic, self.columns)
        else:
            self.values = NetworkValues(policy, self.hidden, self.step_size, self.columns)

    def credit(self, episodes: Episodes, xi: Payoffs, penalty: Floats) -> Credit:
        """See `Baseline.credit`."""
        assert episodes.trace is not None
        trace, values = episodes.trace, self.values.at(episodes.trace)
        self._lengths = np.array([episodes.outcomes.steps, episodes.outcomes.count], np.float64)
        self._whole = not (isinstance(trace, StepTrace) and trace.waiting)
        if self.given_decay is not None:
            return trace.cost_to_go(values, xi, self.given_decay, penalty)
        # A forecast takes the long run off the values, so they can be trusted sooner.
        if isinstance(trace, StepTrace) and trace.charges and trace.charges.remainder:
            discount = 1 - max(1 / self.horizon - 1 / self.length, 0.0)
            noisy = noise(trace, trace.cost_to_go(values, xi, 0.0, penalty, discount).advantage)
            discounts = discount ** noisy.clip(max=1)
            return trace.cost_to_go(values, xi, FORECAST_DECAY**noisy, penalty, discounts)
        decay = max(self.values.decay, 1 - STRETCHES / self.length)
        return trace.cost_to_go(values, xi, decay, penalty)

    def learn(self, credit: Credit, rate: float, seed: int, epochs: int = 1) -> None:
        """See `Baseline.learn`."""
        if isinstance(self.values, NetworkValues):
            self.values.optimizer.param_groups[0]["lr"] = self.slowing * self.step_size
        self.values.learn(credit, rate, seed, epochs, self.minibatches)
        if self._whole:
            steps, episodes = ranks.total(self._lengths)
            self.length += rate * (max(steps / episodes, 1.0) - self.length)


class CellValues(nn.Module):
    """Each cell's mean costs to go, over visits that count for less as they age.

    Values that `bootstrap` from each other are less noisy, above all under importance weights. But
    they lag within a cycle, which then looks like a way to put off risk for ever. So on a table
    with one, costs are sampled to the episode's end.
    """

    values: Tensor
    visits: Tensor
    decay = 0.5

    def __init__(self, cells: int, bootstrap: bool, columns: int = 2) -> None:
        super().__init__()
        self.bootstrap = bootstrap
        self.register_buffer("values", torch.zeros(cells, columns, dtype=torch.float64))
        self.register_buffer("visits", torch.zeros(cells, dtype=torch.float64))

    def at(self, trace: object) -> Floats:
        """The values of all cells."""
        return self.values.numpy()

    def learn(self, credit: Credit, rate: float, seed: int, epochs: int, minibatches: int) -> None:
        """Take in the visited cells' costs to go."""
        assert isinstance(credit, TableCredit)
        counts = credit.counts
        if ranks.size() > 1:
            counts = ranks.total(np.einsum("csk->ck", counts)[:, None])
        update_means(counts, self.bootstrap, 1 - rate, self.visits.numpy(), self.values.numpy())


class NetworkValues(nn.Module):
    """An MLP that predicts every cost to go in running standard units."""

    centre: Tensor
    spread: Tensor
    decay = 0.8

    def __init__(
        self, policy: Policy, hidden: Sequence[int], step_size: float, columns: int = 2
    ) -> None:
        super().__init__()
        spec = replace(policy.spec, budget_aware=True)
        like = (part.activation for part in policy.modules() if isinstance(part, Perceptron))
        activation = next(like, "relu")
        self.network = Perceptron(
            spec, columns, hidden, activation, encoder_of(policy.network, spec)
        )
        self.register_buffer("centre", torch.zeros(columns))
        self.register_buffer("spread", torch.zeros(columns))
        self.to(policy.sharpness)
        self.optimizer = Adam(self.network.parameters(), step_size)

    @torch.no_grad()
    def at(self, trace: object) -> Floats:
        """The values at a trace's rows."""
        assert isinstance(trace, StepTrace)
        standard = torch.cat([self.network(trace.inputs(r).with_spent()) for r in trace.blocks()])
        self._values: Floats = (self.centre + self.spread * standard).double().cpu().numpy()
        return self._values

    def learn(self, credit: Credit, rate: float, seed: int, epochs: int, minibatches: int) -> None:
        """Regress on value + advantage."""
        assert isinstance(credit, StepCredit)
        trace = credit.trace
        target = self._values + credit.advantage
        self._rescale(target, credit.weight, rate)
        standard = (trace.tensor(target) - self.centre) / self.spread.clamp(min=1e-30)
        standard = standard.clamp(-1e3, 1e3)
        weight = trace.tensor(credit.weight)
        size = min(max(len(trace) // minibatches, 1), MOST_ROWS)
        picks = np.random.default_rng(seed).integers(len(trace), size=(epochs * minibatches, size))
        weight, parameters = weight[:, None] * (2 / size), list(self.network.parameters())
        for rows in torch.from_numpy(picks).to(weight.device):
            predicted = self.network(trace.inputs(rows).with_spent())
            for parameter in parameters:
                parameter.grad = None
            predicted.backward((predicted.detach() - pick(standard, rows)) * pick(weight, rows))
            ranks.add_up_gradients(self.network)
            self.optimizer.step()

    @torch.no_grad()
    def _rescale(self, target: Floats, weight: Floats, rate: float) -> None:
        """Follow the targets' mean and spread, which fall a thousandfold on some problems."""
        sums = ranks.total(np.concatenate([weight @ target, weight @ target**2, [weight.sum()]]))
        mean, square = sums[:-1].reshape(2, -1) / max(sums[-1], 1e-300)
        deviation = np.sqrt(np.maximum(square - mean**2, 1e-6 * square))
        share = torch.where(self.spread > 0, rate / 2, 1.0).to(self.spread)
        centre, spread, head = self.centre.clone(), self.spread.clone(), self.network.head
        self.centre.lerp_(self.centre.new_tensor(mean), share)
        self.spread.lerp_(self.spread.new_tensor(deviation), share)
        unit = self.spread.clamp(min=1e-30)
        offset = (centre - self.centre) / unit * (spread > 0)
        preserve_outputs(head.weight.T, head.bias, spread / unit, offset)

    def get_extra_state(self) -> Any:
        """The optimiser's state."""
        return self.optimizer.state_dict()

    def set_extra_state(self, state: Any) -> None:
        """Restore the optimiser."""
        self.optimizer.load_state_dict(state)
