"""Finding out whether acting at all, or resting, has a fixed cost, which calls for a switch."""

from collections.abc import Callable

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.policies import Spec
from cvar_torch.policies.actions import BoxActions
from cvar_torch.policies.spec import ActionScale
from cvar_torch.policies.switch import FIRST_CHANCE, rest_of
from cvar_torch.training.preparation.action_scales import RADIUS

RUNGS = 4
SMALL = 1e-3
"""A `Box`'s rungs are this share of its radius apart. Discrete ones are an option apart."""
CLEAR, MATERIAL = 3.0, 0.1
"""A jump counts from this many times the curvature beyond it, and this share of a step's cost."""


def rungs(spec: Spec) -> list[Floats]:
    """Doing nothing, and then the smallest actions of one part. Empty unless all are amounts."""
    rest = rest_of(spec).astype(float)
    if spec.continuous:
        box = BoxActions(spec)
        _, high, _, radius = (x.numpy() for x in box.exact)
        gaps = np.ones(len(rest)) if box.whole else SMALL * radius
    elif spec.amounts == len(spec.choices):
        high, gaps = np.array(spec.choices) - 1.0, np.ones(len(rest))
    else:
        return []
    if not (fitting := np.flatnonzero(rest + (RUNGS - 1) * gaps <= high)).size:
        return []
    centres = [abs(x[0] - rest[i]) if x else 0.0 for i, x in enumerate(spec.action_scales)]
    part = max(fitting, key=lambda place: centres[place] / gaps[place] if centres else 0.0)
    return [rest + rung * gaps * (np.arange(len(rest)) == part) for rung in range(RUNGS)]


def has_fixed_cost(spec: Spec, step_costs: Callable[[Floats], Floats], usual: float) -> bool:
    """`step_costs` runs a constant action on one seed, and `usual` is a step's usual cost.

    Second differences cancel whatever grows in proportion to the action, such as a stock.
    """
    if not (costs := [step_costs(action) for action in rungs(spec)]):
        return False
    steps = min(map(len, costs))
    jump, curvature = -np.diff([each[:steps] for each in costs], n=2, axis=0)
    least = max(CLEAR * np.median(abs(curvature)), MATERIAL * abs(usual))
    return bool(steps and abs(np.median(jump)) > least)


def in_batches(spec: Spec) -> tuple[ActionScale | None, ...]:
    """The scales at which a new switched policy does as much in all as the best constant."""
    ends = BoxActions(spec).exact[:2] if spec.continuous else ([0] * spec.amounts, spec.choices)
    scales: list[ActionScale | None] = []
    for scale, rest, low, high in zip(spec.action_scales, rest_of(spec), *ends, strict=False):
        if scale is None:
            scales.append(None)
            continue
        centre = float(np.clip(rest + (scale[0] - rest) / FIRST_CHANCE, float(low), float(high)))
        scales.append(ActionScale(centre, max(scale[1], RADIUS * abs(centre - float(rest)))))
    return tuple(scales)
