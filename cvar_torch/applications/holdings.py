"""A portfolio's holdings and trades, by asset name."""

import re
from typing import Any

import numpy as np

from cvar_torch import checks
from cvar_torch.applications.decisions import Decision
from cvar_torch.arrays import Floats
from cvar_torch.errors import InputError

CASH = "cash"
ENTRY = r"(?>(.+?):\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:,|$))"


def holdings_by_name(holdings: Any, assets: list[str], wealth: float, step: int) -> Floats:
    """The value held in each asset and then in cash. An episode begins with `wealth` in cash."""
    names = _with_cash(assets)
    example = f"as in 'holdings={{{names[0]}:60,{names[-1]}:40}}'"
    if holdings is None:
        if step > 0:
            raise InputError(f"After the first step, give the value of what is held, {example}.")
        holdings = {names[-1]: wealth}
    if isinstance(holdings, str):
        holdings = _parsed(holdings)
    if not hasattr(holdings, "items"):
        raise InputError(f"holdings must give values by name, {example}, not {holdings!r}.")
    values = np.zeros(len(names))
    for name, value in holdings.items():
        if str(name) not in names:
            raise InputError(f"holdings names {name!r}, but the run has only {', '.join(names)}.")
        values[names.index(str(name))] = checks.number(f"holdings.{name}", value, least=0)
    if not values.any():
        raise InputError(f"holdings add up to nothing. Give their values, {example}.")
    return values


def rebalancing(assets: list[str], weights: Floats, values: Floats, as_of: str | None) -> Decision:
    """The decision to move from `values` to `weights`. A trade above 0 is a purchase."""
    names, shares = _with_cash(assets), np.append(weights, max(1 - weights.sum(), 0.0)).round(8)
    trades = shares * values.sum() - values
    width = max(map(len, [*names, "Asset"]))
    lines = [f"{'Asset':<{width}}  {'Weight':>7}  {'Held':>14}  {'Trade':>14}"]
    for name, share, value, trade in zip(names, shares, values, trades, strict=True):
        lines.append(f"{name:<{width}}  {share:>7.1%}  {value:>14,.2f}  {trade:>+14,.2f}")
    lines.append("A trade above 0 is a purchase, in the units of the holdings and before fees.")
    columns = {"weights": shares, "trades": trades}
    by_name = {key: dict(zip(names, x.tolist(), strict=True)) for key, x in columns.items()}
    return Decision(by_name, lines, as_of)


def _parsed(text: str) -> Any:
    """The values of `{name:value,...}`, whatever characters the names hold; else the text."""
    inner = text.strip().removeprefix("{").removesuffix("}")
    if not re.fullmatch(f"({ENTRY})+", inner):
        return text
    values: dict[str, float] = {}
    for name, value in re.findall(ENTRY, inner):
        if (name := name.strip().strip("'\"")) in values:
            raise InputError(f"holdings names {name!r} twice.")
        values[name] = float(value)
    return values


def _with_cash(assets: list[str]) -> list[str]:
    return [*assets, "uninvested" if CASH in assets else CASH]
