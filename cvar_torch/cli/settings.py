"""The trainer's `Settings` from a config, and the values that its nulls came to."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from cvar_torch import checks, ranks
from cvar_torch.algorithms import Algorithm, Parts, Remedies
from cvar_torch.baselines import Baseline
from cvar_torch.cli import targets
from cvar_torch.cli.entry import Config
from cvar_torch.cli.launch import local_rank
from cvar_torch.cli.saved import flatten
from cvar_torch.errors import InputError
from cvar_torch.importance import Importance
from cvar_torch.policies import NetworkFactory, cnn, recurrent
from cvar_torch.risk.estimators import CVaREstimator, VaREstimator
from cvar_torch.risk.multipliers import DampedMultiplier, Multiplier
from cvar_torch.schedules import Decay, Timescale
from cvar_torch.storage.policy_file import load_policy
from cvar_torch.training.budget import Budget
from cvar_torch.training.trainer import Settings, Trainer

MODULES = {
    "var": VaREstimator,
    "cvar": CVaREstimator,
    "multiplier": Multiplier,
    "baseline": Baseline,
}
SCHEDULES = ("zeta1", "zeta2", "gamma", "beta", "entropy")
USUAL_PARTS = (
    {"_target_": "cvar_torch.risk.multipliers.DampedMultiplier"},
    {"_target_": "cvar_torch.baselines.Critic"},
    {"_target_": "cvar_torch.schedules.PowerSchedule", "_partial_": True},
)
TRAINING = ("select", "search", "tolerance", "patience")
OF_PARTS = ("floor", "normalise")
KEYS = (
    *("env", "risk", "algorithm", "policy", "sampling", "optimizer", *MODULES, *SCHEDULES),
    *("seed", "device", "threads", "warm_start", "resume"),
    *("budget", "training", "checkpoint", "distributed", "limits", "remedies"),
    *("compare", "strict", "monitor", "parameters", "deterministic"),
)


def build_settings(config: Config) -> Settings:
    """Check and build every setting but the environment, the limit and the warm start."""
    training = targets.given(targets.section("training", config["training"], TRAINING + OF_PARTS))
    tuned = [key for key in (*MODULES, *SCHEDULES) if not _is_usual(config[key])]
    modules = {key: _module(key, config[key], MODULES[key]) for key in MODULES if key in tuned}
    if type(damped := modules.get("multiplier")) is DampedMultiplier:
        # An algorithm has gains of its own, which the keys that were left null must keep.
        given = targets.given(config["multiplier"])
        modules["multiplier"] = {key: x for key, x in damped.settings.items() if key in given}
    parts = Parts(
        **modules,
        **{key: _schedule(key, config[key]) for key in SCHEDULES if key in tuned},
        **{key: training.pop(key) for key in OF_PARTS if key in training},
        optimizer=_optimizer(config["optimizer"]),
        remedies=Remedies.of(
            targets.section("remedies", config.get("remedies", {}), vars(Remedies()))
        ),
    )
    algorithm = _module("algorithm", config["algorithm"], Algorithm)
    if algorithm is None:
        raise InputError("algorithm._target_ is not set.")
    return Settings(
        algorithm=algorithm,
        network=build_network(config["policy"]),
        budget_aware=config["policy"].get("budget_aware", True),
        parts=parts,
        importance=build_importance(config["sampling"]),
        budget=Budget(**targets.section("budget", config["budget"], Budget.__dataclass_fields__)),
        seed=config["seed"],
        deterministic=config.get("deterministic", False),
        device=build_device(config["device"]),
        **training,
    )


def build_network(node: Any) -> NetworkFactory | None:
    """The network's factory; None for the one that suits the environment."""
    if isinstance(node, dict):
        node = {key: value for key, value in targets.given(node).items() if key != "budget_aware"}
    return targets.factory("policy", node, supplied=1)


def build_importance(node: Any) -> Importance | None:
    """The request for importance sampling; None for plain sampling."""
    if isinstance(node, dict):
        for name in ("eta", "mu"):
            _schedule(f"sampling.{name}", node.get(name))
    importance: Importance | None = _module("sampling", node, Importance)
    return importance


def build_device(name: Any) -> str:
    """A device that works. Under torchrun, `cuda` is each process's own."""
    name = f"cuda:{local_rank()}" if name == "cuda" and ranks.size() > 1 else name
    try:
        torch.zeros(1, device=torch.device(name)).item()
    except Exception as error:
        reason = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise InputError(
            f"device must be cpu or a device that is present, such as cuda:0, not {name!r}: "
            f"{reason}."
        ) from None
    return str(name)


