"""Replaying some of a verdict's episodes as a user would run them, to see that nothing differs.

The sampler copies the environment, interleaves episodes and acts on batches. A plain loop has one
environment, calls `reset` and `step`, and asks the saved policy or the bare rule at each step.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from cvar_torch import ranks
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.envs.parts import flattened
from cvar_torch.errors import FAULTS, CvarTorchError
from cvar_torch.inspection.gym.plain import PlainEnvironment, Shown
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.steps.recording import Decision, Recorded, Recording
from cvar_torch.sampling.steps.rollout import StepSampler
from cvar_torch.seeds import derive
from cvar_torch.verdict.deployed import Actor, MismatchError, RuleActor, actor_for, contrast
from cvar_torch.verdict.reloading import UNSAVED, loads_differently

FEWEST_STEPS = 12
"""However small a verdict is, its replay may take this many."""
MOST_DECISIONS = 2000
"""After this many, only the environment is compared, since one row at a time is slow."""
PAIRED_EPISODES = 2
ROUNDING = 1e-5
"""A physics engine may differ by this much from one instance to another, and then drift apart."""
OTHER_ENVIRONMENT = (
    "The copies that were judged do not act as the environment itself does. Give a class or a "
    "function that makes each one afresh, with nothing shared between them."
)


class Replay(NamedTuple):
    """What a plain loop showed, and what it took."""

    mismatch: str | None
    """Sentences on the first step that differs, and on the cure."""
    steps: int = 0


def check(
    sampler: Sampler, policy: Policy, recording: Recording, steps: float, seed: int
) -> Replay:
    """Replay the recorded episodes in about `steps` steps over all processes.

    A rule whose episodes have shared its memory is refused.
    """
    is_table = policy.spec.menu is not None and not hasattr(policy, "alone")
    if is_table or not isinstance(sampler, StepSampler):
        cause = loads_differently(policy)
        return Replay(cause and f"{cause} {UNSAVED}")
    loop = PlainLoop(sampler, policy, max(steps / ranks.size(), FEWEST_STEPS), seed)
    found: str | CvarTorchError | None
    try:
        with seeded_globals(seed):
            found = loop.first_mismatch(recording.episodes)
    except CvarTorchError as error:
        found = error
    findings, taken = zip(*ranks.gather((found, loop.steps)), strict=True)
    if isinstance(found := next(filter(None, findings), None), CvarTorchError):
        raise found
    return Replay(found, sum(taken))


@contextmanager
def refusing_memory(sampler: Sampler, rule: Policy) -> Iterator[None]:
    """Test a rule for a memory with no reset, on the block's first episode. It takes no steps.

    A user who asks for one copy may have one, since no episodes then run side by side.
    """
    with sampler.recording(recording := Recording()):
        yield
    refusal, alone = None, getattr(getattr(sampler, "source", None), "copies", None) == 1
    if recording.first is not None and not alone:
        (actor := RuleActor(rule)).begin(recording.first.decisions)
        try:
            with seeded_globals(0):
                actor.draws_at_random(0)
        except CvarTorchError as error:
            refusal = error
    if (refusal := next(filter(None, ranks.gather(refusal)), None)) is not None:
        raise refusal


class PlainLoop:
    """One process's replay."""

    def __init__(self, sampler: StepSampler, policy: Policy, allowed: float, seed: int) -> None:
        self.sampler, self.policy, self.allowed, self.seed = sampler, policy, allowed, seed
        self.actor, self.steps, self.decided, self.at = actor_for(policy), 0, 0, 0
        self.repeats = True
        """Whether the sampler's episodes have followed from their seeds and actions so far."""

    def first_mismatch(self, episodes: list[Recorded]) -> str | None:
        """What differs first in these episodes, as far as the steps go."""
        for episode in map(self._within_reach, episodes):
            if (found := self._replay(episode, self.actor)) is None:
                continue
            if not found.of_environment or self._repeats(episode):
                return self._sentence(episode, found)
            # The episodes share a generator, so new ones are run that have a stream each.
            self.repeats = False
            if (sentence := self._on_paired_episodes()) is not None:
                return sentence
            if (found := self._replay(episode._replace(series=None), self.actor)) is not None:
                return self._sentence(episode._replace(series=None), found)
        return None

    def _within_reach(self, episode: Recorded) -> Recorded:
        """As much of an episode as the steps allow. Out of reach, only its decisions are left."""
        series, left = episode.series if self.repeats else None, int(self.allowed - self.steps)
        if series is not None and series.lead_in + len(episode.decisions) > left:
            series = series.shortest()
        if series is None or series.lead_in >= left:
            return episode._replace(series=None)
        return episode._replace(series=series, decisions=episode.decisions[: left - series.lead_in])

    def _repeats(self, episode: Recorded) -> bool:
        """Whether the sampler's own copy gives the episode again, up to the step that differed."""
        return self._replay(_up_to(episode, self.at), None, own=True) is None

    def _on_paired_episodes(self) -> str | None:
        sampler, shares = self.sampler, PAIRED_EPISODES + 1
        recording = Recording(max((self.allowed - self.steps) // shares, FEWEST_STEPS // shares))
        count, seed = PAIRED_EPISODES * ranks.size(), derive(self.seed, "plain loop")
        with sampler.paired(), sampler.recording(recording):
            chunks = sampler.sample(self.policy, count, seed)
            self.steps += sum(int(chunk.length.sum()) for chunk in chunks)
        episode = recording.episodes[0]
        if (found := self._replay(episode, self.actor)) is None:
            return None
        if found.of_environment:
            again = self._replay(_up_to(episode, self.at), self.actor)
            if again is None or again.what != found.what:
                return None  # No seed reaches some of its numbers.
        return self._sentence(episode, found)

    def _replay(
        self, episode: Recorded, actor: Actor | None, own: bool = False
    ) -> MismatchError | None:
        try:
            if actor is not None:
                actor.begin(episode.decisions)
            if episode.series is None:
                for self.at, decision in enumerate(episode.decisions):
                    self._decide(actor, decision, None)
                return None
            with self.sampler.plain_environment(episode, own) as env:
                try:
                    with suppress(_DriftError):
                        self._run(episode, env, actor)
                finally:
                    self.steps += env.steps
        except MismatchError as found:
            found.step = self.at
            return found
        return None

    def _run(self, episode: Recorded, env: PlainEnvironment, actor: Actor | None) -> None:
        assert episode.series is not None
        self.at, self._rounded, actions = 0, False, episode.series.actions[-1]
        shown = _call(env.begin, episode.series)
        for self.at, decision in enumerate(episode.decisions):
            seen = _call(self._flat, shown.observation)
            self._compare("the observation", seen, decision.observation.cpu().numpy())
            if (action := self._decide(actor, decision, shown)) is None:
                action = deepcopy(actions[self.at])
            shown, costs, ended = _call(env.step, action)
            self._compare("the cost", costs[:1], decision.costs[:1])
            self._compare("the risk cost", costs[1 : len(decision.costs)], decision.costs[1:])
            if self.at + 1 < env.rules.stop:
                self._compare("the end of the episode", ended, decision.done)

    def _decide(self, actor: Actor | None, decision: Decision, shown: Shown | None) -> Any:
        if actor is None or self.decided >= MOST_DECISIONS:
            return None
        self.decided += 1
        return actor.decide(self.at, decision, shown)

    def _flat(self, observation: Any) -> Any:
        space = self.sampler.spec.observation_space
        if isinstance(space, spaces.Discrete):
            return int(observation) - int(space.start)
        return flattened(space, observation)

    def _compare(self, what: str, plain: Any, judged: Any) -> None:
        ours, theirs = (np.ravel(np.asarray(x, np.float64)) for x in (plain, judged))
        if np.array_equal(ours, theirs):
            return
        if ours.shape == theirs.shape and np.allclose(ours, theirs, ROUNDING, ROUNDING**2):
            self._rounded |= what == "the observation"
        elif self._rounded:
            raise _DriftError
        else:
            raise MismatchError(contrast(what, ours, theirs), OTHER_ENVIRONMENT, True)

    def _sentence(self, episode: Recorded, found: MismatchError) -> str:
        where = f"an episode of {self.sampler.name}"
        if (series := episode.series) is not None:
            place = len(series.actions)
            where = f"episode {place} of {self.sampler.name} after reset(seed={series.seed})"
        return f"In a plain loop, at step {found.step} of {where}, {found.what}. {found.cure}"


class _DriftError(Exception):
    """Rounding has grown until two instances can no longer be compared."""


def _up_to(episode: Recorded, step: int) -> Recorded:
    return episode._replace(decisions=episode.decisions[: step + 1])


def _call(function: Any, argument: Any) -> Any:
    try:
        return function(argument)
    except FAULTS as error:
        what = f"the environment raises {type(error).__name__} ({error})"
        raise MismatchError(what, OTHER_ENVIRONMENT, True) from None
