"""The off-policy algorithm's iteration."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cvar_torch import checks, ranks
from cvar_torch.algorithms.base import NORMALISER_ROWS, Algorithm, Step
from cvar_torch.algorithms.constraint import Constraint
from cvar_torch.algorithms.parts import Parts
from cvar_torch.algorithms.remedies import WarmUp
from cvar_torch.algorithms.replay.actions import MOST_CHOICES
from cvar_torch.algorithms.replay.charges import Charges, Outlook
from cvar_torch.algorithms.replay.learner import ROUND, Learner, Lesson
from cvar_torch.algorithms.replay.memory import Memory
from cvar_torch.algorithms.replay.recent import Recent
from cvar_torch.algorithms.replay.warm_up import overpricing
from cvar_torch.algorithms.replay.watchers import Storing, Wandering
from cvar_torch.errors import InputError
from cvar_torch.importance import Shift
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.estimators import BatchVaR
from cvar_torch.risk.multipliers import DampedMultiplier
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.risk.state import Scalar
from cvar_torch.sampling.base import Pace, Sampler
from cvar_torch.sampling.steps.encoding import Encoder
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.schedules import Decay
from cvar_torch.seeds import derive, seeded

BATCHES = 120
"""A run is cut into about this many batches, and its schedules into this many terms."""
FEWEST_EPISODES = 2
OVERRUN, FEWEST_COPIES = 4, 32
"""A batch stops at this many times its planned steps, as near as so many copies allow."""
USUAL_STEPS = 500_000
UPDATES, MOST_UPDATES = 40.0, 0.5
"""A run of n steps takes `UPDATES * sqrt(n)` updates, and at most `MOST_UPDATES` for each step."""
FEWEST_UPDATES = 0.04
"""For each step and each dimension of a `Box` action, up to `MOST_UPDATES`."""
EPISODE_STEPS, FADING = (0, 200, 1000), (0.0, 0.01, 0.005)
"""One less the discount, by the length of an episode. A short one is seen whole."""
SHORT_SIGHT_UNTIL, FULL_SIGHT_FROM = 0.25, 0.65
"""Shares of a run. Far sight comes late, or mere survival would outweigh all else at first."""
LOOKAHEAD, LOOKAHEAD_SHARE = 5, 0.015
"""A target sums this many stored steps, or this share of an episode if that is fewer."""
CRITIC_STEP = 2e-3
WANDERING_STEPS, WANDERING_UNTIL = 20.0, 0.5
POOLED_TAIL = 15
PROPORTIONAL = (1.0, 0.3)
"""The multiplier's gain on short episodes, where its swings try other routes, and on long ones."""


