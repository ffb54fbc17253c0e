"""A user's own rule, judged as a policy is and compared with one."""

from cvar_torch.rules.judging import (
    Comparison,
    Difference,
    assess_rule,
    bound,
    compare,
    rival,
    teacher,
)
from cvar_torch.rules.rule import Rule, RuleError, batched
from cvar_torch.rules.saved import rule_of

__all__ = [
    "Comparison",
    "Difference",
    "Rule",
    "RuleError",
    "assess_rule",
    "batched",
    "bound",
    "compare",
    "rival",
    "rule_of",
    "teacher",
]
