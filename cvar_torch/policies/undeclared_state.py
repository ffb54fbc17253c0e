"""Finding a network that remembers. Samplers interleave episodes, and replay steps in any order."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cvar_torch.errors import InputError
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.policy import Policy
from cvar_torch.seeds import seeded

POINTS = 6
JITTER = 0.1
"""Weights are moved by this much, as a layer that starts at zero would hide what feeds it."""
TOLERANCE = 1e-3
"""Outputs differ if they are further apart than this share of their range."""


def refuse_memory(policy: Policy) -> None:
    """Refuse a user's network whose answer at a point depends on other points that it has seen."""
    if type(policy.network).__module__.startswith("cvar_torch."):
        return
    try:
        with torch.no_grad(), seeded(0):
            how = _memory(policy)
    except Exception:  # Sampling says what is wrong with a network that does not run.
        return
    if how is not None:
        raise InputError(
            f"The network {type(policy.network).__name__} keeps state {how}. A policy may depend "
            "only on the observation, spent and the step. To give it a memory, stack frames in "
            "the environment, as gymnasium.wrappers.FrameStackObservation does."
        )


def _memory(policy: Policy) -> str | None:
    network = copy.deepcopy(policy.network)
    for parameter in network.parameters():
        parameter.add_(torch.randn_like(parameter), alpha=JITTER)
    points, order = _points(policy), torch.arange(POINTS)

    def answer(rows: Tensor, seed: int = 0) -> Tensor:
        with seeded(seed):
            return _numbers(network(points(rows)))

    first = answer(order)
    answer(order.flip(0))
    if _differ(first, answer(order)):
        return "between steps"
    is_random = _differ(first, answer(order, seed=1))
    if not is_random and _differ(first, answer(order.flip(0)).flip(0)):
        return "from one row of a batch to the next, though rows are unrelated episodes"
    return None


def _points(policy: Policy) -> Callable[[Tensor], Inputs]:
    spec, step = policy.spec, torch.arange(POINTS)
    seen = torch.randn(POINTS, spec.observation_size) if spec.states is None else step % spec.states
    spent = torch.rand(POINTS, len(spec.all_levels), dtype=torch.float64).squeeze(1)
    return lambda rows: Inputs(spec, seen[rows], spent[rows], step[rows])


def _numbers(output: Any) -> Tensor:
    if isinstance(output, Tensor):
        return output.clone()
    output = getattr(output, "base_dist", output)
    numbers: Tensor = output.probs if hasattr(output, "probs") else output.mean
    return numbers.clone()


def _differ(one: Tensor, other: Tensor) -> bool:
    finite = one.isfinite() & other.isfinite()
    one, other = one[finite], other[finite]
    rounding = 1e-5 * one.abs().max()
    return bool((one - other).abs().max() > TOLERANCE * (one.max() - one.min()) + rounding)
