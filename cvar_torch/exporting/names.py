"""A name for each number that goes into an exported policy or comes out of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from cvar_torch.envs.parts import leaves
from cvar_torch.policies import Spec


def of_row(spec: Spec, tensor: str, size: int) -> Sequence[str | None]:
    """The names of the `size` numbers in a row of `tensor`, flattened. Padding has none."""
    found: list[Any]
    if tensor == "observation":
        found = observations(spec) if spec.states is None else ["state" if spec.menu else tensor]
    elif tensor in ("spent", "step"):
        found = costs(spec) if tensor == "spent" else [tensor]
    elif tensor in ("state", "next_state"):
        found = _cells("state", (size,))
    elif tensor == "probabilities":
        options, most = iter(actions(spec)), max(spec.choices)
        found = [next(options) if i < n else None for n in spec.choices for i in range(most)]
    elif tensor == "acts":
        found = [tensor]
    elif tensor == "mask":
        found = actions(spec)[:size]
    elif spec.form is not None:
        found = spec.form.names[-size:]
    elif spec.continuous:
        found = actions(spec)
    else:
        found = list(spec.part_names) or _cells("action", spec.action_space.shape)
    return found if len(found) == size else _cells(tensor, (size,))


def costs(spec: Spec) -> list[str]:
    """Of the sums in `spent`."""
    return [name or "C" for name in spec.costs]


def observations(spec: Spec) -> list[str]:
    """Of a flattened observation's numbers."""
    return list(spec.observation_names) or _flattened("observation", spec.observation_space)


def actions(spec: Spec) -> list[str]:
    """Of a `Box`'s dimensions, or of the options of discrete actions."""
    menus = list((spec.menu or {}).values())
    if menus and all(menu == menus[0] for menu in menus):
        return menus[0]
    if len(spec.action_names) != spec.actions and (spec.form is not None or spec.action_names):
        cells, starts = (
            list(spec.part_names) if spec.form is None else spec.form.names,
            _starts(spec),
        )
        ranges = zip(cells, starts, spec.choices, strict=False)
        options = [f"{cell}={start + i}" for cell, start, size in ranges for i in range(size)]
        return options + cells[len(starts) :]
    return list(spec.action_names) or _flattened("action", spec.action_space)


def _starts(spec: Spec) -> list[int]:
    space = (spec.halves[0] if spec.mixed else spec).action_space
    return list(map(int, np.ravel(getattr(space, "start", ()))))


def _flattened(stem: str, space: Any) -> list[str]:
    found = []
    for path, part in leaves(space):
        cells = _cells(stem + "".join(f"[{key}]" for key in path), part.shape)
        if isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            sizes = np.ravel(part.n if isinstance(part, spaces.Discrete) else part.nvec)
            ranges = zip(cells, np.ravel(part.start).tolist(), sizes.tolist(), strict=True)
            cells = [f"{cell}={start + i}" for cell, start, size in ranges for i in range(size)]
        found += cells
    return found


def _cells(stem: str, shape: Any) -> list[str]:
    return [stem + "".join(f"[{i}]" for i in index) for index in np.ndindex(*shape)]
