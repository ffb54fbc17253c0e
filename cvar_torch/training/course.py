"""The course of a run: search over xi, converge, then steer inside the limit."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cvar_torch.algorithms import Algorithm, Step
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.blocks import Block
from cvar_torch.training.snapshots import Snapshots
from cvar_torch.training.trials import Trials

BLOCK_GROWTH = 0.2
"""A block lasts at least this share of the iterations before it."""
SEARCH_UNTIL, STEER_FROM = 0.5, 0.8
"""Shares of the training budget at which the search is cut short and steering begins."""
MARGIN = 6.5
"""About how many standard errors of the verdict a returned policy lies inside the limit."""
MARGIN_COST = 0.002
"""The verdict is sized so that the margin costs this share of E[G]."""
COST_ERROR = 0.01
"""With no limit, it is sized so that the standard error of E[G] is this share of it."""
MOST_STEERING = 8


@dataclass
class Standing:
    """Where a run stands."""

    phase: str
    """`search`, `converge`, `steer` or `finished`."""
    offset: float = 0.0
    """How far inside the limit lambda steers."""
    steered: int = 0


class Course:
    """Decides, block by block, what the algorithm does next."""

    def __init__(
        self, algorithm: Algorithm, pilot: Outcomes, select: bool, search: bool, tolerance: float
    ) -> None:
        self.algorithm, self.select, self.tolerance = algorithm, select, tolerance
        self.limit, self.scales = algorithm.risk.enforced, algorithm.scales
        guided = select and algorithm.risk.kind == "cvar"
        self.now = Standing("search" if guided and search else "converge")
        self.trials = Trials(algorithm, pilot) if guided and search else None
        self.block, self.previous = Block(), Block()
        self.snapshots = Snapshots(algorithm)
        if guided:
            # Only xi <= K can meet the limit, and above K the gradient of CVaR may vanish.
            algorithm.var.high = self.limit
            grid = algorithm.sampler.risk_grid
            on_grid = grid and abs(math.remainder(self.limit, grid)) < 1e-9 * grid
            if grid and on_grid and self.now.phase == "search":
                # At xi = K no excess is allowed, so lambda runs away. The search tries it later.
                algorithm.var.high -= grid
            algorithm.lean = not search

    @property
    def finished(self) -> bool:
        """Whether training has nothing more to gain."""
        return self.now.phase == "finished"

    @property
    def latest(self) -> Block:
        """The running block if it is long enough to trust, else the one before."""
        return self.block if 2 * self.block.episodes > self.previous.episodes else self.previous

    def advance(self, step: Step, progress: float, verdict_episodes: Callable[[], int]) -> None:
        """Take in an iteration, given the share of the budget that is spent."""
        algorithm, block = self.algorithm, self.block
        block.add(step, algorithm)
        before = algorithm.iterations - block.iterations
        short = self.now.phase == "steer" or progress >= STEER_FROM
        length = max(algorithm.block, BLOCK_GROWTH * before / (3 if short else 1))
        if block.iterations < length:
            return
        previous, self.previous, self.block = self.previous, block, Block()
        if not self.select:
            return
        margin = MARGIN * block.deviation / math.sqrt(verdict_episodes())
        self.snapshots.take(block, margin)
        if self.trials is not None:
            self.trials.note(step.outcomes)
            if best := self.trials.advance(block, previous, margin, progress >= SEARCH_UNTIL):
                self.previous, self.trials, self.now = best, None, Standing("converge")
        elif self.now.phase == "steer":
            self._steer(block, previous, margin)
        elif self._converged(block, previous):
            self.now.phase = "steer"
            self._steer(block, Block(), margin)
            swinging = block.slack < 0.5 and not block.settled(self.limit, self.scales)
            if swinging and self.snapshots.any_inside(margin):
                self.now.phase = "finished"  # Steering would only start another swing.
        elif progress >= STEER_FROM:
            self._aim(max(self.now.offset, 1.5 * margin + max(block.risk - self.limit, 0.0) / 2))
        elif self.now.offset:
            self._aim(0.0)  # The budget was raised on resuming.

    def go_on(self, inwards: bool) -> bool:
        """Train on after selection found nothing good, perhaps further inside. False if futile."""
        if self.now.steered >= MOST_STEERING or self.previous.saturated > 0.5:
            return False
        self.now.phase = "steer"
        self.now.steered += 2
        if inwards:
            self._aim(2 * self.now.offset + 3 * self.previous.error)
        return True

    def disappoints(self, cost: float) -> bool:
        """Whether a selected policy costs clearly more than a last block that was inside."""
        last = self.previous
        return last.risk <= self.limit and cost > last.cost + 0.01 * last.cost_size(self.scales)

    def wanted_episodes(self) -> float:
        """The size of a verdict whose margin is cheap, and small beside the room that there is."""
        block, scales = self.latest, self.scales
        if not math.isfinite(self.limit):
            return (scales.cost_spread / (COST_ERROR * block.cost_size(scales))) ** 2
        if block.deviation == 0:
            return 0.0
        if block.slack > 0.5:
            room = max(self.limit - block.risk, 0.0) / 3
        elif block.saturated < 0.5 and not block.settled(self.algorithm.aim, scales):
            # lambda is no guide to the price of risk.
            room = 0.02 * scales.violation
        else:
            cheap = MARGIN_COST * block.cost_size(scales) / max(block.multiplier, 1e-300)
            room = max(min(cheap, 0.05 * scales.violation), (block.risk - self.limit) / 3)
        return (MARGIN * block.deviation / room) ** 2 if room > 0 else math.inf

    def state_dict(self) -> dict[str, Any]:
        """The course's state, as tensors and plain values."""
        return {
            "now": vars(self.now),
            "trials": None if self.trials is None else self.trials.state_dict(),
            "blocks": [vars(self.block), vars(self.previous)],
            "snapshots": self.snapshots.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo `state_dict`."""
        state = copy.deepcopy(state)
        self.now = Standing(**state["now"])
        self.block, self.previous = (Block(**block) for block in state["blocks"])
        self.snapshots.load_state_dict(state["snapshots"])
        if self.trials is None or state["trials"] is None:
            self.trials = None
        else:
            self.trials.load_state_dict(state["trials"])

    def _converged(self, block: Block, previous: Block) -> bool:
        algorithm, size = self.algorithm, block.cost_size(self.scales)
        outside, saturated = block.outside(self.limit, self.scales), block.saturated > 0.5
        held_down = block.xi >= self.limit - 1e-9 * abs(self.limit)
        if saturated and outside and held_down and algorithm.var.high == self.limit:
            algorithm.var.high = math.inf  # The limit is out of reach: go for the least CVaR.
            return False
        if algorithm.iterations < algorithm.fewest_iterations:
            return False
        if block.slack < 0.5 and not saturated and not block.settled(self.limit, self.scales):
            # lambda is on its way, or swings for good. Then snapshots on both sides must do.
            late = algorithm.iterations > 1.6 * algorithm.fewest_iterations
            return late and self.snapshots.any_inside(0.0)
        # A gain that is lost in the noise of G is no sign of convergence.
        noisy = self.scales.cost_spread / math.sqrt(block.episodes) > self.tolerance * size
        if noisy and algorithm.iterations <= 4 * algorithm.fewest_iterations:
            return False
        return block.gain(previous, self.scales) < self.tolerance

    def _steer(self, block: Block, previous: Block, margin: float) -> None:
        """Aim ever further inside until a block is safely there, or the risk stops falling."""
        now = self.now
        now.steered += 1
        stuck = (
            block.saturated > 0.5 and previous.episodes and block.risk > previous.risk - block.error
        )
        if block.risk + margin <= self.limit or stuck or now.steered >= MOST_STEERING:
            now.phase = "finished"
        else:
            self._aim(max(1.4 * now.offset, 1.6 * margin + max(block.risk - self.limit, 0.0)))

    def _aim(self, offset: float) -> None:
        if math.isfinite(self.limit):
            self.now.offset = min(offset, 2 * self.scales.violation)
            self.algorithm.aim = self.limit - self.now.offset
