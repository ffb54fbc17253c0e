"""The policy that training returns: a network, its input encoding and its action decoding."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.distributions import Distribution

from cvar_torch import checks
from cvar_torch.envs.masks import each_allows, flags
from cvar_torch.envs.parts import flattened
from cvar_torch.errors import InputError
from cvar_torch.policies.actions import DiscreteActions
from cvar_torch.policies.builtin import cnn
from cvar_torch.policies.encoders import remembers
from cvar_torch.policies.gaussian import Gaussian
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.memory import Memory
from cvar_torch.policies.mixed import Mixed, actions_of
from cvar_torch.policies.mlp import MLP
from cvar_torch.policies.normaliser import Normaliser
from cvar_torch.policies.picture_inputs import PictureInputs, PictureNormaliser
from cvar_torch.policies.softmax import Softmax
from cvar_torch.policies.spec import Spec

NetworkFactory = Callable[[Spec], nn.Module]
"""Builds a module that maps `Inputs` to a distribution; logits stand for a Categorical."""
Spent = float | Mapping[Any, float]
"""The risk cost so far, or each of several by its name."""
NEEDS_STATE = (
    "This policy has a memory, so one step alone does not say what it does. "
    "Run it through cvar_torch.Episode(policy), which keeps its state."
)


LEFT_OUT = (
    "This policy was judged knowing {}, which act() was not given and takes to be 0, so its "
    "verdict does not hold. Pass spent and step, or run it through cvar_torch.Episode(policy)."
)
NOTHING: Any = np.float64(0.0)
FIRST: Any = np.int64(0)
"""Zeros that show that `spent` and `step` were left out."""
NO_MASK: Any = ...
"""A mask that was left out. None is the mask of a step at which the environment gave none."""


def suitable_network(spec: Spec) -> NetworkFactory:
    """The built-in architecture for a problem's spaces."""
    if spec.pixels is not None:
        return cnn
    if spec.mixed:
        return Mixed
    if spec.continuous:
        return Gaussian
    return MLP if spec.states is None else Softmax


