"""An application's honest figures, its best simple rule, and its backtest."""

from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from cvar_torch.reporting.canvas import BLUE, INK, MUTED, PALETTE, RED, chart, legend
from cvar_torch.reporting.page import Card, Listing, Section
from cvar_torch.reporting.text import figure
from cvar_torch.wording.review import (
    ACTORS,
    BASES,
    PARTS,
    actors,
    as_told,
    capital,
    part_title,
    policy_lines,
)
from cvar_torch.wording.terms import Objective

Review = dict[str, Any]

TONES = {"over": "not_met", "unsure": "undecided", "within": "met", "unlimited": ""}
"""The verdict whose colour each outlook takes."""
LINES, MARKERS = ("-", "--", ":", "-."), "oDs^"


def review_cards(review: Review) -> list[Card]:
    """The honest figures with their intervals, then the held-out ones beside the rule's."""
    review = as_told(review)
    honest, later, cards = review["honest"], review["held_out"], []
    for place, statistic in enumerate(review["statistics"]):
        value, low, high = (honest[key][place] for key in ("value", "low", "high"))
        ends = "no interval" if low is None else f"95%: {figure(low, 3)} to {figure(high, 3)}"
        cards.append(Card(capital(statistic["name"]), figure(value, 3), ends))
    for place, statistic in enumerate(review["statistics"] if later else ()):
        value, rule = (figure(later[actor][place], 3) for actor in ACTORS)
        cards.append(Card(f"Held-out {statistic['name']}", value, f"best simple rule {rule}"))
    limits = [statistic for statistic in review["statistics"] if statistic["limit"] is not None]
    return cards + [Card("Limit", figure(s["limit"]), f"on {s['name']}") for s in limits]


def review_section(review: Review) -> Section:
    """The policy beside the best simple rule, on each part of the data."""
    review, objective = as_told(review), Objective.of(review)
    section = Section("Against simple rules", [f"The best simple rule is {review['rule']}."])
    section.lines += policy_lines(review)
    if review["honest"] is not None:
        section.lines.append(f"To be expected: {BASES[review['honest']['basis']]}.")
        if review["backtest"] is not None:
            title = f"Backtest: the {objective.noun} so far, over the held-out dates in order"
            section.charts.append(chart(title, partial(_backtest, review), span=6))
        for place, statistic in enumerate(review["statistics"]):
            draw = partial(_comparison, review, place)
            section.charts.append(chart(capital(statistic["name"]), draw, height=2.5))
    rows = [
        [part_title(review, key), name, *map(partial(figure, digits=4), review[key][actor])]
        for key in PARTS
        if review[key] is not None
        for actor, name in actors(review).items()
    ]
    names = (capital(statistic["name"]) for statistic in review["statistics"])
    section.tables.append(Listing(rows, ("Data", "Played by", *names)))
    if review["dependence"] is not None and review["dependence"]["forms"][1:]:
        forms = [
            [form["name"], form["words"], figure(form["gain"], 3), figure(form["needed"], 3)]
            for form in review["dependence"]["forms"][1:]
        ]
        headings = ("env.dependence", "The policy depends on", "Gain", "Chance could give")
        folded = "What richer policies gained on dates that they were not fitted to"
        section.tables.append(Listing(forms, headings, folded))
    return section


def _backtest(review: Review, axes: Axes) -> None:
    backtest, objective = review["backtest"], Objective.of(review)
    dates = np.array(backtest["dates"], "datetime64[m]")
    entries: list[Any] = []
    for (actor, name), style, colour in zip(actors(review).items(), cycle(LINES), cycle(PALETTE)):
        [line] = axes.plot(dates, objective.sign * np.cumsum(backtest[actor]), style, color=colour)
        entries.append((line, name.partition(":")[0]))
    axes.axhline(0, color=MUTED, linewidth=0.8)
    locator: Any = AutoDateLocator()
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set_ylabel(objective.noun + f" ({objective.mark})" * bool(objective.mark))
    legend(axes, entries)


def _comparison(review: Review, place: int, axes: Axes) -> None:
    """One statistic: the honest interval, above each part's figures."""
    value, low, high = (review["honest"][key][place] for key in ("value", "low", "high"))
    if low is not None:
        axes.plot([low, high], [0, 0], "|-", color=BLUE, markersize=9)
    axes.plot(value, 0, "o", color=BLUE)
    parts, entries = [key for key in PARTS if review[key] is not None], list[Any]()
    names = actors(review)
    offsets = 0.16 * (np.arange(len(names)) - (len(names) - 1) / 2)
    for actor, offset, marker, colour in zip(names, offsets, cycle(MARKERS), cycle(PALETTE)):
        values, rows = [review[key][actor][place] for key in parts], np.arange(len(parts)) + 1
        [dots] = axes.plot(values, rows + offset, marker, color=colour, markersize=5.5)
        entries.append((dots, names[actor].partition(":")[0]))
    if (limit := review["statistics"][place]["limit"]) is not None:
        entries.append((axes.axvline(limit, color=RED, linestyle="--", linewidth=1), "limit"))
    labels = ["To be expected", *(PARTS[key] for key in parts)]
    axes.set_yticks(range(len(labels)), labels, color=INK)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    legend(axes, entries)
