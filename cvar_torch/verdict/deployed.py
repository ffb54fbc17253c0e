"""A policy or a rule as its user runs it, led through the decisions that a sampler recorded."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from cvar_torch.envs import generators
from cvar_torch.envs.parts import unflattened
from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.inspection.gym.plain import Shown
from cvar_torch.inspection.variables import changed, variables
from cvar_torch.policies import Policy
from cvar_torch.policies.episode import Episode
from cvar_torch.pools.making import overridden
from cvar_torch.sampling.steps.recording import Decision, outputs_of, parameters
from cvar_torch.verdict.reloading import UNSAVED, reloaded

TOLERANCE = 2e-3
"""A network's sums are rounded otherwise in a batch than in one row."""
RULE_TOLERANCE = 1e-4
"""A sampler shows a rule its observations in the precision of their space."""
TRIED_STEPS = 200


class MismatchError(Exception):
    """A plain loop has parted from the sampler."""

    step = 0

    def __init__(self, what: str, cure: str, of_environment: bool = False) -> None:
        super().__init__(what)
        self.what, self.cure, self.of_environment = what, cure, of_environment


def contrast(what: str, plain: Any, judged: Any) -> str:
    """Both values, or the first entries in which they differ."""
    ours, theirs = (np.ravel(np.asarray(x, np.float64)) for x in (plain, judged))
    if len(ours) == len(theirs) > 4:
        place = int(np.abs(ours - theirs).argmax())
        what, ours, theirs = f"entry {place} of {what}", ours[[place]], theirs[[place]]
    one, other = (", ".join(f"{x:.6g}" for x in each[:8]) for each in (ours, theirs))
    return f"{what} is [{one}], where the verdict had [{other}]"


class Actor(ABC):
    """Decides in one episode at a time."""

    def begin(self, decisions: Sequence[Decision]) -> None:  # noqa: B027
        """An episode with these decisions starts."""

    @abstractmethod
    def decide(self, step: int, decision: Decision, shown: Shown | None) -> Any:
        """Raise `MismatchError` unless it decides as recorded. `shown` is a real environment's.

        Returns its own form of the recorded action, if it has one.
        """


def actor_for(policy: Policy) -> Actor:
    """What runs a policy, or the rule in its place."""
    return RuleActor(policy) if hasattr(policy, "alone") else NetworkActor(policy)


class NetworkActor(Actor):
    """The saved policy in an `Episode`, whose draws are the recorded ones."""

    def __init__(self, policy: Policy) -> None:
        self.judged, self.policy = policy, reloaded(policy)

    def begin(self, decisions: Sequence[Decision]) -> None:
        """See `Actor.begin`."""
        self.episode = Episode(self.policy)

    def decide(self, step: int, decision: Decision, shown: Shown | None) -> Any:
        """See `Actor.decide`."""
        policy, spec, real = self.policy, self.policy.spec, self.policy.distribution
        observation, mask = shown or _as_recorded(self.judged, decision)
        if spec.continuous:
            mask = None
        if mask is None and spec.masked:
            mask = np.ones(sum(spec.choices) or spec.actions)

        def compared(inputs: Any, allowed: Tensor | None = None) -> Any:
            _compare_masks(allowed, decision.mask, shown is not None)
            state, distribution = torch.get_rng_state(), real(inputs, allowed)
            if torch.equal(state, torch.get_rng_state()):  # Else the network itself is random.
                self._compare(parameters(distribution, decision.draw), outputs[0], decision)
            return _Given(decision.draw)

        with outputs_of(policy) as outputs, overridden(policy, distribution=compared):
            try:
                action = self.episode.act(observation, mask)
            except InputError as error:
                raise MismatchError("Episode refuses the step", str(error)) from None
        names = [name or "C" for name in spec.totals.sources]
        self.episode.record(dict(zip(names, decision.added.tolist(), strict=False)))
        return action

    def _compare(self, found: Tensor, output: Any, decision: Decision) -> None:
        """Sharpening magnifies rounding, so it is enough if the outputs agree before it."""
        if _close(found, decision.distribution, TOLERANCE):
            return
        known = output is not None and decision.output is not None
        if not (known and _close(parameters(output), decision.output, TOLERANCE)):
            what = contrast("the loaded policy's distribution", found, decision.distribution)
            cure = f"A network must decide each row by that row's inputs alone. {UNSAVED}"
            raise MismatchError(what, cure)


