"""Costs that are nearly always small, and what a verdict says of what it has not seen."""

import numpy as np
import pytest
import torch

from benchmarks.coverage import Direct, Draw
from cvar_torch import evaluate_policy
from cvar_torch.policies import Policy


def judge(loss, limit, episodes, seed=0, **options):
    sampler = Direct(Draw(loss))
    policy = Policy(sampler.spec)
    return evaluate_policy(policy, sampler, limit=limit, episodes=episodes, seed=seed, **options)


@pytest.mark.parametrize(
    ("loss", "limit"),
    [
        (lambda z: (z > 2.878).double(), 1),
        (lambda z: (z > 3.2905).double(), 1),
        (lambda z: (z - 3).clamp(min=0), 1),
        (lambda z: torch.where(z > 3, 50 + z, z), 60),
    ],
)
def test_a_few_losses_are_no_heavy_tail(loss, limit):
    assert {judge(loss, limit, 5000, seed).verdict for seed in range(10)} == {"met"}


def test_a_tail_with_no_mean_still_gets_no_bound():
    found = [judge(lambda z: torch.special.ndtr(-z) ** -1.2, 1e9, 5000, s) for s in range(10)]
    assert {each.withheld for each in found} == {"heavy tail"}


def test_the_summary_says_what_loss_it_may_have_missed():
    found = judge(lambda z: z, 5, 600)
    chance, loss = found.limits[0].missed
    assert (1 - chance) ** 600 == pytest.approx(0.05, rel=0.01)
    values = np.repeat(found.outcomes.values, found.outcomes.weights.astype(int))
    worst = np.sort(np.append(values, [loss] * round(chance * 600)))[-30:]
    assert worst.mean() == pytest.approx(5, rel=0.01)
    assert "a loss as rare as 1 in 200 episodes may have been missed" in str(found)
    assert "missed" not in str(judge(lambda z: z, 5, 600, cap=6))


def test_where_a_cap_would_decide_the_summary_names_one_that_does():
    zero = torch.zeros_like
    found = judge(zero, 1, 1000)
    cap = found.limits[0].deciding_cap
    assert found.verdict == "undecided"
    assert f"if the cost can never exceed {cap:g}" in str(found)
    assert judge(zero, 1, 1000, cap=cap).verdict == "met"
    assert judge(zero, 1, 1000, cap=1.2 * cap).verdict == "undecided"


def test_a_toss_up_is_not_foretold():
    def exponential(z):
        return -torch.special.log_ndtr(-z)  # Its CVaR is 3.996.

    said = [str(judge(exponential, 4.05, 600, seed)) for seed in range(20)]
    assert sum("probably as not met" in each for each in said) <= 1
    assert any("too near the limit to say which way" in each for each in said)
    said = [str(judge(exponential, 3.4, 600, seed)) for seed in range(20)]
    assert any("probably as not met" in each for each in said)
