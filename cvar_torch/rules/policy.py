"""A rule in the place of a policy, so that every sampler can run it."""

from collections import deque
from collections.abc import Callable
from operator import attrgetter, call
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.distributions import Distribution

from cvar_torch.envs.parts import typed, unflattened
from cvar_torch.errors import FAULTS, CvarTorchError, InputError
from cvar_torch.policies import Inputs, Policy, Spec
from cvar_torch.pools.making import overridden
from cvar_torch.rules.actions import ActionReader, FormReader
from cvar_torch.rules.rule import Rule, RuleError
from cvar_torch.rules.states import Decide


class RulePolicy(Policy):
    """Shows a rule what the environment shows, and checks what it answers."""

    def __init__(self, rule: Rule, spec: Spec) -> None:
        _check_spaces(rule, spec)
        super().__init__(spec, lambda _: nn.Identity())
        self.rule, self.reader = (
            rule,
            (ActionReader if spec.form is None else FormReader)(rule, spec),
        )
        self.normaliser, self.actions = None, _AsGiven(spec)  # type: ignore[assignment]
        self.states = None if spec.menu is None or rule.numbered else np.array(list(spec.menu))
        self.kept = None if rule.states is None else rule.states()
        self.double()  # No sampler then takes a shortcut round `distribution`.

    def first_state(self, count: int) -> Tensor | None:
        """Under a rule with a state, each episode carries its own number."""
        return None if self.kept is None else torch.arange(count, device=self.device)

    def next_state(self, inputs: Inputs, draw: Tensor) -> Tensor | None:
        """See `first_state`."""
        return inputs.state

    def distribution(self, inputs: Inputs, mask: Tensor | None = None) -> Distribution:
        """All mass on the rule's own actions."""
        observation, spent, step = (
            x.cpu().numpy().copy() for x in (inputs.observation, inputs.spent, inputs.step)
        )
        allowed = None if mask is None else mask.cpu().numpy()
        answers = self._answers(inputs.state, observation, spent, step, allowed)
        actions = self.reader.read(answers, observation, step, allowed)
        return _Certain(torch.from_numpy(actions).to(self.device))

    def alone(self) -> Callable[..., NDArray]:
        """The rule in one episode, given a batch of one and the environment's own observation."""
        own = RulePolicy(self.rule, self.spec)

        def act(flat: NDArray, spent: NDArray, step: NDArray, mask: Any, raw: Any) -> NDArray:
            bare = raw is not None and not own.rule.batched and own.spec.states is None
            with overridden(own, **{"_observed": lambda _: [raw]} if bare else {}):
                answers = own._answers(None, flat.copy(), spent.copy(), step, mask)
            return np.asarray(own.reader.read(answers, flat, step, mask))

        return act

    def _answers(self, episode: Tensor | None, *points: Any) -> Any:
        step, batched = points[2], self.rule.batched
        if self.kept is None:
            rules: list[Decide] = [self.rule] * len(step)
        else:
            numbers = np.arange(len(step)) if episode is None else episode.cpu().numpy()
            rules = self._call(lambda: "an episode's start", self.kept.deciders, numbers, step == 0)
        if not batched:
            return self._one_by_one(rules, *points)
        if self.kept is None or self.kept.together:
            return self._all_at_once(rules[0], *points)
        alone: Any = (
            [x if x is None else x[row : row + 1] for x in points] for row in range(len(step))
        )
        return [self._all_at_once(rule, *own) for rule, own in zip(rules, alone, strict=True)]

    def _all_at_once(
        self, rule: Decide, observation: NDArray, spent: NDArray, step: NDArray, mask: Any
    ) -> Any:
        seen, space = self._observed(observation), self.spec.observation_space
        if isinstance(seen, list):
            empty: Any = create_empty_array(space, len(seen))
            seen = concatenate(space, seen, empty)
        sums = spent if spent.ndim == 1 else self._by_name(spent.T)
        low, high = step.min(), step.max()
        where = f"step {low}" if low == high else f"steps {low} to {high}"
        return self._call(lambda: where, rule, seen, sums, step.copy(), mask)

    def _one_by_one(
        self, rules: list[Decide], observation: NDArray, spent: NDArray, step: NDArray, mask: Any
    ) -> Any:
        seen = self._observed(observation)
        seen = seen.tolist() if self.spec.states is not None else seen
        sums = spent.tolist() if spent.ndim == 1 else map(self._by_name, spent.tolist())
        masks = [None] * len(step) if mask is None else mask
        answers: list[Any] = []

        def where() -> str:
            return f"step {step[len(answers)]}, given {seen[len(answers)]!r}"

        columns: list[Any] = [seen, sums, step.tolist(), masks]
        first = rules[0]
        if isinstance(first, Rule) and not first.takes_mask:  # Spares a call at every step.
            functions = map(attrgetter("function"), rules)
            calls = map(call, functions, *columns[: first.arguments])
        else:
            calls = map(call, rules, *columns)
        self._call(where, deque, map(answers.append, calls), 0)
        return answers

    def _call(self, where: Callable[[], str], rule: Decide, *point: Any) -> Any:
        try:
            return rule(*point)
        except FAULTS as error:
            raised = (
                "failed" if isinstance(error, CvarTorchError) else f"raised {type(error).__name__}"
            )
            raise RuleError(f"The rule {self.rule.name} {raised} at {where()}: {error}") from error

    def _observed(self, flat: NDArray) -> Any:
        """Undo a sampler's flattening: an array with a row for each episode, or else a list."""
        space = self.spec.observation_space
        if isinstance(space, spaces.Discrete):
            return flat + space.start if self.states is None else self.states[flat]
        if isinstance(space, spaces.Box):
            return typed(space, flat).reshape(-1, *space.shape)
        return [unflattened(space, row) for row in flat]

    def _by_name(self, sums: Any) -> dict[str, Any]:
        return {name or "C": amount for name, amount in zip(self.spec.costs, sums, strict=True)}


class _Certain(Distribution):
    def __init__(self, actions: Tensor) -> None:
        super().__init__(actions.shape[:1], actions.shape[1:], validate_args=False)
        self.actions = actions

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.actions


class _AsGiven(nn.Module):
    """A rule's draws are the environment's actions already."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.continuous = spec.continuous or spec.mixed

    def decode(self, draw: Tensor) -> Tensor:
        return draw.float() if self.continuous else draw.long()

    def typed(self, draw: Tensor) -> Tensor:
        return draw.cpu()


def _check_spaces(rule: Rule, spec: Spec) -> None:
    ours = spec.observation_space, spec.own_actions
    for theirs, own in zip(rule.spaces or (), ours, strict=False):
        # Stable-Baselines3 moves an image's channels, so only sizes are compared.
        if isinstance(theirs, spaces.Space) and spaces.flatdim(theirs) != spaces.flatdim(own):
            raise InputError(f"{rule.name} was made for {theirs}, but the environment has {own}.")
