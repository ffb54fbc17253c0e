"""The key `scenarios`."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from cvar_torch.cli.build import build_problem
from cvar_torch.cli.entry import Config
from cvar_torch.envs.gym import GymEnvironment
from cvar_torch.limits import Risk
from cvar_torch.recordings.saving import Saved
from cvar_torch.rules import Comparison
from cvar_torch.scenarios.combining import together
from cvar_torch.scenarios.parsing import environment_in, laid_over, naming, parse_scenarios
from cvar_torch.verdict import Assessment


class Judged(NamedTuple):
    """What `evaluate` finds on one environment, or on all."""

    assessment: Assessment
    comparison: Comparison | None
    record: dict[str, Any]
    kept: Saved


def judge_each(envs: dict[str, Any], judge: Callable[..., Judged], risk: Risk) -> Judged:
    """All scenarios' verdicts as one. A saved episode's file begins with its scenario's name."""
    each, kept = {}, Saved()
    for place, (name, env) in enumerate(envs.items(), 1):
        with naming(name):
            each[name] = own = judge(env, where=f", in the scenario {name}")
        prefix = name if re.fullmatch(r"[\w-]{1,60}", name) else f"scenario {place}"
        kept.files |= {f"{prefix}.{file}": content for file, content in own.kept.files.items()}
        kept.lines += [f"With the prefix '{prefix}.': {line}" for line in own.kept.lines]
    return Judged(*together({name: own[:3] for name, own in each.items()}, risk), kept)


def scenario_environments(config: Config, env: Any) -> dict[str, Any]:
    """Each scenario's environment, if there are any. The config keeps what a file of them held.

    `env` is the config's own. One that has no `kwargs`, such as an application, takes `env.KEY`.
    """
    if config.get("scenarios") is None:
        return {}
    config["scenarios"], node, found = parse_scenarios(config["scenarios"]), config["env"], {}
    for name, settings in config["scenarios"].items():
        with naming(name):
            if "kwargs" in node:
                found[name] = build_problem(laid_over(node, {"kwargs": settings})).env
            elif isinstance(env, GymEnvironment):
                found[name] = environment_in(env, settings)
            else:
                found[name] = build_problem(laid_over(node, settings)).env
    return found
