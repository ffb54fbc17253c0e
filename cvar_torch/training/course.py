"""The course of a run: search over xi, converge, then steer inside the limit."""

import copy
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from cvar_torch.algorithms import Algorithm, Step
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.training.blocks import Block
from cvar_torch.training.search import CLEARLY_WORSE, Score, Search
from cvar_torch.training.selection import State

BLOCK_GROWTH = 0.2
"""A block lasts at least this share of the iterations before it."""
TRIAL_BLOCKS = 4
LONGEST_TRIAL = 2.5
"""A promising trial may last this many times as long as the usual one."""
SEARCH_UNTIL, STEER_FROM = 0.5, 0.8
"""Shares of the training budget at which the search is cut short and steering begins."""
MARGIN = 6.5
"""About how many standard errors of the verdict a returned policy lies inside the limit."""
MARGIN_COST = 0.002
"""The verdict is sized so that the margin costs this share of E[G]."""
MOST_STEERING = 8
RECENT, SAFE = 4, 2
"""How many of the latest snapshots are kept, and how many earlier ones that were inside."""


@dataclass
class Standing:
    """Where a run stands, in plain values."""

    phase: str
    """`search`, `converge`, `steer` or `finished`."""
    offset: float = 0.0
    """How far inside the limit lambda steers."""
    steered: int = 0
    trial_end: int = 0
    seen: list[float] = field(default_factory=list)
    """Values that C is known to take."""
    fork: Any = None
    """The algorithm's state from which trials start."""
    best: Any = None
    """The state and last block of the best trial."""


