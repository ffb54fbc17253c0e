"""PG-CVaR-SA drops the levels of `spent` that nothing reads, and learns the same."""

import pytest

from benchmarks.importance import built_in
from cvar_torch import Budget, load_policy, train_policy
from cvar_torch.algorithms import Parts
from cvar_torch.baselines import Critic, MeanBaseline
from cvar_torch.policies import MLP, Softmax


class OwnBaseline(MeanBaseline):
    """A user's, which may read the levels."""


def trained(baseline, network=Softmax, budget_aware=False):
    return train_policy(
        built_in("routing"),
        0.95,
        22,
        algorithm="pg_cvar_sa",
        network=network,
        budget_aware=budget_aware,
        parts=Parts(baseline=baseline),
        budget=Budget(iterations=30, episodes=3000),
        select=False,
    )


@pytest.mark.parametrize("network", [Softmax, MLP])
def test_the_policy_is_the_same_without_the_levels(network, tmp_path):
    sampler, run = built_in("routing"), trained(MeanBaseline(), network)
    run.save(tmp_path / "run")
    policies = load_policy(tmp_path / "run"), trained(OwnBaseline(), network).policy
    without, kept = (sampler.table_policy(policy).probability for policy in policies)
    assert without.shape[1] == 1 < kept.shape[1]
    assert abs(without - 0.25).max() > 1e-3
    assert abs(without - kept).max() < 1e-5


def test_the_levels_stay_for_a_policy_or_a_critic_that_reads_them():
    for run in trained(Critic()), trained(MeanBaseline(), budget_aware=True):
        assert run.policy.spec.levels.size > 1
