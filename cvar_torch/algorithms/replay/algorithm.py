"""An off-policy actor-critic under limits on whole episodes."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cvar_torch import checks, ranks
from cvar_torch.adam import Adam
from cvar_torch.algorithms.base import Algorithm, Step
from cvar_torch.algorithms.experience import NORMALISER_ROWS
from cvar_torch.algorithms.replay.actions import NEEDS, Continuous, Discrete
from cvar_torch.algorithms.replay.buffer import ReplayBuffer, Stretches
from cvar_torch.algorithms.replay.critic import ActionValues
from cvar_torch.algorithms.replay.observing import Observer, Seen
from cvar_torch.algorithms.replay.watchers import Storing
from cvar_torch.algorithms.support import Support
from cvar_torch.errors import InputError
from cvar_torch.policies.builtin import encoder_of
from cvar_torch.policies.memory import LONGEST_RUN, runs_of
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.state import Scalar
from cvar_torch.sampling.base import Pace, Sampler, pool_ranks
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.schedules import Decay
from cvar_torch.seeds import derive, seeded

USUAL_STEPS = 500_000
OVERRUN, FEWEST_COPIES = 4, 32
"""A batch stops at this many times its planned steps, as near as so many copies allow."""
UPDATES, MOST_UPDATES = 40.0, 0.5
"""A run of n steps takes `UPDATES * sqrt(n)` updates, and at most `MOST_UPDATES` for each step."""
FEWEST_UPDATES = 0.04
"""For each step and each dimension of a `Box` action, up to `MOST_UPDATES`."""
ROUND = 8
"""The critic takes this many steps towards targets that are computed together."""
FEWEST_RUNS = 8
"""A network with a state of its own learns from at least this many runs of steps at once."""
CRITIC_STEP = 2e-3
FOLLOW_RATE = 0.15
"""The share of the way that the target network moves in a round."""
CAUTION = 0.5
"""A target lies this far from the two critics' mean to the one with the higher Lagrangian."""


