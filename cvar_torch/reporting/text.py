"""Numbers and users' names as they appear in a report."""

import math
import re

from cvar_torch.envs.totals import SUM, Series

DATE = "%Y-%m-%d %H:%M UTC"
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def plain(name: object, most: int | None = None) -> str:
    """`name` on one line, without characters that control a display, and at most `most` long."""
    text = _UNPRINTABLE.sub("\ufffd", re.sub(r"[\t\r\n]", " ", str(name)))
    if most is None or len(text) <= most:
        return text
    tail = most // 3  # Long names often differ only at the end.
    return f"{text[: most - tail - 1]}…{text[-tail:]}"


def figure(value: float | None, digits: int = 5) -> str:
    """A number to `digits` significant digits, or to the unit if it has up to nine."""
    if value is None or not math.isfinite(value):
        return "n/a"
    if 10.0**digits <= abs(value) + 0.5 < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def cost_words(name: str | None) -> str:
    """A cost or one of its totals, as in `drawdown` or `peak of heat`."""
    total, cost = Series.named(name)
    return str(name) if cost is not None else "risk cost" if total == SUM else total


def tail_share(alpha: float) -> str:
    """`5%` for an alpha of 0.95."""
    return f"{100 * (1 - alpha):.6g}%"
