"""Finding a state that a network does not declare, or declares wrongly.

Samplers interleave episodes, and replay steps in any order, so the policy must keep all state.
"""

import inspect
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
DECLARING = (
    "A network with a memory defines initial_state(n), and its forward(inputs, state) returns the "
    "distribution and the next state."
)


def refuse_memory(policy: Policy) -> None:
    """Refuse a user's network whose answer at a point depends on other points that it has seen."""
    if type(policy.network).__module__.startswith("cvar_torch."):
        return
    _check_declaration(policy)
    try:
        with torch.no_grad(), seeded(0):
            how = _memory(policy)
    except Exception:  # Sampling says what is wrong with a network that does not run.
        return
    if how is not None:
        raise InputError(
            f"The network {type(policy.network).__name__} keeps state {how}. {DECLARING} "
            "Or use policy=recurrent, or stack frames in the environment."
        )


def _check_declaration(policy: Policy) -> None:
    network, name = policy.network, type(policy.network).__name__
    takes = inspect.signature(network.forward)
    if not policy.unrolls:
        if _accepts(takes, 2) and not _accepts(takes, 1):
            raise InputError(f"{name}.forward takes a state that is not declared. {DECLARING}")
    elif not _accepts(takes, 2):
        raise InputError(f"{name}.forward takes no state. {DECLARING}")
    else:
        try:
            with torch.no_grad(), seeded(0):
                policy.distribution(_points(policy)(torch.arange(POINTS)))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{name} fails on the state from its initial_state({POINTS}): {error}"
            ) from error


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def jittered(policy: Policy) -> Policy:
    """A copy whose weights are moved by `JITTER`."""
    policy = policy.copy()
    for parameter in policy.network.parameters():
        parameter.data.add_(torch.randn_like(parameter), alpha=JITTER)
    return policy


def answer_differently(one: Policy, other: Policy) -> bool:
    """Whether two policies' networks disagree at some random points, given the same draws."""

    def answer(policy: Policy) -> Tensor:
        with torch.no_grad(), seeded(0):
            inputs, memory = _points(policy)(torch.arange(POINTS)), policy.memory
            network = policy.network
            return _numbers(network(inputs) if memory is None else memory.output(network, inputs))

    return _differ(answer(one), answer(other))


def _memory(policy: Policy) -> str | None:
    policy = jittered(policy)
    network, memory = policy.network, policy.memory
    points, order = _points(policy), torch.arange(POINTS)

    def answer(rows: Tensor, seed: int = 0) -> Tensor:
        with seeded(seed):
            inputs = points(rows)
            return _numbers(network(inputs) if memory is None else memory.output(network, inputs))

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
    if spec.pixels is not None:
        seen = 255 * seen.sigmoid()
    spent = torch.rand(POINTS, len(spec.all_levels), dtype=torch.float64).squeeze(1)
    return lambda rows: policy.next_inputs(seen[rows], spent[rows], step[rows], None)


def _numbers(output: Any) -> Tensor:
    if isinstance(output, Tensor):
        return output.clone()
    if isinstance(output, tuple):
        return torch.cat([_numbers(half).reshape(len(output[0]), -1) for half in output], dim=1)
    output = getattr(output, "base_dist", output)
    numbers: Tensor = output.probs if hasattr(output, "probs") else output.mean
    return numbers.clone()


def _differ(one: Tensor, other: Tensor) -> bool:
    finite = one.isfinite() & other.isfinite()
    one, other = one[finite], other[finite]
    rounding = 1e-5 * one.abs().max()
    return bool((one - other).abs().max() > TOLERANCE * (one.max() - one.min()) + rounding)
