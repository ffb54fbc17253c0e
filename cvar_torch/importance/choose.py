"""Picks the strongest form of importance sampling that an environment supports."""

from dataclasses import dataclass

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.importance.base import Shift
from cvar_torch.importance.noise_shift import NoiseShift
from cvar_torch.importance.policy_shift import PolicyShift
from cvar_torch.importance.tilt import TransitionTilt
from cvar_torch.limits import Limit, Risk
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.schedules import ScheduleFactory

NO_DRAWS = (
    "A deterministic policy makes no draws that importance sampling could shift, and this "
    "environment offers nothing else to shift. Use sampling=plain."
)


@dataclass(frozen=True)
class Importance:
    """Asks for importance sampling. `eta` and `mu` are the schedules of the shifts."""

    form: str = "auto"
    eta: ScheduleFactory | None = None
    mu: ScheduleFactory | None = None
    limit: int | str | None = None
    """The limit whose tail to follow: its cost's name or its place in the list, from 0.

    Left as None, it is the one with the rarest tail.
    """

    def __post_init__(self) -> None:
        checks.choice("sampling.form", self.form, ("auto", "tilt", "noise", "policy"))

    def followed(self, risk: Risk) -> Limit:
        """The limit whose tail is made common."""
        named = [
            limit
            for place, limit in enumerate(risk.judged)
            if self.limit is None or self.limit in (place, limit.cost)
        ]
        if not named:
            listed = "; ".join(f"{i}: {limit.label}" for i, limit in enumerate(risk.judged))
            raise InputError(
                f"sampling.limit={self.limit} is neither a limit's cost nor its place ({listed})."
            )
        return max(named, key=lambda limit: limit.rarity)

    def build(self, sampler: Sampler, policy: Policy, risk: Risk | None = None) -> Shift:
        """A shift that starts as plain sampling, and follows one of the limits of `risk`."""
        followed = self.followed(risk) if risk else None
        shift = self._of_form(sampler, policy, followed.column if followed else 0)
        shift.level = followed.level if followed else None
        return shift

    def _of_form(self, sampler: Sampler, policy: Policy, column: int) -> Shift:
        if self.form in ("auto", "tilt") and isinstance(sampler, TableSampler):
            return TransitionTilt(self.eta, column)
        noisy = isinstance(sampler, SimulatorSampler) and sampler.noise_size > 0
        if self.form in ("auto", "noise") and noisy:
            assert isinstance(sampler, SimulatorSampler)
            return NoiseShift(sampler.horizon, sampler.noise_size, self.eta, self.mu, column)
        if self.form in ("auto", "policy"):
            if policy.deterministic:
                raise InputError(NO_DRAWS)
            return PolicyShift(policy, self.eta, column)
        needs = "a table" if self.form == "tilt" else "a batched simulator that is handed noise"
        raise InputError(f"sampling.form={self.form} needs {needs}, which {sampler.name} is not.")
