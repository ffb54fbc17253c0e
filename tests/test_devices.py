"""Whole runs on a second device: a stand-in everywhere, and a GPU where there is one."""

import copy

import gymnasium
import numpy as np
import pytest
import torch
from devices import stand_in
from torch.utils._pytree import tree_map

from cvar_torch import Budget, Episode, Simulator, Transition, build_table, train_policy
from cvar_torch.algorithms import PPO, MiniBatch, Replay
from cvar_torch.limits import Risk
from cvar_torch.policies import recurrent
from cvar_torch.sampling.making import make_sampler
from cvar_torch.training.preparation import cloning
from cvar_torch.training.trainer import Settings, Trainer

ROADS = [("s", "fast", "end", 0.98, 1, 0), ("s", "fast", "end", 0.02, 1, 20)]
ROADS += [("s", "slow", "end", 1, 3, 0)]
NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no GPU.")


class Short(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(0, 1, (2,))
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = 0
        return np.zeros(2, np.float32), {}

    def step(self, action):
        self.day += 1
        seen = self.np_random.random(2, np.float32)
        return seen, -float(action), self.day == 2, False, {"cost": float(seen[0] * (1 - action))}


class Hedge(Simulator):
    observation_space = action_space = gymnasium.spaces.Box(-1, 1, (1,))
    horizon, noise_size, differentiable = 2, 1, True

    def reset(self, noise):
        return noise

    def step(self, state, action, noise, step):
        return Transition(noise, action[:, 0].square(), (noise - action)[:, 0].abs())


@pytest.fixture(params=["stand-in", pytest.param("cuda", marks=NO_GPU)])
def device(request, monkeypatch):
    monkeypatch.setattr(cloning, "UPDATES", 2)
    if request.param == "cuda":
        yield "cuda"
    else:
        with stand_in() as name:
            yield name


def test_the_device_refuses_to_mix(device):
    here, there = torch.ones(3), torch.ones(3).to(device)
    assert (there + there).cpu().tolist() == [2, 2, 2]
    for slip in (lambda: here + there, lambda: here[there.long()], there.numpy):
        with pytest.raises((RuntimeError, TypeError)):
            slip()


def first_action(observation):
    return 0


RUNS = {
    "a rule": {"algorithm": PPO(8, epochs=1), "warm_start": first_action},
    "a rule and a memory": {
        "algorithm": PPO(8, epochs=1),
        "warm_start": first_action,
        "network": recurrent,
    },
    "replay": {"algorithm": Replay(updates=0.05, minibatch=8)},
    "replay and a memory": {"algorithm": Replay(updates=0.05, minibatch=8), "network": recurrent},
    "the policy shift": {"algorithm": MiniBatch(8), "sampling": "importance"},
}


@pytest.mark.slow_except("stand-in-a rule", "stand-in-replay", "cuda-a rule", "cuda-replay")
@pytest.mark.parametrize("options", RUNS.values(), ids=RUNS)
def test_a_run_on_a_simulator_stays_on_its_device(device, options):
    budget = Budget(steps=400, iterations=2)
    run = train_policy(Short, 0.8, 2, budget=budget, device=device, **options)
    assert run.work.iterations == 2
    assert run.policy.device.type == torch.device(device).type
    assert Episode(run.policy).act(Short().reset()[0]) in (0, 1)


@pytest.mark.parametrize("options", [{}, {"sampling": "importance", "algorithm": MiniBatch(8)}])
def test_a_batched_simulator_stays_on_its_device(device, options):
    budget = Budget(episodes=200, iterations=2)
    run = train_policy(Hedge(), 0.8, 2, budget=budget, device=device, **options)
    assert (run.work.iterations, run.policy.device.type) == (2, torch.device(device).type)


def test_a_resumed_run_selects_among_snapshots_that_were_read_on_the_cpu(device):
    def trainer(iterations):
        budget = Budget(episodes=40_000, iterations=iterations)
        settings = Settings(budget=budget, search=False, device=device)
        made = Trainer(make_sampler(build_table(ROADS)), Risk(0.95, 4), settings)
        made.algorithm.block = 2
        return made

    first, second = trainer(6), trainer(12)
    first.run()
    state = copy.deepcopy(first.state_dict())
    second.load_state_dict(tree_map(lambda x: x.cpu() if torch.is_tensor(x) else x, state))
    assert second.run().policy.device.type == torch.device(device).type
