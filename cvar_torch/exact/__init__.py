"""Exact values and exact optima of tables. It judges learners and is never imported by one."""

from cvar_torch.exact.evaluation import evaluate, expected_excess
from cvar_torch.exact.results import Bracket, Evaluation, MeanSolution, NeverEndsError, Solution
from cvar_torch.exact.solver import frontier, is_quick, solve, solve_mean

__all__ = [
    "Bracket",
    "Evaluation",
    "MeanSolution",
    "NeverEndsError",
    "Solution",
    "evaluate",
    "expected_excess",
    "frontier",
    "is_quick",
    "solve",
    "solve_mean",
]
