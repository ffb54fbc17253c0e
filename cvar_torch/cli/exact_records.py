"""The exact solver's answers, as records for `result.json` and as lines for the user."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar

from cvar_torch import exact
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.errors import TooLargeError
from cvar_torch.limits import LeastCVaR, Limit, MeanRisk, NoRisk, Risk

Record = dict[str, Any]
Answer = TypeVar("Answer")

TOO_SLOW = "the table is too large to solve in a few seconds"


def is_plain(table: Table, risk: Risk, policy: TablePolicy | None) -> bool:
    """Whether all is about C alone, without a horizon. Costs off a grid then get a bracket."""
    reads_c = policy is None or policy.costs == (None,)
    return type(risk) in (Risk, MeanRisk, NoRisk) and table.timeline is None and reads_c


def entry(limit: Limit, value: float, kept: bool) -> Record:
    """A limit's settings, with a policy's value for it."""
    return limit.settings() | {"label": limit.label, "value": value, "kept": kept}


def of_policy(
    table: Table, policy: TablePolicy, risk: Risk, step: float | None, quick: bool = False
) -> Record:
    """A policy's values, for the limits that training obeys."""
    evaluate = partial(exact.evaluate_limits, table, policy, step=step, quick=quick)
    found, headline = _with_headline(evaluate, risk)
    return {
        "expected_cost": found.expected_cost,
        "mean_risk": None if headline is None else found.mean_risk[headline],
        "var": None if headline is None else found.var[headline],
        "cvar": None if headline is None else found.values[headline],
        "expected_steps": found.expected_steps,
        "bracket": None,
        **_limits(risk, found),
    }


def of_optimum(table: Table, risk: Risk, step: float | None) -> tuple[Record, TablePolicy]:
    """The optimum and its policy. A figure that was not asked for is None if it would be slow."""
    best, headline = _with_headline(partial(exact.solve_limits, table, step=step), risk)
    cvar = None if headline is None else best.found.values[headline]
    record = {
        "alpha": risk.alpha,
        "limit": risk.limit,
        "feasible": best.feasible,
        "expected_cost": best.expected_cost if best.feasible else None,
        "cvar": cvar if best.feasible else None,
        "risk_neutral_cost": best.risk_neutral.expected_cost,
        "least_cvar": cvar if _seeks_least(risk) else _least_cvar(table, risk, step),
        "risk_neutral_cvar": None if headline is None else best.risk_neutral.values[headline],
        "risk": risk.kind,
        "environment": table.name,
        "bracket": None,
        **_limits(risk, best.found),
        "conflict": list(best.conflict),
        "least_risk": best.least,
    }
    for own, neutral in zip(record["limits"], best.risk_neutral.values, strict=False):
        own["risk_neutral"] = neutral
    return record, best.policy


def of_run(table: Table, policy: TablePolicy, risk: Risk) -> Record:
    """A trained policy's values beside the optimum, as far as they take a few seconds."""
    if is_plain(table, risk, policy):
        return _of_plain_run(table, policy, risk)
    try:
        figures = of_policy(table, policy, risk, None, quick=True)
    except TooLargeError:
        return {"skipped": TOO_SLOW}
    try:
        best = exact.solve_limits(table, risk.limits, quick=True)
    except TooLargeError:
        return figures | _against(figures, None, None, None) | {"conflict": []}
    least = best.found.values[0] if _seeks_least(risk) else best.least
    optimum = _against(figures, best.feasible, best.expected_cost, least)
    return figures | optimum | {"conflict": list(best.conflict)}


def optimum_lines(record: Record) -> list[str]:
    """What `of_optimum` found."""
    limits = record["limits"]
    if record["feasible"]:
        lines = [f"Optimum: expected cost {record['expected_cost']:.8g}{_lone_cvar(record)}."]
    elif len(limits) == 1:
        lines = [conflict_line(record), "policy.csv holds the cheapest policy that reaches it."]
    else:
        held = "policy.csv holds the cheapest policy that keeps each limit it can, in their order:"
        lines = [conflict_line(record), held]
    lines += [f"{_line(own)} Risk-neutral: {own['risk_neutral']:.8g}." for own in limits]
    if limits:
        lines.append(f"Risk-neutral optimum: expected cost {record['risk_neutral_cost']:.8g}.")
    return lines + _grid_lines(record)


