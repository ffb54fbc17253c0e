"""The verdict in each scenario."""

from functools import partial
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from cvar_torch.reporting.canvas import GREEN, INK, ORANGE, RED, chart, legend
from cvar_torch.reporting.page import Listing, Section
from cvar_torch.reporting.records import VERDICTS, Record
from cvar_torch.reporting.text import figure, plain
from cvar_torch.wording.scenarios import scenario_table

COLOURS = {"met": GREEN, "undecided": ORANGE, "not_met": RED}


def scenario_section(record: Record) -> list[Section]:
    """Nothing, unless the run had scenarios."""
    result = record.result
    if not (each := result.get("scenarios")):
        return []
    headings, *rows = scenario_table(result)
    for row in rows:
        settings = (record.config.get("scenarios") or {}).get(row[0]) or {}
        row.append(", ".join(f"{key}={value}" for key, value in settings.items()))
    charts = [
        chart(
            f"{own['label']}, with its 95% bounds",
            partial(_draw, {name: found["limits"][place] for name, found in each.items()}),
            span=6,
            height=min(0.9 + 0.3 * len(each), 12),
            salt=str(place),
        )
        for place, own in enumerate(result["limits"])
    ]
    line = (
        "The expected cost above is the mean over the scenarios. Every other figure of the verdict "
        f"on this page is that of the worst, {result['worst_scenario']}."
    )
    return [Section("Scenarios", [line], charts, [Listing(rows, (*headings, "Settings"))])]


def _draw(findings: dict[str, dict[str, Any]], axes: Axes) -> None:
    marks: dict[str, Artist] = {}
    for row, own in enumerate(findings.values()):
        ends = [own["value"] if own[key] is None else own[key] for key in ("lower", "upper")]
        colour = COLOURS[own["verdict"]]
        axes.plot(ends, [row, row], color=colour, linewidth=3, alpha=0.4, solid_capstyle="butt")
        (marks[own["verdict"]],) = axes.plot(own["value"], row, "o", color=colour)
    entries = [(marks[key], word) for key, word in VERDICTS.items() if key in marks]
    line = axes.axvline(own["limit"], color=INK, ls="--")
    legend(axes, [*entries, (line, f"limit {figure(own['limit'], 4)}")])
    axes.set_yticks(range(len(findings)), [plain(name, 28) for name in findings])
    axes.set_ylim(len(findings) - 0.5, -0.5)
