"""How training ended, and what that does and does not show about the limits."""

import math

from cvar_torch.wording.verdict import Record, is_listed, judged_limits, listing

ROUNDING = 1e-8
CLEAR_ERRORS, ROOM = 3.0, 0.1
"""A cost is clearly lower by so many errors, and a limit is not pressed with this share spare."""
NEAR_OPTIMUM = 0.01
"""A limit is said not to bind only if the solver, where there is one, finds no larger gap."""


def no_update_lines(result: Record) -> list[str]:
    """The warning that comes first if the policy was never trained."""
    if result.get("updates", result["iterations"]):
        return []
    return [
        "This run made no update: its budget ended before the first one, so the policy is the "
        "one that it started with. Give a larger budget."
    ]


def training_lines(result: Record) -> list[str]:
    """What training shows about the limits, and last how it ended."""
    work = (
        f"{result['iterations']:,} iterations, {result['episodes']:,} episodes, "
        f"{result['steps']:,} steps and {result['seconds']:.1f} s"
    )
    if result.get("check_steps"):
        short = ", in trials that the budget cut short" if result.get("checks_shortened") else ""
        work += f" ({result['check_steps']:,} of the steps checked the environment{short})"
    if result["converged"]:
        ending = f"Training converged. The run took {work}."
    elif result.get("stopped"):
        ending = f"The monitor stopped training. The run took {work}."
    elif not result["selected"]:
        ending = f"Training ran to the end of its budget: {work}."
    else:
        ending = (
            f"The budget ran out before training converged, after {work}. "
            "Resume with a larger budget to go on."
        )
    return [*_aim_lines(result), *_limit_lines(result), *_chance_lines(result), ending]


def exact_lines(result: Record) -> list[str]:
    """A table policy's exact values against the optimum."""
    exact = result["exact"]
    if exact is None:
        return []
    if "skipped" in exact:
        return [f"Exact evaluation was skipped: {exact['skipped']}."]
    cost, optimum = exact["expected_cost"], exact["optimum"]
    how = "Exact" if exact["bracket"] is None else "Nearly exact (risk costs rounded up)"
    how = "Nearly exact (risk costs on a grid)" if exact.get("interpolated") else how
    named = [("CVaR", exact["cvar"])]
    if is_listed(result):
        named = [(own["label"], own["value"]) for own in exact["limits"]]
    values = "".join(f", {name} {value:.6g}" for name, value in named if value is not None)
    line = f"{how}: expected cost {cost:.6g}{values}."
    if result["risk"] == "least" and exact["least_risk"] is not None:
        return [f"{line} The least CVaR of any policy is {exact['least_risk']:.6g}."]
    if optimum is None:
        return [line]
    gap = f"{cost - optimum:.3g}" if exact["gap"] is None else f"{exact['gap']:.2%}"
    line += f" The optimum costs {optimum:.6g}, so the gap is {gap}."
    if _exactly_over(result):
        article = "a" if is_listed(result) else "the"
        line += f" This policy is over {article} limit, and the optimum is not."
    return [line, *_blind_lines(exact)]


def _blind_lines(exact: Record) -> list[str]:
    """How much of the gap no policy could close without seeing `spent`."""
    if (bound := exact.get("blind_bound")) is None:
        return []
    share = (bound - exact["optimum"]) / (exact["expected_cost"] - exact["optimum"])
    if share < 0.01:
        return []
    part = "most" if share > 0.5 else f"at least {int(100 * share)}%"
    return [
        f"This policy does not see spent, the risk cost so far. No such policy keeps the limit for "
        f"less than {bound:.6g}, so {part} of the gap is the price of not seeing spent."
    ]


def is_over(kind: str, figures: Record, limit: float) -> bool:
    """Whether the one limited quantity passes the limit by more than a solver's rounding."""
    value: float = figures["mean_risk" if kind == "mean" else "cvar"]
    return value > limit + ROUNDING * abs(limit)


def _exactly_over(result: Record) -> bool | None:
    """Whether the policy breaks a limit that training obeyed; None if that is not known."""
    exact = result["exact"] or {}
    if "expected_cost" not in exact or not _obeyed(result):
        return None
    if is_listed(result):
        return not all(own["kept"] for own in exact["limits"])
    return is_over(result["risk"], exact, result["limit"])


def _obeyed(result: Record) -> list[Record]:
    """The verdicts on the limits that training obeyed."""
    limits = judged_limits(result)
    if result["risk"] == "mean" and len(limits) == 1:  # The mean was not always judged.
        return [limits[0] | {"value": result["mean_risk"], "verdict": "undecided"}]
    return {"none": [], "least": [], "mean": limits[1:]}.get(result["risk"], limits)