def policy_lines(subject: str, figures: Record | None, optimum: float | None) -> list[str]:
    """What `of_policy` found, beside the optimal cost if that is known."""
    if figures is None:
        return []
    cost = figures["expected_cost"]
    line = f"{subject}: expected cost {cost:.8g}{_lone_cvar(figures)}."
    if optimum is not None:
        gap = f"{(cost - optimum) / abs(optimum):.2%}" if optimum else f"{cost:.3g}"
        line += f" The optimum costs {optimum:.8g}, so the gap is {gap}."
    return [line, *map(_line, figures["limits"]), *_grid_lines(figures)]


def conflict_line(record: Record) -> str:
    """Which of a record's limits cannot be met together."""
    limits = [record["limits"][place] for place in record["conflict"]]
    *others, last = (f"{own['label']} within {own['limit']:g}" for own in limits)
    if not others:
        return f"No policy has {last}: the least is {record['least_risk']:.8g}."
    return (
        f"These limits conflict: {', '.join(others)} and {last}. "
        "No policy keeps them all, though one can once any of them is dropped."
    )


def _with_headline(
    ask: Callable[[Sequence[Limit]], Answer], risk: Risk
) -> tuple[Answer, int | None]:
    """The answer about the limits, and the place in it of the leading CVaR, unless that is slow."""
    limits, headline = risk.limits, risk.headline
    if headline in limits or _seeks_least(risk):
        return ask(limits), 0 if _seeks_least(risk) else limits.index(headline)
    with suppress(TooLargeError):
        return ask([*limits, replace(headline, limit=None)]), len(limits)
    return ask(limits), None


def _seeks_least(risk: Risk) -> bool:
    return any(isinstance(limit, LeastCVaR) for limit in risk.limits)


def _least_cvar(table: Table, risk: Risk, step: float | None) -> float | None:
    own = table.with_risk_cost(risk.headline.cost)
    if step is None and own.risk_grid and exact.is_quick(own, risk.alpha, None):
        return exact.solve(own, risk.alpha, None).least_cvar
    return None


def _limits(risk: Risk, found: exact.LimitValues) -> Record:
    return {
        "limits": list(map(entry, risk.limits, found.values, found.kept)),
        "interpolated": {name or "risk_cost": step for name, step in found.interpolated.items()},
    }


def _of_plain_run(table: Table, policy: TablePolicy, risk: Risk) -> Record:
    if not exact.is_quick(table, risk.alpha, risk.limit):
        return {"skipped": TOO_SLOW}
    figures = asdict(exact.evaluate(table, policy, risk.alpha))
    if any(limit.has_threshold for limit in risk.limits):
        best, value = exact.solve(table, risk.alpha, risk.limit), figures["cvar"]
        optimum = _against(figures, best.feasible, best.expected_cost, best.least_cvar)
        optimum |= _blind(table, policy, risk, figures["expected_cost"], optimum["optimum"])
    else:
        mean, value = (
            exact.solve_mean(table, risk.limit if risk.limits else None),
            figures["mean_risk"],
        )
        optimum = _against(figures, mean.feasible, mean.expected_cost, mean.least_mean_risk)
    limits = list(map(entry, risk.limits, [value], exact.kept(table, risk.limits, [value])))
    return figures | optimum | {"limits": limits, "conflict": [] if optimum["feasible"] else [0]}


def _blind(
    table: Table, policy: TablePolicy, risk: Risk, cost: float, optimum: float | None
) -> Record:
    """For a policy that ignores `spent`, the least that any such policy costs within the limit."""
    blind = (policy.probability == policy.probability[:, :1]).all()
    if not blind or risk.limit is None or optimum is None or cost <= optimum:
        return {}
    from cvar_torch.exact.blind import blind_bound  # It imports Numba, which `solve` does without.

    bound = blind_bound(table, risk.alpha, risk.limit, most=cost + (cost - optimum))
    return {} if bound is None else {"blind_bound": bound}


def _against(
    figures: Record, feasible: bool | None, optimum: float | None, least: float | None
) -> Record:
    gap = (figures["expected_cost"] - optimum) / abs(optimum) if feasible and optimum else None
    return {
        "feasible": feasible,
        "optimum": optimum if feasible else None,
        "gap": gap,
        "least_risk": least,
    }


def _lone_cvar(record: Record) -> str:
    return "" if record["limits"] or record["cvar"] is None else f", CVaR {record['cvar']:.8g}"


def _line(own: Record) -> str:
    side = "within" if own["kept"] else "over"
    against = "" if own["limit"] is None else f", {side} the limit of {own['limit']:g}"
    return f"  {own['label']} is {own['value']:.8g}{against}."


def _grid_lines(record: Record) -> list[str]:
    return [
        f"Sums of {name} were interpolated on a grid of {step:g}, so figures that depend on "
        "their tail are approximate."
        for name, step in record["interpolated"].items()
    ]
