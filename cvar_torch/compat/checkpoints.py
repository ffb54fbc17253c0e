"""A trainer's state of an earlier format, brought up to the present one."""

import math
from collections.abc import Callable
from typing import Any

FORMAT = 4

State = dict[str, Any]
Conversion = Callable[[State], State]

_RENAMED = {
    "aim_": "by_limit.0.aim_",
    "scales.calm_spread_": "scales.slow_spread_",
    "scales.risk_spread_": "by_limit.0.scales.first_spread_",
    "scales.risk_swing_": "by_limit.0.scales.spread_",
    "scales.mean_risk_": "by_limit.0.scales.mean_",
    "scales.violation_": "by_limit.0.scales.violation_",
}
_OF_BLOCK = ("iterations", "episodes", "steps", "cost")


_MOVED_IN_3 = {
    "by_limit.": "lagrangian.by_limit.",
    "scales.": "lagrangian.scales.",
    "steps.": "buffer.",
    "learner.rounds_": "critic.rounds_",
    "learner.critic.lagging.": "critic.target.",
    "learner.": "",
}
_NEW_IN_4 = (".cost_noise_", ".earlier_", "loss_scale.size_")


def migrated(state: State, trainer: Any) -> State:
    """The state in the present format, for a `Trainer` with the run's settings."""
    if "format" not in state:
        state = _from_1(state, bool(trainer.risk.limits))
    if state["format"] == 2:
        return _from_2(state, trainer)
    return _from_3(state, trainer) if state["format"] == 3 else state


def _from_3(state: State, trainer: Any) -> State:
    """The new running values are as at the start of the saved attempt."""
    trainer.take_up(*state["attempt"])
    fresh = trainer.state_dict()["algorithm"]
    new = {key: x for key, x in fresh.items() if key.endswith(_NEW_IN_4)}
    return _converted(state, lambda old: new | old, lambda old: old)


def _from_2(state: State, trainer: Any) -> State:
    """What format 2 lacks is as at the trainer's start, and what has gone since is dropped."""
    if state["algorithm"].get("model", {}).get("stages", {}).get("now") == "handed over":
        trainer.take_up(1, "ppo_cvar", "real episodes refuted the model of model_cvar", None)
    fresh = trainer.state_dict()

    def algorithm(old: State) -> State:
        new = dict(fresh["algorithm"])
        for key, value in old.items():
            prefix = next((x for x in _MOVED_IN_3 if key.startswith(x)), "")
            key = _MOVED_IN_3.get(prefix, "") + key.removeprefix(prefix)
            if key in new and key not in ("_extra_state", "visits._extra_state"):
                new[key] = value
        timescales = old["_extra_state"]
        clock = {"term": timescales["gamma"][1]["last_epoch"], "timescales": timescales}
        critic = {"critic": old["learner._extra_state"]} if "learner._extra_state" in old else {}
        return new | {"_extra_state": clock | critic}

    def block(old: State) -> State:
        rest = {name: value for name, value in old.items() if name != "iterations"}
        return rest | {"terms": old["iterations"], "pool": []}

    return fresh | _converted(state, algorithm, block) | {"attempt": [*fresh["attempt"][:3], 0.0]}


def _converted(state: State, algorithm: Conversion, block: Conversion) -> State:
    """Convert every algorithm's and block's state, those of the search's trials too."""
    controller = state["controller"]
    if (trials := controller["trials"]) is not None:
        fork, best = trials["fork"], trials["best"]
        best = best and [algorithm(best[0]), block(best[1]), best[2]]
        trials = trials | {"fork": fork and algorithm(fork), "best": best}
    controller = controller | {
        "trials": trials,
        "blocks": [block(old) for old in controller["blocks"]],
        "snapshots": [[block(old), policy] for old, policy in controller["snapshots"]],
    }
    own = {"format": FORMAT, "algorithm": algorithm(state["algorithm"]), "controller": controller}
    return state | own


def _from_1(state: State, limited: bool) -> State:
    """Format 1, which names none, has one limit or none."""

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
    algorithm = _algorithm(state["algorithm"])
    return rest | {"format": 2, "algorithm": algorithm, "controller": controller}


def _window(algorithm: State) -> tuple[float, float]:
    return float(algorithm.get("var.low_", -math.inf)), float(algorithm.get("var.high_", math.inf))


def _algorithm(old: State) -> State:
    def renamed(key: str) -> str:
        own = key.startswith(("var.", "cvar.", "multiplier."))
        return f"by_limit.0.{key}" if own else _RENAMED.get(key, key)

    return {renamed(key): value for key, value in old.items()}
