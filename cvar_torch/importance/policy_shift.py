"""The policy shift, which needs no model."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal

from cvar_torch import ranks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.errors import InputError
from cvar_torch.importance.base import Draws, Shift, tail_shares
from cvar_torch.policies import Inputs, Policy
from cvar_torch.policies.actions import DiscreteActions, Switched, categorical
from cvar_torch.sampling.base import Episodes
from cvar_torch.sampling.steps.rollout import Rollout
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.sampling.table import kernels
from cvar_torch.sampling.table.cells import TableBatch
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.sampling.table.trace import TableTrace
from cvar_torch.schedules import Decay, ScheduleFactory, Timescale

FIT_ITERATIONS = 12


class PolicyShift(Shift):
    """Adds an offset to the logits, or to a Normal's mean in standard deviations.

    The offset is linear in the policy's features. The dynamics cancel in the likelihood ratio. It
    is fitted by cross-entropy to the actions of tail episodes, under a Gaussian prior.
    """

    form = "policy shift"

    def __init__(
        self, policy: Policy, schedule: ScheduleFactory | None = None, column: int = 0
    ) -> None:
        super().__init__(column)
        self.timescales = {"eta": Timescale("sampling.eta", Decay(0.8, 0.55, 10), schedule)}
        spec, actions = policy.spec, policy.actions
        # One row for each feature, then the bias.
        self.offset = nn.Parameter(policy.sharpness.new_zeros(spec.features + 1, spec.actions))
        self.columns = actions.columns if isinstance(actions, DiscreteActions) else None

    def offsets(self, inputs: Inputs) -> Tensor:
        """`[n, actions]`."""
        states, offset = inputs.spec.states, self.offset
        if states is None:
            return inputs.features @ offset[:-1] + offset[-1]
        return offset[inputs.observation] + inputs.context @ offset[states:-1] + offset[-1]

    def shifted(self, distribution: Distribution, offsets: Tensor) -> Distribution:
        """The policy's distribution at some decision points, moved by `offsets`."""
        if isinstance(distribution, Switched):
            acting = self.shifted(distribution.acting, offsets)
            return Switched(distribution.logit, acting, distribution.rest)
        base = distribution.base_dist if isinstance(distribution, Independent) else distribution
        if isinstance(base, Normal):
            moved = Normal(base.loc + base.scale * offsets, base.scale, validate_args=False)
            return Independent(moved, 1, validate_args=False)
        if not isinstance(base, Categorical):
            raise InputError(
                f"The policy shift cannot move a {type(base).__name__}, only a Normal."
            )
        if base.logits.ndim == 3:
            offsets = nn.functional.pad(offsets, (0, 1))[:, self.columns]
        return categorical((base.logits + offsets).log_softmax(-1))

    @torch.no_grad()
    def proposal(self, sampler: TableSampler, batch: TableBatch) -> kernels.Proposal:
        """See `Shift.proposal`."""
        offsets = self.offsets(batch.cells.inputs).double().cpu().numpy()
        offsets -= offsets.max(1, keepdims=True)
        choices = batch.probabilities * np.exp(offsets)
        log_total = np.log(choices.sum(1) / batch.probabilities.sum(1))[:, None]
        return kernels.Proposal(
            kernels.cumulate(choices.ravel(), batch.cells.choice_start),
            sampler.rows,
            (offsets - log_total).ravel(),
            np.zeros(len(sampler.rows)),
            math.inf,
            int(self.patience),
            self.cycle,
        )

    def draws(self, rollout: Rollout) -> "PolicyDraws":
        """See `Shift.draws`."""
        return PolicyDraws(self, rollout)

    def learn(self, episodes: Episodes, excess: Floats) -> None:
        """See `Shift.learn`."""
        assert episodes.log_weight is not None
        with np.errstate(divide="ignore"):
            share, effective = tail_shares(episodes.log_weight + np.log(excess))
        log_likelihood = self._log_likelihood(episodes, share)
        before = self.offset.detach().clone()
        optimizer = torch.optim.LBFGS(
            [self.offset], max_iter=FIT_ITERATIONS, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            prior = self.offset.square().sum() / (2 * effective * ranks.size())
            value = prior - log_likelihood()
            value.backward()
            assert self.offset.grad is not None
            value = value.detach()
            ranks.add_up([value, self.offset.grad])
            return value

        optimizer.step(loss)
        with torch.no_grad():
            self.offset.lerp_(before, 1 - self.timescales["eta"].step_size)

    @torch.no_grad()
    def shrink(self) -> None:
        """See `Shift.shrink`."""
        self.offset.div_(2)

    def _log_likelihood(self, episodes: Episodes, share: Floats) -> Callable[[], Tensor]:
        """The proposal's log-likelihood of the episodes' actions, each episode by its share."""
        trace = episodes.trace
        if isinstance(trace, TableTrace):
            batch = trace.batch
            counts = np.zeros(batch.probabilities.size)
            kernels.spread_in_force(
                batch.cells.dynamics, trace.proposal, trace.path, episodes.length, share, counts
            )
            log_p = torch.from_numpy(batch.logarithms).to(batch.policy.sharpness)
            visits = torch.from_numpy(counts).to(log_p).view_as(log_p)
            cells = batch.cells.inputs
            return lambda: (visits * (log_p + self.offsets(cells)).log_softmax(-1)).sum()
        assert isinstance(trace, StepTrace)
        rows = torch.from_numpy(np.flatnonzero(share[trace.episode] > 0))
        weight = trace.tensor(share[trace.episode])[rows]
        with torch.no_grad():
            inputs, distribution = trace.inputs(rows), trace.distribution(rows)
        draw = trace.draw[rows]
        return lambda: self.shifted(distribution, self.offsets(inputs)).log_prob(draw) @ weight


class PolicyDraws(Draws):
    """Draws each episode's actions from the policy or from the proposal."""

    def __init__(self, shift: PolicyShift, rollout: Rollout) -> None:
        super().__init__(shift, rollout)
        self.shift = shift

    def action(self, episode: Indices, inputs: Inputs, distribution: Distribution) -> Tensor:
        """See `Draws.action`."""
        shift, offsets = self.shift, self.shift.offsets(inputs)
        follows = torch.from_numpy(self.component[episode]).to(offsets)
        draw = shift.shifted(distribution, offsets * follows[:, None]).sample()
        log_ratio = shift.shifted(distribution, offsets).log_prob(draw) - distribution.log_prob(
            draw
        )
        self.log_ratio[episode, 0] += log_ratio.cpu().numpy()
        return draw
