"""The kinds of limit, and the request that lists them. Nothing here needs PyTorch."""

from cvar_torch.envs.totals import Series, Totals
from cvar_torch.limits.base import Limit, check_alpha
from cvar_torch.limits.chance import ChanceLimit
from cvar_torch.limits.cvar import CVaRLimit
from cvar_torch.limits.least import LeastCVaR
from cvar_torch.limits.mean import MeanLimit
from cvar_torch.limits.parsing import KINDS, make_risk, parse_limits
from cvar_torch.limits.payoff import Payoff, Payoffs, as_payoffs
from cvar_torch.limits.request import RISKS, LeastRisk, Limits, MeanRisk, NoRisk, Risk

__all__ = [
    "KINDS",
    "RISKS",
    "CVaRLimit",
    "ChanceLimit",
    "LeastCVaR",
    "LeastRisk",
    "Limit",
    "Limits",
    "MeanLimit",
    "MeanRisk",
    "NoRisk",
    "Payoff",
    "Payoffs",
    "Risk",
    "Series",
    "Totals",
    "as_payoffs",
    "check_alpha",
    "make_risk",
    "parse_limits",
]
