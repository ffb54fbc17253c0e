"""Matplotlib figures as inline SVG, in one style, with every name kept as plain text."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from markupsafe import Markup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from cvar_torch.reporting.text import plain

INK, MUTED, FAINT = "#1c2430", "#5b6675", "#e3e7ed"
BLUE, PALE, ORANGE, RED, GREEN = "#2f6db5", "#9dbde0", "#e08a2e", "#c23b3b", "#23855b"
PALETTE = (BLUE, ORANGE, "#3fa58a", "#b565a7", "#7cb8e6", "#d9c23f", "#8c6248", "#e8808a")
OTHER = "#a9b1bc"

STYLE = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "text.color": INK,
    "axes.edgecolor": OTHER,
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "xtick.color": OTHER,
    "ytick.color": OTHER,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.2,
    "lines.linewidth": 1.6,
}
LETTERS_PER_INCH = 14
COLUMNS = 6
"""The page's grid. A chart's width in inches follows its span, so all text has one size."""


@dataclass(frozen=True)
class Chart:
    """A titled picture that takes `span` of the page's columns."""

    title: str
    svg: Markup
    span: int


def chart(
    title: str, draw: Callable[[Axes], None], span: int = 3, height: float = 2.9, salt: str = ""
) -> Chart:
    """Draw on fresh axes, whatever the user's settings. `salt` tells equal titles apart."""
    style: Any = ["default", {**STYLE, "svg.hashsalt": plain(title + salt)}]
    with matplotlib.style.context(style), warnings.catch_warnings():
        # The browser draws the text, with fonts that Matplotlib may lack.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(11.0 * span / COLUMNS, height), layout="constrained")
        draw(figure.add_subplot())
        buffer = io.StringIO()
        metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(buffer, format="svg", metadata=metadata, transparent=True)
    svg = buffer.getvalue()
    # Groups are numbered alike in every figure, and a page's ids must differ.
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
    return Chart(title, Markup(svg), span)


def legend(axes: Axes, entries: list[tuple[Artist, str]], room: float = 0.85) -> None:
    """A legend above the axes, in rows that take at most `room` of the figure's width.

    Unlike Matplotlib's own, it keeps names that start with `_`.
    """
    names = [plain(name, 34) for _, name in entries]
    letters = room * LETTERS_PER_INCH * axes.figure.bbox.width / axes.figure.dpi
    sizes = [len(name) + 6 for name in names]
    columns = len(names) if sum(sizes) <= letters else max(int(letters / max(sizes)), 1)
    box = axes.legend(
        [handle for handle, _ in entries],
        ["-"] * len(entries),
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        borderaxespad=0,
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(name)


def log_scale(axes: Axes, label: Callable[[float], str]) -> None:
    """A logarithmic y axis. Matplotlib's own labels for one are formulas."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: label(value)))
    axes.yaxis.set_minor_formatter(NullFormatter())


def percent(share: float, _position: object = None) -> str:
    """A share as a tick's label."""
    return f"{100 * share:g}%"
