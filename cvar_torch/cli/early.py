"""The checks that need no PyTorch, so that their answer comes at once."""

from cvar_torch import checks
from cvar_torch.cli.entry import Config
from cvar_torch.limits import parse_limits
from cvar_torch.limits.base import check_alpha


def check_request(config: Config) -> None:
    """Refuse a wrong alpha, limit, cap, budget or flag."""
    risk, budget = (config.get(key) for key in ("risk", "budget"))
    for name, value in risk.items() if isinstance(risk, dict) else ():
        if value is not None and name == "alpha":
            check_alpha(value)
        elif value is not None and name in ("limit", "cap"):
            checks.number(f"risk.{name}", value)
    for name, value in budget.items() if isinstance(budget, dict) else ():
        if value is not None and name in ("episodes", "steps", "iterations"):
            checks.integer(f"budget.{name}", value)
    if config.get("limits") is not None:
        parse_limits(config["limits"])
    checks.flag("strict", config.get("strict", False))
