"""Sampling a batched simulator."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete, Space
from torch import Tensor

from cvar_torch import checks
from cvar_torch.arrays import Indices
from cvar_torch.envs import generators
from cvar_torch.envs.allowance import Allowance
from cvar_torch.envs.masks import each_allows, flags
from cvar_torch.envs.simulator import Simulator, Start, Transition
from cvar_torch.envs.totals import SUM
from cvar_torch.errors import FAULTS, CvarTorchError, EnvironmentFailure, InputError
from cvar_torch.inspection.carryover import Carryover, carried_cause, carried_note
from cvar_torch.inspection.simulator import SimulatorProbe, TrialBatch, inspect, trial_sizes
from cvar_torch.limits import Risk, Totals
from cvar_torch.policies import Policy, Spec
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Pace, Review
from cvar_torch.sampling.simulator.common_noise import CommonNoisePaths
from cvar_torch.sampling.simulator.paths import Choose, Paths
from cvar_torch.sampling.steps.rollout import Rollout, StepSampler
from cvar_torch.seeds import derive, seeded

RESTARTS = (
    "{name} restarts a random generator, whatever the seed, so it is seeded anew before each step. "
    "What is drawn from it straight after a restart is the same in every batch."
)


class SimulatorSampler(StepSampler):
    """Starts a chunk's episodes together, and drops each from the state when it ends."""

    pace = Pace(steps=45_000_000, batch_steps=8_000, verdict_steps=7_000_000)
    allowance: Allowance
    exchangeable = False
    """Rows may differ by design, so their order is tested only if no seed repeats them."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.name = simulator, type(simulator).__name__
        for attribute in ("observation_space", "action_space"):
            if not isinstance(getattr(simulator, attribute, None), Space):
                raise InputError(f"{self.name}.{attribute} must be a Gymnasium space.")
        self.horizon = checks.integer(f"{self.name}.horizon", getattr(simulator, "horizon", None))
        self.noise_size = checks.integer(f"{self.name}.noise_size", simulator.noise_size, least=0)
        self.spec = Spec(simulator.observation_space, simulator.action_space, horizon=self.horizon)
        self.spec = self.spec.named_as(simulator)
        self.discount = checks.number("env.discount", simulator.discount, above=0, most=1)
        self.spec, self.allowance = replace(self.spec, discount=self.discount), Allowance()
        self.risk_names = list(simulator.risk_names or ())
        self.columns = [0]
        """Where each of the totals' sources is among the simulator's risk costs."""
        self._generators: list[Any] | None = None
        self._restarts = False
        """Whether the simulator puts a generator back to a fixed state."""
        self._carried: str | None = None

    def choose_costs(self, names: Sequence[str | None]) -> None:
        """See `Sampler.choose_costs`."""
        sources = Totals(names).sources
        known = self.risk_names or list(filter(None, [self.simulator.risk_name]))
        if not known:
            super().choose_costs(sources)
        for name in sources:
            if name is not None and name not in known:
                raise InputError(
                    f"{self.name} has no cost {name!r}. Its costs are {', '.join(known)}."
                )
        self.costs = tuple(names)
        self.columns = [0 if name is None else known.index(name) for name in sources]

    def stated_cap(self, column: int = 0) -> float | None:
        """The simulator's own. A bare number is the first risk cost's."""
        if self.totals.series[column].total != SUM:
            return None
        cap, place = self.simulator.risk_cap, self.columns[self.totals.source[column]]
        if isinstance(cap, Mapping):
            return cap.get(self.risk_names[place]) if self.risk_names else None
        return None if place else cap

    def chosen(self, risk_cost: Tensor) -> Tensor:
        """`[n, sources]`, from a transition's `risk_cost`."""
        return risk_cost.reshape(len(risk_cost), -1)[:, self.columns]

    def start(self, risk: Risk, needs_network: bool) -> Start:
        """The simulator's own."""
        return self.simulator.before_training(risk, needs_network)

    def review(self, policy: Policy, risk: Risk, outcomes: Outcomes, seed: int) -> Review:
        """The simulator's own."""
        return self.simulator.review_policy(policy, risk, outcomes, seed)

    def dependence(self) -> str | None:
        """See `Sampler.dependence`."""
        if self._carried is not None:
            return carried_cause(self.name, self._carried)
        self.allowance.warn_of_unfinished()
        return None

    def paths(self, choose: Choose, count: int, seed: int, device: torch.device) -> Paths:
        """Episodes whose sums autograd can follow back to the actions of `choose`."""
        paths = Paths(choose, count, self.totals, self.discount, device)
        with seeded(seed, device):
            self.run(paths, seed)
        return paths

    def run(self, rollout: Rollout | Paths, seed: int) -> None:
        """See `StepSampler.run`. The seed also reaches the simulator's own generators."""
        if self._generators is None:
            device = rollout.device if isinstance(rollout, Paths) else rollout.policy.device
            with self.allowance.billing(timed=False):
                self._inspect(device)
        with generators.kept_globals():
            self._play(rollout, seed)

    def _inspect(self, device: torch.device) -> None:
        """A refusal that a short trial gives may be chance, so a longer one has to confirm it."""
        self._generators, notes = generators.find(self.simulator), []
        *short, usual = trial_sizes(self.horizon, self.allowance.steps)
        try:
            with suppress(EnvironmentFailure):  # Real episodes will tell if it fails on those too.
                for size in (*short, usual):
                    with nullcontext() if size is usual else suppress(InputError):
                        self.allowance.shortened = size is not usual
                        notes = self._examine(partial(self._trial, device, *size))
                        break
        except BaseException:
            self._generators = None
            raise
        for note in notes:
            warnings.warn(note, stacklevel=2)

    def _examine(self, run: Callable[[int], TrialBatch]) -> list[str]:
        run(0)
        self._generators = generators.find(self.simulator)  # It may have made more.
        probe = SimulatorProbe(self.simulator, run, self.allowance)
        carryover = Carryover(self.name, probe, self.allowance)
        ours, theirs = run(1), run(2)
        if ours.streams & theirs.streams:
            self._restarts = True
            ours, theirs = run(1), run(2)
        notes = inspect(self.name, run, ours, theirs)
        self.exchangeable, self._carried = bool(notes), carryover.look()
        if self._carried is not None:
            return [carried_note(self.name, self._carried)]
        return [RESTARTS.format(name=self.name)] * self._restarts + notes

    def _trial(self, device: torch.device, rows: int, steps: int, seed: int) -> TrialBatch:
        paths = CommonNoisePaths(self.spec, self.totals, device, rows)
        with torch.no_grad(), generators.kept_globals(), seeded(seed, device):
            self._play(paths, seed, steps)
            self.allowance.taken += paths.steps
            assert paths.first is not None
            return TrialBatch(paths.sums, paths.first, set(generators.states(self.simulator)))

    def _play(self, rollout: Rollout | Paths, seed: int, steps: int | None = None) -> None:
        generators.seed_globals(seed, with_torch=False)
        generators.reseed(self._generators or (), seed)
        simulator = self.simulator
        running = np.arange(rollout.count)
        state = self._call(simulator.reset, 0, self._noise(rollout, running, 0))
        for t in range(steps or self.horizon):
            if self._restarts:
                generators.seed_globals(seed, t)
                generators.reseed(generators.find(simulator), derive(seed, t))
            n = len(running)
            self._check(
                "a state", state, t, len(state) == n if torch.is_tensor(state) else False, n
            )
            observation = self._observation(self._call(simulator.observe, t, state, t), n, t)
            action = rollout.act(running, observation, self._mask(state, n, t))
            if self.spec.form is not None:
                action = self.spec.form.batch(action, _typed_part)
            noise = self._noise(rollout, running, t + 1)
            result = self._call(simulator.step, t, state, action, noise, t)
            if not isinstance(result, tuple) or len(result) not in (3, 4):
                raise EnvironmentFailure(f"{self.name} did not return a Transition at step {t}.")
            state, cost, risk_cost, done = Transition(*result)
            several = (len(self.risk_names),) if self.risk_names else ()
            shapes = {"a cost": (n,), "a risk cost": (n, *several), "done": (n,)}
            for (what, shape), value in zip(shapes.items(), (cost, risk_cost, done), strict=True):
                if value is not None or what != "done":
                    self._check(what, value, t, getattr(value, "shape", None) == shape, *shape)
            ends = np.full(n, t + 1 == self.horizon)
            if done is not None:
                ends |= done.cpu().numpy() != 0
            if isinstance(rollout, Paths):
                rollout.add(cost, self.chosen(risk_cost))
            else:
                rollout.record(cost.cpu().numpy(), self.chosen(risk_cost).cpu().numpy(), ends)
            if done is not None and done.any():
                going = done.logical_not()
                state, running = state[going], running[going.cpu().numpy()]
                if len(running) == 0:
                    return

    def _noise(self, rollout: Rollout | Paths, running: Indices, slot: int) -> Tensor:
        if isinstance(rollout, Paths):
            return rollout.noise(running, self.noise_size)
        device = rollout.policy.device
        if rollout.paired:  # The policy's draws and the episodes that have ended must not move it.
            own = torch.Generator().manual_seed(derive(rollout.batch_seed, rollout.first, slot))
            return torch.randn(rollout.count, self.noise_size, generator=own)[running].to(device)
        noise = torch.randn(len(running), self.noise_size, device=device)
        return noise if rollout.draws is None else rollout.draws.noise(running, slot, noise)

    def _observation(self, observation: Any, n: int, t: int) -> Tensor:
        space = self.spec.observation_space
        shape = (n, *(space.shape or ()))
        fits = getattr(observation, "shape", None) == shape
        self._check("an observation", observation, t, fits, *shape)
        if isinstance(space, Discrete):
            index: Tensor = observation.long() - int(space.start)
            if index.min() >= 0 and index.max() < int(space.n):
                return index
        elif observation.sum().isfinite():
            # A copy, since a simulator may go on to change its state in place.
            flat: Tensor = observation.reshape(n, -1).clone()
            return flat if flat.is_floating_point() else flat.float()
        raise EnvironmentFailure(
            f"{self.name} returned an observation that is NaN, infinite or outside {space} "
            f"at step {t}."
        )

    def _mask(self, state: Tensor, n: int, t: int) -> Tensor | None:
        mask = self._call(self.simulator.action_mask, t, state, t)
        if mask is None:
            return None
        shape = (n, sum(self.spec.choices) or self.spec.actions)
        self._check("an action mask", mask, t, getattr(mask, "shape", None) == shape, *shape)
        allowed: Tensor = mask != 0
        try:
            given = flags(mask.detach().cpu().numpy())
        except ValueError as error:
            raise EnvironmentFailure(
                f"{self.name} returned an unusable action mask ({error}) at step {t}."
            ) from None
        if not each_allows(given, self.spec.choices or shape[1:]):
            raise EnvironmentFailure(f"{self.name} allowed no action at step {t}.")
        return torch.nn.functional.pad(allowed, (0, self.spec.actions - shape[1]), value=True)

    def _check(self, what: str, value: Any, t: int, fits: bool, *shape: int) -> None:
        if not fits or not torch.is_tensor(value):
            got = f"shape {list(value.shape)}" if torch.is_tensor(value) else type(value).__name__
            raise EnvironmentFailure(
                f"{self.name} returned {what} as {got} at step {t}, "
                f"where a tensor of shape {list(shape)} was expected."
            )

    def _call(self, method: Callable[..., Any], t: int, *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except CvarTorchError:
            raise
        except FAULTS as error:
            raise EnvironmentFailure(
                f"{self.name}.{method.__name__} raised {type(error).__name__} at step {t}: {error}"
            ) from error


def _typed_part(part: Tensor, space: Any) -> Tensor:
    return part if space.dtype.kind == "f" else part.double().round().long()
