"""Exact values and exact optima of tables. It judges learners and is never imported by one."""

from cvar_torch.exact.evaluation import evaluate, expected_excess
from cvar_torch.exact.results import (
    Bracket,
    Evaluation,
    LimitsSolution,
    LimitValues,
    MeanSolution,
    NeverEndsError,
    Solution,
)
from cvar_torch.exact.several import solve_limits
from cvar_torch.exact.solver import frontier, is_quick, solve, solve_mean
from cvar_torch.exact.values import evaluate_limits, kept

__all__ = [
    "Bracket",
    "Evaluation",
    "LimitValues",
    "LimitsSolution",
    "MeanSolution",
    "NeverEndsError",
    "Solution",
    "evaluate",
    "evaluate_limits",
    "expected_excess",
    "frontier",
    "is_quick",
    "kept",
    "solve",
    "solve_limits",
    "solve_mean",
]