def _aim_lines(result: Record) -> list[str]:
    if result["risk"] == "mean":
        return ["Training limited the mean risk cost. The verdict is about CVaR."]
    if result["risk"] == "least":
        judged = "" if result["limit"] is None else " The limit was only for the verdict."
        return [f"Training sought the least CVaR, and reached {result['cvar']:.6g}.{judged}"]
    ignored = result["risk"] == "none" and result["limit"] is not None
    return ["Training ignored the limit, as risk=none asks."] if ignored else []


def _chance_lines(result: Record) -> list[str]:
    """A hint if a policy with no memory has learned nothing, though no limit held it back."""
    start = result.get("random_cost")
    room = (x["limit"] - x["value"] > ROOM * abs(x["limit"]) for x in _obeyed(result))
    if start is None or not result["iterations"] or (result["binding"] and not all(room)):
        return []
    error = math.hypot(start["error"], result["expected_cost_error"])
    if not error or result["expected_cost"] < start["mean"] - CLEAR_ERRORS * error:
        return []
    return [
        f"The policy is not clearly cheaper than random actions, which cost {start['mean']:.4g}. "
        "If an observation hides something that earlier ones showed, give it a memory with "
        "policy=recurrent (in Python, network=cvar_torch.policies.recurrent)."
    ]


def _limit_lines(result: Record) -> list[str]:
    limits, exact = _obeyed(result), result["exact"] or {}
    if not limits:
        return []
    several = len(limits) > 1
    if exact.get("feasible") is False:
        return [f"{_proof(result, limits)} {_returned(result, limits)}"]
    broken = any(own["verdict"] == "not_met" for own in limits)
    if broken and _exactly_over(result) is not False:
        found = f"Training did not end inside {'all the limits' if several else 'the limit'}"
        if exact.get("feasible"):
            return [
                f"{found}, though the solver finds a policy that is. {_returned(result, limits)}"
            ]
        return [f"{found}. {_returned(result, limits)}", *_evidence(result, limits)]
    inside = all(own["value"] <= own["limit"] for own in limits)
    near = (exact.get("gap") or 0.0) <= NEAR_OPTIMUM
    if inside and near and result["converged"] and not result["binding"]:
        subject = "No limit binds" if several else "The limit does not bind"
        return [f"{subject}: this is the cheapest policy found, risk aside."]
    return []


def _name(result: Record, own: Record) -> str:
    if is_listed(result):
        return str(own["label"])
    return "mean risk cost" if result["risk"] == "mean" else "CVaR"


def _named(result: Record, limits: list[Record]) -> str:
    return listing(f"{_name(result, own)} within {own['limit']:g}" for own in limits)


def _proof(result: Record, limits: list[Record]) -> str:
    """What the solver has shown to be impossible."""
    exact = result["exact"]
    conflict = [limits[place] for place in exact.get("conflict") or [0]]
    if len(conflict) > 1:
        return (
            f"The limits cannot all be met. These conflict: {_named(result, conflict)}. No policy "
            "keeps them together, though one can once any of them is dropped."
        )
    subject = "The limit" if len(limits) == 1 else f"The limit of {conflict[0]['limit']:g}"
    return (
        f"{subject} cannot be met: the least {_name(result, conflict[0])} of any policy is "
        f"{exact['least_risk']:.6g}."
    )


def _returned(result: Record, limits: list[Record]) -> str:
    least = result.get("least_risky", False)
    if len(limits) > 1:
        over = [own for own in limits if own["value"] > own["limit"]] or limits
        values = listing(f"{own['label']} is {own['value']:.6g}" for own in over)
        return f"{'This is the nearest policy found. Its' if least else 'Here'} {values}."
    figure = f"{_name(result, limits[0])} is {limits[0]['value']:.6g}"
    return (
        f"This is the least risky policy found, and its {figure}."
        if least
        else f"This policy's {figure}."
    )


def _evidence(result: Record, limits: list[Record]) -> list[str]:
    """What the multipliers suggest. Training finds local optima, so they prove nothing."""
    flags = zip(limits, result.get("saturated", ()), strict=False)
    pressed = [own for own, saturated in flags if saturated]
    if not pressed:
        return []
    if len(pressed) > 1:
        sign = f"The multipliers of {_named(result, pressed)} ended at their maximum"
        meaning = "that these limits conflict"
    else:
        sign = f"The multiplier of {_named(result, pressed)} ended at its maximum"
        prices = zip(limits, result.get("multipliers", ()), strict=False)
        rivals = [own for own, price in prices if price > 0 and own is not pressed[0]]
        meaning = "that it is out of reach"
        meaning += f", alone or beside {_named(result, rivals)}" if rivals else ""
    return [f"{sign}. That suggests, but does not prove, {meaning}."]
