"""The environment and the limit that a config describes. A table needs no PyTorch."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from cvar_torch import checks
from cvar_torch.cli import entry, targets
from cvar_torch.cli.tables import LoadedTable
from cvar_torch.envs.table import Table
from cvar_torch.envs.totals import SUM, TOTALS, Series
from cvar_torch.errors import InputError
from cvar_torch.limits import RISKS, Risk, make_risk
from cvar_torch.storage import data_files
from cvar_torch.storage.factories import search_folders
from cvar_torch.storage.interruptions import past_failure
from cvar_torch.storage.run_folder import RunFolder

GYM = "cvar_torch.envs.gym.GymEnvironment"


class Problem(NamedTuple):
    """An environment that `make_sampler` accepts, and lines about it for the user."""

    env: Any
    lines: list[str]


def build_problem(node: Any) -> Problem:
    """The environment of a config's `env` section."""
    node, discount = _without_discount(node)
    factory = targets.factory("env", _gym_factory(node))
    if factory is None:
        raise InputError("env._target_ is not set. Give it, as in env._target_=my_module.MyEnv.")
    env = targets.call("env", factory)
    if isinstance(env, LoadedTable):
        return Problem(*env)
    if isinstance(env, Table):
        return Problem(env, [])
    import gymnasium

    from cvar_torch.envs.gym import GymEnvironment

    if isinstance(env, gymnasium.Env):  # Sampling needs many, so it is handed their factory.
        env.close()
        env = GymEnvironment(
            factory=factory, **({} if discount is None else {"discount": discount})
        )
    elif discount is not None:
        env.discount = discount
    return Problem(env, list(env.describe()) if hasattr(env, "describe") else [])


def _without_discount(node: Any) -> tuple[Any, Any]:
    """Take out `env.discount` unless the target has it as an argument, since any problem may."""
    if not isinstance(node, dict) or "discount" not in node or "kwargs" in node:
        return node, None
    rest = {key: value for key, value in node.items() if key != "discount"}
    return (node, None) if targets.takes(node, "discount") else (rest, node["discount"])


def _gym_factory(node: Any) -> Any:
    """With `env=gym`, make a user's `_target_` the factory, and their own keys its arguments."""
    if not isinstance(node, dict) or not {"id", "factory", "kwargs"} <= set(node):
        return node
    if isinstance(node["factory"], dict):
        return node | {"factory": node["factory"] | {"_partial_": True}}
    if node["_target_"] == GYM:
        return node
    from cvar_torch.envs.gym import GymEnvironment

    ours = {key: node[key] for key in GymEnvironment.__dataclass_fields__ if key in node}
    theirs = {key: value for key, value in node.items() if key not in ours} | node["kwargs"]
    targets.factory("env", theirs)
    return ours | {"_target_": GYM, "factory": theirs | {"_partial_": True}, "kwargs": {}}


def build_risk(node: Any, env: Any = None, limits: Any = None) -> tuple[Risk, list[str]]:
    """The request of a config's `limits`, or else of its `risk` section.

    A default limit that it takes is written back to that section.
    """
    node = targets.section("risk", node, ("kind", "alpha", "limit", "cap", "total"))
    lines: list[str] = []
    total = checks.choice("risk.total", node.get("total", SUM), TOTALS)
    kind = checks.choice("risk.kind", node["kind"], RISKS)
    if limits is not None:
        # An environment's own limit gives way to the list. One that the user typed is refused.
        typed = {override.lstrip("+").partition("=")[0] for override in entry.overrides()}
        limit = node["limit"] if "risk.limit" in typed else None
        total = total if "risk.total" in typed else SUM
        return make_risk(kind, node["alpha"], limit, node.get("cap"), limits, total), lines
    if node["limit"] is None and (default := default_limit(env, total)) is not None:
        node["limit"] = float(default)
        lines.append(f"risk.limit is not set, so it is this environment's default, {default:g}.")
    return RISKS[kind](node["alpha"], node["limit"], node.get("cap"), total), lines


def default_limit(env: Any, total: str) -> float | None:
    """An environment's own limit. Only an application has one on a peak or a drawdown."""
    if total != SUM:
        env = env.counting(Series(total, None).columns) if hasattr(env, "counting") else None
    return getattr(env, "default_limit", None)


def saved_environment(
    run: RunFolder, env: dict[str, Any], replaced: Collection[str] = ()
) -> dict[str, Any]:
    """A saved `env` section with its modules importable and its data files found and checked."""
    manifest = run.manifest()
    search_folders(manifest["started_in"], Path.cwd())
    data_files.find_again(run, env, manifest["data"], replaced)
    if "env.on_failure" not in replaced:
        past_failure(run, env)
    return env


def environment_of(run: RunFolder | str | Path) -> Any:
    """A saved run's environment: a `Table`, a `Simulator`, or what `make_sampler` takes for Gym."""
    folder = run if isinstance(run, RunFolder) else RunFolder(run)
    return build_problem(saved_environment(folder, folder.config()["env"])).env