class RuleActor(Actor):
    """The bare rule. Once it is seen to draw at random, its actions are no longer compared."""

    def __init__(self, policy: Any) -> None:
        self.policy, self.rule, self.is_random = policy, policy.rule, False

    def begin(self, decisions: Sequence[Decision]) -> None:
        """See `Actor.begin`."""
        self.act, self.decisions = self.policy.alone(), decisions

    def decide(self, step: int, decision: Decision, shown: Shown | None) -> None:
        """See `Actor.decide`."""
        if self.is_random:
            return
        raw = None if shown is None else shown.observation
        if raw is not None and isinstance(self.policy.spec.observation_space, spaces.Box):
            raw = np.asarray(raw)
        cure = (
            "A rule must decide each episode by itself, and leave its observation unchanged. "
            "An observation must have the dtype and the form of its space."
        )
        try:
            action = self.act(*_point(step, decision), raw)
        except CvarTorchError as error:
            what = f"the bare rule fails ({error})"
        else:
            if _close(action, decision.draw, RULE_TOLERANCE):
                return
            what = contrast("the rule's action", action, decision.draw.cpu())
        self.is_random = self.draws_at_random(step)
        if not self.is_random:
            raise MismatchError(what, cure)

    def draws_at_random(self, step: int) -> bool:
        """Tell chance from a memory that the sampler's episodes have shared, which is refused."""
        source = self.rule.source or self.rule.function
        self._generators, self._drew = generators.find(source), False
        points = [_point(*each) for each in enumerate(self.decisions[: step + TRIED_STEPS])]
        before = variables(source, labels=True)
        try:
            first = self._answers(points)
            moved = changed(before, variables(source, labels=True))
            repeats = np.array_equal(first, self._answers(points))
            crowded = (self._answers(points, between) for between in (1, 2, 3))
            shares = repeats and not all(np.array_equal(first, each) for each in crowded)
        except CvarTorchError:
            return False
        if shares or (moved and not repeats):
            kept = f" in {moved[0]}" if moved else ""
            raise InputError(
                f"The rule {self.rule.name} remembers earlier steps{kept}, so episodes that run "
                "side by side would share its memory. Keep its state in an object, and give that "
                "a reset() method which clears it. Each episode then gets a copy of its own."
            )
        return self._drew or not repeats

    def _answers(self, points: list[tuple[Any, ...]], between: int = 0) -> Any:
        """An episode's actions under fixed seeds. Another takes so many steps `between` its own."""
        act, other, found = self.policy.alone(), self.policy.alone(), []
        others = cycle(points)
        for step, point in enumerate(points):
            for _ in range(between):
                other(*next(others), None)
            generators.seed_globals(step)
            generators.reseed(self._generators, step)
            states = generators.states(self._generators)
            found.append(act(*point, None))
            self._drew |= states != generators.states(self._generators)
        return np.array(found)


class _Given:
    """Stands in for a distribution whose draw is known."""

    def __init__(self, draw: Tensor) -> None:
        self.sample = lambda: draw


def _point(step: int, decision: Decision) -> tuple[Any, ...]:
    seen, spent, mask = (x if x is None else x.cpu().numpy() for x in decision[:3])
    return seen, spent, np.array([step]), mask


def _as_recorded(policy: Policy, decision: Decision) -> Shown:
    spec, seen = policy.spec, decision.observation[0].cpu().numpy()
    mask = None if decision.mask is None else decision.mask[0, : sum(spec.choices)].cpu().numpy()
    if isinstance(space := spec.observation_space, spaces.Discrete):
        return Shown(int(seen) + int(space.start), mask)
    return Shown(unflattened(space, seen), mask)


def _compare_masks(plain: Tensor | None, judged: Tensor | None, real: bool) -> None:
    known = [mask.cpu() for mask in (plain, judged) if mask is not None]
    if real and known:
        ours, theirs = (
            torch.ones_like(known[0]) if x is None else x.cpu() for x in (plain, judged)
        )
        if not torch.equal(ours, theirs):
            cure = "Give the mask in one place, and in the same form at every step."
            raise MismatchError(contrast("the action mask", ours, theirs), cure, True)


def _close(one: Any, other: Any, tolerance: float) -> bool:
    ours, theirs = (np.asarray(x.cpu() if torch.is_tensor(x) else x) for x in (one, other))
    if ours.shape != theirs.shape or theirs.dtype.kind != "f":
        return np.array_equal(ours, theirs)
    return bool(np.allclose(ours, theirs, tolerance, tolerance, equal_nan=True))
