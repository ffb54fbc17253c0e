"""The states of a rule's running episodes, which a sampler interleaves."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvar_torch.arrays import Indices
from cvar_torch.envs import generators
from cvar_torch.errors import InputError
from cvar_torch.inspection.gym.settings import lost_in

Decide = Callable[..., Any]


class States(ABC):
    """Is told before each step which episodes are running."""

    together = False
    """Whether `deciders` gives one function for all rows, and not one for each."""

    @abstractmethod
    def deciders(self, episode: Indices, first: NDArray[np.bool_]) -> list[Decide]:
        """What to call as the rule. `first` marks the episodes that begin with this step."""


class Copies(States):
    """Each running episode has a copy of an object with `reset()`. A later one may inherit it."""

    def __init__(self, original: Any, name: str, rule_of: Callable[[Any], Decide]) -> None:
        self.original, self.name, self.rule_of = original, name, rule_of
        # Copies of a generator would all draw the same numbers.
        self.shared = {id(generator): generator for generator in generators.find(original)}
        self.running: dict[int, tuple[Any, Decide]] = {}
        self.idle: list[tuple[Any, Decide]] = []
        self._compared = False

    def deciders(self, episode: Indices, first: NDArray[np.bool_]) -> list[Decide]:
        """See `States.deciders`."""
        going = {number: self.running.pop(number) for number in episode[~first].tolist()}
        self.idle += self.running.values()
        for number in episode[first].tolist():
            going[number] = self.idle.pop() if self.idle else self._copy()
            going[number][0].reset()
        self.running = going
        return [going[number][1] for number in episode.tolist()]

    def _copy(self) -> tuple[Any, Decide]:
        own = copy.deepcopy(self.original, dict(self.shared))
        if own is self.original:
            raise InputError(
                f"{self.name} has reset(), but cannot be copied for each episode. "
                "Keep its state in an instance of a class."
            )
        if not self._compared:
            self._compared = True
            if (lost := lost_in(self.original, own)) is not None:
                raise InputError(
                    f"{self.name} loses {lost} when it is copied for each episode. Pass that to "
                    "its constructor, or let copy.deepcopy copy it."
                )
        return own, self.rule_of(own)


class Predictions(States):
    """A model whose `predict` takes and returns a state, as sb3-contrib's `RecurrentPPO` does.

    Asked for many episodes at once, its state is arrays with an episode along the second axis.
    """

    def __init__(self, predict: Callable[..., tuple[Any, Any]], together: bool) -> None:
        self.predict, self.together = predict, together
        self.state: Any = None
        self.places: dict[int, int] = {}
        self.each: dict[int, Any] = {}

    def deciders(self, episode: Indices, first: NDArray[np.bool_]) -> list[Decide]:
        """See `States.deciders`."""
        numbers = episode.tolist()
        if not self.together:
            self.each = {number: self.each.get(number) for number in episode[~first].tolist()}
            return [self._for_one(number) for number in numbers]
        state = None
        if self.state is not None and not first.all():
            rows = [self.places.get(number, 0) for number in numbers]  # A new one's is cleared.
            state = tuple(part[:, rows] for part in self.state)
        self.places = {number: row for row, number in enumerate(numbers)}

        def decide(observation: Any, spent: Any, step: Any, mask: Any) -> Any:
            action, self.state = self.predict(observation, mask, state, first)
            return action

        return [decide]

    def _for_one(self, number: int) -> Decide:
        def decide(observation: Any, spent: Any, step: Any, mask: Any) -> Any:
            state, first = self.each.get(number), np.array([number not in self.each])
            action, self.each[number] = self.predict(observation, mask, state, first)
            return action

        return decide


class Population(States):
    """Several rules in one batch. Episode e is under rule e modulo their number."""

    def __init__(self, rules: Sequence[Decide], states: Sequence[States | None]) -> None:
        self.rules = np.fromiter(rules, object)
        self.states = [(place, own) for place, own in enumerate(states) if own is not None]

    def deciders(self, episode: Indices, first: NDArray[np.bool_]) -> list[Decide]:
        """See `States.deciders`."""
        member = episode % len(self.rules)
        found = self.rules[member]
        for place, states in self.states:
            rows = member == place
            found[rows] = np.fromiter(states.deciders(episode[rows], first[rows]), object)
        return list(found)
