"""The usual course: search over xi, converge, steer inside the limits, and select a snapshot."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

from cvar_torch.algorithms import Algorithm
from cvar_torch.lagrangian import Constraint, Target
from cvar_torch.lagrangian.margins import margin
from cvar_torch.policies.weights import sharpened
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.blocks import Block
from cvar_torch.training.budget import Sizes, Spending
from cvar_torch.training.courses.base import STEER_FROM, Course
from cvar_torch.training.courses.rounding import rounding_offsets
from cvar_torch.training.courses.search import Window
from cvar_torch.training.courses.trials import Trials
from cvar_torch.training.selection.evaluation import Candidate, Evaluator
from cvar_torch.training.selection.final import final_choice
from cvar_torch.training.selection.selector import FEWEST_EPISODES, Choice, Selector
from cvar_torch.training.settings import Settings

SEARCH_UNTIL = 0.5
"""The share of the training budget at which the search is cut short."""
AIMING_BLOCKS = 5
"""With no selection, lambda finds its aim by about this many of the last blocks."""
MOST_STEERING = 8
DEPTH = 3.0
"""Where several limits bind, steering ends this many margins inside each."""
FINAL_SHARE = 0.15
"""Of selection's episodes, the part on which its nominee meets a warm start."""
RIVAL_SHARE, MOST_SHARES = 0.15, 3
"""With no selection, each rival gets this share of the verdict's episodes, up to so many."""
MOST_UNMEASURED = 5


