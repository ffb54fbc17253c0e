"""A step's cost G and its risk costs, from its reward and from what else the rules name."""

from collections.abc import Callable

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.envs.gym import COMPONENT, NEGATED_REWARD, THIRD_VALUE, Cost, component_of
from cvar_torch.errors import InputError
from cvar_torch.pools.base import Rules


class Costs:
    """The first reward shows whether rewards are numbers or vectors."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.size = rules, 0
        self.components = [component_of(rule) for rule in rules.costs]
        self.has_function = any(map(callable, rules.costs))

    def expect(self, size: int) -> int:
        """Take rewards to have `size` components from now on. Returns `size`."""
        name, weights = self.rules.name, self.rules.reward_weights
        size = max(size, 1)
        has = "is one number" if size == 1 else f"has {size} components, counted from 0"
        if weights is not None and len(weights) != size:
            raise InputError(
                f"env.reward_weights has {len(weights)} weights, but {name}'s reward {has}."
            )
        for place in self.components:
            if place is not None and place >= size:
                raise InputError(f"{name} has no cost {COMPONENT}{place}: its reward {has}.")
        self.weights = np.array(weights or default_weights(self.rules, size), np.float64)
        self.size, self.plain = size, self.weights.tolist() == [1] and self.components == [None]
        return size

    def read(self, reward: Floats, other: Callable[[Cost], Floats]) -> tuple[Floats, Floats]:
        """`[n]` and `[n, k]`. `other` reads a risk cost that is no part of the reward."""
        if self.plain:
            cost, rule = -reward, self.rules.costs[0]
            return cost, (cost if rule == NEGATED_REWARD else other(rule))[:, None]
        negated = -reward.reshape(len(reward), -1)
        cost, risk_costs = negated.dot(self.weights), np.empty((len(reward), len(self.components)))
        for column, (rule, place) in enumerate(zip(self.rules.costs, self.components, strict=True)):
            if place is not None:
                risk_costs[:, column] = negated[:, place]
            else:
                risk_costs[:, column] = cost if rule == NEGATED_REWARD else other(rule)
        return cost, risk_costs

    def implied(self, six_values: bool) -> list[str]:
        """The names of the costs that a step gives outside `info`."""
        names = [f"{COMPONENT}{place}" for place in range(self.size) if self.size > 1]
        return [*names, THIRD_VALUE] if six_values else names


def default_weights(rules: Rules, size: int) -> list[int]:
    """1 for each component of the reward that is no risk cost, or for all if each is one."""
    limited = set(map(component_of, rules.costs))
    weights = [int(place not in limited) for place in range(size)]
    return weights if any(weights) else [1] * size
