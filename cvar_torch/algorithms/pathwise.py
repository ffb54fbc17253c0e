"""The Lagrangian's gradient by backpropagation through a simulator."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from torch import Tensor
from torch.distributions import Distribution, Normal

from cvar_torch import ranks
from cvar_torch.algorithms.base import Algorithm, Step
from cvar_torch.algorithms.batch import NORMALISER_ROWS, GrowingBatches
from cvar_torch.algorithms.gradient_check import gradient_fault
from cvar_torch.algorithms.mini_batch import MiniBatch
from cvar_torch.algorithms.support import NO_SWITCH, Need, Problem, Support
from cvar_torch.envs.simulator import Simulator
from cvar_torch.limits import Risk
from cvar_torch.limits.smoothing import smoothed
from cvar_torch.policies import Inputs, Policy
from cvar_torch.policies.actions import BoxActions, DiscreteActions
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Pace, Sampler, pool_ranks
from cvar_torch.sampling.simulator.paths import Paths
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.schedules import Decay
from cvar_torch.seeds import derive

SHARPNESS = 0.999
"""The output acts by its mean. What is left of the spread keeps its densities finite."""
SOFTNESS = 0.4
"""The temperature at which a choice among graded actions is smoothed, once exploring is over."""
LEAST_LOGARITHM = -7.0
"""A graded action's log-probability is pulled back from below this, where it would stick."""
EARLY_FLOOR = 6.0
"""That floor is nearer 0 by this times the `entropy` schedule, or doing nothing wins at once."""
FEW_PARAMETERS, FEW_EPISODES = 64, 10
OVERSHOOT = 0.25
"""A draw this far past a bound is pulled back as hard as the batch's usual gradient pushes."""
STEEPEST = 30.0
"""An episode's gradient at an action is clipped to this many times the batch's range of losses.

An action's range is about 1, so a steeper slope holds only for a sliver of it, as beside a division
by nearly 0. A heavy tail's slopes are kept, since its losses are as large as they are.
"""


def _no_gradient(problem: Problem) -> str | None:
    """Why a problem offers no pathwise gradient; None if it claims to."""
    sampler = problem.sampler
    if not isinstance(sampler, SimulatorSampler) or not sampler.simulator.differentiable:
        return f"{sampler.name} is not a Simulator that sets differentiable = True"
    space = sampler.spec.action_space
    if isinstance(space, Discrete) and sampler.simulator.graded_actions:
        masked = type(sampler.simulator).action_mask is not Simulator.action_mask
        return f"{sampler.name} masks its graded actions" if masked else None
    if not sampler.spec.continuous or not np.issubdtype(np.dtype(space.dtype), np.floating):
        return f"{sampler.name}'s actions are {space}, not a Box of floats"
    return None