def with_warm_start(settings: Settings, run: Any) -> Settings:
    """Start from a saved policy, which keeps its own architecture."""
    policy, asked = load_policy(str(run)), settings.network
    saved = policy.factory
    assert isinstance(saved, partial)
    if isinstance(asked, partial):
        if asked.func is not saved.func:
            raise InputError(
                f"policy is {targets.name_of(asked)}, but that of warm_start={run} is "
                f"{targets.name_of(saved)}. Leave policy out: a warm start keeps its network."
            )
        held = _defaults(saved.func) | saved.keywords
        for key, value in asked.keywords.items():
            was = held.get(key)
            if value != (list(was) if isinstance(was, tuple) else was):
                raise InputError(f"policy.{key} is {value}, but that of warm_start={run} is {was}.")
    if policy.spec.budget_aware and not settings.budget_aware:
        raise InputError(f"policy.budget_aware is false, but that of warm_start={run} is true.")
    return replace(settings, warm_start=policy)


@contextmanager
def torch_threads(count: Any) -> Iterator[None]:
    """Run a block on this many of PyTorch's threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(checks.integer("threads", count, most=1024))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def resolved(config: Config, trainer: Trainer) -> dict[str, Any]:
    """Every setting by its dotted key, with the value in use for each that the config left null."""
    algorithm, policy = trainer.algorithm, trainer.algorithm.policy
    first, ignored = algorithm.lagrangian.tracked[0], algorithm.ignored(trainer.sampler)
    live: dict[str, Any] = {"var": first.var, "cvar": first.cvar, "multiplier": first.multiplier}
    live |= {key: timescale.scheduler for key, timescale in algorithm.clock.timescales.items()}
    live |= {"algorithm": algorithm, "policy": policy.network, "optimizer": algorithm.optimizer}
    live |= {"baseline": getattr(algorithm, "baseline", None)}
    live = {key: part for key, part in live.items() if key not in ignored}
    parts = (*MODULES, *SCHEDULES, "optimizer")
    values = {key: value for key, value in config.items() if key in live or key not in parts}
    for key, part in live.items():
        defaults = _defaults(type(part))
        held = vars(part) | getattr(part, "defaults", {}) | _bound(policy.factory, key == "policy")
        held |= part.settings if isinstance(part, DampedMultiplier) else {}
        found = {name: held.get(name, default) for name, default in defaults.items()}
        plain = {name: value for name, value in found.items() if _is_plain(value)}
        plain.pop("lr", None)
        values[key] = plain | targets.given(config.get(key, {})) | {"_target_": type(part).__name__}
    if (made_by := getattr(policy.factory, "func", policy.factory)) in (cnn, recurrent):
        values["policy"]["_target_"] = made_by.__name__
    values["policy"]["budget_aware"] = policy.spec.budget_aware
    values["budget"] = vars(trainer.budget)
    values["training"] = {key: getattr(trainer.settings, key) for key in TRAINING}
    values["training"] |= {key: getattr(trainer.settings.parts, key) for key in OF_PARTS}
    remedies = vars(algorithm.parts.remedies).items()
    values["remedies"] = {name: False if part is None else vars(part) for name, part in remedies}
    values["sampling"] = "plain" if algorithm.shift is None else algorithm.shift.form
    return {
        key.removesuffix("._target_"): value
        for key, value in flatten(values).items()
        if value is not None and not key.endswith("_partial_")
    }


def _is_usual(node: Any) -> bool:
    """Whether a part's section asks for nothing but what an algorithm takes by itself."""
    return isinstance(node, dict) and targets.given(node) in USUAL_PARTS


def _module(key: str, node: Any, kind: type) -> Any:
    part = targets.part(key, node)
    if part is not None and not isinstance(part, kind):
        raise InputError(f"{key}._target_ must be a {kind.__name__}, not a {type(part).__name__}.")
    return part


def _schedule(key: str, node: Any) -> Any:
    schedule = targets.factory(key, targets.given(node) if isinstance(node, dict) else node, 1)
    if schedule is not None:
        Timescale(key, Decay(1.0, 1.0, 1.0), partial(targets.call, key, schedule))
    return schedule


def _optimizer(node: Any) -> Any:
    if isinstance(node, dict) and "lr" in node:
        raise InputError("optimizer.lr has no effect: the learning rate is gamma. Set gamma.scale.")
    optimizer = targets.factory(
        "optimizer", targets.given(node) if isinstance(node, dict) else node, 1
    )
    if optimizer is not None:
        targets.call("optimizer", optimizer, [torch.zeros(1, 1, requires_grad=True)])
    return optimizer


def _defaults(target: Any) -> dict[str, Any]:
    parameters = inspect.signature(target).parameters.items()
    return {name: p.default for name, p in parameters if p.default is not p.empty}


def _bound(factory: Any, wanted: bool) -> dict[str, Any]:
    return getattr(factory, "keywords", {}) if wanted else {}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, bool | int | float | str)
