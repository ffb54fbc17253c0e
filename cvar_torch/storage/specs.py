"""A `Spec` and its Gymnasium spaces as plain data."""

from typing import Any

import numpy as np
from gymnasium import spaces

from cvar_torch.errors import InputError
from cvar_torch.policies.spec import ActionScale, Levels, Spec

BOUNDED = ("bounded_below", "bounded_above")


def describe_spec(spec: Spec) -> dict[str, Any]:
    """All that is needed to build the spec again."""
    return {
        "observation_space": describe_space(spec.observation_space),
        "action_space": describe_space(spec.own_actions),
        "levels": list(spec.levels),
        "horizon": spec.horizon,
        "budget_aware": spec.budget_aware,
        "menu": spec.menu,
        "costs": list(spec.costs),
        "more_levels": [list(levels) for levels in spec.more_levels],
        "discount": spec.discount,
        "phases": spec.phases,
        "pictures": spec.pictures,
        "observation_names": list(spec.observation_names),
        "action_names": list(spec.action_names),
        "masked": spec.masked,
        "mask_gaps": spec.mask_gaps,
        "action_scales": [scale and list(scale) for scale in spec.action_scales],
        "switch": spec.switch,
        "countdown": spec.countdown,
        "sources": list(spec.sources),
    }


def build_spec(record: dict[str, Any]) -> Spec:
    """Undo `describe_spec`. Format 1 has one risk cost and no discount."""
    return Spec(
        build_space(record["observation_space"]),
        build_space(record["action_space"]),
        Levels(*record["levels"]),
        record["horizon"],
        record["budget_aware"],
        record["menu"],
        tuple(record.get("costs", Spec.costs)),
        tuple(Levels(*levels) for levels in record.get("more_levels", ())),
        record.get("discount", Spec.discount),
        record.get("phases", Spec.phases),
        pictures=record.get("pictures", False),
        observation_names=tuple(record.get("observation_names", ())),
        action_names=tuple(record.get("action_names", ())),
        masked=record.get("masked", False),
        mask_gaps=record.get("mask_gaps", False),
        action_scales=tuple(x and ActionScale(*x) for x in record.get("action_scales", ())),
        switch=record.get("switch", False),
        countdown=record.get("countdown", 0),
        sources=tuple(record.get("sources", ())),
    )


def describe_space(space: spaces.Space[Any]) -> dict[str, Any]:
    """A space's kind and bounds."""
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "parts": [describe_space(part) for part in space.spaces]}
    if isinstance(space, spaces.Dict):
        parts = [[key, describe_space(part)] for key, part in space.spaces.items()]
        return {"kind": "Dict", "parts": parts}
    if isinstance(space, spaces.MultiBinary):
        return {"kind": "MultiBinary", "n": np.asarray(space.n).tolist()}
    record: dict[str, Any]
    if isinstance(space, spaces.Discrete):
        record = {"kind": "Discrete", "n": int(space.n), "start": int(space.start)}
    elif isinstance(space, spaces.MultiDiscrete):
        record = {"kind": "MultiDiscrete", "n": space.nvec.tolist(), "start": space.start.tolist()}
    elif isinstance(space, spaces.Box):
        record = {"kind": "Box", "low": space.low.tolist(), "high": space.high.tolist()}
        if space.dtype.kind == "i":  # Its missing bounds are stored as the type's largest numbers.
            record |= {name: getattr(space, name).tolist() for name in BOUNDED}
    else:
        raise InputError(
            f"A policy over {space} cannot be saved. Use Discrete, MultiDiscrete, MultiBinary or "
            "Box spaces, or a Tuple or Dict of those, as through "
            "gymnasium.wrappers.FlattenObservation(env)."
        )
    return record | {"dtype": str(space.dtype)}


def build_space(record: dict[str, Any]) -> spaces.Space[Any]:
    """Undo `describe_space`."""
    kind = record["kind"]
    if kind == "Tuple":
        return spaces.Tuple(build_space(part) for part in record["parts"])
    if kind == "Dict":  # A list of pairs keeps its order, which a flattened observation follows.
        return spaces.Dict([(key, build_space(part)) for key, part in record["parts"]])
    if kind == "MultiBinary":
        return spaces.MultiBinary(record["n"])
    dtype = np.dtype(record["dtype"]).type
    if kind == "Discrete":  # Older versions of Gymnasium take no dtype here.
        typed: dict[str, Any] = {} if dtype is np.int64 else {"dtype": dtype}
        return spaces.Discrete(record["n"], start=record["start"], **typed)
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(record["n"], dtype=dtype, start=record["start"])
    box = spaces.Box(np.array(record["low"], dtype), np.array(record["high"], dtype), dtype=dtype)
    for name in set(BOUNDED) & set(record):
        setattr(box, name, np.array(record[name], np.bool_))
    return box
