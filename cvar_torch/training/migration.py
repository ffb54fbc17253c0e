"""A trainer's state of an earlier format, brought up to the present one."""

import math
from typing import Any

FORMAT = 2

State = dict[str, Any]

_RENAMED = {
    "aim_": "by_limit.0.aim_",
    "scales.calm_spread_": "scales.slow_spread_",
    "scales.risk_spread_": "by_limit.0.scales.first_spread_",
    "scales.risk_swing_": "by_limit.0.scales.spread_",
    "scales.mean_risk_": "by_limit.0.scales.mean_",
    "scales.violation_": "by_limit.0.scales.violation_",
}
_OF_BLOCK = ("iterations", "episodes", "steps", "cost")


def migrated(state: State, limited: bool) -> State:
    """The state in the present format. Format 1, which names none, has one limit or none."""
    if "format" in state:
        return state

    def listed(value: Any) -> list[Any]:
        return [value] if limited else []

    def block(old: State) -> State:
        means = {name: x for name, x in old.items() if name == "episodes" or name not in _OF_BLOCK}
        return {name: old[name] for name in _OF_BLOCK} | {"limits": listed(means)}

    course, windows = state["course"], listed(_window(state["algorithm"]))
    now, trials = course["now"], course["trials"]
    if trials is not None:
        fork, best = trials["fork"], trials["best"]
        trials = trials | {
            "place": 0,
            "passed": [],
            "seen": [trials["seen"]],
            "fork": fork and _algorithm(fork),
            "best": best and [_algorithm(best[0]), block(best[1]), [_window(best[0])]],
        }
    controller = {
        "now": {
            "phase": now["phase"],
            "offsets": listed(now["offset"]),
            "steered": now["steered"],
            "windows": windows,
        },
        "trials": trials,
        "blocks": [block(old) for old in course["blocks"]],
        "snapshots": [[block(old), policy] for old, policy in course["snapshots"]],
    }
    rest = {name: value for name, value in state.items() if name != "course"}
    return rest | {"algorithm": _algorithm(state["algorithm"]), "controller": controller}


def _window(algorithm: State) -> tuple[float, float]:
    return float(algorithm.get("var.low_", -math.inf)), float(algorithm.get("var.high_", math.inf))


def _algorithm(old: State) -> State:
    def renamed(key: str) -> str:
        own = key.startswith(("var.", "cvar.", "multiplier."))
        return f"by_limit.0.{key}" if own else _RENAMED.get(key, key)

    return {renamed(key): value for key, value in old.items()}
