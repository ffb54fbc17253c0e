"""A policy's `state_dict`, as snapshots hold it."""

from torch import Tensor

State = dict[str, Tensor]


def sharpened(state: State, amount: float) -> State:
    """The same weights at another `Policy.sharpness`."""
    return state | {"sharpness": state["sharpness"].new_tensor(amount)}


def blend(inside: State, outside: State, share: float) -> State:
    """The weights a share of the way from one snapshot to another, on the first one's device."""
    state = {
        name: value.lerp(outside[name].to(value.device), share)
        if value.is_floating_point()
        else value
        for name, value in inside.items()
    }
    if "sharpness" in state and not 0 <= share <= 1:  # Further on, a spread would turn negative.
        return sharpened(state, (inside if share < 0 else outside)["sharpness"].item())
    return state
