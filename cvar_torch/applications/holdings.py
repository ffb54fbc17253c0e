"""A portfolio's holdings and trades, by asset name."""

import math
import re
from typing import Any

import numpy as np

from cvar_torch import checks
from cvar_torch.applications.decisions import Decision
from cvar_torch.arrays import Floats
from cvar_torch.errors import InputError

CASH, OTHERS = "cash", "others"
ENTRY = r"(?>(.+?):\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:,|$))"


def holdings_by_name(holdings: Any, assets: list[str], wealth: float, step: int) -> Floats:
    """The value held in each asset and then in cash. An episode begins with `wealth` in cash."""
    names = _with_cash(assets)
    example = f"as in 'holdings={{{names[0]}:60,{names[-1]}:40}}'"
    if holdings is None:
        if step > 0:
            raise InputError(f"After the first step, give the value of what is held, {example}.")
        holdings = {names[-1]: wealth}
    given = _by_name("holdings", holdings, names, example)
    values = np.array([given.get(name, 0.0) for name in names])
    if not values.any():
        raise InputError(f"holdings add up to nothing. Give their values, {example}.")
    return values


def caps_by_name(caps: Any, assets: list[str]) -> Floats:
    """Each asset's largest weight, from one for all or from some by name and one for `others`."""
    key, example = "env.max_weight", f"as in 'env.max_weight={{{assets[0]}:0.1,{OTHERS}:0.3}}'"
    if isinstance(caps, str) or hasattr(caps, "items"):
        given = _by_name(key, caps, [*assets, OTHERS], f"or be one share for all, {example}", 1)
    else:
        given = {OTHERS: checks.number(f"{key}, a share of wealth,", caps, above=0, most=1)}
    values = np.array([given.get(name, given.get(OTHERS, 1.0)) for name in assets])
    if not values.any():
        raise InputError(f"{key} is 0 for every asset, which leaves nothing to decide.")
    return values


def mix_in_words(assets: list[str], weights: Floats, most: int = 10) -> str:
    """The weights that are worth a mention, the largest first."""
    shares = sorted(
        zip([*weights, 1 - weights.sum()], _with_cash(assets), strict=True), key=lambda x: -x[0]
    )
    shown = [(share, name) for share, name in shares[:most] if share >= 0.005]
    if (rest := 1 - sum(share for share, _ in shown)) >= 0.01 and len(shares) > most:
        shown.append((rest, "in the rest"))
    return ", ".join(f"{share:.0%} {name}" for share, name in shown)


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


def _by_name(
    key: str, given: Any, names: list[str], example: str, most: float = math.inf
) -> dict[str, float]:
    """Amounts by name, from a mapping or from its text."""
    if isinstance(given, str):
        given = _parsed(key, given)
    if not hasattr(given, "items"):
        raise InputError(f"{key} must give values by name, {example}, not {given!r}.")
    for name in (name for name, _ in given.items() if str(name) not in names):
        raise InputError(f"{key} names {name!r}, but the run has only {', '.join(names)}.")
    bounds: dict[str, Any] = {"least": 0} | ({"most": most} if most < math.inf else {})
    return {str(name): checks.number(f"{key}.{name}", x, **bounds) for name, x in given.items()}


def _parsed(key: str, text: str) -> Any:
    """The values of `{name:value,...}`, whatever characters the names hold; else the text."""
    inner = text.strip().removeprefix("{").removesuffix("}")
    if not re.fullmatch(f"({ENTRY})+", inner):
        return text
    values: dict[str, float] = {}
    for name, value in re.findall(ENTRY, inner):
        if (name := name.strip().strip("'\"")) in values:
            raise InputError(f"{key} names {name!r} twice.")
        values[name] = float(value)
    return values


def _with_cash(assets: list[str]) -> list[str]:
    return [*assets, "uninvested" if CASH in assets else CASH]
