"""A run's opening and closing lines, in plain words."""

import shlex
from typing import Any

from cvar_torch.envs.totals import SUM
from cvar_torch.limits import Limits, Risk
from cvar_torch.storage.run_folder import VERDICT, RunFolder
from cvar_torch.wording import exact_lines, training_lines, verdict_lines
from cvar_torch.wording.comparison import comparison_lines, opening_lines, unused_lines
from cvar_torch.wording.terms import Objective
from cvar_torch.wording.training import is_over
from cvar_torch.wording.tuning import first_stage_lines
from cvar_torch.wording.verdict import listing

__all__ = [
    "closing_lines",
    "exact_lines",
    "files_line",
    "go_on_lines",
    "goal",
    "is_over",
    "setup_lines",
    "training_lines",
    "verdict_lines",
]


def goal(risk: Risk, gain: tuple[str, ...] | None = None) -> str:
    """The problem that is being solved. `gain` is an application's own name for minus G."""
    best = Objective(*gain or ()).best
    level = f"alpha {risk.alpha:g} (the worst {100 * (1 - risk.alpha):g}% of episodes)"
    level += f", of the {risk.total}" * (risk.total != SUM)
    least = f"Goal: {best}"
    if isinstance(risk, Limits):
        return f"{least} with {listing(f'{x.label} at most {x.bound:g}' for x in risk.limits)}."
    goals = {
        "none": f"{least}, with no limit on risk. CVaR is given at {level}.",
        "least": f"Goal: the least CVaR at {level}, and among near ties {best}.",
        "mean": f"{least} with a mean risk cost of at most {risk.enforced:g}. "
        f"CVaR is given at {level}.",
    }
    return goals.get(risk.kind, f"{least} with CVaR at most {risk.enforced:g}, at {level}.")


def setup_lines(values: dict[str, Any], unmet: list[str]) -> list[str]:
    """The parts, step sizes and budget in use, from the resolved settings."""

    def options(key: str) -> str:
        return ", ".join(
            f"{name.removeprefix(key + '.')} {_short(value)}"
            for name, value in values.items()
            if name.startswith(f"{key}.")
        )

    def described(key: str) -> str:
        return f"{values[key]} ({options(key)})" if options(key) else values[key]

    def schedule(key: str) -> str:
        if values[key] != "PowerSchedule":
            return described(key)
        scale, power, delay = (values[f"{key}.{name}"] for name in ("scale", "power", "delay"))
        return f"{scale:g} (1 + n/{delay:g})^-{power:g}" if scale and power else f"{scale:g}"

    names = [key for key in ("zeta1", "zeta2", "gamma", "beta", "entropy") if key in values]
    parts = [values[key] for key in ("multiplier", "baseline", "optimizer") if key in values]
    lines = [
        f"Algorithm: {', '.join([described('algorithm'), *parts])}.",
        f"Policy: {described('policy')}.",
    ]
    if names:
        lines += [
            f"Step sizes: {', '.join(f'{key} {schedule(key)}' for key in names)}.",
            f"The paper's conditions on step sizes are not all met: {'; '.join(unmet)}."
            if unmet
            else "The step sizes meet all of the paper's conditions.",
        ]
    lines.append(f"Budget: {options('budget')}. Seed {values['seed']}.")
    if values["sampling"] != "plain":
        lines.append(f"Importance sampling by the {values['sampling']}.")
    return lines


def closing_lines(result: dict[str, Any]) -> list[str]:
    """All that a finished training run shows."""
    return [
        *opening_lines(result, simulated=result["exact"] is None),
        *training_lines(result),
        *exact_lines(result),
        *unused_lines(result),
        *first_stage_lines(result),
        *comparison_lines(result),
    ]


def go_on_lines(result: dict[str, Any], run: RunFolder) -> list[str]:
    """The command that takes an undecided verdict further."""
    if result["verdict"] != "undecided" or result["verdict_capped"] or not run.has(VERDICT):
        return []
    return [f"To go on with the verdict: python -m cvar_torch.evaluate run={shlex.quote(str(run))}"]


def files_line(run: RunFolder) -> str:
    """Where the files are."""
    shown = ("result.json", "policy.pt", "policy.csv", "distribution.json", "config.yaml")
    return f"Files in {run}: {', '.join(name for name in shown if run.has(name))}."


def _short(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(str, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)
