"""A user's own parts, written against commit 05998eb. Never adapt them to later code."""

from dataclasses import dataclass

from gymnasium.spaces import Box, Discrete

from cvar_torch import Monitor, Simulator, Transition
from cvar_torch.algorithms import PPO, Pathwise, Replay
from cvar_torch.baselines import Critic
from cvar_torch.limits import Limit, Payoff
from cvar_torch.risk.multipliers import DampedMultiplier

LIMITS = [
    {"cost": "wear", "alpha": 0.8, "limit": 1.5},
    {"cost": "noise", "kind": "mean", "limit": 0.5},
]


class Throttle(Simulator):
    """A speed a earns a on each of two steps, wears a^2, and makes a noise of a^2 / 2."""

    observation_space, action_space = Box(-9, 9, (1,)), Box(-2, 2, (1,))
    horizon, noise_size, differentiable = 2, 1, True

    def reset(self, noise):
        return noise.clamp(-9, 9)

    def step(self, state, action, noise, t):
        return Transition(state, -action[:, 0], action[:, 0] ** 2)


class Loud(Throttle):
    risk_names = ("wear", "noise")

    def step(self, state, action, noise, t):
        return Transition(state, -action[:, 0], action**2 * action.new_tensor([1, 0.5]))


class Ferry(Simulator):
    """Each of three crossings costs 1, or is free and risks 1."""

    observation_space, action_space = Discrete(1), Discrete(2)
    horizon, noise_size = 3, 1

    def reset(self, noise):
        return noise.new_zeros(len(noise)).long()

    def step(self, state, action, noise, t):
        return Transition(state, 1 - action.float(), action.float())


class Log(Monitor):
    def __init__(self):
        self.steps, self.limits, self.stages, self.states = [], [], [], []

    def step(self, trainer, step):
        work, self.policy = trainer.work, trainer.algorithm.policy
        seen = step.outcomes.count, step.entropy, step.gradient_norm, step.v
        self.steps.append((work.iterations, work.episodes, trainer.progress, *seen))
        self.limits.append(
            [
                (each.limit.limit, each.var.xi, each.cvar.psi, each.multiplier.value)
                for each in trainer.algorithm.constraints
            ]
        )
        self.stages.append(trainer.stage)
        self.states.append(trainer.state_dict())

    def pause(self, trainer):
        self.states.append(trainer.state_dict())

    def poll(self, trainer):
        self.stages.append(trainer.stage)


class Weights(Monitor):
    """The policy's parameters after each iteration."""

    def __init__(self):
        self.seen = []

    def step(self, trainer, step):
        self.seen.append([x.tolist() for x in trainer.algorithm.policy.parameters()])


def frozen(parent):
    class Frozen(parent):
        def step_theta(self):
            return 0.0

    return Frozen


def still(parent):
    class Still(parent):
        def decays(self, sampler):
            usual = super().decays(sampler)
            return usual | {"gamma": usual["gamma"]._replace(scale=1e-30)}

    return Still


def marked(parent):
    class Marked(parent):
        def step(self, most_episodes=float("inf")):
            return super().step(most_episodes)._replace(entropy=-7.0)

    return Marked


PARENTS = {
    PPO: {"batch": 50},
    Replay: {"hidden": [8], "minibatch": 16, "updates": 1},
    Pathwise: {"batch": 50},
}


class CappedPrice(DampedMultiplier):
    def step(self, violation, step_size, unit=1.0, trust=1.0):
        self.value = min(super().step(violation, step_size, unit, trust), 1e-6)
        return self.value


class Interrupted(Exception):
    pass


class Impatient(Critic):
    """Stops the run when it has learned twice."""

    lessons = 0

    def learn(self, credit, rate, seed, epochs=1):
        super().learn(credit, rate, seed, epochs)
        self.lessons += 1
        if self.lessons == 2:
            raise Interrupted


@dataclass(frozen=True, kw_only=True)
class Doubled(Limit):
    """Twice the mean."""

    kind = "users_parts_2:Doubled"
    label = "twice the mean"
    weight = 2.0

    def payoff(self, xi):
        return Payoff(self.column)

    def at(self, outcomes, xi):
        own = outcomes.column(self.column)
        return 2 * own.mean_risk, 4 * own.risk_variance

    def last_decisive(self, outcomes):
        return None

    def pivot(self, outcomes):
        return 0.0
