"""Running a policy through an episode, with `spent`, `step` and any memory kept for the caller."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvar_torch.errors import InputError
from cvar_torch.policies.policy import NO_MASK, Policy, Spent


class Episode:
    """Alternate `act` and `record`, and `reset` when the environment does."""

    def __init__(self, policy: Policy) -> None:
        if not isinstance(policy, Policy):
            raise InputError(
                f"An Episode needs a policy, such as load_policy(run), not {type(policy).__name__}."
            )
        self.policy = policy
        self._names = [name or "C" for name in policy.spec.costs]
        self.reset()

    @property
    def step(self) -> int:
        """The number of steps that are recorded."""
        return self._step

    @property
    def spent(self) -> Spent:
        """The risk cost so far, discounted as in training. Several totals go by name."""
        sums = self._sums
        return sums[0] if len(sums) == 1 else dict(zip(self._names, sums, strict=True))

    def reset(self) -> None:
        """Begin a new episode."""
        self._state: Any = None
        self._sums, self._step, self._acted = [0.0] * len(self._names), 0, False

    def act(self, observation: Any, mask: Any = NO_MASK) -> Any:
        """The policy's next action."""
        if self._acted:
            raise InputError(
                f"Step {self._step} has no risk cost yet. Call record(cost) after each step, even "
                "if the cost is 0, or reset() for a new episode."
            )
        mask = None if mask is NO_MASK and not self.policy.spec.masked else mask
        point = observation, self.spent, self._step, mask
        if self.policy.memory is None:
            action = self.policy.act(*point)
        else:
            action, self._state = self.policy.act_from(self._state, *point)
        self._acted = True
        return action

    def record(self, risk_cost: Spent) -> None:
        """Add the step's own, undiscounted risk cost: a number, or named ones such as `info`."""
        if not self._acted:
            raise InputError(f"Step {self._step} has no action yet. Call record once after act.")
        spec, sums = self.policy.spec, np.array([self._sums])
        costs = spec.discount**self._step * np.array([self._amounts(risk_cost)])
        added = spec.totals.added(costs, sums, self._step == 0)
        self._sums = (sums[0] + np.concatenate(added)).tolist()
        self._step, self._acted = self._step + 1, False

    def _amounts(self, given: Any) -> list[float]:
        names = [name or "C" for name in self.policy.spec.totals.sources]
        try:
            if isinstance(given, Mapping):
                amounts = [float(given[name]) for name in names]
            else:
                amounts = [float(given)]
            if len(amounts) == len(names) and all(map(math.isfinite, amounts)):
                return amounts
        except (KeyError, TypeError, ValueError):
            pass
        wanted = "a finite number" if len(names) == 1 else f"finite numbers for {', '.join(names)}"
        raise InputError(f"The risk cost of step {self._step} must be {wanted}, not {given!r}.")
