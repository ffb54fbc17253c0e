"""Picks the strongest form of importance sampling that an environment supports."""

from dataclasses import dataclass

from cvar_torch import checks
from cvar_torch.errors import InputError
from cvar_torch.importance.base import Shift
from cvar_torch.importance.noise_shift import NoiseShift
from cvar_torch.importance.policy_shift import PolicyShift
from cvar_torch.importance.tilt import TransitionTilt
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.schedules import ScheduleFactory


@dataclass(frozen=True)
class Importance:
    """Asks for importance sampling. `eta` and `mu` are the schedules of the shifts."""

    form: str = "auto"
    eta: ScheduleFactory | None = None
    mu: ScheduleFactory | None = None

    def __post_init__(self) -> None:
        checks.choice("sampling.form", self.form, ("auto", "tilt", "noise", "policy"))

    def build(self, sampler: Sampler, policy: Policy) -> Shift:
        """A shift that starts as plain sampling."""
        if self.form in ("auto", "tilt") and isinstance(sampler, TableSampler):
            return TransitionTilt(self.eta)
        noisy = isinstance(sampler, SimulatorSampler) and sampler.noise_size > 0
        if self.form in ("auto", "noise") and noisy:
            assert isinstance(sampler, SimulatorSampler)
            return NoiseShift(sampler.horizon, sampler.noise_size, self.eta, self.mu)
        if self.form in ("auto", "policy"):
            return PolicyShift(policy, self.eta)
        needs = "a table" if self.form == "tilt" else "a batched simulator that is handed noise"
        raise InputError(f"sampling.form={self.form} needs {needs}, which {sampler.name} is not.")
