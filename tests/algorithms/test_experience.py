"""Each stage of an iteration changes only what its name says."""

import copy

import pytest
import torch

from cvar_torch import Budget, train_policy
from cvar_torch.algorithms import PPO, MiniBatch
from cvar_torch.algorithms.experience import assign_credit, collect, fit_baseline, priced
from cvar_torch.limits import Risk
from cvar_torch.sampling.making import sampler_for
from cvar_torch.training.trainer import Settings, Trainer
from examples.shop import Shop


def tensors(module):
    state = module.state_dict()
    return copy.deepcopy({name: x for name, x in state.items() if torch.is_tensor(x)})


def changed(module, before):
    return {k.split(".")[0] for k, x in tensors(module).items() if not torch.equal(x, before[k])}


def test_only_fitting_changes_the_critic_and_only_finishing_the_clock():
    risk = Risk(0.9, 15)
    with sampler_for(Shop, risk) as sampler:
        algorithm = Trainer(sampler, risk, Settings(PPO(), budget=Budget(steps=9000))).algorithm
        before = tensors(algorithm)
        batch = collect(algorithm, 8)
        credit = assign_credit(algorithm, batch.first)
        assert len(next(priced(algorithm, batch, credit)).advantage) == batch.outcomes.steps
        assert changed(algorithm, before) == set()
        fit_baseline(algorithm, credit)
        assert changed(algorithm, before) == {"baseline"}
        algorithm.step_multipliers(batch.outcomes)
        assert (algorithm.clock.time, algorithm.iterations) == (0, 0)
        algorithm.finish_iteration()
        assert (algorithm.clock.time, algorithm.iterations) == (1, 1)


@pytest.mark.slow_except("PPO")
@pytest.mark.parametrize("base", [PPO, MiniBatch])
def test_a_subclass_that_overrides_step_lambda_is_called_once_an_iteration(base):
    calls = []

    class Watched(base):
        def step_lambda(self, outcomes, ticks=1):
            calls.append(self.iterations)
            super().step_lambda(outcomes, ticks)

    options = {"budget": Budget(iterations=3, steps=9000), "select": False}
    own, usual = (train_policy(Shop, 0.9, 15, algorithm=x(8), **options) for x in (Watched, base))
    assert calls == [0, 1, 2]
    assert changed(own.policy, tensors(usual.policy)) == set()
