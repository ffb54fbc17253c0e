"""A policy that never draws."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from torch.distributions import Beta

from cvar_torch import Budget, InputError, build_table, load_policy, save_policy, train_policy
from cvar_torch.exporting.programs import trace
from cvar_torch.exporting.standalone import Standalone
from cvar_torch.policies import Policy, Spec

ROADS = [("s", "fast", "end", 0.98, 1, 0), ("s", "fast", "end", 0.02, 1, 20)]
ROADS += [("s", "slow", "end", 1, 3, 0)]


class Skewed(torch.nn.Module):
    def __init__(self, spec):
        super().__init__()
        self.layer = torch.nn.Linear(spec.features, 1)

    def forward(self, inputs):
        return Beta(self.layer(inputs.features).exp(), 2.0, validate_args=False)


SPECS = {
    "choices": (Spec(Box(-1, 1, (2,)), MultiDiscrete([2, 3])), None),
    "amounts": (Spec(Box(-1, 1, (2,)), Discrete(8), action_scales=((3.5, 2.0),)), None),
    "mixed": (Spec(Box(-1, 1, (2,)), gymnasium.spaces.Tuple([Discrete(2), Box(0, 1, (1,))])), None),
    "a Beta": (Spec(Box(-1, 1, (2,)), Box(-1, 1, (1,))), Skewed),
}


@pytest.mark.parametrize(("spec", "network"), SPECS.values(), ids=SPECS)
def test_it_acts_alike_every_time_even_on_a_tie(spec, network):
    policy = Policy(spec, network)
    assert len({repr(policy.act(np.zeros(2))) for _ in range(30)}) > 1
    policy.sharpen(1.0)
    assert len({repr(policy.act(np.zeros(2))) for _ in range(30)}) == 1


def test_its_export_never_draws_either():
    policy = Policy(*SPECS["mixed"])
    policy.sharpen(1.0)
    module = Standalone(policy)
    program = trace(module, example := module.probe(5)).module()
    first, second = (program(*example.values()) for _ in range(2))
    assert set(first["probabilities"].flatten().tolist()) == {0, 1}
    assert torch.equal(first["action"], second["action"])


@pytest.mark.parametrize("limit", [4, 7])
def test_where_the_optimum_draws_it_returns_the_best_that_does_not(limit, tmp_path):
    run = train_policy(build_table(ROADS), 0.95, limit, deterministic=True, budget=Budget(400_000))
    assert (run.assessment.expected_cost, run.assessment.verdict) == (3, "met")
    save_policy(run.policy, tmp_path / "policy.pt")
    assert load_policy(tmp_path / "policy.pt").deterministic


def test_what_needs_draws_is_refused():
    for options in ({"sampling": "importance"}, {"algorithm": "model_cvar"}):
        with pytest.raises(InputError, match="deterministic"):
            train_policy("FrozenLake-v1", deterministic=True, **options)
