"""Observations and actions as named columns, in the words of their problem."""

from typing import Any

import numpy as np
from gymnasium import spaces

from cvar_torch.envs.parts import leaves
from cvar_torch.policies import Spec
from cvar_torch.recordings.picking import Path

Columns = list[tuple[str, list[Any]]]


def numbered(stem: str, count: int) -> list[str]:
    """`stem[0]`, `stem[1]` and so on, or the stem alone if there is one."""
    return [stem] if count == 1 else [f"{stem}[{index}]" for index in range(count)]


def flat_names(space: spaces.Space[Any]) -> list[str]:
    """A name for each number of a flattened observation."""
    if isinstance(space, spaces.Discrete):
        return ["observation"]
    names = []
    for path, part in leaves(space):
        stem = "observation" + "".join(f"[{key}]" for key in path)
        names += numbered(stem, int(spaces.flatdim(part)))
    return names


def observed(spec: Spec, path: Path) -> Columns:
    """What was seen before each step."""
    space = spec.observation_space
    if spec.menu is not None:
        states = list(spec.menu)
        return [("state", [states[index] for index in path.observation])]
    if isinstance(space, spaces.Discrete):
        return [("observation", (path.observation + int(space.start)).tolist())]
    names = spec.observation_names or flat_names(space)
    return list(zip(names, map(list, path.observation.T), strict=True))


def done(spec: Spec, path: Path) -> Columns:
    """The action of each step."""
    space = spec.action_space
    if spec.menu is not None:
        menus = list(spec.menu.values())
        pairs = zip(path.observation, path.action, strict=True)
        return [("action", [menus[state][slot] for state, slot in pairs])]
    if isinstance(space, spaces.Discrete) and spec.action_names:
        return [("action", [spec.action_names[i] for i in path.action - int(space.start)])]
    actions = np.reshape(path.action, (len(path.cost), -1))
    given = spec.action_names if spec.continuous else spec.part_names
    names = list(given) or numbered("action", actions.shape[1])
    names = names if spec.form is None else spec.form.names
    return list(zip(names, map(list, actions.T), strict=True))