class Replay(Algorithm):
    """Learns action values of G and of each payoff from stored steps, while episodes run.

    Such a critic underrates risk, so xi, psi and lambda go by the measured episodes alone.
    """

    name = "replay_cvar"
    block = 4
    fewest_iterations = BATCHES
    memory = 0.3
    betas = (0.9, 0.999)
    var_estimator = BatchVaR

    owed = Scalar()
    """The updates that the steps so far have earned, and that are yet to be taken."""
    began = Scalar()
    """The share of the budget that the pilot took."""
    ticks = Scalar()
    entropy = Scalar()
    gradient_norm = Scalar()

    def __init__(
        self,
        updates: float | None = None,
        minibatch: int = 128,
        hidden: Sequence[int] = (128, 128),
        discount: float | None = None,
        lookahead: int | None = None,
        megabytes: float = 64.0,
    ) -> None:
        """See `conf/algorithm/replay_cvar.yaml`. What is None suits the problem and the budget."""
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
        if discount is not None:
            discount = checks.number("algorithm.discount", discount, above=0, most=1)
        if lookahead is not None:
            lookahead = checks.integer("algorithm.lookahead", lookahead, most=1000)
        self.updates, self.discount, self.lookahead = updates, discount, lookahead
        self.register_load_state_dict_pre_hook(_fill_in)

    @staticmethod
    def obstacle(sampler: Sampler) -> str | None:
        """Why this algorithm cannot run on a problem, if it cannot."""
        if not isinstance(sampler, StepSampler):
            return "learns from single steps, and a table is sampled in whole episodes"
        if ranks.size() > 1:
            return "runs in one process"
        if (choices := math.prod(sampler.spec.choices)) > MOST_CHOICES:
            return f"values at most {MOST_CHOICES:,} discrete actions, and there are {choices:,}"
        return None

    def resolve(self, sampler: Sampler, risk: Risk) -> Algorithm:
        """Refuse a problem that does not suit, before any work."""
        _refuse(self.obstacle(sampler))
        return self

    def decays(self, sampler: Sampler) -> dict[str, Decay]:
        """See `Algorithm.decays`. Each schedule reaches term `BATCHES` as the budget ends."""
        spread, softness = Decay(0.6, 1.0, BATCHES / 5), Decay(0.4, 2.0, BATCHES / 12)
        slowing = 1 + _longness(self._longest)
        return {
            "zeta1": Decay(1.0, 0.55, BATCHES),
            "zeta2": Decay(0.7, 0.6, BATCHES),
            "gamma": Decay(0.002, 0.7, BATCHES / 6),
            "beta": Decay(0.1 / slowing, 0.8, BATCHES / slowing),
            "entropy": spread if sampler.spec.continuous else softness,
        }

    def pace(self, sampler: Sampler) -> Pace:
        """Far fewer steps than the on-policy algorithms take, since each costs more."""
        return super().pace(sampler)._replace(steps=USUAL_STEPS)

    def start(
        self,
        sampler: Sampler,
        policy: Policy,
        risk: Risk,
        parts: Parts,
        pilot: Outcomes,
        seed: int,
        shift: Shift | None = None,
    ) -> None:
        """See `Algorithm.start`."""
        if shift is not None:
            _refuse("does not weigh its stored steps, as sampling=importance needs")
        if policy.device.type != "cpu" or policy.sharpness.dtype != torch.float32:
            _refuse("trains a float32 policy on the CPU")
        # The first is timed by the on-policy entropy bonus, and smoothing is left to `Recent`.
        remedies = replace(parts.remedies, thinner_tail=None, smoothing=None)
        gain = np.interp(_longness(policy.spec.horizon or pilot.length), (0, 1), PROPORTIONAL)
        multiplier = parts.multiplier or DampedMultiplier(float(gain))
        parts = replace(parts, remedies=remedies, multiplier=multiplier)
        super().start(sampler, policy, risk, parts, pilot, seed)
        self.steps = Memory(policy.spec, len(sampler.costs), self.megabytes)
        self.recent = Recent(POOLED_TAIL * max(each.limit.rarity for each in self.tracked))
        payoffs = [constraint.payoff for constraint in self.constraints]
        units = [self.scales.cost_spread, *(c.scales.first_spread for c in self.constraints)]
        with seeded(derive(seed, "critic")):
            self.learner = Learner(policy, self.hidden, payoffs, np.array(units))

    def step(self, most_episodes: float = math.inf) -> Step:
        """Learn throughout a batch of episodes, then move xi, psi and lambda by what they cost."""
        if not self.iterations:
            self.began = self.steering.progress
        self._keep_time()
        outcomes = self._gather(max(int(min(self._batch_size(), most_episodes)), 1))
        recent = self.recent.pooled_with(outcomes)
        self.step_var(recent)
        v, variance = self.step_cvar(recent)
        for constraint in self.constraints:
            if constraint.limit.has_threshold:
                # With xi at the limit, one episode's excess would count as a large violation.
                scales = constraint.scales
                scales.violation = max(scales.violation, scales.spread)
        self.step_lambda(outcomes, ticks=0)
        return Step(outcomes, v, variance, self.entropy, self.gradient_norm)

    @property
    def _run_steps(self) -> float:
        """About how many steps training will take in all."""
        steps = min(self.steering.steps, self.steering.episodes * self.scales.length)
        return steps if math.isfinite(steps) else USUAL_STEPS

    @property
    def _lateness(self) -> float:
        """From 0 at the first batch to 1 at the last, so a long pilot costs no exploration."""
        return max(self.steering.progress - self.began, 0.0) / (1 - self.began)

    @property
    def _longest(self) -> float:
        """The time limit, or else the usual length of an episode."""
        return self.policy.spec.horizon or self.scales.length

    def _batch_size(self) -> int:
        """Episodes may grow far longer as the policy learns, so batches start small."""
        if not self.recent.batches:
            return FEWEST_EPISODES
        last = self.recent.batches[-1]
        count = round(self._run_steps / BATCHES / max(self.scales.length, last.length))
        return min(max(count, FEWEST_EPISODES), 2 * last.count)

    def _keep_time(self) -> None:
        """Move the schedules on to the share of the budget that is spent."""
        while self.ticks + 1 <= self._lateness * BATCHES:
            self.ticks += 1
            for timescale in self.timescales.values():
                timescale.scheduler.step()

    def _gather(self, count: int) -> Outcomes:
        """Run `count` episodes, or fewer if they prove long. Store their steps, and learn."""
        sampler, policy, steps = self.sampler, self.policy, self.steps
        assert isinstance(sampler, StepSampler)
        most_steps = OVERRUN * self._run_steps / BATCHES
        copies = max(int(most_steps / (sampler.longest or math.inf)), FEWEST_COPIES)
        # The last step of an episode is marked when its chunk ends, so it must still be there.
        copies = min(copies, max(int(steps.capacity / (4 * self.scales.length)), 1))
        watcher = Storing(steps, partial(self._learn, self._lesson()), copies)
        wandering = 1 - self._lateness / WANDERING_UNTIL
        if policy.spec.continuous and wandering > 0 and self.remedies.exploration:
            watcher = Wandering(watcher, policy.spec.actions, wandering, WANDERING_STEPS)
        seen = []
        for episodes in sampler.sample(policy, count, self.batch_seed(), watcher=watcher):
            steps.end(episodes.capped)
            seen.append(episodes.outcomes)
            if sum(each.steps for each in seen) >= most_steps:
                break
        outcomes = Outcomes.pool(seen)
        self.normalise_by(steps.latest_observations(outcomes.steps, NORMALISER_ROWS))
        return outcomes

    def _lesson(self) -> Lesson:
        length, constraints = self.scales.length, self.constraints
        discount = self.discount or 1 - self._fading()
        outlooks = [
            Outlook(c.payoff, self._spread(c.limit.column), c.limit.level) for c in constraints
        ]
        asked = (c.multiplier.value * c.limit.weight / self._overpricing(c) for c in constraints)
        prices = torch.tensor([1.0, *asked])
        return Lesson(
            Encoder(self.policy),
            Charges(outlooks, discount, length, self.penalty()[: len(prices)]),
            prices,
            self.size_of("entropy"),
            CRITIC_STEP / (1 + 3 * self._lateness**2),
            np.random.default_rng(self.batch_seed("replay")),
        )

    def _fading(self) -> float:
        """One less the discount."""
        longest = self._longest
        first, last = np.interp([min(longest, EPISODE_STEPS[1]), longest], EPISODE_STEPS, FADING)
        return float(np.interp(self._lateness, (SHORT_SIGHT_UNTIL, FULL_SIGHT_FROM), (first, last)))

    def _overpricing(self, constraint: Constraint) -> float:
        """See `warm_up.overpricing`. The remedy's `price` moves the ceiling in proportion."""
        warm_up, longness = self.remedies.warm_up, _longness(self._longest)
        if warm_up is None or not longness or constraint.limit.price is not None:
            return 1.0
        costs, limit = self.steps.rows["costs"][: len(self.steps)], constraint.limit
        price = constraint.multiplier.value * limit.weight * constraint.payoff.slope
        price *= WarmUp.price / warm_up.price
        risks = costs[:, 1 + limit.column]
        return overpricing(price, costs[:, 0], risks, self._lateness / longness)

    def _spread(self, column: int) -> float:
        """The standard deviation of a cost's sum of late."""
        batches = self.recent.batches
        return math.sqrt(Outcomes.pool(batches).column(column).risk_variance) if batches else 0.0

    def _learn(self, lesson: Lesson, steps: int) -> None:
        """Take the updates that some more steps have earned."""
        spec = self.policy.spec
        fewest = FEWEST_UPDATES * spec.actions if spec.continuous else 0.0
        usual = min(max(UPDATES / math.sqrt(self._run_steps), fewest), MOST_UPDATES)
        self.owed += steps * (self.updates or usual)
        if self.owed < ROUND or self.steps.added < self.minibatch:
            return
        length = self.lookahead or min(math.ceil(LOOKAHEAD_SHARE * self.scales.length), LOOKAHEAD)
        while self.owed >= ROUND:
            stretches = self.steps.sample(ROUND * self.minibatch, length, lesson.rng)
            if stretches is None:
                return
            self.owed -= ROUND
            with torch.enable_grad():
                self.entropy = self.learner.round(stretches, lesson, self._descend)

    def _descend(self, loss: Tensor) -> None:
        self.clear_gradients()
        loss.backward()
        self.gradient_norm = self.step_theta()


def _longness(steps: float) -> float:
    """From 0 where the critic sees most of an episode, to 1 where it sees a small part.

    The less it sees, the later the policy answers a price, so the more gently that must move.
    """
    return float(np.interp(steps, EPISODE_STEPS[1:], (0, 1)))


def _refuse(reason: str | None) -> None:
    if reason is not None:
        raise InputError(f"replay_cvar {reason}. Use algorithm=ppo_cvar or pg_cvar_mb.")


def _fill_in(replay: Replay, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A state without `began` counted its time from the start of the budget."""
    state.setdefault(prefix + "began_", torch.zeros((), dtype=torch.float64))
