"""A run's opening and closing lines, in plain words."""

from typing import Any

from cvar_torch.limits import Risk
from cvar_torch.storage.run_folder import RunFolder

ROUNDING = 1e-8


def goal(risk: Risk) -> str:
    """The problem that is being solved."""
    level = f"alpha {risk.alpha:g} (the worst {100 * (1 - risk.alpha):g}% of episodes)"
    if risk.kind == "none":
        return f"Goal: the least expected cost, with no limit on risk. CVaR is given at {level}."
    if risk.kind == "mean":
        return (
            f"Goal: the least expected cost with a mean risk cost of at most {risk.limit:g}. "
            f"CVaR is given at {level}."
        )
    return f"Goal: the least expected cost with CVaR at most {risk.limit:g}, at {level}."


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
    lines = [
        f"Algorithm: {described('algorithm')}, {values['multiplier']}, {values['baseline']}, "
        f"{values['optimizer']}.",
        f"Policy: {described('policy')}.",
        f"Step sizes: {', '.join(f'{key} {schedule(key)}' for key in names)}.",
        f"The paper's conditions on step sizes are not all met: {'; '.join(unmet)}."
        if unmet
        else "The step sizes meet all of the paper's conditions.",
        f"Budget: {options('budget')}. Seed {values['seed']}.",
    ]
    if values["sampling"] != "plain":
        lines.append(f"Importance sampling by the {values['sampling']}.")
    return lines


def verdict_lines(result: dict[str, Any], simulated: bool) -> list[str]:
    """The estimates, the bound and the verdict."""
    limit, upper, lower = result["limit"], result["cvar_upper"], result["cvar_lower"]
    if limit is None:
        verdict = "There is no limit to judge against."
    elif result["verdict"] == "met":
        verdict = f"Verdict: met. With 95% confidence, CVaR is within the limit of {limit:g}."
    elif result["verdict"] == "not_met":
        verdict = (
            f"Verdict: not met. With 95% confidence, CVaR is at least {lower:.6g}, "
            f"above the limit of {limit:g}."
        )
    else:
        verdict = (
            f"Verdict: undecided. These episodes do not show which side of {limit:g} CVaR is on."
        )
    if upper is None and result["verdict_capped"]:
        bound = "none, since what a capped episode would still have cost is unknown"
    elif upper is None:
        bound = "none, since too few episodes fell in the tail; run more, or set risk.cap"
    elif result["bound"] == "asymptotic":
        bound = f"{upper:.6g} (95%, asymptotic: it rests on a large sample, not on a cap on C)"
    else:
        bound = f"{upper:.6g} (95%, valid at every sample size)"
    lines = [
        verdict,
        f"  Expected cost   {result['expected_cost']:.6g} "
        f"(standard error {result['expected_cost_error']:.2g})",
        f"  Mean risk cost  {result['mean_risk']:.6g}",
        f"  VaR             {result['var']:.6g}",
        f"  CVaR            {result['cvar']:.6g} at alpha {result['alpha']:g}",
        f"  Upper bound     {bound}",
        f"  From {result['verdict_episodes']:,} fresh episodes{_sampled(result)}.",
    ]
    if result["capped"]:
        lines.append(
            f"{result['capped']:,} episodes reached the step cap without ending, "
            f"{result['verdict_capped']:,} of them in the verdict. They count with their costs so "
            "far. Raise env.max_steps if episodes can be that long."
        )
    return lines + (_held_out_lines(result) if simulated else [])