class Selected(Course):
    """Keeps a snapshot after each block, and returns the cheapest that new episodes find inside."""

    def __init__(self, algorithm: Algorithm, settings: Settings, pilot: Outcomes) -> None:
        super().__init__(algorithm)
        self.tolerance, self.patience = settings.tolerance, settings.patience
        self.deterministic = settings.deterministic
        usual = algorithm.pace(algorithm.sampler).trials
        usual = usual and not self.deterministic
        self.may_search = usual if settings.search is None else settings.search
        self.searches = self.may_search and any(c.limit.has_threshold for c in self.constraints)
        self.phase = "search" if self.searches else "converge"
        self.trials = Trials(algorithm, pilot) if self.searches else None
        self.windows = [self._first_window(constraint) for constraint in self.constraints]

    @property
    def exploring(self) -> bool:
        """See `Course.exploring`."""
        return self.phase in ("search", "converge")

    def target(self, place: int) -> Target:
        """See `Course.target`."""
        limit = self.constraints[place].limit
        unsearched = not self.may_search and limit.rarity > 1 and limit.price is None
        return super().target(place)._replace(unsearched=unsearched)

    def after_block(
        self, before: Block, whole: Outcomes | None, last: Outcomes, spending: Spending
    ) -> None:
        """Take a snapshot, and go on with the phase or begin the next."""
        block = self.previous
        sizes = self.sizes(spending)
        margins = self._margins(block, whole, sizes)
        self.snapshots.take(block, margins)
        if self.deterministic:
            given = self.snapshots.kept[-1], self.rounding, margins, spending.work
            self.rounding = rounding_offsets(self.algorithm, *given)
        if self.trials is not None:
            self.trials.note(last)
            hurry = spending.progress >= SEARCH_UNTIL
            best = self.trials.advance(block, before, margins, self.windows, hurry)
            if best is not None:
                self.previous, self.trials, self.phase = best, None, "converge"
        elif self.phase == "steer":
            self._steer(block, before, self._depths(block, margins, sizes))
        elif self._converged(block, before):
            self.phase = "steer"
            self._steer(block, Block.empty(self.algorithm), self._depths(block, margins, sizes))
            if self._swinging(block) and self.snapshots.any_inside(margins):
                self.phase = "finished"  # Steering would only start another swing.
        else:
            self.aim_while_converging(margins, spending)

    def aim_while_converging(self, margins: Sequence[float], spending: Spending) -> None:
        """At the limits themselves, until the budget is nearly spent."""
        if spending.progress < STEER_FROM:
            self.offsets = [0.0] * len(margins)  # The budget may have been raised on resuming.
            return
        for place, over in enumerate(self.previous.overshoots(self.constraints)):
            self.aim(place, max(self.offsets[place], 1.2 * margins[place] + over / 2))

    def aim_while_steering(self, block: Block, margins: Sequence[float]) -> None:
        """Ever further inside, for as long as `block` falls short."""
        for place, over in enumerate(block.overshoots(self.constraints)):
            offset, needed = self.offsets[place], margins[place]
            short = block.limits[place].risk + needed > self.constraints[place].limit.bound
            self.aim(place, max(1.4 * offset if short else offset, 1.3 * needed + over))

    def aim(self, place: int, offset: float) -> None:
        """Steer this far inside a limit, but no further than twice a large violation."""
        self.offsets[place] = min(offset, 2 * self.constraints[place].scales.violation)

    def choose(self, evaluator: Callable[[], Evaluator]) -> Choice:
        """Ample episodes nominate a point between snapshots. Else training's own nominate."""
        judge, start = evaluator(), self.snapshots.warm_start
        start = start and self._returned(Candidate(start)).state
        if (episodes := judge.sizes.selection) >= FEWEST_EPISODES:
            final = 0.0 if start is None else FINAL_SHARE * episodes
            found = Selector(judge, episodes - final).choose(self._candidates())
            return final_choice(judge, [found], start, final)
        nominees = self._candidates()[:MOST_UNMEASURED] if self.deterministic else self._nominees()
        shares = RIVAL_SHARE * min(len(nominees) + (start is not None), MOST_SHARES)
        # With a mere handful for selection, the verdict has none to spare.
        return final_choice(judge, nominees, start, 0 if episodes else shares * judge.sizes.verdict)

    def train_on(self, choice: Choice) -> bool:
        """If the choice is outside, or clearly dearer than a last block that was inside."""
        last = self.previous
        dear = choice.cost > last.cost + 0.01 * last.cost_size(self.scales)
        if choice.inside and not (dear and not any(last.overshoots(self.constraints))):
            return False
        if self.steered >= MOST_STEERING or any(means.out_of_reach for means in last.limits):
            return False
        self.phase = "steer"
        self.steered += 2
        for place, means in enumerate(() if choice.inside else last.limits):
            self.aim(place, 2 * self.offsets[place] + 3 * means.error)
        return True

    def state_dict(self) -> dict[str, Any]:
        """See `Course.state_dict`."""
        return super().state_dict() | {"trials": self.trials and self.trials.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo `state_dict`."""
        super().load_state_dict(state)
        if self.trials is None or state["trials"] is None:
            self.trials = None
        else:
            self.trials.load_state_dict(copy.deepcopy(state["trials"]))

    def _returned(self, candidate: Candidate) -> Candidate:
        """As it would be returned. Training's episodes say nothing of one that no longer draws."""
        return Candidate(sharpened(candidate.state, 1.0)) if self.deterministic else candidate

    def _candidates(self) -> list[Candidate]:
        listed = self.snapshots.candidates(self.block, sharpen=not self.deterministic)
        return list(map(self._returned, listed))

    def _nominees(self) -> list[Candidate]:
        """The snapshots to choose among, where there are no episodes for selection."""
        if 2 * self.block.duration > self.algorithm.block or not self.snapshots.kept:
            if not self.block.episodes:
                return [Candidate(self.algorithm.snapshot().state_dict())]
            self.close_block()
            self.snapshots.take(self.previous, self.offsets)
        return self.snapshots.nominees()

    def _margins(self, block: Block, whole: Outcomes | None, sizes: Sizes) -> list[float]:
        """How far inside each limit a policy like the block's has to be."""
        safety, margins = sizes.safety(sum(means.binding for means in block.limits)), []
        episodes = (
            sizes.effective_selection or AIMING_BLOCKS * block.episodes / self.algorithm.group
        )
        for means, constraint in block.each(self.constraints):
            own = means.deviation
            if constraint.limit.has_threshold and not sizes.effective_selection:
                # A policy that caps its cost shows no tail, until a swing of lambda lifts the cap.
                own = max(own, constraint.scales.spread * math.sqrt(constraint.rarity))
            errors = means.deviation, own / math.sqrt(episodes), safety
            margins.append(margin(constraint.limit, whole, sizes.verdict, *errors).total)
        return margins

    def _depths(self, block: Block, margins: Sequence[float], sizes: Sizes) -> list[float]:
        """How far inside each limit steering has to get.

        Selection searches a line of snapshots. It can extend one until a lone limit is kept, but
        that may break another. So with several, the line needs an end that is clearly inside all.
        """
        binding = [m.binding and c.limit.price is None for m, c in block.each(self.constraints)]
        deep = sum(binding) > 1 and sizes.selection >= FEWEST_EPISODES
        return [x * (DEPTH if deep and b else 1) for x, b in zip(margins, binding, strict=True)]

    def _first_window(self, constraint: Constraint) -> Window:
        """Only xi <= K can meet a limit, and above K the gradient of CVaR may vanish."""
        limit, var = constraint.limit, constraint.var
        if not (limit.has_threshold and math.isfinite(limit.bound)):
            return var.low, var.high
        grid = self.algorithm.sampler.grid(limit.column)
        if self.searches and grid and abs(math.remainder(limit.bound, grid)) < 1e-9 * grid:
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
        if self._release_thresholds(block) or algorithm.clock.time < fewest:
            return False
        if self._swinging(block, reachable_only=True):
            # lambda is on its way, or swings for good. Then snapshots on both sides must do.
            late = algorithm.clock.time > 1.6 * algorithm.fewest_iterations
            return late and self.snapshots.any_inside([0.0] * len(block.limits))
        # A gain that is lost in the noise of G is no sign of convergence.
        noisy = self.scales.cost_spread / math.sqrt(block.episodes) > self.tolerance * size
        if noisy and algorithm.clock.time <= algorithm.patience * algorithm.fewest_iterations:
            return False
        return block.gain(previous, algorithm) < self.tolerance

    def _steer(self, block: Block, previous: Block, margins: Sequence[float]) -> None:
        """Aim inside until a block is safely there, or the risk stops falling."""
        self.steered += 1
        stuck = any(
            now.out_of_reach and before.episodes and now.risk > before.risk - now.error
            for now, before in zip(block.limits, previous.limits, strict=True)
        )
        if block.excess(self.constraints, margins) <= 0 or stuck or self.steered >= MOST_STEERING:
            self.phase = "finished"
        else:
            self.aim_while_steering(block, margins)
