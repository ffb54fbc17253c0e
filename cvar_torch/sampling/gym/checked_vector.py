"""A vector environment whose copies are tested. It cannot shrink to one, so a fault is refused."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.sampling.carryover import Carryover, carried_note
from cvar_torch.sampling.gym import batches, wrappers
from cvar_torch.sampling.gym.base import Rules, View
from cvar_torch.sampling.gym.inspection import (
    OTHER_SEED,
    SHORT_STEPS,
    STEPS,
    Findings,
    Replay,
    trial_steps,
)
from cvar_torch.sampling.gym.making import wraps_plain_copies
from cvar_torch.sampling.gym.members import AllMembers
from cvar_torch.sampling.gym.probing import Probed
from cvar_torch.sampling.gym.trials import Trial, measure_pace, warm_up
from cvar_torch.sampling.gym.vector import Vector

TRIAL_ROWS = 16
"""A trial of more copies than this takes fewer steps."""


class CheckedVector(Vector):
    """Reaches the plain environments inside, if there are any, to seed and test them."""

    members: AllMembers | None = None

    def follow(self, rules: Rules) -> None:
        """See `Pool.follow`."""
        super().follow(rules)
        self.replay: Replay | None = None
        self.findings, self.told = Findings(), set[str]()
        self.carryover: Carryover | None = None
        self.path: str | None = None

    def inspect(self, limited: bool) -> list[str]:
        """See `Pool.inspect`."""
        if not self.findings.repeats:
            return []
        name, plain = self.rules.name, wraps_plain_copies(self.env)
        wrappers.refuse_running_statistics(name, self.env)
        found: list[Findings] = []
        if self.replay is None and isinstance(self.env.unwrapped, AsyncVectorEnv):
            warm_up(self, self.env.num_envs)
        if plain:
            named = tuple(rule for rule in self.rules.costs if not callable(rule))
            found += self._examine_members(replace(self.rules, costs=named), limited)
            self._refuse(found)
        self.findings = self._examine(limited, plain)
        self.seeding = self.findings.seeding
        notes = {note.format(name=name) for one in (*found, self.findings) for note in one.notes}
        if plain:
            self._refuse([self.findings])
        elif self.findings.fault is not None:
            cause, cure = self.findings.fault
            notes.add(f"{name} {cause}. A run may not repeat or resume exactly. {cure}")
        self.exchangeable = not self.findings.repeats
        self.path = self.path or next(filter(None, (one.carried for one in found)), None)
        if path := self.carried():
            notes.add(carried_note(name, path))
        notes -= self.told
        self.told |= notes
        return sorted(notes)

    def carried(self) -> str | None:
        """See `Pool.carried`."""
        if self.path is None and self.carryover is not None:
            self.probed.renew(self.seeding)
            self.path = self.carryover.look()
        return self.path

    def close(self) -> None:
        """See `Pool.close`."""
        if self.members is not None and not self.owned:
            self.members.release()
        self.members = self.replay = self.carryover = None
        super().close()

    def _begin(self) -> View:
        inner = self.env.unwrapped
        if wraps_plain_copies(self.env) and self.members is None:
            self.members = self._call("reset", AllMembers, inner)
        stale = isinstance(inner, AsyncVectorEnv) and not inner.shared_memory
        if stale and self.mode == AutoresetMode.NEXT_STEP:
            # Its workers' autoreset flags outlive a reset, and only a step clears them.
            self._ask("idle")
            self._call("reset", inner.step, inner.action_space.sample())
        return super()._begin()

    def _ask(self, *order: Any) -> Any:
        try:
            self.members = self.members or AllMembers(self.env.unwrapped)
            return self.members.call(*order)
        except CvarTorchError:
            raise
        except Exception as error:
            raise batches.failure(self.rules, self.env, "a trial", error, "unknown") from error

    def _examine_members(self, rules: Rules, limited: bool) -> tuple[Findings, ...]:
        """Members in processes of their own are all tested, and share the allowance."""
        allowance, apart = rules.allowance, isinstance(self.env.unwrapped, AsyncVectorEnv)
        parts = self.env.num_envs if apart else 1
        share = allowance.shared(parts)
        answers = self._ask("examine", replace(rules, allowance=share), limited)
        found, steps = zip(*answers, strict=True)
        allowance.taken += sum(steps)
        return found

    def _refuse(self, found: list[Findings]) -> None:
        for cause, cure in filter(None, (one.fault for one in found)):
            raise InputError(
                f"An environment in {self.rules.name} {cause}, so the copies may not be "
                f"independent. {cure} Or give the function that makes one, in place of the vector."
            )

    def _examine(self, limited: bool, plain: bool) -> Findings:
        if self.replay is not None:
            return self.replay.examine(limited)
        pool = copy.copy(self)
        pool.make, pool.env = None, next(iter(self.envs.values()))
        steps = min(max(STEPS * TRIAL_ROWS // pool.env.num_envs, SHORT_STEPS // 2), STEPS)
        if plain and not self.costs.has_function:  # Only the vector's wrappers are left to test.
            steps = SHORT_STEPS // 2
        if not plain:
            measure_pace(pool)
            self.probed = Probed(pool, pool.env)
            self.carryover = Carryover(self.probed)
        steps = trial_steps(self.rules.allowance.shared(pool.env.num_envs), steps)
        self.replay = replay = Replay(pool, pool.env, steps)
        found = replay.examine(limited)
        if not plain and _in_step(replay.trial(), replay.trial(OTHER_SEED)):
            raise InputError(
                f"The copies in {self.rules.name} all draw the same numbers, so their episodes "
                "are not independent. Draw a separate number for each copy, as in "
                "self.np_random.random(self.num_envs)."
            )
        return found


def _in_step(ours: Trial, theirs: Trial) -> bool:
    """Whether some cost is random, and yet always the same for copies that act alike."""
    if min(len(costs) for costs in (*ours.costs, *theirs.costs)) < 2:
        return False
    alike = np.all([(costs == costs[0]).all(0) for costs in (*ours.costs, *theirs.costs)], axis=0)
    pairs = zip(ours.costs, theirs.costs, strict=True)
    return bool((alike & np.any([one[0] != other[0] for one, other in pairs], axis=0)).any())
