"""From what a user types to limits."""

import pkgutil
import re
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from cvar_torch import checks
from cvar_torch.envs.totals import SUM
from cvar_torch.errors import InputError
from cvar_torch.limits.base import Limit
from cvar_torch.limits.chance import ChanceLimit
from cvar_torch.limits.cvar import CVaRLimit
from cvar_torch.limits.mean import MeanLimit
from cvar_torch.limits.request import RISKS, Limits, NoRisk, Risk

KINDS: dict[str, type[Limit]] = {kind.kind: kind for kind in (CVaRLimit, MeanLimit, ChanceLimit)}
EXAMPLE = "[{cost:delay,alpha:0.95,limit:13},{cost:damage,kind:mean,limit:0.8}]"


def make_risk(
    kind: str | None,
    alpha: float,
    limit: float | None,
    cap: float | None,
    limits: Any = None,
    total: str = SUM,
) -> Risk:
    """The request for a list of `limits`, or else for one limit. An empty list is no limit."""
    if limits is None:
        kind = checks.choice("risk", kind or ("none" if limit is None else "cvar"), RISKS)
        return RISKS[kind](alpha, limit, cap, total)
    for key, value in (
        ("risk.limit", limit),
        ("risk.cap", cap),
        ("risk", kind),
        ("risk.total", total),
    ):
        if value not in (None, Risk.kind, SUM):
            raise InputError(
                f"limits cannot be given beside {key}={value}. Put every limit, with its own "
                "kind, alpha, total and cap, in the list."
            )
    listed = parse_limits(limits, alpha)
    return Limits(listed) if listed else NoRisk(alpha)


def parse_limits(limits: Any, alpha: float | None = None) -> list[Limit]:
    """A list of `Limit`s or of their settings, or a YAML file of one. `alpha` is the default."""
    if isinstance(limits, str | Path):
        limits = read_yaml(Path(limits), "limits", f"a list such as {EXAMPLE}")
    if isinstance(limits, Mapping | Limit):
        limits = [limits]
    if isinstance(limits, str) or not isinstance(limits, Sequence):
        raise InputError(f"limits must be a list such as {EXAMPLE}, not {limits!r}.")
    keys = [f"limits[{index}]" for index in range(len(limits))]
    return [_limit(key, entry, alpha).checked(key) for key, entry in zip(keys, limits, strict=True)]


def _limit(key: str, entry: Any, alpha: float | None) -> Limit:
    if isinstance(entry, Limit):
        return entry
    if not isinstance(entry, Mapping):
        raise InputError(f"{key} must hold settings, as in {EXAMPLE}, not {entry!r}.")
    settings = {name: value for name, value in entry.items() if value is not None}
    kind = _kind(f"{key}.kind", settings.pop("kind", CVaRLimit.kind))
    known = [field.name for field in fields(kind) if field.name != "column"]
    for name in settings:
        if name not in known:
            raise InputError(
                f"{key}.{name} is not a setting of a {kind.kind} limit. "
                f"Its settings are kind, {', '.join(known)}."
            )
    if alpha is not None and "alpha" in known:
        settings.setdefault("alpha", alpha)
    if type(settings.get("cost")) is int:  # A component of a vector reward, or a numbered column.
        settings["cost"] = str(settings["cost"])
    return kind(**settings)


def _kind(key: str, name: Any) -> type[Limit]:
    if not isinstance(name, str) or ":" not in name:
        return KINDS[checks.choice(key, name, KINDS)]
    try:
        kind = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{key}: cannot import {name}: {error}") from error
    if not (isinstance(kind, type) and issubclass(kind, Limit)):
        raise InputError(f"{key}={name} must be a subclass of cvar_torch.limits.Limit.")
    return kind


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as YAML 1.2 and the command line do."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def read_yaml(path: Path, key: str, form: str) -> Any:
    """The value of a setting, from a file that holds it bare or under its `key`."""
    try:
        content = yaml.load(path.expanduser().read_bytes(), _Loader)
    except (OSError, yaml.YAMLError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{key} must be {form}, or a YAML file that holds one: {reason}") from None
    return content.get(key, content) if isinstance(content, dict) else content
