"""A user's own parts, written against commit 79a596e. Never adapt them to later code."""

import math

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Dict, Discrete

import cvar_torch
from cvar_torch.algorithms import Algorithm, Batch, Step
from cvar_torch.policies import Encoder


class Errand(gymnasium.Env):
    """Four legs. Hurrying saves a cost of 1, and risks up to the traffic that is shown."""

    observation_space, action_space = Box(0, 2, (2,)), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.leg = 0
        return self.look(), {}

    def look(self):
        self.traffic = self.np_random.uniform(0, 2)
        return np.float32([self.traffic, self.leg / 2])

    def step(self, action):
        risk = float(action) * self.traffic * self.np_random.random()
        self.leg += 1
        return self.look(), float(action) - 1, self.leg == 4, False, {"cost": risk}


class Camera(Errand):
    """The traffic is the brightness of a picture."""

    observation_space = Box(0, 255, (6, 6, 1), np.uint8)

    def look(self):
        return np.full((6, 6, 1), 127 * super().look()[0], np.uint8)


class Gears(Errand):
    """The haste is a gear times a throttle."""

    action_space = Dict(gear=Discrete(3), throttle=Box(0, 1, (1,)))

    def step(self, action):
        return super().step(action["gear"] * action["throttle"][0] / 2)


def in_light_traffic(observation):
    return int(observation[0] < 0.7)


class Position(cvar_torch.Simulator):
    """Hold a share of an asset for four days. Its gains are negative risk costs."""

    observation_space, action_space = Box(-9, 9, (1,)), Box(0, 1, (1,))
    horizon, noise_size, differentiable = 4, 1, True

    def reset(self, noise):
        return noise.clamp(-9, 9)

    def step(self, state, action, noise, t):
        loss = action[:, 0] * (noise[:, 0] - 0.3)
        return cvar_torch.Transition(noise.clamp(-9, 9), loss, loss)


class A2C(Algorithm):
    name = "a2c"
    fewest_iterations, paced, block = 400, True, 20

    def __init__(self, episodes=200, minibatches=0):
        super().__init__()
        self.episodes, self.minibatches = episodes, minibatches

    def step(self, most_episodes=math.inf):
        batch = Batch(self, int(min(self.episodes, most_episodes)))
        self.step_var(batch.outcomes)
        self.clear_gradients()
        rng = np.random.default_rng(self.batch_seed())
        for whole in batch.decisions():
            for part in whole.minibatches(self.minibatches, rng) if self.minibatches else [whole]:
                log_probability, bonus = part.scores()
                ((part.advantage * log_probability).sum() - bonus).backward()
        torch.nn.utils.clip_grad_norm_(self.trained, 0.5)
        norm = self.step_theta()
        v, variance = self.step_cvar(batch.outcomes)
        self.step_lambda(batch.outcomes)
        return Step(batch.outcomes, v, variance, part.entropy, norm)


class Gru(torch.nn.Module):
    def __init__(self, spec, width=4):
        super().__init__()
        self.cell = torch.nn.GRUCell(spec.features, width)
        self.head = torch.nn.Linear(width, spec.actions)

    def initial_state(self, n):
        return torch.zeros(n, self.cell.hidden_size)

    def forward(self, inputs, state):
        state = self.cell(inputs.features, state)
        return self.head(state), state


class Squashed(Encoder):
    built = 0

    def __init__(self, spec):
        super().__init__()
        self.width = spec.features
        Squashed.built += 1

    def forward(self, inputs):
        return inputs.features.tanh()


class StopAtThree(cvar_torch.Monitor):
    def step(self, trainer, step):
        return cvar_torch.STOP if trainer.work.iterations == 3 else None