class Policy(nn.Module):
    """pi(action | observation, spent, step), whatever the network's architecture."""

    sharpness: Tensor
    """From 0 to 1: how much leftover exploration is removed, by narrowing or by selection."""

    def __init__(self, spec: Spec, network: NetworkFactory | None = None) -> None:
        super().__init__()
        self.spec = spec
        self.factory = network or suitable_network(spec)
        self.network = self.factory(spec)
        if not isinstance(self.network, nn.Module):
            raise InputError(f"The policy must be an nn.Module, not {type(self.network).__name__}.")
        self.normaliser = Normaliser(spec.observation_size) if spec.states is None else None
        if spec.pixels is not None:
            self.normaliser = PictureNormaliser(spec.pixels)
        self.actions = actions_of(spec)
        self.memory = Memory(spec, self.network) if remembers(self.network) else None
        self.register_buffer("sharpness", torch.zeros(()))
        self.eval()  # Dropout or batch statistics would make the score differ from the sampler's.

    @property
    def device(self) -> torch.device:
        """Where the policy is."""
        return self.sharpness.device

    @property
    def unrolls(self) -> bool:
        """Whether the network has a state of its own, so that its gradient runs through time."""
        return self.memory is not None and self.memory.layout is not None

    @property
    def deterministic(self) -> bool:
        """Whether it always takes its likeliest action, as it does at a `sharpness` of 1."""
        return self.sharpness.item() >= 1

    def sharpen(self, amount: float) -> None:
        """Set `sharpness`."""
        self.sharpness.fill_(amount)

    def copy(self) -> "Policy":
        """An independent copy. It shares the spec, which is frozen and may be large."""
        return copy.deepcopy(self, {id(self.spec): self.spec})

    def inputs(
        self, observation: Tensor, spent: Tensor, step: Tensor, state: Tensor | None = None
    ) -> Inputs:
        """Encode `[n]` indices counted from 0, or `[n, observation_size]` raw numbers.

        A policy with a memory needs the `state` that was stored with those steps.
        """
        dtype, normaliser, history = self.sharpness.dtype, self.normaliser, None
        if self.memory is not None:
            if state is None:
                raise InputError(NEEDS_STATE)
            history = self.memory.normaliser(self.memory.summary(state)).to(dtype)
        if isinstance(normaliser, PictureNormaliser):
            pixels, numbers = normaliser.pixels.split(observation)
            seen = pixels, normaliser(numbers).type(dtype)
            return PictureInputs(self.spec, seen, spent, step, dtype, history, state)
        if normaliser is not None:
            observation = normaliser.forward(observation).type(dtype)
        return Inputs(self.spec, observation, spent, step, dtype, history, state)

    def next_inputs(
        self, observation: Tensor, spent: Tensor, step: Tensor, state: Tensor | None
    ) -> Inputs:
        """As `inputs`, in running episodes. `state` is from `next_state`, or None at the start."""
        if (memory := self.memory) is not None:
            state = memory.seen(memory.start(len(step)) if state is None else state, observation)
        return self.inputs(observation, spent, step, state)

    def next_state(self, inputs: Inputs, draw: Tensor) -> Tensor | None:
        """What a memory carries on, after a draw from the distribution at `inputs`."""
        memory = self.memory
        return None if memory is None else memory.after(inputs, self.actions.numbers(draw))

    def first_state(self, count: int) -> Tensor | None:
        """What a memory holds before `count` episodes begin."""
        return None if self.memory is None else self.memory.start(count)

    def example(self) -> Inputs:
        """One decision point, on which to try a network."""
        spec, zero = self.spec, torch.zeros(1, dtype=torch.int64, device=self.device)
        seen = zero if spec.states else self.sharpness.new_zeros(1, spec.observation_size)
        spent = zero.new_zeros(1, len(spec.all_levels), dtype=torch.float64).squeeze(1)
        return self.next_inputs(seen, spent, zero, None)

    def distribution(self, inputs: Inputs, mask: Tensor | None = None) -> Distribution:
        """The distribution of a draw, which `actions.decode` turns into an action."""
        return self.actions.distribution(self._output(inputs), mask, self._sharpness())

    def log_probabilities(self, inputs: Inputs, mask: Tensor | None = None) -> Tensor:
        """The log-probability of every discrete action."""
        assert isinstance(self.actions, DiscreteActions)
        return self.actions.log_probabilities(self._output(inputs), mask, self._sharpness())

    def forward(
        self, observation: Tensor, spent: Tensor, step: Tensor, mask: Tensor | None = None
    ) -> Distribution:
        """The distribution of a draw at each of `n` decision points."""
        return self.distribution(self.inputs(observation, spent, step), mask)

    def act(
        self, observation: Any, spent: Spent = NOTHING, step: int = FIRST, mask: Any = NO_MASK
    ) -> Any:
        """Draw an action for `env.step` from a raw observation.

        `spent` is the episode's risk cost so far, `step` the number of steps taken and `mask` the
        allowed actions. With several costs, `spent` maps their names to their sums. On a table, a
        state's name gives an action's name. It warns if what the policy reads is left out.
        """
        if self.memory is not None:
            raise InputError(NEEDS_STATE)
        left_out = ["spent"] * (spent is NOTHING and self.spec.ramps > 0)
        left_out += ["step"] * (step is FIRST and self.spec.horizon is not None)
        if left_out:
            warnings.warn(LEFT_OUT.format(" and ".join(left_out)), stacklevel=2)
        return self.act_from(None, observation, spent, step, mask)[0]

    def act_from(
        self, state: Tensor | None, observation: Any, spent: Spent, step: int, mask: Any = None
    ) -> tuple[Any, Tensor | None]:
        """As `act`, with a memory's state, which is None at first. Returns the next one too."""
        sums = self.sums(spent)
        names = None
        if self.spec.menu is not None:
            if str(observation) not in self.spec.menu:
                raise InputError(f"{observation!r} is not a state in which this policy decides.")
            names = self.spec.menu[str(observation)]
            observation = self._state_index[str(observation)]
            mask = np.arange(self.spec.actions) < len(names)
        if type(step) is not int or step < 0:
            step = checks.integer("step", step.item() if hasattr(step, "item") else step, least=0)
        flat = self._flatten(observation)
        with torch.inference_mode():
            action, state = self._draw(state, flat, sums, step, self._allowed(flat, mask))
        if isinstance(self.spec.action_space, spaces.Discrete):
            action = int(action) if names is None else names[int(action)]
        elif self.spec.form is not None:
            action = self.spec.form.members(action[None])[0]
        return action, state

    def sums(self, spent: Spent) -> list[float]:
        """`spent` in the order of `spec.costs`. A sum that no decision needs may be left out."""
        spec = self.spec
        if isinstance(spent, float) or not isinstance(spent, Mapping):
            if len(spec.seen_costs) > 1 and not (np.ndim(spent) == 0 and spent == 0):
                example = dict.fromkeys((name or "C" for name in spec.costs), 0.0)
                raise InputError(f"spent must name each cost, as in {example}, not {spent!r}.")
            return self._finite([spent] * len(spec.costs))
        names = [name if name is not None or None in spent else "C" for name in spec.costs]
        for name, cost in zip(names, spec.costs, strict=True):
            if name not in spent and cost in spec.seen_costs:
                raise InputError(f"spent has no sum for {name!r}, only for {list(spent)}.")
        return self._finite([spent.get(name, 0.0) for name in names])

    def shrink(self, factor: float) -> None:
        """Scale those of the network's terms that rest on few visits, if it has any."""
        if (shrink := getattr(self.network, "shrink", None)) is not None:
            shrink(factor)

    def _output(self, inputs: Inputs) -> Any:
        memory = self.memory
        return self.network(inputs) if memory is None else memory.output(self.network, inputs)

    def _draw(
        self, state: Any, observation: Any, sums: list[float], step: int, allowed: Any
    ) -> Any:
        point = observation, sums if len(sums) > 1 else sums[0], step, allowed
        rows: Any = [x if x is None else torch.from_numpy(np.array([x])) for x in point]
        if not self.sharpness.is_cpu:
            rows = [x if x is None else x.to(self.device) for x in rows]
        seen, spent, steps, mask = rows
        inputs = self.next_inputs(seen, spent, steps, state)
        draw = self.distribution(inputs, mask).sample()
        return self.actions.typed(draw).numpy()[0, ...], self.next_state(inputs, draw)

    @staticmethod
    def _finite(amounts: list[Any]) -> list[float]:
        try:
            if all(map(math.isfinite, amounts)):
                return list(map(float, amounts))
        except (TypeError, ValueError):
            pass
        shown = amounts[0] if len(amounts) == 1 else amounts
        raise InputError(f"spent must be a finite number, not {shown!r}.")

    def _sharpness(self) -> Tensor | None:
        sharpness = self.sharpness
        return sharpness if torch.compiler.is_exporting() or sharpness.item() else None

    @cached_property
    def _state_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.spec.menu or ())}

    def _flatten(self, observation: Any) -> Any:
        space = self.spec.observation_space
        try:
            if isinstance(space, spaces.Discrete):
                index = int(observation) - int(space.start)
                if index == observation - space.start and 0 <= index < space.n:
                    return index
            else:
                flat = flattened(space, observation)
                if len(flat) == self.spec.observation_size == np.count_nonzero(np.isfinite(flat)):
                    return flat
        except (TypeError, ValueError, KeyError, IndexError):
            pass
        raise InputError(f"The observation {observation!r} is not a finite member of {space}.")

    def _allowed(self, flat: Any, mask: Any) -> Any:
        """What both the given mask and one in the observation allow; None if there is neither."""
        is_gap, mask = mask is None and self.spec.mask_gaps, None if mask is NO_MASK else mask
        if (columns := self.spec.mask_columns) is not None:
            observed = self._mask(flat[columns])
            return self._mask(observed if mask is None else observed & self._mask(mask))
        if mask is None and self.spec.masked and not is_gap:
            raise InputError(
                "This policy was trained and judged with action masks, and without one it may "
                'choose a forbidden action. Pass mask=info["action_mask"] or '
                "mask=env.action_masks(), or all ones if every action is allowed."
            )
        return None if mask is None else self._mask(mask)

    def _mask(self, mask: Any) -> Any:
        if (form := self.spec.form) is not None and form.discrete:
            try:
                mask = form.mask(mask)
            except (ValueError, KeyError, IndexError) as error:
                raise InputError(f"The mask {mask!r} does not fit {form.space}: {error}.") from None
        try:
            is_flat = isinstance(mask, np.ndarray) and mask.ndim == 1
            allowed = flags(mask if is_flat else np.hstack(mask))
        except ValueError as error:
            raise InputError(f"The mask {mask!r} is unusable: {error}.") from None
        fits, sizes = allowed.shape == (self.spec.actions,), self.spec.choices
        if not (fits and (each_allows(allowed, sizes) if len(sizes) > 1 else allowed.any())):
            each = " in each part" * (len(sizes) > 1)
            raise InputError(
                f"mask must have {self.spec.actions} entries and allow an action{each}, "
                f"not {mask!r}."
            )
        return allowed
