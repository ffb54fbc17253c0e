"""The phases of a run: search over xi, converge, then steer inside the limits."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

from cvar_torch.algorithms import Algorithm
from cvar_torch.algorithms.planning import Planning
from cvar_torch.lagrangian import Constraint, Target
from cvar_torch.lagrangian.margins import COST_ERROR, MARGIN_COST, margin
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.training.blocks import Block, LimitMeans
from cvar_torch.training.budget import Sizes
from cvar_torch.training.evaluation import State
from cvar_torch.training.search import Window
from cvar_torch.training.snapshots import Snapshots
from cvar_torch.training.trials import Trials

BLOCK_GROWTH = 0.2
"""A block lasts at least this share of the iterations before it."""
SEARCH_UNTIL, STEER_FROM = 0.5, 0.8
"""Shares of the training budget at which the search is cut short and steering begins."""
MARGIN = 4.5
"""About how many standard errors of the verdict a returned policy lies inside the limit."""
FULL_MARGIN_FROM = 0.3
"""Where lambda aims inside throughout, it has the whole margin from this share of the terms on.
A warm start has it at once."""
PLACING_BLOCKS = 5
"""With no selection, lambda places the policy by about this many of the last blocks."""
MOST_STEERING = 8


class Controller:
    """Decides, block by block, which targets the algorithm is given."""

    def __init__(
        self,
        algorithm: Algorithm,
        pilot: Outcomes,
        select: bool,
        search: bool,
        tolerance: float,
        patience: float = 1.0,
    ) -> None:
        self.algorithm, self.select, self.tolerance = algorithm, select, tolerance
        self.patience = patience
        self.constraints, self.scales = algorithm.constraints, algorithm.lagrangian.scales
        self.search = select and search and any(c.limit.has_threshold for c in self.constraints)
        self.aims_inside = algorithm.ends_at_aim and isinstance(algorithm.sampler, StepSampler)
        """Whether lambda aims at the margin throughout, so that a run can go unselected."""
        self.phase = "search" if self.search else "converge"
        """`search`, `converge`, `steer` or `finished`."""
        self.offsets = [0.0] * len(self.constraints)
        """How far inside each limit lambda steers."""
        self.steered = 0
        self.windows = [self._first_window(constraint) for constraint in self.constraints]
        self.trials = Trials(algorithm, pilot) if self.search else None
        self.block, self.previous = Block.empty(algorithm), Block.empty(algorithm)
        self.snapshots = Snapshots(algorithm)
        self._unsearched = [
            select and not search and c.limit.rarity > 1 and c.limit.price is None
            for c in self.constraints
        ]

    @property
    def finished(self) -> bool:
        """Whether training has nothing more to gain."""
        return self.phase == "finished"

    @property
    def exploring(self) -> bool:
        """Whether the choice of route is still open."""
        return self.select and self.phase in ("search", "converge")

    @property
    def outside(self) -> bool:
        """Whether the latest block lacks half its margin, at a limit that lambda may yet reach."""
        each = zip(self.latest.each(self.constraints), self.offsets, strict=True)
        return any(
            means.risk + offset / 2 > constraint.limit.bound and not means.out_of_reach
            for (means, constraint), offset in each
        )

    @property
    def latest(self) -> Block:
        """The running block if it is long enough to trust, else the one before."""
        return self.block if 2 * self.block.episodes > self.previous.episodes else self.previous

    def targets(self) -> tuple[Target, ...]:
        """Where to take each limit in the next iteration."""
        return tuple(map(self._target, range(len(self.constraints))))

    def advance(
        self, outcomes: Outcomes, terms: int, progress: float, sizes: Callable[[], Sizes]
    ) -> None:
        """Take in an iteration of so many `terms`, given the share of the budget that is spent."""
        algorithm, block = self.algorithm, self.block
        block.add(outcomes, algorithm.lagrangian, terms)
        short = self.phase == "steer" or progress >= STEER_FROM
        grown = BLOCK_GROWTH * (algorithm.clock.term - block.terms) / (3 if short else 1)
        planning = isinstance(algorithm, Planning)
        if block.terms < max(algorithm.block, grown) and not planning:
            return
        previous, self.previous, self.block = self.previous, block, Block.empty(algorithm)
        whole = block.close(self.constraints)
        if planning or not self.select:
            return
        margins = self._margins(block, whole, sizes())
        self.snapshots.take(block, margins)
        if self.trials is not None:
            self.trials.note(outcomes)
            hurry = progress >= SEARCH_UNTIL
            best = self.trials.advance(block, previous, margins, self.windows, hurry)
            if best is not None:
                self.previous, self.trials, self.phase = best, None, "converge"
        elif self.phase == "steer":
            self._steer(block, previous, margins)
        elif self._converged(block, previous):
            self.phase = "steer"
            self._steer(block, Block.empty(algorithm), margins)
            if self._swinging(block) and self.snapshots.any_inside(margins):
                self.phase = "finished"  # Steering would only start another swing.
        elif self.aims_inside:
            # An untrained policy's tail is so wide that its margin would wind lambda up.
            share = min(algorithm.clock.lateness / FULL_MARGIN_FROM, 1.0) ** 2
            share = share if self.snapshots.warm_start is None else 1.0
            for place, needed in enumerate(margins):
                self._aim(place, (share * needed + self.offsets[place]) / 2)
        elif progress >= STEER_FROM:
            for place, over in enumerate(block.overshoots(self.constraints)):
                self._aim(place, max(self.offsets[place], 1.2 * margins[place] + over / 2))
        else:
            self.offsets = [0.0] * len(margins)  # The budget may have been raised on resuming.

    def best_trained(self) -> State:
        """The policy to return where there are no episodes to select with."""
        if 2 * self.block.terms > self.algorithm.block or not self.snapshots.kept:
            if not self.block.episodes:
                return self.algorithm.snapshot().state_dict()
            self.previous, self.block = self.block, Block.empty(self.algorithm)
            self.previous.close(self.constraints)
            self.snapshots.take(self.previous, self.offsets)
        return self.snapshots.trusted()

    def go_on(self, inwards: bool) -> bool:
        """Train on after selection found nothing good, perhaps further inside. False if futile."""
        last = self.previous.limits
        if self.steered >= MOST_STEERING or any(means.out_of_reach for means in last):
            return False
        self.phase = "steer"
        self.steered += 2
        for place, means in enumerate(last if inwards else ()):
            self._aim(place, 2 * self.offsets[place] + 3 * means.error)
        return True

    def disappoints(self, cost: float) -> bool:
        """Whether a selected policy costs clearly more than a last block that was inside."""
        last = self.previous
        inside = not any(last.overshoots(self.constraints))
        return inside and cost > last.cost + 0.01 * last.cost_size(self.scales)

    def wanted_episodes(self) -> float:
        """The size of a verdict whose margins are cheap, and small beside the room there is."""
        block = self.latest
        size = block.cost_size(self.scales)
        if not self.constraints:
            return (self.scales.cost_spread / (COST_ERROR * size)) ** 2
        each = zip(block.each(self.constraints), self.offsets, strict=True)
        return max(_wanted_episodes(means, c, offset, size) for (means, c), offset in each)

    def state_dict(self) -> dict[str, Any]:
        """The controller's state, as tensors and plain values."""
        return {
            "now": {
                name: getattr(self, name) for name in ("phase", "offsets", "steered", "windows")
            },
            "trials": None if self.trials is None else self.trials.state_dict(),
            "blocks": [self.block.state_dict(), self.previous.state_dict()],
            "snapshots": self.snapshots.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo `state_dict`."""
        state = copy.deepcopy(state)
        vars(self).update(state["now"])
        self.block, self.previous = map(Block.from_state, state["blocks"])
        self.snapshots.load_state_dict(state["snapshots"])
        if self.trials is None or state["trials"] is None:
            self.trials = None
        else:
            self.trials.load_state_dict(state["trials"])

    def _target(self, place: int) -> Target:
        limit, (low, high) = self.constraints[place].limit, self.windows[place]
        aim, grid = limit.bound - self.offsets[place], self.algorithm.sampler.grid(limit.column)
        if self.aims_inside and grid and 0 <= aim < high <= limit.bound:
            # The statistic is at least xi, so above the aim no lambda could bring it there.
            high = aim // grid * grid
        return Target(aim, low, high, self._unsearched[place])

    def _margins(self, block: Block, whole: Outcomes | None, sizes: Sizes) -> list[float]:
        """How far inside each limit a policy like the block's has to be."""
        safety, margins = sizes.safety(sum(means.binding for means in block.limits)), []
        placing = sizes.placing or PLACING_BLOCKS * block.episodes / self.algorithm.group
        for means, constraint in block.each(self.constraints):
            own = means.deviation
            if constraint.limit.has_threshold and not sizes.placing:
                # A policy that caps its cost shows no tail, until a swing of lambda lifts the cap.
                own = max(own, constraint.scales.spread * math.sqrt(constraint.rarity))
            errors = means.deviation, own / math.sqrt(placing), safety
            margins.append(margin(constraint.limit, whole, sizes.verdict, *errors).total)
        return margins

    def _first_window(self, constraint: Constraint) -> Window:
        """Only xi <= K can meet a limit, and above K the gradient of CVaR may vanish."""
        limit, var = constraint.limit, constraint.var
        if not (self.select and limit.has_threshold and math.isfinite(limit.bound)):
            return var.low, var.high
        grid = self.algorithm.sampler.grid(limit.column)
        if self.search and grid and abs(math.remainder(limit.bound, grid)) < 1e-9 * grid:
            # At xi = K no excess is allowed, so lambda runs away. The search tries it later.
            return var.low, limit.bound - grid
        return var.low, limit.bound

    def _swinging(self, block: Block, reachable_only: bool = False) -> bool:
        """Whether some lambda has yet to bring its statistic to the limit."""
        return any(
            means.binding and not means.settled(c) and not (reachable_only and means.out_of_reach)
            for means, c in block.each(self.constraints)
        )

    def _release_thresholds(self, block: Block) -> bool:
        """Free each xi that is held down at a limit out of reach, to go for the least CVaR."""
        released = False
        for place, (means, constraint) in enumerate(block.each(self.constraints)):
            bound, (low, high) = constraint.limit.bound, self.windows[place]
            held_down = high == bound and means.xi >= constraint.var.high - 1e-9 * abs(bound)
            if held_down and means.out_of_reach and means.outside(constraint):
                self.windows[place], released = (low, math.inf), True
        return released

    def _converged(self, block: Block, previous: Block) -> bool:
        algorithm, size = self.algorithm, block.cost_size(self.scales)
        fewest = self.patience * algorithm.fewest_iterations
        if self._release_thresholds(block) or algorithm.clock.term < fewest:
            return False
        if self._swinging(block, reachable_only=True):
            # lambda is on its way, or swings for good. Then snapshots on both sides must do.
            late = algorithm.clock.term > 1.6 * algorithm.fewest_iterations
            return late and self.snapshots.any_inside([0.0] * len(block.limits))
        # A gain that is lost in the noise of G is no sign of convergence.
        noisy = self.scales.cost_spread / math.sqrt(block.episodes) > self.tolerance * size
        if noisy and algorithm.clock.term <= algorithm.patience * algorithm.fewest_iterations:
            return False
        return block.gain(previous, algorithm) < self.tolerance

    def _steer(self, block: Block, previous: Block, margins: Sequence[float]) -> None:
        """Aim ever further inside until a block is safely there, or the risk stops falling."""
        self.steered += 1
        stuck = any(
            now.out_of_reach and before.episodes and now.risk > before.risk - now.error
            for now, before in zip(block.limits, previous.limits, strict=True)
        )
        if block.excess(self.constraints, margins) <= 0 or stuck or self.steered >= MOST_STEERING:
            self.phase = "finished"
            return
        for place, over in enumerate(block.overshoots(self.constraints)):
            offset, needed = self.offsets[place], margins[place]
            short = block.limits[place].risk + needed > self.constraints[place].limit.bound
            self._aim(place, max(1.4 * offset if short else offset, 1.3 * needed + over))

    def _aim(self, place: int, offset: float) -> None:
        self.offsets[place] = min(offset, 2 * self.constraints[place].scales.violation)


def _wanted_episodes(
    means: LimitMeans, constraint: Constraint, offset: float, cost_size: float
) -> float:
    limit, violation = constraint.limit.bound, constraint.scales.violation
    if means.deviation == 0:
        return 0.0
    if not means.binding:
        room = max(limit - means.risk, 0.0) / 3
    elif not means.out_of_reach and not means.settled(constraint, limit - offset):
        room = 0.02 * violation  # lambda is no guide to the price of risk.
    else:
        cheap = MARGIN_COST * cost_size / max(means.multiplier, 1e-300)
        room = max(min(cheap, 0.05 * violation), (means.risk - limit) / 3)
    return (MARGIN * means.deviation / room) ** 2 if room > 0 else math.inf
