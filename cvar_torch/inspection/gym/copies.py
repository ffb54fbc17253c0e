"""Testing by their behaviour that copies of an environment are separate and independent.

Copies are given unrelated seeds. So they are independent if all that a copy does follows from its
seed and its actions: not from earlier episodes, from another copy, or from unseeded numbers.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count, islice
from typing import Any, NamedTuple

from gymnasium import Env

from cvar_torch.envs import generators
from cvar_torch.envs.allowance import Allowance, Usage
from cvar_torch.errors import EnvironmentFailure, InputError
from cvar_torch.inspection.carryover import Carryover, Spare, carried_note
from cvar_torch.inspection.gym import resets, wrappers
from cvar_torch.inspection.gym.probing import GymProbe
from cvar_torch.inspection.gym.trials import (
    ENDLESS,
    WATCHED_EPISODES,
    Trajectory,
    random_steps,
    run_trial,
    time_steps,
)
from cvar_torch.pools.base import Rules, Seeding
from cvar_torch.pools.copies import Copies
from cvar_torch.pools.making import close_all, make_copy, peel

STEPS = 200
"""A trial's length. An unseeded event on one step in fifty shows in all but 1 of 3,000."""
SHORT_STEPS = 64
TRIALS, FEWEST_STEPS = 12, 3
"""Under a small allowance a trial gets one part in so many, but no fewer steps than this."""
TOO_SHORT = 10
"""Trials of fewer steps could not show that copies are separate, so only one is run."""
DIGEST_STEPS = 1600
SEED, OTHER_SEED = 1, 2

NONDETERMINISTIC = (
    "gives different episodes for the same seed and actions: it keeps state between episodes, or "
    "draws numbers that no seed reaches",
    "Draw from self.np_random, and have reset() restore everything else.",
)
SHARED = (
    "has copies that are not separate: stepping one changes another",
    "Keep an episode's state in the instance, not in its class, a global or a shared object.",
)
COPY_DIFFERS = (
    "acts differently once it is copied",
    "Give its class, or a function that makes it.",
)
RESTARTS = (
    "{name} restarts a random generator in reset(), whatever the seed, so it is seeded anew after "
    "each reset. What reset() itself draws from it is the same in every episode."
)
VARIES = (
    "Copies of {name} differ from the moment they are made, so the verdict is about these copies "
    "together. To cover new ones, draw in reset() what the constructor draws."
)


class Diagnosis(NamedTuple):
    """What an environment needs, and what is wrong with its copies."""

    seeding: Seeding = Seeding.FIRST_RESET
    fault: tuple[str, str] | None = None
    """The cause and the cure."""
    notes: tuple[str, ...] = ()
    carried: str | None = None
    """The path of state that outlives a reset and changes episodes."""
    alike: bool = True
    """Whether the copies are the same problem, as far as is known."""

    @property
    def repeats(self) -> bool:
        """Whether a seed decides the episodes."""
        return self.fault != NONDETERMINISTIC


class DeterminismCheck:
    """Finds the seeding under which a pool of one environment repeats, and checks it later."""

    def __init__(self, pool: Any, env: Any, steps: int) -> None:
        self.pool, self.env, self.steps = pool, env, steps
        self.short = min(SHORT_STEPS, steps)
        self.reference: Trajectory | None = None
        self.other = Trajectory()
        """A trial under another seed."""
        self.seeded = Trajectory()
        """The reference under `EVERY_RESET`, in case less seeding proves too little."""

    def trial(self, seed: int = SEED, steps: int | None = None) -> Trajectory:
        """See `run_trial`."""
        return run_trial(self.pool, self.env, seed, steps or self.steps)

    def examine(self, limited: bool) -> Diagnosis:
        """Refuse a wrapper that is at fault, and report an environment that is."""
        if self.reference is not None:
            again = self.trial()
            if self.pool.seeding == Seeding.FIRST_RESET and not self.reference.repeats(again):
                self.pool.seeding, self.reference = Seeding.EVERY_RESET, self.seeded
                again = self.trial()
            return self._judge(self.reference, again)
        wrappers.refuse_running_statistics(self.pool.rules.name, self.env)
        first, again = self._twice(Seeding.EVERY_RESET)
        restarts, plain = first.restarts(self.other), isinstance(self.env, Env)
        if restarts or (not first.repeats(again) and first.streams[:1] != again.streams[:1]):
            first, again = self._twice(Seeding.AFTER_RESET)
        elif first.repeats(again) and len(first.ends) > WATCHED_EPISODES and plain:
            self.seeded = first
            first = again = self._least_seeding(first)
        found = self._judge(first, again)
        if found.repeats:
            self.reference = first
        if first.skips:
            wrappers.refuse_dropped_steps(self.pool, self.env, self.steps)
        if found.repeats and limited:
            wrappers.refuse_rescaling(self.pool, self.env)
        return found._replace(notes=(RESTARTS,) if restarts else ())

    def _twice(self, seeding: Seeding) -> tuple[Trajectory, Trajectory]:
        self.pool.seeding = seeding
        first, self.other = self.trial(), self.trial(OTHER_SEED, self.short)
        return first, self.trial()

    def _least_seeding(self, seeded: Trajectory) -> Trajectory:
        """Seed only a batch's first reset if that is enough, since episodes are short."""
        varied = seeded.varies_later(self.other)
        first, again = self._twice(Seeding.FIRST_RESET)
        follows = first.repeats(again) and first.streams == again.streams
        still_varied = first.varies_later(self.other)
        if follows and not first.restarts(self.other) and (still_varied or not varied):
            return first
        self.pool.seeding = Seeding.EVERY_RESET
        return seeded

    def _judge(self, first: Trajectory, again: Trajectory) -> Diagnosis:
        found = first.divergence(again)
        if found is not None and found.wrapper is not None:
            raise wrappers.stateful(self.pool.rules.name, found.wrapper)
        return Diagnosis(self.pool.seeding, None if first.repeats(again) else NONDETERMINISTIC)


