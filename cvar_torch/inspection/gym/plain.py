"""One environment, stepped and read as a user's loop would, with none of the pools' shortcuts."""

from contextlib import nullcontext
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.envs.gym import NEGATED_REWARD, THIRD_VALUE, Cost, component_of, key_of
from cvar_torch.envs.masks import MASK
from cvar_torch.pools.base import Rules, Seeding
from cvar_torch.pools.costs import default_weights
from cvar_torch.pools.history import Series
from cvar_torch.pools.making import peel
from cvar_torch.pools.seeding import Seeder
from cvar_torch.pools.streams import OwnStreams, Streams


class Shown(NamedTuple):
    """What the environment shows before a decision, just as it gave it."""

    observation: Any
    mask: Any


class PlainEnvironment:
    """Runs the last episode of a series."""

    def __init__(self, env: Any, rules: Rules, seeding: Seeding, paired: bool) -> None:
        """If the series was `paired`, its seed reaches the global generators too."""
        self.rules, self.seeding, self.steps = rules, seeding, 0
        seeder, streams = Seeder(peel(env)[0]), Streams()
        self.seeder: Any = OwnStreams(seeder, streams) if paired else seeder
        self._kept: Any = streams.kept if paired else nullcontext

    def begin(self, series: Series) -> Shown:
        """Take the earlier episodes' actions, and reset once more."""
        with self._kept():
            result = self.seeder.reset(self.seeding, series.seed)
        for actions in series.actions[:-1]:
            for action in actions:
                self.steps += 1
                if any(self.seeder.env.step(deepcopy(action))[-3:-1]):
                    break
            result = self.seeder.reset(self.seeding)
        return self._show(result[0], result[1], ended=False)

    def step(self, action: Any) -> tuple[Shown, Floats, bool]:
        """What comes next, the cost followed by each risk cost, and whether the episode ended."""
        self.steps += 1
        before = self._before
        with self._kept():
            seen, reward, *third, terminated, truncated, info = self.seeder.env.step(action)
        negated = -np.ravel(np.asarray(reward, np.float64))
        cost = negated @ (self.rules.reward_weights or default_weights(self.rules, len(negated)))

        def risk_cost(rule: Cost) -> Any:
            if callable(rule):
                return rule(before, action, reward, seen, info)
            if (place := component_of(rule)) is not None:
                return negated[place]
            if third and rule in (None, THIRD_VALUE):
                return third[0]
            return cost if rule == NEGATED_REWARD else info.get(key_of(rule), 0.0)

        costs = [cost, *(np.ravel(risk_cost(rule))[0] for rule in self.rules.costs)]
        ended = bool(terminated or truncated)
        return self._show(seen, info, ended), np.array(costs, np.float64), ended

    def _show(self, observation: Any, info: dict[str, Any], ended: bool) -> Shown:
        self._before = deepcopy(observation) if any(map(callable, self.rules.costs)) else None
        mask, method = info.get(MASK), self.seeder.masks
        if mask is None and method is not None and not ended and self.rules.mask_columns is None:
            mask = method()
        return Shown(observation, mask)
