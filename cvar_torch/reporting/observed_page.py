"""The page about episodes that really happened."""

from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from cvar_torch.arrays import Floats
from cvar_torch.envs.table import common_step
from cvar_torch.reporting.canvas import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    PALE,
    RED,
    chart,
    legend,
    log_scale,
    percent,
)
from cvar_torch.reporting.page import Card, Listing, Page, Section
from cvar_torch.reporting.records import VERDICTS, law_of
from cvar_torch.reporting.risk_charts import Law
from cvar_torch.reporting.text import DATE, cost_words, figure, plain
from cvar_torch.reporting.units import COST, Units
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.wording.observed import observed_lines, threshold_words

MOST_DOTS = 2000
"""A longer series is drawn as the range of each of this many stretches."""
Match = dict[str, Any] | None


def observed_page(folder: RunFolder, units: Units) -> Page:
    """The verdict, then each cost's episodes in their order and beside the simulator's."""
    result, manifest = folder.result(), folder.manifest()
    said = [line for line in observed_lines(result) if line[0] != " "]
    headline, _, rest = said[0].partition(". ")
    matches = {own["cost"]: own for own in (result["simulator"] or {}).get("costs", ())}
    sections = [
        _section(own["cost"], np.array(own["totals"]), matches.get(own["cost"]), units)
        for own in folder.distribution()["in_order"]
    ]
    command = " ".join(["python -m cvar_torch.evaluate", *manifest["overrides"]])
    rows = [["Command", "a call from Python" if manifest.get("python") else command]]
    rows.append(["Version of cvar_torch", manifest["version"]])
    tone = result["verdict"] if result["limits"] else ""
    when = f"{datetime.fromisoformat(manifest['date']):{DATE}}"
    return Page(
        title=f"Observed episodes: {result['observed']}",
        subtitle=f"{result['verdict_episodes']:,} episodes that really happened, judged {when}.",
        verdict="not_met" if result["matches_simulator"] is False else tone,
        headline=headline,
        lines=[line for line in (rest, *said[1:]) if line],
        cards=_cards(result, units),
        sections=[*sections, Section("Set-up", result["read"], tables=[Listing(rows)])],
        flags=["not independent"] * bool(result["dependence"]),
    )


def _cards(result: dict[str, Any], units: Units) -> list[Card]:
    cards = []
    for own in result["limits"]:
        unit = "" if own["kind"] == "chance" else units.of(own["cost"])
        note = f"limit {figure(own['limit'])}: {VERDICTS[own['verdict']]}"
        cards.append(Card(own["label"], figure(own["value"], 4), note, unit))
    if not cards:
        cards.append(Card(f"CVaR at {result['alpha']:g}", figure(result["cvar"], 4), "no limit"))
    for own in (result["simulator"] or {}).get("costs", ()):
        name, unit = cost_words(own["cost"]), units.of(own["cost"])
        for key in ("mean", "worst"):
            note = f"{figure(own[f'simulated_{key}'], 4)} in the simulator"
            cards.append(Card(f"{key.capitalize()} {name}", figure(own[key], 4), note, unit))
        note = f"{own['expected']:,.1f} would be expected"
        cards.append(Card(f"Above {threshold_words(own, 4)}", f"{own['passed']:,}", note))
    if result["expected_cost"] is not None:
        note = f"standard error {figure(result['expected_cost_error'], 2)}"
        cards.append(Card("Mean cost", figure(result["expected_cost"]), note, units.of(COST)))
    return cards


def _section(cost: str | None, totals: Floats, match: Match, units: Units) -> Section:
    name = cost_words(cost)
    label = plain(units.label(f"{name} of an episode", cost), 48)
    values, counts = np.unique(totals, return_counts=True)
    laws = Law(values, counts / len(totals)), law_of(match["distribution"]) if match else None
    charts = [
        chart("In their order", partial(_draw_series, totals, match, label), 6, 2.6, name),
        chart("Distribution", partial(_draw_shares, *laws, len(totals), label), salt=name),
        chart("Chance of reaching each value", partial(_draw_tails, *laws, label), salt=name),
    ]
    return Section(name[0].upper() + name[1:], charts=charts)


def _draw_series(totals: Floats, match: Match, label: str, axes: Axes) -> None:
    numbers = np.arange(1, len(totals) + 1)
    entries: list[tuple[Artist, str]] = []
    if len(totals) > MOST_DOTS:
        starts = np.arange(MOST_DOTS) * len(totals) // MOST_DOTS
        ends = np.minimum.reduceat(totals, starts), np.maximum.reduceat(totals, starts)
        axes.fill_between(numbers[starts], *ends, color=PALE, linewidth=0)
    else:
        over = totals > (match["threshold"] if match else np.inf)
        for rows, colour in ((~over, BLUE), (over, ORANGE)):
            axes.plot(numbers[rows], totals[rows], "o", color=colour, markersize=3)
    if match is not None:
        mean, threshold = match["simulated_mean"], match["threshold"]
        entries.append(
            (axes.axhline(mean, color=MUTED, ls=":"), f"simulated mean {figure(mean, 4)}")
        )
        name = "threshold" if match["alpha"] is None else "simulated VaR"
        entries.append((axes.axhline(threshold, color=ORANGE), f"{name} {figure(threshold, 4)}"))
        if alarm := match["alarm"]:
            line = axes.axvline(alarm["noticed"], color=RED, ls="--")
            entries.append((line, f"clearly riskier by episode {alarm['noticed']:,}"))
        legend(axes, entries)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="episode", ylabel=plain(label, 30))


def _draw_shares(real: Law, simulated: Law | None, count: int, label: str, axes: Axes) -> None:
    shown = [real.values]
    if simulated is not None:
        inside = np.minimum(simulated.reached, np.cumsum(simulated.probabilities)) > 0.002
        shown.append(simulated.values[inside])
    values = np.concatenate(shown)
    low, span = values.min(), np.ptp(values) or abs(values[0]) or 1.0
    width = span / np.clip(2 * count**0.5, 8, 48)
    if (step := common_step(values - low)) is not None and np.ptp(values):
        low, width = low - step / 2, step * np.ceil(width / step)
    edges = low + width * np.arange(int((values.max() - low) / width) + 2)

    def shares(law: Law) -> Floats:
        return np.histogram(law.values, edges, weights=law.probabilities)[0]

    axes.bar(edges[:-1] + width / 2, shares(real), 0.9 * width, color=PALE)
    if simulated is not None:
        outline = axes.stairs(shares(simulated), edges, color=INK, linewidth=1.4)
        legend(axes, [(Patch(color=PALE), "observed"), (outline, "simulated")])
    axes.yaxis.set_major_formatter(percent)
    axes.set(xlabel=label, ylabel="share of episodes")


def _draw_tails(real: Law, simulated: Law | None, label: str, axes: Axes) -> None:
    floor, entries = real.reached[-1] / 10, list[tuple[Artist, str]]()
    for law, colour, name in ((real, BLUE, "observed"), (simulated, INK, "simulated")):
        if law is not None:
            shown = np.flatnonzero(law.reached >= floor)
            shown = shown[:: -(len(shown) // MOST_DOTS + 1)][::-1]
            x, y = law.values[shown], law.reached[shown]
            line = axes.step(np.append(x, x[-1]), np.append(y, floor), where="pre", color=colour)
            entries.append((line[0], name))
    if simulated is not None:
        legend(axes, entries)
    log_scale(axes, percent)
    axes.set(ylim=(floor, 1.3), xlabel=label, ylabel="chance, log scale")
