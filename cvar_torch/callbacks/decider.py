"""A trained policy as a model's `decide`, for production."""

from typing import Any

from cvar_torch.callbacks.values import RunningTotals
from cvar_torch.envs.gym import DEFAULT_KEY, NEGATED_REWARD
from cvar_torch.errors import InputError
from cvar_torch.policies.episode import Episode
from cvar_torch.policies.policy import Policy


class Decider:
    """The `decide` of one episode. The policy sees what it saw under `as_environment`."""

    def __init__(self, policy: Policy, cost: str = DEFAULT_KEY) -> None:
        """`cost` is the `env.cost` that the policy was trained with, if one was set."""
        self._episode = Episode(policy)
        self._keys = {name or "C": name or cost for name in policy.spec.totals.sources}
        self.reset()

    def reset(self) -> None:
        """Begin a new episode."""
        self._episode.reset()
        self._totals, self._acted = RunningTotals(), False

    def __call__(
        self, observation: Any, cost: Any = None, risk_cost: Any = None, mask: Any = None
    ) -> Any:
        """The action for this observation. The costs are the episode's totals so far."""
        try:
            self._totals.note(cost, risk_cost)
        except ValueError as error:
            raise InputError(f"decide was called wrongly: {error}.") from None
        if self._acted:
            gain, gains = self._totals.take()
            if gains and self._keys.get("C") == DEFAULT_KEY and DEFAULT_KEY not in gains:
                raise InputError(
                    f"The policy has one risk cost, and decide was given {', '.join(gains)}. Say "
                    f"which it was trained on, as in Decider(policy, cost={min(gains)!r})."
                )
            gains[NEGATED_REWARD] = gain
            self._episode.record({name: gains.get(key, 0.0) for name, key in self._keys.items()})
            self._acted = False
        action = self._episode.act(observation, mask)
        self._acted = True
        return action
