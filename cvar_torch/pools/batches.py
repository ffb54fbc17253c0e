"""Reading what Gymnasium's vector environments return, alike in every version."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from cvar_torch.errors import EnvironmentFailure
from cvar_torch.pools.base import Flags, Rules
from cvar_torch.pools.making import MASK_METHOD, mask_method, overridden, wraps_plain_copies

NUMERIC = "biuf"


def autoreset_mode(env: VectorEnv) -> AutoresetMode:
    """The vector's own mode. Up to Gymnasium 1.3, all vectors of a class write one `metadata`."""
    stated = env.metadata.get("autoreset_mode")
    if stated is None or env.metadata is env.unwrapped.metadata:
        stated = getattr(env.unwrapped, "autoreset_mode", stated)
    return AutoresetMode(stated or AutoresetMode.NEXT_STEP)


def masks_of(env: VectorEnv) -> Callable[[], Any] | None:
    """What gives `[copies, actions]` from `action_masks`: the vector's own, or its members'."""
    inner: Any = env.unwrapped
    if (own := mask_method(env)) or not wraps_plain_copies(env):
        return own
    if inner.action_space != env.action_space or not all(
        inner.call("has_wrapper_attr", MASK_METHOD)
    ):
        return None
    return lambda: np.array([np.hstack(mask) for mask in inner.call(MASK_METHOD)])


def lossless_info(env: VectorEnv) -> AbstractContextManager[None]:
    """For a block, widen `info`'s arrays where Gymnasium would cast to the first copy's type."""
    add = getattr(env.unwrapped, "_add_info", None)
    if add is None:
        return nullcontext()

    def add_widely(batch: dict[str, Any], own: dict[str, Any], row: int) -> Any:
        for key, value in own.items():
            held = batch.get(key)
            if isinstance(held, np.ndarray) and held.dtype.kind in NUMERIC:
                kind = np.asarray(value).dtype
                if kind != held.dtype and kind.kind in NUMERIC:
                    batch[key] = held.astype(np.promote_types(held.dtype, kind))
        return add(batch, own, row)

    return overridden(env.unwrapped, _add_info=add_widely)


def failure(
    rules: Rules, env: VectorEnv, where: str, error: BaseException, step: int | str
) -> EnvironmentFailure:
    """The failure for an exception from a vector, whose worker processes are ended."""
    if isinstance(env.unwrapped, AsyncVectorEnv):
        for process in env.unwrapped.processes:  # Its own close() may wait for ever.
            process.kill()
            process.join()
        env.unwrapped.closed = True
        if isinstance(error, EOFError | ConnectionError):
            return EnvironmentFailure(f"A worker process of {rules.name} died at step {step}.")
    return rules.raised(where, error, step)


def with_final(env: VectorEnv, seen: Any, final: Any, done: Flags) -> Any:
    """The observations `seen`, with those of finished copies taken from `final`."""
    space, rows = env.single_observation_space, list(iterate(env.observation_space, seen))
    for row in np.flatnonzero(done):
        rows[row] = final[row]
    out: Any = create_empty_array(space, env.num_envs)
    return concatenate(space, rows, out)


def keys(info: dict[str, Any]) -> set[str]:
    """The environment's own keys, without those that vector environments add."""
    final = info.get("final_info")
    own = {key for key in info if not (str(key).startswith("_") and key[1:] in info)}
    return (own | (keys(final) if isinstance(final, dict) else set())) - {
        "final_info",
        "final_obs",
    }


def merged(info: dict[str, Any], final: dict[str, Any], done: Flags) -> dict[str, Any]:
    """`info`, with the rows of finished copies taken from `final`."""
    joined = {}
    for key in (info.keys() | final.keys()) - {"final_info", "final_obs"}:
        old, new = info.get(key), final.get(key)
        either: Any = old if new is None else new
        joined[key] = either
        if isinstance(either, dict):
            joined[key] = merged(old or {}, new or {}, done)
            continue
        with suppress(ValueError):  # What has no row for each copy is passed on as it is.
            old, new = (np.zeros_like(either) if one is None else one for one in (old, new))
            joined[key] = np.where(done.reshape(-1, *[1] * (np.ndim(either) - 1)), new, old)
    return joined
