"""Which of a policy and a rule is to be deployed."""

from types import SimpleNamespace

import numpy as np
import pytest

from cvar_torch.limits import make_risk
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.rules.deploying import best_of
from cvar_torch.rules.judging import Comparison, Difference

RISK = make_risk("mean", 0.95, 10, None, None)


def judged(verdict, risk, error):
    """100 episodes whose mean risk cost has this standard error."""
    sums = risk + 10 * error * np.resize([-1.0, 1.0], 100)
    return SimpleNamespace(verdict=verdict, outcomes=Outcomes.of(np.zeros(100), sums, steps=100))


@pytest.mark.parametrize(
    ("rule", "policy", "extra", "best"),
    [
        (("met", 8, 0.5), ("met", 9, 0.2), -5, "policy"),
        (("met", 8, 0.5), ("met", 9, 0.2), 0, "rule"),
        (("undecided", 9.9, 1), ("undecided", 9, 1), 0, "rule"),
        (("undecided", 9.9, 1), ("met", 5, 0.2), 0, "policy"),
        (("undecided", 9.9, 1), ("met", 5, 0.2), 10, "rule"),
        (("undecided", 10.2, 1), ("met", 5, 0.2), 22, "rule"),
        (("undecided", 10.2, 1), ("met", 5, 0.2), 3, "policy"),
        (("not_met", 12, 0.5), ("met", 5, 0.2), 50, "policy"),
        (("met", 7, 1), ("undecided", 9.7, 0.01), -5, "rule"),
    ],
    ids=[
        "cheaper",
        "no saving",
        "no saving and no surer",
        "alone met",
        "alone met but dearer",
        "the rule may be unlucky",
        "a small price for the doubt",
        "the rule is outside",
        "a thin tail",
    ],
)
def test_the_choice(rule, policy, extra, best):
    cost = Difference("expected cost", 100 + extra, 100, extra, extra - 1, extra + 1)
    assert best_of(judged(*policy), Comparison("r", judged(*rule), (cost,)), RISK) == best
