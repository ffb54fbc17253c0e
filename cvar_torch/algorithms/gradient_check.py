"""Whether autograd's gradient through a simulator agrees with finite differences."""

from dataclasses import replace

import torch
from gymnasium.spaces import Box, Discrete
from torch import Tensor

from cvar_torch.errors import EnvironmentFailure
from cvar_torch.policies.actions import BoxActions
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.seeds import derive, seeded

PROBE_STEPS, FEWEST_EPISODES = 20_000, 64
NUDGE = 0.002
"""The step of the differences, in units where an action's bounds are -1 and 1."""
FEEDBACK = 0.1
TOLERANCE = 0.05
"""The share of the differences' mean size that autograd may miss. A kink costs about `NUDGE`."""
ROUNDING = 4 * torch.finfo(torch.float32).eps
SEED = 0
"""The check is of the simulator, so a resumed run and every rank find the same."""


def gradient_fault(sampler: SimulatorSampler, device: torch.device) -> str | None:
    """What is wrong with the simulator's gradient; None if nothing is.

    Each episode's actions are nudged along a direction of its own, on the same noise. A jump is
    crossed by few episodes, but each then differs by so much that the mean shows it at any nudge.
    """
    probe = _Probe(sampler, device)
    with torch.no_grad():
        centre = probe.sums(torch.zeros(probe.count, device=device))
        above, below = (probe.sums(centre.new_full([probe.count], h)) for h in (NUDGE, -NUDGE))
    differences = (above - below) / (2 * NUDGE)
    try:
        slopes = probe.slopes()
    except (EnvironmentFailure, RuntimeError) as error:
        return f"autograd cannot follow it ({str(error).splitlines()[0].rstrip('.')})"
    missed, size = (slopes - differences).abs().mean(0), differences.abs().mean(0)
    allowed = TOLERANCE * size + ROUNDING / NUDGE * centre.abs().mean(0)
    names = ["the cost", *(name or "the risk cost" for name in sampler.costs)]
    for column, name in enumerate(names):
        if not missed[column].isfinite():
            return f"the gradient of {name} is NaN or infinite"
        if missed[column] > allowed[column]:
            share = float(missed[column] / size[column].clamp(min=missed[column]))
            return (
                f"the gradient of {name} misses {share:.0%} of what finite differences show, as "
                "it does at a jump, an indicator or a detached tensor"
            )
    return None


class _Probe:
    """Random actions over the whole `Box`, its bounds too, that respond a little to the view."""

    def __init__(self, sampler: SimulatorSampler, device: torch.device) -> None:
        self.sampler, self.device, spec = sampler, device, sampler.spec
        self.count = max(PROBE_STEPS // sampler.horizon, FEWEST_EPISODES)
        if isinstance(space := spec.action_space, Discrete):
            ends = float(space.start), float(space.start + space.n - 1)
            spec = replace(spec, action_space=Box(*ends, shape=()))
        self.box, size = BoxActions(spec).to(device), (sampler.horizon, self.count, spec.actions)
        with seeded(derive(SEED, "probe")):
            levels = 1.6 * torch.rand(size[1:]) + 0.6 * torch.rand(size) - 1.1
            self.levels, self.directions = levels.to(device), torch.randn(size).to(device)
            self.gains = torch.randn(spec.observation_size, spec.actions).to(device)
        self.units: dict[int, tuple[Tensor, Tensor]] = {}

    def sums(self, nudge: Tensor) -> Tensor:
        """`[episode, 1 + k]`: G and the risk costs."""

        def choose(observation: Tensor, spent: Tensor, t: int, rows: Tensor | slice) -> Tensor:
            moved = self.levels[t, rows] + nudge[rows, None].float() * self.directions[t, rows]
            return self.box.decode(moved + self._response(observation, t))

        paths = self.sampler.paths(choose, self.count, SEED, self.device)
        paths.episodes(self.sampler.name)
        return torch.column_stack([paths.cost, paths.risk_costs])

    def slopes(self) -> Tensor:
        """The derivative of `sums` at no nudge."""
        nudge = torch.zeros(self.count, device=self.device, requires_grad=True)
        with torch.enable_grad():
            totals = self.sums(nudge).sum(0) + 0 * nudge.sum()
            columns = [torch.autograd.grad(x, nudge, retain_graph=True)[0] for x in totals]
        return torch.stack(columns, dim=1)

    def _response(self, observation: Tensor, t: int) -> Tensor:
        if self.sampler.spec.states is not None:
            return FEEDBACK * self.gains[observation]
        seen = observation.float()
        if t not in self.units:
            spread, mean = torch.std_mean(seen.detach(), dim=0, correction=0)
            self.units[t] = mean, torch.where(spread > 1e-3 * mean.abs(), 1 / spread, 0.0)
        mean, gain = self.units[t]
        return FEEDBACK * (((seen - mean) * gain) @ self.gains / len(self.gains) ** 0.5).tanh()
