"""What a page holds, and its HTML. The template escapes everything but the charts."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2

from cvar_torch import __version__
from cvar_torch.reporting.canvas import Chart
from cvar_torch.reporting.text import DATE, plain


class Card(NamedTuple):
    """One headline figure."""

    label: str
    value: str
    note: str = ""
    unit: str = ""


class Listing(NamedTuple):
    """A table. Without `headings`, each row is a name and its value."""

    rows: list[list[str]]
    headings: tuple[str, ...] = ()
    folded: str = ""
    """If given, the table is hidden under this line until it is clicked."""


@dataclass
class Section:
    """Sentences, then charts, then tables."""

    title: str
    lines: list[str] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    tables: list[Listing] = field(default_factory=list)
    minor: bool = False
    """Whether it is a part of the section before it."""
    tables_first: bool = False


@dataclass
class Page:
    """A verdict and its figures, with the evidence below."""

    title: str
    subtitle: str
    verdict: str
    headline: str
    lines: list[str]
    cards: list[Card]
    sections: list[Section]
    flags: list[str] = field(default_factory=list)
    """Short cautions, which stand beside the headline."""
    advice: list[str] = field(default_factory=list)
    finding: str = ""
    """Where the headline and `advice` say what to deploy, the verdict that `lines` are about."""

    def html(self) -> str:
        """A document that loads nothing and runs no script."""
        environment = jinja2.Environment(
            autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined, finalize=_printable
        )
        template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        made = f"{datetime.now(UTC):{DATE}} by cvar_torch {__version__}"
        return environment.from_string(template).render(page=self, made=made)


def _printable(value: Any) -> Any:
    return value if hasattr(value, "__html__") else plain(value)