class Replay(Algorithm):
    """Learns action values of G and of each payoff from stored steps, while episodes run.

    Such a critic underrates risk, so xi, psi and lambda go by the measured episodes alone.
    """

    name = "replay_cvar"
    support = Support(
        tables=False,
        importance=False,
        needs=NEEDS,
        ignores=(
            *("baseline", "training.floor", "training.normalise"),
            *("remedies.exploring_starts", "remedies.thinner_tail"),
        ),
    )
    fewest_iterations, paced, block = 120, True, 6
    betas = (0.9, 0.999)

    owed = Scalar()
    """The updates that the steps so far have earned, and that are yet to be taken."""
    latest_count = Scalar(1.0)
    entropy = Scalar()
    gradient_norm = Scalar()

    def __init__(
        self,
        updates: float | None = None,
        minibatch: int = 128,
        hidden: Sequence[int] = (128, 128),
        discount: float | None = 0.99,
        lookahead: int | None = 3,
        megabytes: float = 64.0,
    ) -> None:
        """See `conf/algorithm/replay_cvar.yaml`."""
        super().__init__()
        if isinstance(hidden, str) or not isinstance(hidden, Sequence) or len(hidden) == 0:
            raise InputError(
                f"algorithm.hidden must be a list of widths like [128,128], not {hidden!r}."
            )
        self.hidden = [
            checks.integer("each of algorithm.hidden", n, least=2, most=16_384) for n in hidden
        ]
        self.minibatch = checks.integer("algorithm.minibatch", minibatch, most=1 << 16)
        self.megabytes = checks.number("algorithm.megabytes", megabytes, above=0, most=1 << 16)
        if updates is not None:
            updates = checks.number("algorithm.updates", updates, above=0)
        self.updates = updates
        discount, lookahead = _or(discount, 0.99), _or(lookahead, 3)
        self.discount = checks.number("algorithm.discount", discount, above=0, most=1)
        self.lookahead = checks.integer("algorithm.lookahead", lookahead, most=1000)

    def step(self, most_episodes: float = math.inf) -> Step:
        """Learn throughout a batch of episodes, then move xi, psi and lambda by what they cost."""
        outcomes = self._collect(most_episodes)
        self.step_var(outcomes)
        v, variance = self.step_cvar(outcomes)
        self.step_multipliers(outcomes)
        self.finish_iteration()
        return Step(outcomes, v, variance, self.entropy, self.gradient_norm)

    def update(self) -> None:
        """`ROUND` steps of the critic, and half as many of the policy."""
        critic, size = self.critic, -(-self.minibatch // ranks.size())
        stretches = self.buffer.sample(ROUND * size, self.lookahead, self._rng)
        stretches = self.observer.relabelled(stretches, self._rng)
        seen, targets = self.observer(stretches.first), critic.standardise(self.targets(stretches))
        draw = torch.from_numpy(stretches.draw).to(self.policy.device)
        prices, temperature = self._prices * critic.scale, self.clock.size("entropy")
        for index in range(ROUND):
            rows = slice(index * size, (index + 1) * size)
            part = seen.take(rows)
            values = self.actions.taken(critic, part, draw[rows])
            self.critic_optimizer.zero_grad()
            ((values - targets[rows]).square().sum() / (2 * size)).backward()
            ranks.add_up_gradients(critic.online)
            self.critic_optimizer.step()
            if index % 2:
                part = self._runs() if self.policy.unrolls else part
                loss, entropy = self.actions.loss(critic, self.policy, part, prices, temperature)
                self.clear_gradients()
                loss.backward()
                self.gradient_norm = self.step_theta()
        self.entropy = entropy.item()
        critic.follow(FOLLOW_RATE)

    @torch.no_grad()
    def targets(self, stretches: Stretches) -> Tensor:
        """`[n, heads]`: each stretch's discounted charges, and the target network's value after."""
        first, heads, discount = stretches.first, len(self._prices), self.discount
        unseen_from = first.step + (1 / (1 - discount) if discount < 1 else math.inf)
        charges = self._charges.of_stretches(stretches.costs, first.spent, unseen_from)
        returns = np.tensordot(discount ** np.arange(len(charges)), charges, 1)
        stalled = stretches.capped * discount ** (stretches.length - 1)
        returns += stalled[:, None] * self.lagrangian.stall_charges()
        weight = (discount**stretches.length * ~stretches.ended)[:, None]
        ahead = self.actions.expected(self.critic, self.policy, self.observer(stretches.last))
        one, other = self.critic.in_costs(ahead)
        half = (one - other) / 2
        value = other + half + CAUTION * (half @ self._prices).sign()[:, None] * half
        return value.new_tensor(returns[:, :heads]) + value.new_tensor(weight) * value

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """See `Algorithm.decays`. `entropy` is a Gaussian's spread, or a softmax's temperature."""
        entropy = Decay(0.6, 1.0, 24) if sampler.spec.continuous else Decay(0.4, 2.0, 10)
        own = {"gamma": Decay(0.002, 0.7, 20), "beta": Decay(0.1, 0.8, 120), "entropy": entropy}
        return super().decays(sampler) | own

    def pace(self, sampler: Sampler) -> Pace:
        """Far fewer steps than the on-policy algorithms take, since each costs more."""
        return super().pace(sampler)._replace(steps=USUAL_STEPS)

    def start(self, *arguments: Any, **options: Any) -> None:
        """See `Algorithm.start`."""
        super().start(*arguments, **options)
        policy, constraints = self.policy, self.constraints
        memory = policy.memory.size if policy.memory else 0
        self.buffer = ReplayBuffer(policy.spec, len(self.sampler.costs), self.megabytes, memory)
        self.observer = Observer(policy, [constraint.payoff for constraint in constraints])
        self.actions = actions = (Continuous if policy.spec.continuous else Discrete)(policy)
        units = [self.lagrangian.scales.cost_spread, *(c.scales.first_spread for c in constraints)]
        with seeded(derive(self.seed, "critic")):
            encoder = encoder_of(policy.network, policy.spec)(self.observer.spec)
            self.critic = ActionValues(encoder, actions.width, self.hidden, actions.choices, units)
        self.to(policy.device)
        self.critic.to(policy.sharpness)
        self.critic_optimizer = Adam(self.critic.online.parameters())

    def get_extra_state(self) -> Any:
        """The clock's state, and that of the critic's optimiser."""
        return super().get_extra_state() | {"critic": self.critic_optimizer.state_dict()}

    def set_extra_state(self, state: Any) -> None:
        """Restore them."""
        super().set_extra_state(state)
        self.critic_optimizer.load_state_dict(copy.deepcopy(state["critic"]))

    def _runs(self) -> Seen:
        """Successive steps, for a network whose gradient runs through time."""
        length = min(self.lagrangian.scales.length, LONGEST_RUN)
        count = max(math.ceil(self.minibatch / length), FEWEST_RUNS)
        points, begins = self.buffer.runs(count, LONGEST_RUN, self._rng)
        seen = self.observer(points)
        seen.inputs.runs = runs_of(np.arange(len(begins)), begins, self.policy.device)
        return seen

    def _collect(self, most_episodes: float) -> Outcomes:
        """Run a batch, or less if its episodes prove long. Store their steps, and learn."""
        sampler, buffer, length = self.sampler, self.buffer, self.lagrangian.scales.length
        assert isinstance(sampler, StepSampler)
        total = self.steering.total_steps(length)
        total = total if math.isfinite(total) else USUAL_STEPS
        steps = total / self.fewest_iterations
        # Episodes may grow far longer as the policy learns, so batches start small.
        count = min(max(round(steps / length), 2), 2 * self.latest_count, most_episodes)
        copies = max(int(OVERRUN * steps / (sampler.longest or math.inf)), FEWEST_COPIES)
        # The last step of an episode is marked when its chunk ends, so it must still be there.
        copies = min(copies, max(int(buffer.capacity / (4 * length)), 1))
        self._prepare(total)
        wandering = 1 - 2 * self.clock.progress if self.parts.remedies.exploration else 0.0
        watcher, before, seen = Storing(buffer, self._earn, copies, wandering), buffer.added, []
        count, seed = max(int(count), ranks.size()), self.batch_seed()
        for episodes in sampler.sample(self.policy, count, seed, watcher=watcher):
            buffer.end(episodes.capped)
            self.lagrangian.forecast.add(episodes)
            seen.append(episodes.outcomes)
            if (buffer.added - before) * ranks.size() >= OVERRUN * steps:
                break
        while ranks.largest(0):  # Other processes are still running episodes, and updating.
            self._update_together()
        self.seen.append(buffer.latest_observations(buffer.added - before, NORMALISER_ROWS))
        if self.policy.memory is not None:
            added = buffer.added - before
            self.recalled.append(buffer.latest_observations(added, NORMALISER_ROWS, "state"))
        buffer.share(before)
        self.owed = max(ranks.gather(self.owed))
        outcomes = pool_ranks(seen)
        self.latest_count = outcomes.count
        return outcomes

    def _prepare(self, total_steps: float) -> None:
        """Fix what the updates go by until the batch has been measured."""
        spec, heads = self.policy.spec, 1 + len(self.constraints)
        fewest = FEWEST_UPDATES * spec.actions * spec.continuous
        usual = min(max(UPDATES / math.sqrt(total_steps), fewest), MOST_UPDATES)
        self._rate = (self.updates or usual) * ranks.size()
        self._charges = self.lagrangian.charges()
        self._prices = self.critic.scale.new_tensor(self.lagrangian.prices()[:heads])
        self._rng = np.random.default_rng([self.batch_seed("replay"), ranks.rank()])
        step_size = CRITIC_STEP / (1 + 3 * self.clock.progress**2)
        self.critic_optimizer.param_groups[0]["lr"] = step_size

    def _earn(self, steps: int) -> None:
        """Take the updates that some more steps have earned."""
        self.owed += steps * self._rate
        while self.owed >= ROUND and self.buffer.ready(self.minibatch):
            ranks.largest(1)
            self._update_together()

    def _update_together(self) -> None:
        self.owed -= ROUND
        with torch.enable_grad(), seeded(int(self._rng.integers(1 << 62)), self.policy.device):
            self.update()


def _or(given: Any, default: Any) -> Any:
    return default if given is None else given
