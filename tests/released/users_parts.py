"""A user's own parts, written against the first release. Never adapt them to later code."""

import math

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete

from cvar_torch import Simulator, Transition
from cvar_torch.algorithms import Algorithm, MiniBatch, Step
from cvar_torch.baselines import Baseline
from cvar_torch.risk.multipliers import Multiplier
from cvar_torch.schedules import Decay
from cvar_torch.training.trainer import Monitor

# The motorway with probability p <= 1/2 gives E[G] = 3 - 2p, and a CVaR at 0.95 of 8p.
ROADS = [
    ("home", "motorway", "work", 0.98, 1, 0),
    ("home", "motorway", "work", 0.02, 1, 20),
    ("home", "lanes", "work", 1, 3, 0),
]


class Log(Monitor):
    def __init__(self):
        self.steps, self.pauses, self.polls = [], 0, 0

    def step(self, trainer, step):
        algorithm = trainer.algorithm
        self.steps.append(
            (
                trainer.work.iterations,
                trainer.progress,
                algorithm.var.xi,
                algorithm.cvar.psi,
                algorithm.multiplier.value,
                step.outcomes.count,
                step.outcomes.cvar(trainer.risk.alpha),
                step.v,
                step.v_variance,
                step.entropy,
                step.gradient_norm,
            )
        )

    def pause(self, trainer):
        self.pauses += 1
        self.state = trainer.state_dict()

    def poll(self, trainer):
        self.polls += 1


class FixedPrice(Multiplier):
    def __init__(self, price=1.0):
        super().__init__()
        self.price = price

    def step(self, violation, step_size, unit=1.0, trust=1.0):
        assert math.isfinite(violation + step_size + unit + trust)
        self.value = self.price
        return self.value

    @property
    def saturated(self):
        return False


class NoBaseline(Baseline):
    def credit(self, episodes, xi, penalty):
        scores = np.column_stack([episodes.cost, np.maximum(episodes.risk_cost - xi, 0.0)])
        return episodes.trace.spread(scores + episodes.capped[:, None] * penalty)

    def learn(self, credit, rate, seed, epochs=1):
        pass


class FixedBatch(Algorithm):
    name, block, fewest_iterations, memory = "fixed_batch", 10, 50, 0.3

    def __init__(self, batch=200):
        super().__init__()
        self.batch = batch

    def decays(self, sampler):
        sizes = {"zeta1": 1.0, "zeta2": 0.5, "gamma": 0.01, "beta": 0.1, "entropy": 0.05}
        return {name: Decay(size, 0.6, 100) for name, size in sizes.items()}

    def step(self, most_episodes=math.inf):
        seed = self.batch_seed()
        for episodes in self.sampler.sample(self.policy, self.batch, seed, True):
            outcomes, seen = episodes.outcomes, self.observations(episodes)
            credit = self.baseline.credit(episodes, self.threshold(), self.penalty())
            self.clear_gradients()
            entropy = credit.backward(self.objective(self.batch))
            self.baseline.learn(credit, self.memory, seed)
        self.step_var(outcomes)
        v, variance = self.step_cvar(outcomes)
        norm = self.step_theta()
        self.normalise_by(seen)
        self.step_lambda(outcomes)
        return Step(outcomes, v, variance, entropy, norm)


class Frozen(MiniBatch):
    def step_theta(self):
        return 0.0


class Bet(Simulator):
    """Stake 0 or 1 on each of two steps. A stake of 2 is never allowed."""

    observation_space, action_space = Box(-1, 1, (1,)), Discrete(3)
    horizon, noise_size, risk_cap, default_limit = 2, 1, 2.0, 1.5

    def __init__(self, edge=0.3):
        self.edge = edge

    def reset(self, noise):
        return noise

    def observe(self, state, t):
        return state.tanh()

    def action_mask(self, state, t):
        return torch.tensor([True, True, False]).expand(len(state), 3)

    def step(self, state, action, noise, t):
        assert (action < 2).all()
        loss = action * (torch.special.ndtr(noise[:, 0]) * 2 - 1 - self.edge)
        return Transition(state, cost=loss, risk_cost=loss, done=action == 0)

    def held_out(self):
        return Bet(0.0)


class Net(torch.nn.Module):
    def __init__(self, spec, width=4):
        super().__init__()
        assert spec.features == (spec.states or spec.observation_size) + spec.context_size
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(spec.features, width),
            torch.nn.Tanh(),
            torch.nn.Linear(width, spec.actions),
        )

    def forward(self, inputs):
        assert len(inputs.observation) == len(inputs.context)
        return torch.distributions.Categorical(logits=self.layers(inputs.features))


class Toll(gymnasium.Env):
    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self, toll=1.0):
        self.toll = toll

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, -self.toll, True, False, {"cost": 2.0, "damage": 7.0}
