"""An environment, rules and networks that are put together from ordinary slips."""

import copy

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from cvar_torch import Episode

LENGTH, LOSS = 4, 6.0


class Tank(gym.Env):
    """A level is shown, and action 1 vents. A high level that is not vented costs `LOSS`."""

    observation_space, action_space = spaces.Box(0, 1, (1,), np.float32), spaces.Discrete(2)
    leak = 0.0

    def __init__(self, config=None):
        if config is not None:
            self.leak = config.pop("leak", 0.0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.show(), self.info({})

    def step(self, action):
        cost = LOSS * (self.level > 0.5 and not action) + self.extra() + self.draw()
        self.t += 1
        return self.show(), -float(action), self.t == LENGTH, False, self.info({"cost": cost})

    def draw(self):
        return self.np_random.random()

    def extra(self):
        return LOSS * (self.draw() < self.leak)

    def show(self):
        self.level = self.draw()
        return np.array([self.level], np.float32)

    def info(self, info):
        return info


class Rebuilt(Tank, gym.utils.EzPickle):
    """A copy is made anew from the constructor's arguments."""

    def __init__(self, config=None):
        gym.utils.EzPickle.__init__(self)
        super().__init__(config)


class GlobalNoise(Tank):
    def draw(self):
        return np.random.random()


class OwnGenerator(Tank):
    def __init__(self, config=None):
        self.rng = np.random.default_rng()
        super().__init__(config)

    def draw(self):
        return self.rng.random()


class Whole(Tank):
    """Says that its level is a whole number."""

    observation_space = spaces.Box(0, 1, (1,), np.int64)


class Aliased(Tank):
    """Its observation is its state, which it goes on to read."""

    level = property(lambda self: float(self.state[0]))

    def show(self):
        self.state = np.array([self.draw()], np.float32)
        return self.state


class Calendar(Tank):
    """A seed rewinds it. From its tenth day on, it leaks."""

    day = 0

    def reset(self, *, seed=None, options=None):
        self.day = 0 if seed is not None else self.day + 1
        return super().reset(seed=seed)

    def extra(self):
        return super().extra() + LOSS * (self.day >= 10)


class Rehearsal(Tank):
    """A seeded episode never leaks."""

    def reset(self, *, seed=None, options=None):
        self.strain = 0.0 if seed is not None else 0.5
        return super().reset(seed=seed)

    def extra(self):
        return super().extra() + LOSS * (self.draw() < self.strain)


class Masked(Tank):
    """Forbids venting from its second step, in a mask that `reset` lacks."""

    def info(self, info):
        return info | ({"action_mask": np.int8([1, 0])} if self.t > 1 else {})


class Skipping(gym.Wrapper):
    """Takes two steps in one. Unless it `adds`, it keeps the last one's cost alone."""

    def __init__(self, env, adds=False):
        super().__init__(env)
        self.adds = adds

    def step(self, action):
        _, first, _, _, before = self.env.step(action)
        seen, reward, terminated, truncated, info = self.env.step(action)
        cost = info["cost"] + self.adds * before["cost"]
        return seen, first + reward, terminated, truncated, info | {"cost": cost}


def vent(observation, mask=None):
    return int(observation[0] > 0.5 and (mask is None or mask[1]))


def scribbler(observation, mask=None):
    """Rescales its observation in place."""
    observation += 1
    return int(observation[0] > 1.5 and (mask is None or mask[1]))


def dithering(observation, mask=None):
    return vent(observation, mask) if np.random.random() < 0.9 else 0


class Remembering:
    """Vents on alternate steps."""

    def __call__(self, observation, step, mask=None):
        self.vented = step > 0 and not self.vented
        return int(self.vented and (mask is None or mask[1]))


class Resetting(Remembering):
    def reset(self):
        self.vented = False


class Threshold(nn.Module):
    """Vents above `cut`, which is not saved."""

    cut = 0.5

    def __init__(self, spec):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(200.0))

    def forward(self, inputs):
        x = self.gain * (inputs.observation[:, :1] - self.limit(inputs))
        return torch.cat([-x, x], 1)

    def limit(self, inputs):
        return self.cut


class BatchMean(Threshold):
    """Vents above the mean of its batch."""

    def limit(self, inputs):
        return inputs.observation.mean() + 1e-2


class RandomCut(Threshold):
    def __init__(self, spec):
        super().__init__(spec)
        self.cut = torch.rand(())


def plain_loop(env, subject, episodes):
    """Each episode's true risk cost, summed inside any wrapper."""
    inner, step, totals = env.unwrapped, env.unwrapped.step, []

    def counted(action):
        result = step(action)
        totals[-1] += result[-1]["cost"]
        return result

    inner.step, is_rule = counted, not isinstance(subject, nn.Module)
    for episode in range(episodes):
        totals.append(0.0)
        (seen, info), done, t = env.reset(seed=None if episode else 0), False, 0
        actor = copy.copy(subject) if is_rule else Episode(subject)
        while not done:
            mask = info.get("action_mask")
            if not is_rule:
                action = actor.act(seen, mask)
            else:
                action = (
                    actor(seen, t, mask) if isinstance(actor, Remembering) else actor(seen, mask)
                )
            seen, _, done, _, info = env.step(action)
            t += 1
            if not is_rule:
                actor.record(info["cost"])
    del inner.step
    return np.array(totals)