def training_lines(result: dict[str, Any]) -> list[str]:
    """How training ended, and what that says about the limit."""
    kind, limit, exact = result["risk"], result["limit"], result["exact"] or {}
    name, risk = _limited(kind, result)
    over = result["verdict"] == "not_met" if kind == "cvar" else kind == "mean" and risk > limit
    lines = []
    if kind == "mean":
        side = "above" if over else "within"
        lines.append(
            f"Training limited the mean risk cost, which is {side} the limit. "
            "The verdict is about CVaR."
        )
    elif kind == "none" and limit is not None:
        lines.append("Training ignored the limit, as risk=none asks.")
    returned = f"This is the least risky policy found, and its {name} is {risk:.6g}."
    returned = returned if result["selected"] else f"This policy's {name} is {risk:.6g}."
    if exact.get("feasible") is False:
        lines.append(
            f"The limit cannot be met: the least {name} of any policy is "
            f"{exact['least_risk']:.6g}. {returned}"
        )
    elif over and result["converged"] and not exact.get("feasible"):
        lines.append(f"The limit cannot be met by any policy that training found. {returned}")
    elif over and result["selected"]:
        lines.append(f"No policy inside the limit was found. {returned}")
    elif kind != "none" and not result["binding"] and risk <= limit and result["converged"]:
        lines.append("The limit does not bind: this is the cheapest policy found, risk aside.")
    work = (
        f"{result['iterations']:,} iterations, {result['episodes']:,} episodes, "
        f"{result['steps']:,} steps and {result['seconds']:.1f} s"
    )
    if result["converged"]:
        return [*lines, f"Training converged. The run took {work}."]
    if not result["selected"]:
        return [*lines, f"Training ran to the end of its budget: {work}."]
    return [
        *lines,
        f"The budget ran out before training converged, after {work}. "
        "Resume with a larger budget to go on.",
    ]


def exact_lines(result: dict[str, Any]) -> list[str]:
    """A table policy's exact values against the optimum."""
    exact = result["exact"]
    if exact is None:
        return []
    if "skipped" in exact:
        return [f"Exact evaluation was skipped: {exact['skipped']}."]
    kind, cost, optimum = result["risk"], exact["expected_cost"], exact["optimum"]
    how = "Exact" if exact["bracket"] is None else "Nearly exact (risk costs rounded up)"
    line = f"{how}: expected cost {cost:.6g}, CVaR {exact['cvar']:.6g}."
    if optimum is None:
        return [line]
    gap = f"{cost - optimum:.3g}" if exact["gap"] is None else f"{exact['gap']:.2%}"
    line += f" The optimum costs {optimum:.6g}, so the gap is {gap}."
    if kind != "none" and is_over(kind, exact, result["limit"]):
        line += " This policy is over the limit, and the optimum is not."
    return [line]


def is_over(kind: str, figures: dict[str, Any], limit: float) -> bool:
    """Whether the limited quantity passes the limit by more than a solver's rounding."""
    return _limited(kind, figures)[1] > limit + ROUNDING * abs(limit)


def files_line(run: RunFolder) -> str:
    """Where the files are."""
    shown = ("result.json", "policy.pt", "policy.csv", "distribution.json", "config.yaml")
    return f"Files in {run}: {', '.join(name for name in shown if run.has(name))}."


def _limited(kind: str, figures: dict[str, Any]) -> tuple[str, float]:
    return ("mean risk cost", figures["mean_risk"]) if kind == "mean" else ("CVaR", figures["cvar"])


def _held_out_lines(result: dict[str, Any]) -> list[str]:
    later, limit = result["held_out"], result["limit"]
    lines = []
    if later is not None:
        side = "" if limit is None else "above" if later["cvar"] > limit else "within"
        lines.append(
            "On the held-out later part of the data, which training never saw: expected cost "
            f"{later['expected_cost']:.6g}, CVaR {later['cvar']:.6g}"
            + (f", {side} the limit." if side else ".")
        )
    return [*lines, "The bound covers the simulator, not the future."]


def _sampled(result: dict[str, Any]) -> str:
    if result["sampling"] != "plain":
        return f", importance sampled by the {result['sampling']}"
    if result["importance"] is not None:
        return f", sampled plainly, since the {result['importance']} gained nothing here"
    return ""


def _short(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(str, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)