class Pathwise(GrowingBatches):
    """PG-CVaR-mB with the gradient of each episode's own costs in place of the score function.

    There is no baseline and no entropy bonus. The `entropy` schedule scales a Normal's spread,
    which serves only to feel a way off flat ground, or softens a choice among graded actions.
    """

    name = "pathwise"
    support = Support(
        tables=False,
        importance=False,
        needs=(
            Need("a differentiable simulator, with `Box` or graded actions", _no_gradient),
            NO_SWITCH,
        ),
        ignores=("baseline", "training.floor", "remedies.exploration", "remedies.exploring_starts"),
    )
    block = 25
    patience = 1.0
    sampler: SimulatorSampler

    @property
    def fewest_iterations(self) -> int:  # type: ignore[override]
        """Fewer for a network with hardly anything to learn, and more for noisy choices."""
        few = sum(map(torch.numel, self.trained)) <= FEW_PARAMETERS
        return (100 if few else 150) * (1 if self.policy.spec.continuous else 2)

    def resolve(self, sampler: Sampler, risk: Risk) -> Algorithm:
        """This algorithm, or PG-CVaR-mB if finite differences contradict the gradient."""
        assert isinstance(sampler, SimulatorSampler)
        if (fault := gradient_fault(sampler, torch.device("cpu"))) is None:
            return self
        warnings.warn(
            f"{sampler.name} sets differentiable, but {fault}. Training falls back from pathwise "
            f"to {MiniBatch.name}, which needs no gradient of the simulator.",
            stacklevel=2,
        )
        return MiniBatch(self.batch, self.growth, self.average_power or 0.0)

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """See `Algorithm.decays`."""
        fading = Decay(0.5, 3.0, 30 if sampler.spec.continuous else 70)
        return super().decays(sampler) | {"gamma": Decay(0.012, 0.6, 30), "entropy": fading}

    def pace(self, sampler: Sampler) -> Pace:
        """A step costs more than one of PG-CVaR-mB, and far fewer are needed."""
        pace = sampler.pace
        return pace._replace(
            steps=pace.steps // 5,
            batch_steps=pace.batch_steps // 3,
            verdict_steps=pace.verdict_steps // 3,
        )

    def ignored(self, sampler: Sampler) -> tuple[str, ...]:
        """With no exploration to protect, a discounted lambda only lets the policy run outside."""
        return self.support.ignores + ("remedies.warm_up",) * sampler.spec.continuous

    def step(self, most_episodes: float = math.inf) -> Step:
        """One batch, and one update of each estimate."""
        count = self.batch_size(most_episodes)
        mine = ranks.share(count)
        self._scores: list[tuple[Any, Tensor]] = []
        self._state = self.policy.first_state(len(mine))
        self._loss_range = self._usual_range(count)
        self.clear_gradients()
        with torch.enable_grad():
            seed = derive(self.batch_seed(), mine.start)
            paths = self.sampler.paths(self._choose, len(mine), seed, self.policy.device)
            outcomes = pool_ranks([paths.episodes(self.sampler.name).outcomes])
            self.step_var(outcomes)
            if (loss := self.loss(paths, outcomes)).requires_grad:
                loss.backward()
        v, variance = self.step_cvar(outcomes)
        norm = self.step_theta()
        self._scores, self._state = [], None
        self.step_lambda(outcomes)
        return Step(outcomes, v, variance, 0.0, norm)

    def loss(self, paths: Paths, outcomes: Outcomes) -> Tensor:
        """These episodes' part of the batch's mean of G + sum of lambda f(C), up to a constant."""
        objective = self.objective(outcomes.count)
        on_cost, *weights = map(float, objective.weights)
        terms = on_cost * paths.cost
        for constraint, weight in zip(self.constraints, weights, strict=False):
            sums = paths.risk_costs[:, constraint.limit.column]
            terms = terms.add(smoothed(constraint.payoff, sums, outcomes), alpha=weight)
        if len(terms):
            self._loss_range = max(self._loss_range, (terms.max() - terms.min()).item())
        advantage = (terms - terms.mean()).detach() if self._scores else terms
        return terms.sum() + sum((advantage[rows] * score).sum() for rows, score in self._scores)

    def snapshot(self, restart: bool = False) -> Policy:
        """The average of the iterates, without its spread."""
        policy = super().snapshot(restart)
        policy.sharpness.fill_(SHARPNESS * policy.spec.continuous)
        return policy

    def sharpnesses(self) -> tuple[float, ...]:
        """None for a `Box`, whose snapshots have no exploration left."""
        return () if self.policy.spec.continuous else super().sharpnesses()

    def _usual_range(self, count: int) -> float:
        """A floor for the losses' range, which a policy may shrink to 0: the pilot's spread."""
        risks = [constraint.scales.first_spread for constraint in self.constraints]
        spreads = [self.lagrangian.scales.first_cost_spread, *risks]
        return float(self.objective(count).weights[: len(spreads)] @ spreads)

    def _backward(self, overshoot: Tensor, gradient: Tensor) -> Tensor:
        """The gradient that reaches the network, from the simulator's. Both are `[n, dims]`."""
        # The pull is sized by the whole batch, so it would spread one episode's overflow.
        return _pulled_back(overshoot, _clipped(gradient, STEEPEST * self._loss_range))

    def _choose(self, observation: Tensor, spent: Tensor, t: int, rows: Any) -> Tensor:
        policy, box = self.policy, self.policy.actions
        self.seen.append(observation.detach()[: NORMALISER_ROWS // self.sampler.horizon + 1])
        step = torch.full((len(spent),), t, device=policy.device)
        state = None if self._state is None else self._state[rows]
        inputs = policy.next_inputs(observation, spent, step, state)
        if isinstance(box, DiscreteActions):
            shares = self._graded(policy.log_probabilities(inputs).T)
            self._remember(inputs, shares.T, rows)
            return torch.arange(len(shares)).to(shares) @ shares + box.start
        assert isinstance(box, BoxActions)
        draw = self._draw(policy.distribution(inputs).base_dist, rows)  # type: ignore[attr-defined]
        free = torch.addcmul(box.centre, box.radius, draw)
        overshoot = free.detach() - free.detach().clamp(box.low, box.high)
        if draw.requires_grad:
            draw.register_hook(partial(self._backward, overshoot / box.radius.clamp(min=1e-30)))
        # Clipping would leave a draw past a bound with no gradient, and so there for good.
        action = free - overshoot
        self._remember(inputs, action, rows)
        return action.reshape(-1, *box.shape)

    def _remember(self, inputs: Inputs, action: Tensor, rows: Any) -> None:
        """Move a memory on, under autograd."""
        if (memory := self.policy.memory) is None or self._state is None or inputs.state is None:
            return
        self.recalled.append(inputs.state.detach()[: NORMALISER_ROWS // self.sampler.horizon + 1])
        state = memory.after(inputs, action)
        self._state = state if isinstance(rows, slice) else self._state.index_copy(0, rows, state)

    def _graded(self, logarithms: Tensor) -> Tensor:
        """Each amount's share, `[actions, n]`, by the Gumbel-softmax: nearly the choice itself."""
        temperature = self.clock.size("entropy")
        if logarithms.requires_grad:
            floor = LEAST_LOGARITHM / (1 + EARLY_FLOOR * temperature)
            overshoot = (1 - logarithms.detach() / floor).clamp_(max=0) / 2
            logarithms.register_hook(lambda gradient: self._backward(overshoot.T, gradient.T).T)
        gumbel = torch.rand_like(logarithms).clamp_(min=1e-10).log_().neg_().log_().neg_()
        return ((logarithms + gumbel) / (SOFTNESS + temperature)).softmax(0)

    def _draw(self, distribution: Distribution, rows: Any) -> Tensor:
        if isinstance(distribution, Normal):
            noise = torch.randn_like(distribution.loc).mul_(distribution.scale.detach())
            return distribution.loc.add(noise, alpha=self.clock.size("entropy"))
        if distribution.has_rsample:
            return distribution.rsample()
        # No gradient passes through such a draw, so its share comes from the score function.
        draw = distribution.sample()
        self._scores.append((rows, distribution.log_prob(draw).sum(1)))
        return draw


def _clipped(gradient: Tensor, steepest: float) -> Tensor:
    """Each episode's gradient within a bound, and with 0 for NaN."""
    if 2 * gradient.isnan().any(1).sum() > max(len(gradient), FEW_EPISODES):
        warnings.warn(
            "The simulator's gradient is NaN in most episodes at some step, so pathwise learns "
            "little there. Look for 0/0, or a root or norm at 0, or use algorithm=pg_cvar_mb.",
            stacklevel=1,
        )
    return gradient.nan_to_num(0.0).clamp_(-steepest, steepest)


def _pulled_back(overshoot: Tensor, gradient: Tensor) -> Tensor:
    """The pull is cubic: slight just past a bound, so that the bound itself is taken surely."""
    pull = (overshoot / OVERSHOOT).clamp_(-2, 2) ** 3
    return torch.addcmul(gradient, pull, gradient.square().mean(0).sqrt())
