"""The verdict on episodes that really happened, and how they compare with a simulator's."""

import math

from cvar_torch.wording.verdict import Record, verdict_lines

SIGNS = {
    "mean": "is higher on the whole",
    "threshold": "passes {threshold:.6g} too often",
    "worst": "passes that of the worst simulated episode too often",
}


def observed_lines(result: Record) -> list[str]:
    """What is most pressing first: a simulator that is too kind, or else the verdict."""
    own, match = own_verdict_lines(result), simulator_lines(result)
    return [*match, *own] if result["matches_simulator"] is False else [*own, *match]


def own_verdict_lines(result: Record) -> list[str]:
    """The verdict from the real episodes alone. Figures are indented."""
    cost = result["expected_cost"]
    known = cost is not None and math.isfinite(cost)
    stand_in = {} if known else {"expected_cost": 0.0, "expected_cost_error": 0.0}
    first, cost_line, *rest = verdict_lines(result | stand_in, simulated=False)
    lines = [first, *[cost_line] * known]
    lines += [line.replace(" fresh episodes", " observed episodes") for line in rest]
    if result["limits"] and not result["dependence"]:
        lines.append("It is safe to judge them again as more are added.")
    return lines


def simulator_lines(result: Record) -> list[str]:
    """Whether the real episodes are riskier than the run's, then the figures, indented."""
    if (simulator := result["simulator"]) is None:
        return []
    where = f"the {simulator['episodes']:,} that {simulator['run']} simulated"
    lines = [f"They match the simulator. These episodes are not clearly riskier than {where}."]
    if not result["matches_simulator"]:
        signs = " ".join(_sign(own) for own in simulator["costs"] if own["alarm"])
        lines = [
            f"Riskier than the simulator. These episodes are clearly riskier than {where}, so "
            f"that run's verdict does not hold for them. {signs}"
        ]
    for own in simulator["costs"]:
        name = own["cost"] or "risk cost"
        lines += [
            f"  Mean {name}: {own['mean']:.6g}, against {own['simulated_mean']:.6g} simulated.",
            f"  Above {threshold_words(own)}: {own['passed']:,} of {result['verdict_episodes']:,}, "
            f"where {own['expected']:,.1f} would be expected.",
        ]
    return lines


def threshold_words(own: Record, digits: int = 6) -> str:
    """What the real episodes are counted above."""
    value = f"{own['threshold']:.{digits}g}"
    return value if own["alpha"] is None else f"the simulator's VaR of {value}"


def _sign(own: Record) -> str:
    alarm = own["alarm"]
    since = f", from about episode {alarm['began']:,}" * (alarm["began"] > 1)
    return (
        f"Their {own['cost'] or 'risk cost'} {SIGNS[alarm['by']].format(**own)}{since}, "
        f"which was clear by episode {alarm['noticed']:,}."
    )