def trial_steps(allowance: Allowance, usual: int, copies: int = 1) -> int:
    """The length of a trial of so many copies that fits an allowance, which notes a shortening."""
    steps = int(min(usual, max(allowance.steps / copies / TRIALS, FEWEST_STEPS)))
    allowance.shortened |= steps < usual
    return steps


class CheckedCopies(Copies):
    """Copies that shrink to one if more would not be independent."""

    def __init__(
        self,
        rules: Rules,
        make: Callable[[], Any],
        width: int,
        place: tuple[int, ...],
        ready: Sequence[Any] = (),
        owned: bool = True,
        original: Any = None,
    ) -> None:
        """`original` is the environment that `make` clones, if it does."""
        super().__init__(rules, make, width, place, ready, owned)
        self.original, self.given, self.most = original, len(ready) > 1, width
        self.diagnosis, self.spare = Diagnosis(), list[Any]()
        self.notes: list[str] = []
        """For the user, from whoever made the pool."""

    def follow(self, rules: Rules) -> None:
        """See `Pool.follow`."""
        super().follow(rules)
        self.determinism: DeterminismCheck | None = None
        self.carryover: Carryover | None = None
        self._steps, self._resets_compared = STEPS, False

    def inspect(self, limited: bool) -> list[str]:
        """See `Pool.inspect`."""
        notes, self.notes = self.notes, []
        return notes + self.adopt(self.examine(limited))

    def examine(self, limited: bool) -> Diagnosis:
        """The diagnosis, with nothing changed yet."""
        if self.carryover is None:
            self.grow(1)
            wrappers.refuse_running_statistics(self.rules.name, self.envs[0])
            self._begin()
        found = self._check_determinism(limited)
        return found._replace(carried=self._look(found.seeding))

    def carried(self) -> str | None:
        """See `Pool.carried`."""
        self.diagnosis = self.diagnosis._replace(carried=self._look(self.seeding))
        return self.diagnosis.carried

    def metered(self, allowance: Allowance, method: str, *arguments: Any) -> tuple[Any, Usage]:
        """A method's result and what it spent, for a caller in another process."""
        own = self.rules.allowance
        vars(own).update(vars(allowance))
        taken = own.taken
        return getattr(self, method)(*arguments), own.usage(since=taken)

    def _begin(self) -> None:
        """Size the trials, and note what the first copy holds before they run."""
        alone = self._single(self.envs[0], Seeding.EVERY_RESET)
        time_steps(alone.pool)
        self._steps = trial_steps(self.rules.allowance, STEPS)
        if self._steps < TOO_SHORT and not self.given:
            self.width = 1
        self.probe = GymProbe(alone.pool, alone.env)
        self.carryover = Carryover(self.rules.name, self.probe, self.rules.allowance)

    def _look(self, seeding: Seeding) -> str | None:
        if self.diagnosis.carried is not None or self.carryover is None:
            return self.diagnosis.carried
        self.probe.renew(max(seeding, Seeding.EVERY_RESET))
        found = self.carryover.look(self._spare)
        if found is None and not self._resets_compared:
            self._resets_compared = True
            found = resets.restored_by_seeds_alone(self.probe, self._spare)
        return found

    @contextmanager
    def _spare(self) -> Iterator[Spare]:
        """One more copy, if one can be made."""
        made = []
        if self.owned and not self.given and self.most > 1:
            with suppress(EnvironmentFailure):
                made.append(make_copy(self.rules.name, self.make, *self.place, 0))
        if not made or any(made[0].unwrapped is env.unwrapped for env in self.envs):
            yield None
            return
        try:
            alone = self._single(made[0], self.probe.pool.seeding)
            yield GymProbe(alone.pool, alone.env), alone.pool.skip
        finally:
            close_all(made)

    def _check_determinism(self, limited: bool) -> Diagnosis:
        if not self.diagnosis.repeats:
            return self.diagnosis
        if self.determinism is not None:
            found = self.determinism.examine(limited)
            return self.diagnosis._replace(seeding=found.seeding) if found.repeats else found
        self.grow(min(self.width, 2))
        for env in self.envs:
            wrappers.refuse_running_statistics(self.rules.name, env)
        self.determinism = self._single(self.envs[0])
        found = self.determinism.examine(limited)
        if found.repeats:  # An earlier fault stays, though one copy cannot show it.
            found = found._replace(fault=self.diagnosis.fault)
        if (reference := self.determinism.reference) is None:
            return found
        original = None if self.original is None else self._single(self.original, found.seeding)
        if original is not None and not reference.repeats(original.trial()):
            return self._single(self.original).examine(limited)._replace(fault=COPY_DIFFERS)
        return found if self.width == 1 else self._compare(self.determinism, reference, found)

    def adopt(self, found: Diagnosis, processes: int = 1) -> list[str]:
        """Run as the diagnosis requires. Returns the notes that are new."""
        name, known = self.rules.name, self.diagnosis
        self.seeding, self.diagnosis = found.seeding, found
        notes = [note.format(name=name) for note in found.notes if note not in known.notes]
        self.exchangeable = found.alike or found.fault is not None
        if found.carried is not None and known.carried is None:
            self.width = 1  # Its episodes then pass through the state as the user's own would.
            notes.append(carried_note(name, found.carried))
            if found.fault == NONDETERMINISTIC and self.rules.ranks == 1:
                return notes
        if found.fault is None or found.fault == known.fault:
            return notes
        if not found.repeats and self.rules.ranks > 1:
            raise InputError(
                f"{name} {NONDETERMINISTIC[0]}, so ranks may repeat each other's episodes. "
                f"{NONDETERMINISTIC[1]} Or train in one process."
            )
        self.width, (cause, cure) = 1, found.fault
        if found.fault == COPY_DIFFERS:
            self.spare, self.envs, self.seeders = self.envs, [self.original], []
            self.owned, self.original, self.determinism, self.carryover = False, None, None, None
        runs = "One copy is run" if processes == 1 else "One copy is run in each worker"
        inexact = "" if found.repeats else ", and a run may not repeat or resume exactly"
        return [*notes, f"{name} {cause}. {runs}, which is slower{inexact}. {cure}"]

    def digest(self) -> int:
        """Of a first trial."""
        self.grow(1)
        steps = int(min(DIGEST_STEPS, max(self.rules.allowance.left, self._steps)))
        seen = self._single(self.envs[0], Seeding.EVERY_RESET).trial(steps=steps).steps
        return zlib.crc32(b"".join(step.tobytes() for step in seen))

    def close(self) -> None:
        """See `Pool.close`."""
        close_all(self.spare)
        super().close()
        self.spare, self.determinism, self.carryover = [], None, None

    def _single(self, env: Any, seeding: Seeding = Seeding.FIRST_RESET) -> DeterminismCheck:
        pool = Copies(self.rules, self.make, 1, self.place, [env], owned=False)
        pool.seeding = seeding
        return DeterminismCheck(pool, peel(env)[0], self._steps)

    def _compare(
        self, first: DeterminismCheck, reference: Trajectory, found: Diagnosis
    ) -> Diagnosis:
        """Whether the second copy disturbs the first, and whether it is the same problem."""
        second = self._single(self.envs[1], found.seeding)
        alone = _interleaved(first, None)
        try:
            separate = alone.repeats(_interleaved(first, second))
        except EnvironmentFailure:
            second.trial(OTHER_SEED)  # If it fails alone too, that is the error to give.
            separate = False
        if not separate:
            return found._replace(fault=SHARED)
        if self.given:
            return found._replace(alike=False)
        differs = reference.divergence(second.trial(steps=first.short))
        if differs is None or differs.rounding:
            return found
        if differs.wrapper is not None:
            raise InputError(
                f"{self.rules.name}'s wrapper {differs.wrapper} differs from copy to copy, and is "
                "not saved with the policy. Give every copy the same settings, or remove it."
            )
        return found._replace(notes=(*found.notes, VARIES), alike=False)


def _interleaved(first: DeterminismCheck, second: DeterminismCheck | None) -> Trajectory:
    """A trial between whose steps `second` takes some. The two may share a generator."""
    others = iter(()) if second is None else random_steps(second.pool, ENDLESS, OTHER_SEED)
    steps = count()

    def between() -> None:
        step = next(steps)
        list(islice(others, 1 + (step % 3 == 0)))
        generators.seed_globals(step)
        generators.reseed(first.pool.seeders[0].generators, step)

    return run_trial(first.pool, first.env, SEED, first.short, between)