class Course:
    """Decides, block by block, what the algorithm does next, and keeps snapshots of its policy."""

    def __init__(
        self, algorithm: Algorithm, pilot: Outcomes, select: bool, search: bool, tolerance: float
    ) -> None:
        self.algorithm, self.select, self.tolerance = algorithm, select, tolerance
        self.limit, self.cvar = algorithm.risk.enforced, algorithm.risk.kind == "cvar"
        self.now = Standing("search" if select and search and self.cvar else "converge")
        self.search = Search()
        self.block, self.previous = Block(), Block()
        self.snapshots: list[tuple[Block, State]] = []
        self._note_values(pilot)
        if select and self.cvar:
            # Only xi <= K can meet the limit, and above K the gradient of CVaR may vanish.
            algorithm.var.high = self.limit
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
        self._keep(block, margin)
        if self.now.phase == "search":
            self._note_values(step.outcomes)
            self._search(block, previous, margin, progress)
        elif self.now.phase == "steer":
            self._steer(block, previous, margin)
        elif self._converged(block, previous):
            self.now.phase = "steer"
            self._steer(block, Block(), margin)
        elif progress >= STEER_FROM:
            self._aim(max(self.now.offset, 1.5 * margin + max(block.risk - self.limit, 0.0) / 2))
        elif self.now.offset:
            self._aim(0.0)  # The budget was raised on resuming.

    def go_on(self) -> bool:
        """Take up training again, further inside, after no snapshot proved safe. False if futile."""
        if self.now.steered >= MOST_STEERING or self.previous.saturated > 0.5:
            return False
        self.now.phase = "steer"
        self.now.steered += 1
        self._aim(2 * self.now.offset + 3 * self.previous.error)
        return True

    def disappoints(self, cost: float) -> bool:
        """Whether a selected policy costs clearly more than training's last block did."""
        return cost > self.previous.cost + 0.01 * self._cost_size(self.previous)

    def wanted_episodes(self) -> float:
        """The size of a verdict whose margin is cheap, and small beside the room that there is."""
        block, scales = self.latest, self.algorithm.scales
        if not math.isfinite(self.limit) or block.deviation == 0:
            return 0.0
        if block.slack > 0.5:
            room = max(self.limit - block.risk, 0.0) / 3
        else:
            cheap = MARGIN_COST * self._cost_size(block) / max(block.multiplier, 1e-300)
            room = max(min(cheap, 0.05 * scales.violation), (block.risk - self.limit) / 3)
        return (MARGIN * block.deviation / room) ** 2 if room > 0 else math.inf

    def candidates(self) -> list[State]:
        """The snapshots worth judging, likeliest first, some with leftover exploration removed."""
        states = [state for _, state in reversed(self.snapshots)]
        if 3 * self.block.iterations > self.algorithm.block or not states:
            states.insert(0, self.algorithm.snapshot().state_dict())
        amounts = (0.8,) if self.algorithm.policy.spec.continuous else (0.05, 0.7)
        ranked = [(2 * place, state) for place, state in enumerate(states)]
        for index, amount in enumerate(amounts):
            sharpness = {"sharpness": states[0]["sharpness"].new_tensor(amount)}
            few = states[: 1 if index else 3]
            ranked += [(2 * place + 1 + 4 * index, s | sharpness) for place, s in enumerate(few)]
        return [state for _, state in sorted(ranked, key=lambda entry: entry[0])]

    def state_dict(self) -> dict[str, Any]:
        """The course's state, as tensors and plain values."""
        return {
            "now": vars(self.now),
            "search": asdict(self.search),
            "blocks": [vars(self.block), vars(self.previous)],
            "snapshots": [[vars(block), state] for block, state in self.snapshots],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo `state_dict`."""
        state = copy.deepcopy(state)
        self.now, self.search = Standing(**state["now"]), Search(**state["search"])
        self.block, self.previous = (Block(**block) for block in state["blocks"])
        self.snapshots = [(Block(**block), policy) for block, policy in state["snapshots"]]

    def _keep(self, block: Block, margin: float) -> None:
        """Take a snapshot, and drop old ones but the cheapest inside and the least risky."""
        self.snapshots.append((block, self.algorithm.snapshot(restart=True).state_dict()))
        old, recent = self.snapshots[:-RECENT], self.snapshots[-RECENT:]
        inside = [entry for entry in old if entry[0].risk + margin + entry[0].error <= self.limit]
        kept = sorted(inside, key=lambda entry: entry[0].cost)[: SAFE if self.cvar else 1]
        if old and (safest := min(old, key=lambda entry: entry[0].risk))[0].risk < block.risk:
            kept = [safest] * (
                math.isfinite(self.limit) and all(safest is not k for k in kept)
            ) + kept
        self.snapshots = kept + recent

    def _note_values(self, outcomes: Outcomes) -> None:
        values = outcomes.values[:: len(outcomes.values) // 500 + 1]
        merged = np.union1d(self.now.seen, values)
        self.now.seen = merged[:: len(merged) // 2000 + 1].tolist()

    def _cost_size(self, block: Block) -> float:
        return max(abs(block.cost), 0.3 * self.algorithm.scales.cost_spread)

    def _gain(self, block: Block, previous: Block) -> float:
        """How much the Lagrangian fell from one block to the next, relative to its size."""
        fall = previous.cost - block.cost + block.multiplier * (previous.v - block.v)
        return fall / (self._cost_size(block) + block.multiplier * self.algorithm.scales.violation)

    def _outside(self, block: Block) -> bool:
        """Whether a block misses the limit by more than lambda's ordinary swings."""
        scales = self.algorithm.scales
        allowed = 0.15 * scales.violation + 0.002 * scales.risk_spread
        return block.risk > self.limit + 2 * block.error + allowed / (4 if block.saturated else 1)

    def _converged(self, block: Block, previous: Block) -> bool:
        algorithm = self.algorithm
        if block.saturated > 0.5 and self._outside(block) and algorithm.var.high == self.limit:
            if block.risk < block.v - block.error or block.xi >= self.limit - 1e-9 * abs(
                self.limit
            ):
                algorithm.var.high = math.inf  # The limit is out of reach: go for the least CVaR.
                return False
        if algorithm.iterations < algorithm.fewest_iterations:
            return False
        idle = block.multiplier * (self.limit - block.v) if block.multiplier else 0.0
        settled = block.saturated > 0.5 or not self._outside(block)
        settled &= (
            idle <= 5 * self.tolerance * self._cost_size(block) + 3 * block.multiplier * block.error
        )
        # A gain that is lost in the noise of G is no sign of convergence.
        noise = algorithm.scales.cost_spread / math.sqrt(block.episodes) / self._cost_size(block)
        settled &= noise < self.tolerance or algorithm.iterations > 4 * algorithm.fewest_iterations
        return settled and self._gain(block, previous) < self.tolerance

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
            self.now.offset = min(offset, 2 * self.algorithm.scales.violation)
            self.algorithm.aim = self.limit - self.now.offset

    def _score(self, block: Block, margin: float) -> Score:
        """A trial's cost as it would be at the limit, or its risk if it is outside."""
        if self._outside(block):
            return 1.0, block.risk
        scales = self.algorithm.scales
        price = min(block.multiplier, 30 * scales.cost_spread / scales.risk_spread)
        excess = block.v + margin - self.limit
        return 0.0, block.cost + price * (excess + max(block.v - self.limit, 0.0) / 2)

    def _search(self, block: Block, previous: Block, margin: float, progress: float) -> None:
        """End the running trial if it is due, and start the next or go on from the best."""
        algorithm, now, search = self.algorithm, self.now, self.search
        if now.fork is None:
            now.fork = copy.deepcopy(algorithm.state_dict())
        if not now.trial_end:
            learning = self._gain(block, previous) > 20 * self.tolerance
            early = algorithm.iterations < TRIAL_BLOCKS * algorithm.block
            if (early or learning) and progress < SEARCH_UNTIL:
                return
            now.trial_end = int(algorithm.iterations)
        if algorithm.iterations < now.trial_end:
            return
        # Until lambda has settled a score is only a lower bound, too hopeful to win on.
        score, room = self._score(block, margin), algorithm.scales.violation
        unsettled = abs(block.v - self.limit) > 0.05 * room + 2 * block.error
        moving = block.slack < 0.5 and block.saturated < 0.5 and progress < SEARCH_UNTIL
        patient = algorithm.iterations < LONGEST_TRIAL * now.trial_end
        if unsettled and moving and patient and score < search.best:
            return
        if unsettled and score[0] == 0 and block.v > self.limit:
            score = (0.0, score[1] + CLEARLY_WORSE * 4 * self._cost_size(block))
        if search.record(score, self._cost_size(block)):
            now.best = [copy.deepcopy(algorithm.state_dict()), vars(block)]
        best = Block(**now.best[1])
        window: tuple[float, float] | None
        if progress >= SEARCH_UNTIL or (best.slack > 0.5 and search.best[0] == 0):
            window = None
        elif search.trials == 1 and search.best[0] > 0:
            window = (-math.inf, math.inf)
        else:
            if not search.planned:
                pivot = self.limit if search.best[0] == 0 else best.risk
                search.plan(np.array(now.seen), pivot, best.xi)
            window = search.next_window()
        algorithm.load_state_dict(now.best[0] if window is None else now.fork)
        if window is None:
            self.previous = best
            self.now = Standing("converge")
        else:
            algorithm.var.low, algorithm.var.high = window
