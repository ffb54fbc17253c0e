"""A vector environment whose copies are tested. It cannot shrink to one, so a fault is refused."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.inspection.carryover import Carryover, carried_note
from cvar_torch.inspection.gym import wrappers
from cvar_torch.inspection.gym.copies import (
    OTHER_SEED,
    SHORT_STEPS,
    STEPS,
    DeterminismCheck,
    Diagnosis,
    trial_steps,
)
from cvar_torch.inspection.gym.probing import GymProbe
from cvar_torch.inspection.gym.sub_environments import VectorSubEnvironments
from cvar_torch.inspection.gym.trials import Trajectory, time_steps, warm_up
from cvar_torch.pools import batches
from cvar_torch.pools.base import Rules, View
from cvar_torch.pools.making import wraps_plain_copies
from cvar_torch.pools.vector import Vector

TRIAL_ROWS = 16
"""A trial of more copies than this takes fewer steps."""


class CheckedVector(Vector):
    """Reaches the plain environments inside, if there are any, to seed and test them."""

    sub_environments: VectorSubEnvironments | None = None

    def follow(self, rules: Rules) -> None:
        """See `Pool.follow`."""
        super().follow(rules)
        self.determinism: DeterminismCheck | None = None
        self.diagnosis, self.told = Diagnosis(), set[str]()
        self.carryover: Carryover | None = None
        self.path: str | None = None

    def inspect(self, limited: bool) -> list[str]:
        """See `Pool.inspect`."""
        if not self.diagnosis.repeats:
            return []
        name, plain = self.rules.name, wraps_plain_copies(self.env)
        wrappers.refuse_running_statistics(name, self.env)
        found: list[Diagnosis] = []
        if self.determinism is None and isinstance(self.env.unwrapped, AsyncVectorEnv):
            warm_up(self, self.env.num_envs)
        if plain:
            named = tuple(rule for rule in self.rules.costs if not callable(rule))
            found += self._examine_sub_environments(replace(self.rules, costs=named), limited)
            self._refuse(found)
        self.diagnosis = self._examine(limited, plain)
        self.seeding = self.diagnosis.seeding
        notes = {note.format(name=name) for one in (*found, self.diagnosis) for note in one.notes}
        if plain:
            self._refuse([self.diagnosis])
        elif self.diagnosis.fault is not None:
            cause, cure = self.diagnosis.fault
            notes.add(f"{name} {cause}. A run may not repeat or resume exactly. {cure}")
        self.exchangeable = not self.diagnosis.repeats
        self.path = self.path or next(filter(None, (one.carried for one in found)), None)
        if path := self.carried():
            notes.add(carried_note(name, path))
        notes -= self.told
        self.told |= notes
        return sorted(notes)

    def carried(self) -> str | None:
        """See `Pool.carried`."""
        if self.path is None and self.carryover is not None:
            self.probe.renew(self.seeding)
            self.path = self.carryover.look()
        return self.path

    def close(self) -> None:
        """See `Pool.close`."""
        if self.sub_environments is not None and not self.owned:
            self.sub_environments.release()
        self.sub_environments = self.determinism = self.carryover = None
        super().close()

    def _begin(self) -> View:
        inner = self.env.unwrapped
        if wraps_plain_copies(self.env) and self.sub_environments is None:
            self.sub_environments = self._call("reset", VectorSubEnvironments, inner)
        stale = isinstance(inner, AsyncVectorEnv) and not inner.shared_memory
        if stale and self.mode == AutoresetMode.NEXT_STEP:
            # Its workers' autoreset flags outlive a reset, and only a step clears them.
            self._ask("idle")
            self._call("reset", inner.step, inner.action_space.sample())
        return super()._begin()

    def _ask(self, *order: Any) -> Any:
        try:
            self.sub_environments = self.sub_environments or VectorSubEnvironments(
                self.env.unwrapped
            )
            return self.sub_environments.call(*order)
        except CvarTorchError:
            raise
        except Exception as error:
            raise batches.failure(self.rules, self.env, "a trial", error, "unknown") from error

    def _examine_sub_environments(self, rules: Rules, limited: bool) -> tuple[Diagnosis, ...]:
        """Those in processes of their own are all tested, and share the allowance."""
        allowance, apart = rules.allowance, isinstance(self.env.unwrapped, AsyncVectorEnv)
        parts = self.env.num_envs if apart else 1
        share = allowance.shared(parts)
        answers = self._ask("examine", replace(rules, allowance=share), limited)
        found, usages = zip(*answers, strict=True)
        for usage in usages:
            allowance.add(usage)
        return found

    def _refuse(self, found: list[Diagnosis]) -> None:
        for cause, cure in filter(None, (one.fault for one in found)):
            raise InputError(
                f"An environment in {self.rules.name} {cause}, so the copies may not be "
                f"independent. {cure} Or give the function that makes one, in place of the vector."
            )

    def _examine(self, limited: bool, plain: bool) -> Diagnosis:
        if self.determinism is not None:
            return self.determinism.examine(limited)
        pool = copy.copy(self)
        pool.make, pool.env = None, next(iter(self.envs.values()))
        steps = min(max(STEPS * TRIAL_ROWS // pool.env.num_envs, SHORT_STEPS // 2), STEPS)
        if plain and not self.costs.has_function:  # Only the vector's wrappers are left to test.
            steps = SHORT_STEPS // 2
        if not plain:
            time_steps(pool)
            self.probe = GymProbe(pool, pool.env)
            self.carryover = Carryover(self.rules.name, self.probe, self.rules.allowance)
        steps = trial_steps(self.rules.allowance, steps, pool.env.num_envs)
        self.determinism = determinism = DeterminismCheck(pool, pool.env, steps)
        found = determinism.examine(limited)
        if not plain and _identical_noise(determinism.trial(), determinism.trial(OTHER_SEED)):
            raise InputError(
                f"The copies in {self.rules.name} all draw the same numbers, so their episodes "
                "are not independent. Draw a separate number for each copy, as in "
                "self.np_random.random(self.num_envs)."
            )
        return found


def _identical_noise(ours: Trajectory, theirs: Trajectory) -> bool:
    """Whether some cost is random, and yet always the same for copies that act alike."""
    if min(len(costs) for costs in (*ours.costs, *theirs.costs)) < 2:
        return False
    alike = np.all([(costs == costs[0]).all(0) for costs in (*ours.costs, *theirs.costs)], axis=0)
    pairs = zip(ours.costs, theirs.costs, strict=True)
    return bool((alike & np.any([one[0] != other[0] for one, other in pairs], axis=0)).any())
