"""The noise shift, for simulators that are handed their Gaussian noise."""

import numpy as np
import torch
from torch import Tensor

from cvar_torch import ranks
from cvar_torch.arrays import Floats, Indices
from cvar_torch.importance.base import Draws, Shift, tail_shares, variance_terms
from cvar_torch.sampling.base import Episodes
from cvar_torch.sampling.steps.rollout import Rollout
from cvar_torch.sampling.steps.trace import StepTrace
from cvar_torch.schedules import Decay, ScheduleFactory, Timescale


class NoiseShift(Shift):
    """Translates the noise X by eta for VaR, and by mu for CVaR, each `[horizon + 1, noise_size]`.

    Both follow the double-translation recursions, with H = 1{C > xi} and H = (C - xi)+:

        eta <- eta - step E[H(X - eta)^2 (2 eta - X)] / E[H(X - eta)^2]

    X - eta moves away from the tail, so drawing it would almost never give a step. The same two
    expectations are taken over the shifted episodes instead, through their likelihood ratios.
    The denominator stands in for the growth bound, and frees the step of the loss's units.
    """

    form = "noise shift"
    proposals = 2
    eta: Tensor
    mu: Tensor

    def __init__(
        self,
        horizon: int,
        noise_size: int,
        eta: ScheduleFactory | None = None,
        mu: ScheduleFactory | None = None,
        column: int = 0,
    ) -> None:
        super().__init__(column)
        self.timescales = {
            "eta": Timescale("sampling.eta", Decay(0.7, 0.55, 10), eta),
            "mu": Timescale("sampling.mu", Decay(0.7, 0.6, 10), mu),
        }
        for name in self.timescales:
            self.register_buffer(name, torch.zeros(horizon + 1, noise_size, dtype=torch.float64))

    def pattern(self) -> Indices:
        """One plain episode, then eta's and mu's. Most are mu's, since CVaR is what is judged."""
        pattern = np.full(self.cycle, 2)
        pattern[0], pattern[1::8] = 0, 1
        return pattern

    def draws(self, rollout: Rollout) -> "NoiseDraws":
        """See `Shift.draws`."""
        return NoiseDraws(self, rollout)

    def direction(self, episodes: Episodes, payoff: Floats, proposal: int) -> tuple[Floats, float]:
        """The ratio of expectations in the recursion, and the effective episodes behind it."""
        assert isinstance(episodes.trace, StepTrace)
        assert isinstance(episodes.trace.draws, NoiseDraws)
        shift = (self.eta, self.mu)[proposal].numpy()
        share, effective = tail_shares(variance_terms(episodes, payoff, proposal))
        direction = np.zeros_like(shift)
        for slot, episode, noise in episodes.trace.draws.handed:
            direction[slot] = share[episode] @ (shift[slot] - noise)
        return ranks.total(direction), effective

    def learn(self, episodes: Episodes, excess: Floats) -> None:
        """See `Shift.learn`. Few episodes for many dimensions give a shorter step."""
        payoffs = ((excess > 0).astype(np.float64), excess)
        for proposal, (name, shift) in enumerate({"eta": self.eta, "mu": self.mu}.items()):
            direction, effective = self.direction(episodes, payoffs[proposal], proposal)
            trust = effective / (effective + shift.numel())
            shift -= self.timescales[name].step_size * trust * torch.from_numpy(direction)

    def shrink(self) -> None:
        """See `Shift.shrink`."""
        self.eta /= 2
        self.mu /= 2


class NoiseDraws(Draws):
    """Adds each episode's translation to its noise."""

    def __init__(self, shift: NoiseShift, rollout: Rollout) -> None:
        super().__init__(shift, rollout)
        self.shifts = np.stack([np.zeros(shift.eta.shape), shift.eta.numpy(), shift.mu.numpy()], 1)
        self.keep = rollout.keep
        self.handed: list[tuple[int, Indices, Floats]] = []

    def noise(self, episode: Indices, slot: int, noise: Tensor) -> Tensor:
        """See `Draws.noise`."""
        shifts = self.shifts[slot]
        noise = noise + torch.from_numpy(shifts[self.component[episode]]).to(noise)
        handed = noise.cpu().numpy().astype(np.float64)
        self.log_ratio[episode] += handed @ shifts[1:].T - (shifts[1:] ** 2).sum(1) / 2
        if self.keep:
            self.handed.append((slot, episode, handed))
        return noise
