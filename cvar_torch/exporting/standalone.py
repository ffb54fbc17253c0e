"""A policy as a function of plain tensors."""

import copy
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.distributions import Beta, Distribution, Gamma, Normal

from cvar_torch.errors import InputError
from cvar_torch.policies import Policy
from cvar_torch.policies.actions import Actions, BoxActions, HeldNormal, Joint, Switched
from cvar_torch.policies.drawing import base_of, drawn
from cvar_torch.policies.memory import Memory
from cvar_torch.policies.mixed import MixedActions
from cvar_torch.seeds import seeded

NOISE, STATE, NEXT_STATE = "noise", "state", "next_state"
UNDRAWABLE = (Beta, Gamma)
"""No exported format can draw from these, so their programs give the parameters alone."""


class Standalone(nn.Module):
    """Raw inputs in; a drawn `action` and the distribution that it came from out."""

    offered: Tensor | None
    """For a table: how many actions each state has."""

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = copy.deepcopy(policy).cpu().requires_grad_(False)
        for part in self.policy.modules():
            if isinstance(part, Actions):
                part.exported_deterministic = policy.deterministic
        self.spec = spec = policy.spec
        space = spec.observation_space
        self.first_state = int(space.start) if isinstance(space, spaces.Discrete) else 0
        counts = None if spec.menu is None else [len(names) for names in spec.menu.values()]
        self.register_buffer("offered", None if counts is None else torch.tensor(counts or [1]))
        self.eval()

    def forward(
        self,
        observation: Tensor,
        spent: Tensor,
        step: Tensor,
        mask: Tensor | None = None,
        noise: Tensor | None = None,
        state: Tensor | None = None,
    ) -> dict[str, Tensor]:
        """One row for each decision point. Given `noise`, nothing is random."""
        policy = self.policy
        if self.first_state:
            observation = observation - self.first_state
        if self.offered is not None:
            mask = torch.arange(self.spec.actions) < self.offered[:, None].index_select(
                0, observation
            )
        if mask is not None and (columns := self.spec.mask_columns) is not None:
            mask = mask & (observation[:, columns] != 0)
        inputs = policy.next_inputs(observation, spent, step, state)
        distribution = policy.distribution(inputs, None if self.spec.continuous else mask)
        if self.spec.continuous or self.spec.mixed:
            outputs = self._parameters_of(_dials(distribution))
            if isinstance(distribution, Joint):
                choices: Any = base_of(distribution.choices)
                outputs = {"probabilities": choices.logits.exp(), **outputs}
            if isinstance(base_of(_dials(distribution)), UNDRAWABLE):
                if policy.memory is not None:
                    raise InputError("its memory needs its action, which no export can draw")
                return _detached(outputs)
        else:
            acting: Any = base_of(_dials(distribution))
            outputs = {"probabilities": acting.logits.exp()}
        if isinstance(distribution, Switched):
            outputs["acts"] = distribution.logit.sigmoid()
        draw = distribution.sample() if noise is None else drawn(distribution, noise)
        if (state := policy.next_state(inputs, draw)) is not None:
            outputs[NEXT_STATE] = state
        return _detached({"action": self._rounded(policy.actions.typed(draw)), **outputs})

    def noise(self, count: int) -> Tensor | None:
        """Random numbers for `count` draws; None if the draws are of another family."""
        with seeded(count):
            if not (self.spec.continuous or self.spec.mixed):
                return torch.rand(count, len(self.spec.choices) + self.spec.switch)
            base = self._example()
            width = self.spec.actions if self.spec.form is None else self.spec.form.width
            plain = isinstance(base, Normal) and type(base).sample in (
                Normal.sample,
                HeldNormal.sample,
            )
            return torch.randn(count, width + self.spec.switch) if plain else None

    def family(self) -> str:
        """The name of the distribution's class."""
        if not (self.spec.continuous or self.spec.mixed):
            return "Categorical"
        return type(self._example()).__name__

    def probe(self, count: int) -> dict[str, Tensor]:
        """Valid inputs that are spread over all that the policy tells apart."""
        spec, normaliser = self.spec, self.policy.normaliser
        with seeded(count):
            if normaliser is None:
                observation = torch.randint(spec.states or 1, (count,)) + self.first_state
            else:
                noise = torch.randn(count, len(normaliser.mean), dtype=torch.float64)
                observation = normaliser.mean + noise / normaliser.gain
                if (pixels := spec.pixels) is not None:
                    cells = [torch.randint(256, (count, p.size)).double() for p in pixels.pictures]
                    observation = torch.cat(pixels.in_order(cells, observation), dim=1)
            sums = [
                low + width * (torch.randint(-2, 2 * size + 2, (count,)).double() / 2)
                for low, width, size in spec.all_levels
            ]
            inputs = {
                "observation": observation,
                "spent": sums[0] if len(sums) == 1 else torch.stack(sums, dim=1),
                "step": torch.randint(spec.horizon or 10, (count,)),
            }
            if spec.menu is None and not spec.continuous:
                scores = torch.rand(count, sum(spec.choices)).split(list(spec.choices), dim=1)
                allowed = [part >= part.amax(1, keepdim=True) / 2 for part in scores]
                inputs["mask"] = torch.cat(allowed, dim=1)
            if (memory := self.policy.memory) is not None:
                inputs[STATE] = self._states(memory, observation - self.first_state)
        return inputs

    def _rounded(self, action: Tensor) -> Tensor:
        """A composite action's row, with its `Box` parts of whole numbers rounded."""
        form = self.spec.form
        if form is None or all(part.space.dtype.kind == "f" for part in form.boxes):
            return action
        parts = form.discrete + form.boxes
        whole = [part.space.dtype.kind != "f" for part in parts for _ in range(part.size)]
        return torch.where(torch.tensor(whole), action.round(), action)

    def _states(self, memory: Memory, observation: Tensor) -> Tensor:
        """Some at an episode's start, and the others two steps into one."""
        state, count = memory.start(len(observation)), len(observation)
        for _ in range(2):
            state = memory.seen(state, observation[torch.randperm(count)])
            own = torch.rand(count, memory.size - memory.history.size, dtype=state.dtype)
            acted = memory.history.acted(state, torch.rand(count, self.spec.actions))
            state = torch.cat([acted, own], dim=1)
        return state * (torch.arange(count) % 4 > 0)[:, None]

    def _example(self) -> Distribution:
        return base_of(_dials(self.policy.distribution(self.policy.example())))

    def _parameters_of(self, distribution: Distribution) -> dict[str, Tensor]:
        """A Normal's in the environment's units; any other family's as the network gave them."""
        base, box = base_of(distribution), self.policy.actions
        box = box.dials if isinstance(box, MixedActions) else box
        assert isinstance(box, BoxActions)
        if isinstance(base, Normal):
            centre, radius = (
                box.exact[2:] if box.kind == torch.float64 else (box.centre, box.radius)
            )
            mean, std = centre + radius * base.loc, radius * base.scale
            return {"mean": mean.reshape(-1, *box.shape), "std": std.reshape(-1, *box.shape)}
        return {name: getattr(base, name).clone() for name in base.arg_constraints}


def _dials(distribution: Distribution) -> Distribution:
    if isinstance(distribution, Switched):
        return distribution.acting
    return distribution.dials if isinstance(distribution, Joint) else distribution


def _detached(outputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """PyTorch 2.9 loads a program's weights as trainable, so its outputs would refuse `numpy()`."""
    return {name: tensor.detach() for name, tensor in outputs.items()}
