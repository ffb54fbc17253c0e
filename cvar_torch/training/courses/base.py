"""What every course does: it averages iterations in blocks, and gives each limit a target."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from cvar_torch.algorithms import Algorithm
from cvar_torch.lagrangian import Target
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.training.blocks import Block
from cvar_torch.training.budget import Sizes, Spending, share_out
from cvar_torch.training.courses.restarts import LAST_RESTART, Stall
from cvar_torch.training.courses.sizing import fewest_selecting, verdict_episodes
from cvar_torch.training.selection.evaluation import Evaluator
from cvar_torch.training.selection.selector import Choice
from cvar_torch.training.selection.snapshots import Snapshots

BLOCK_GROWTH = 0.2
"""A block lasts at least this share of the iterations before it."""
STEER_FROM = 0.8
"""The share of the training budget from which blocks are short, and a run makes for the inside."""


class Attempt(NamedTuple):
    """A new start."""

    algorithm: str
    reason: str | None = None
    """A clause that says why another algorithm goes on from the policy; None for new weights."""


class VerdictSize(NamedTuple):
    """The verdict that a run would like."""

    episodes: float
    length: float
    """Of an episode."""
    like: Outcomes | None
    """Episodes of much the same policy."""


class Course:
    """A subclass says when training is finished, and which policy is returned."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self.constraints, self.scales = algorithm.constraints, algorithm.lagrangian.scales
        self.phase = "converge"
        """`search`, `converge`, `steer` or `finished`."""
        self.offsets = [0.0] * len(self.constraints)
        """How far inside each limit lambda steers."""
        self.rounding = [0.0] * len(self.constraints)
        """How much further, for a policy that will not draw."""
        self.windows = [(c.var.low, c.var.high) for c in self.constraints]
        """The range that each xi is kept in."""
        self.steered = 0
        """The blocks that have steered."""
        self.block, self.previous = Block.empty(algorithm), Block.empty(algorithm)
        self.snapshots, self.stall = Snapshots(algorithm), Stall()

    # What a subclass supplies.

    def finished(self, spending: Spending) -> bool:
        """Whether training has nothing more to gain."""
        return self.phase == "finished"

    def choose(self, evaluator: Callable[[], Evaluator]) -> Choice:
        """The policy to return. `evaluator` gives what runs candidates on new episodes."""
        raise NotImplementedError

    def train_on(self, choice: Choice) -> bool:
        """Whether more training may give a better choice. If so, the course is set for it."""
        return False

    @property
    def exploring(self) -> bool:
        """Whether the choice of route is still open."""
        return False

    def target(self, place: int) -> Target:
        """Where to take a limit in the next iteration."""
        aim = self.constraints[place].limit.bound - self.offsets[place] - self.rounding[place]
        return Target(aim, *self.windows[place])

    def advance(self, outcomes: Outcomes, ticks: int, spending: Spending) -> None:
        """Take in an iteration, which moved the clock on by `ticks`."""
        self.block.add(outcomes, self.algorithm.lagrangian, ticks)
        if self.block.duration >= self.block_duration(spending):
            before = self.previous
            self.after_block(before, self.close_block(), outcomes, spending)

    def block_duration(self, spending: Spending) -> float:
        """How long the running block should last."""
        short = self.phase == "steer" or spending.progress >= STEER_FROM
        grown = BLOCK_GROWTH * (self.algorithm.clock.time - self.block.duration)
        return max(self.algorithm.block, grown / (3 if short else 1))

    def after_block(
        self, before: Block, whole: Outcomes | None, last: Outcomes, spending: Spending
    ) -> None:
        """Act on `previous`, which has just closed. `last` is its last batch, and `whole` all."""

    def next_attempt(self, made: int, spending: Spending) -> Attempt | None:
        """New weights, if the policy is stuck outside after `made` restarts.

        A warm start is never thrown away. Its costs vary so little that a swing looks like a stall.
        """
        algorithm, cold = self.algorithm, self.snapshots.warm_start is None
        if not (cold and made < algorithm.restarts and self.phase == "converge"):
            return None
        in_time = spending.progress < LAST_RESTART and isinstance(algorithm.sampler, StepSampler)
        stalled = self.stall.found(algorithm.lagrangian)
        return Attempt(algorithm.name) if stalled and in_time else None

    def verdict_size(self, choice: Choice, spending: Spending) -> VerdictSize:
        """The verdict on the chosen policy."""
        like = choice.outcomes
        return VerdictSize(self._wanted(spending), like.length if like else self.length, like)

    # What they share.

    @property
    def latest(self) -> Block:
        """The running block if it is long enough to trust, else the one before."""
        return self.block if 2 * self.block.episodes > self.previous.episodes else self.previous

    @property
    def outside(self) -> bool:
        """Whether the latest block lacks half its margin, at a limit that lambda may yet reach."""
        each = zip(self.latest.each(self.constraints), self.offsets, strict=True)
        return any(
            means.risk + offset / 2 > constraint.limit.bound and not means.out_of_reach
            for (means, constraint), offset in each
        )

    @property
    def length(self) -> float:
        """Of an episode. Selection turns to the cheapest snapshot after a poor last block."""
        block, kept = self.latest, self.snapshots.kept
        cheapest = min((each for each, _ in kept), key=lambda each: each.cost, default=block)
        return max(block.length, cheapest.length) if block.episodes else self.scales.length

    def sizes(self, spending: Spending) -> Sizes:
        """What selection and the verdict get, of the budget that training will leave."""
        left = spending.left_to_judge(self.length, self.phase == "finished")
        return share_out(self._wanted(spending), left, fewest_selecting(self.algorithm))

    def close_block(self) -> Outcomes | None:
        """Make the running block the `previous` one. Returns its episodes, if it kept them."""
        self.previous, self.block = self.block, Block.empty(self.algorithm)
        return self.previous.close(self.constraints)

    def state_dict(self) -> dict[str, Any]:
        """The course's state, as tensors and plain values."""
        names = ("phase", "offsets", "rounding", "steered", "windows")
        return {
            "now": {name: getattr(self, name) for name in names},
            "trials": None,
            "blocks": [self.block.state_dict(), self.previous.state_dict()],
            "snapshots": self.snapshots.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo `state_dict`."""
        state = copy.deepcopy(state)
        vars(self).update(state["now"])
        self.block, self.previous = map(Block.from_state, state["blocks"])
        self.snapshots.load_state_dict(state["snapshots"])

    def _wanted(self, spending: Spending) -> float:
        episodes = verdict_episodes(self.latest, self.algorithm, self.offsets)
        return spending.sensible_verdict(episodes, self.length)
