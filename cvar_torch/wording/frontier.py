"""What each limit costs, as a table."""

from collections.abc import Sequence

from cvar_torch.wording.terms import Objective
from cvar_torch.wording.verdict import Record

ENDS = {"least": "least risk", "none": "no limit"}


def point_name(kind: str, limit: float | None) -> str:
    """What a point of a frontier is called."""
    return ENDS.get(kind) or f"limit {limit:g}"


def frontier_lines(results: list[Record], names: Sequence[str] = ()) -> list[str]:
    """A row for each run, of which the last is the risk-neutral one."""
    neutral = results[-1]
    objective = Objective.of(neutral.get("review"))
    rows = [["Run", "Point", "CVaR", objective.name.capitalize(), "Over no limit", "Verdict"]]
    for place, result in enumerate(results):
        verdict = "" if result["limit"] is None else result["verdict"].replace("_", " ")
        cause = "the monitor stopped it" if result.get("stopped") else "the budget ran out"
        notes = [verdict, "" if result["converged"] else cause]
        rows.append(
            [
                names[place] if names else str(place),
                point_name(result["risk"], result["limit"]),
                f"{result['cvar']:.5g}",
                f"{objective.sign * result['expected_cost']:.5g}",
                f"{objective.sign * (result['expected_cost'] - neutral['expected_cost']) + 0:+.3g}",
                "; ".join(filter(None, notes)),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [f"What each limit on CVaR at {neutral['alpha']:g} costs on {neutral['environment']}:"]
    lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if len(results) == len(ENDS):
        lines.append(
            "No policy was found with less CVaR than the cheapest has, so there is no limit to "
            "choose."
        )
    return lines
