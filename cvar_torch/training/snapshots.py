"""The few policies, out of all that training passed through, from which one is selected."""

import math
from typing import Any

from cvar_torch.algorithms import Algorithm
from cvar_torch.training.blocks import Block
from cvar_torch.training.selection import State

RECENT, INSIDE = 4, 2
"""How many of the latest snapshots are kept, and how many earlier ones that were inside."""
DISCRETE_SHARPNESS = (0.05, 0.7)
CONTINUOUS_SHARPNESS = (0.8,)


class Snapshots:
    """The algorithm's output at the end of some blocks, each with its block's averages."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self.kept: list[tuple[Block, State]] = []

    def take(self, block: Block, margin: float) -> None:
        """Add a snapshot, and drop old ones but the cheapest inside and the least risky."""
        limit = self.algorithm.risk.enforced
        self.kept.append((block, self.algorithm.snapshot(restart=True).state_dict()))
        old, recent = self.kept[:-RECENT], self.kept[-RECENT:]
        inside = [entry for entry in old if entry[0].risk + margin + entry[0].error <= limit]
        spared = sorted(inside, key=lambda entry: entry[0].cost)[:INSIDE]
        if old and math.isfinite(limit):
            safest = min(old, key=lambda entry: entry[0].risk)
            if safest[0].risk < block.risk and all(safest is not entry for entry in spared):
                spared.append(safest)
        self.kept = spared[::-1] + recent

    def candidates(self, running: Block) -> list[State]:
        """The policies worth judging, likeliest first, some with leftover exploration removed."""
        algorithm = self.algorithm
        states = [state for _, state in reversed(self.kept)]
        if 3 * running.iterations > algorithm.block or not states:
            states.insert(0, algorithm.snapshot().state_dict())
        amounts = CONTINUOUS_SHARPNESS if algorithm.policy.spec.continuous else DISCRETE_SHARPNESS
        ranked = [(2 * place, state) for place, state in enumerate(states)]
        for index, amount in enumerate(amounts):
            sharpness = {"sharpness": states[0]["sharpness"].new_tensor(amount)}
            few = states[: 1 if index else RECENT]
            ranked += [(2 * place + 1 + 4 * index, s | sharpness) for place, s in enumerate(few)]
        return [state for _, state in sorted(ranked, key=lambda entry: entry[0])]

    def state_dict(self) -> list[Any]:
        """The snapshots, as tensors and plain values."""
        return [[vars(block), state] for block, state in self.kept]

    def load_state_dict(self, state: list[Any]) -> None:
        """Undo `state_dict`."""
        self.kept = [(Block(**block), policy) for block, policy in state]
