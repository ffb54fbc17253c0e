"""Memory, pictures and mixed actions, with only the policy, the limit and the budget given.

    python -m benchmarks.networks [--seeds N] [--only NAME ...] [--algorithm NAME]
    python -m benchmarks.networks --gru --only cue    # A GRU in place of the built-in memory.
    python -m benchmarks.networks --peer              # The time of sb3-contrib's RecurrentPPO.

Each row has the medians over its seeds, and how many of its runs ended inside the limit.
"""

import argparse
import resource
import statistics
import time
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.wrappers import TransformObservation
from torch import nn

from cvar_torch import Budget, evaluate_policy, train_policy
from cvar_torch.policies import recurrent

JUDGED_STEPS = 60_000
PEER = {"cartpole": (8, 32, 256, 20), "pendulum": (4, 1024, 128, 10)}
"""The copies, the steps of each in a batch, the minibatch and the epochs."""


class Cue(gym.Env):
    """A sign shows once, and noise follows. Naming it wrongly 40 steps later costs 1."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,)), spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """Show the sign."""
        super().reset(seed=seed)
        self.cue, self.t = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.cue - 1]), {}

    def step(self, action: int) -> Any:
        """Only the last action counts."""
        self.t += 1
        wrong = self.t > 40 and action != self.cue
        return np.float32([self.np_random.normal(0, 0.3)]), -float(wrong), self.t > 40, False, {}


class Boiler(gym.Env):
    """Ten demands d, uniform on [0, 1]. Buying costs 1 + d, and making x costs 1.5 + 4 (x - d)^2.

    The best policy makes d where d > 1/2, for an expected cost of 13.75.
    """

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Dict(on=spaces.Discrete(2), output=spaces.Box(0, 1, (1,)))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """Show the first demand."""
        super().reset(seed=seed)
        self.demand, self.t = self.np_random.random(), 0
        return np.float32([self.demand]), {}

    def step(self, action: dict[str, Any]) -> Any:
        """Meet the demand, and show the next."""
        miss = float(action["output"][0]) - self.demand
        cost = 1.5 + 4 * miss**2 if action["on"] else 1 + self.demand
        self.demand, self.t = self.np_random.random(), self.t + 1
        return np.float32([self.demand]), -cost, self.t == 10, False, {}


def hidden_state(name: str) -> Any:
    """A problem of `benchmarks.hidden_state`."""
    return getattr(import_module("benchmarks.hidden_state"), name)()


def without_speeds(name: str, kept: list[int]) -> Any:
    """A Gymnasium problem that shows only some of its numbers."""
    space = spaces.Box(-np.inf, np.inf, (len(kept),))
    return TransformObservation(gym.make(name), lambda seen: seen[kept], space)


def large_crossing() -> Any:
    """Crossing, drawn at 84 by 84."""
    env = hidden_state("Crossing")
    camera = spaces.Box(0, 255, (84, 84, 3), np.uint8)
    space = spaces.Dict(camera=camera, clock=env.observation_space["clock"])
    return TransformObservation(
        env, lambda seen: seen | {"camera": seen["camera"].repeat(7, 0).repeat(7, 1)}, space
    )


class Gru(nn.Module):
    """A GRU on the present features alone, for discrete actions."""

    def __init__(self, spec: Any, width: int = 32) -> None:
        super().__init__()
        self.cell, self.head = nn.GRUCell(spec.features, width), nn.Linear(width, spec.actions)

    def initial_state(self, n: int) -> torch.Tensor:
        """All zeros."""
        return torch.zeros(n, self.cell.hidden_size)

    def forward(self, inputs: Any, state: torch.Tensor) -> Any:
        """The logits, and the next state."""
        state = self.cell(inputs.features, state)
        return self.head(state), state


def peer_seconds(name: str) -> float:
    """What RecurrentPPO takes for a row's steps, in proportion to its first few thousand.

    Its batches and epochs are RL Zoo's for these problems. Its LSTM is smaller than the default.
    """
    from sb3_contrib import RecurrentPPO
    from stable_baselines3.common.env_util import make_vec_env

    copies, length, minibatch, epochs = PEER[name]
    network = {"lstm_hidden_size": 64, "net_arch": {"pi": [64], "vf": [64]}}
    options = {"n_steps": length, "batch_size": minibatch, "n_epochs": epochs}
    env = make_vec_env(ROWS[name].env, copies)
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=network, seed=0, **options)
    start = time.process_time()
    model.learn(max(2 * copies * length, 4096))
    return (time.process_time() - start) * ROWS[name].steps / model.num_timesteps


class Row(NamedTuple):
    """A problem, and what its run is given. Limits are on CVaR at 0.9."""

    env: Any
    steps: int
    network: Any = None
    limit: float | None = None


ROWS = {
    "bearing": Row(partial(hidden_state, "Bearing"), 500_000, recurrent, 4.5),
    "cue": Row(Cue, 500_000, recurrent),
    "cartpole": Row(partial(without_speeds, "CartPole-v1", [0, 2]), 100_000, recurrent),
    "pendulum": Row(partial(without_speeds, "Pendulum-v1", [0, 1]), 100_000, recurrent),
    "crossing": Row(partial(hidden_state, "Crossing"), 500_000, limit=0.5),
    "crossing_84": Row(large_crossing, 100_000, limit=0.5),
    "boiler": Row(Boiler, 200_000),
    "boiler_with_memory": Row(Boiler, 200_000, recurrent),
}


def main() -> None:
    """Print a row for each problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs of each problem")
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--algorithm", default="auto")
    parser.add_argument("--gru", action="store_true")
    parser.add_argument("--peer", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.peer:
        print(*(f"{name}: {peer_seconds(name):.0f} s" for name in PEER), sep="\n")
        return
    print("| Problem | Algorithm | E[G] | CVaR | Inside | CPU seconds | Peak GB so far |")
    for name in options.only:
        row, figures = ROWS[name], []
        for seed in range(options.seeds):
            given = {
                "network": Gru if options.gru else row.network,
                "budget": Budget(steps=row.steps),
                "seed": seed,
            }
            start = time.process_time()
            run = train_policy(row.env, 0.9, row.limit, algorithm=options.algorithm, **given)
            seconds = time.process_time() - start
            episodes = int(JUDGED_STEPS / run.assessment.outcomes.length)
            found = evaluate_policy(run, row.env, 0.9, row.limit, episodes=episodes, seed=99)
            figures.append((found.expected_cost, found.cvar, seconds))
        cost, cvar, seconds = map(statistics.median, zip(*figures, strict=True))
        inside = sum(row.limit is None or own <= row.limit for _, own, _ in figures)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        cells = f"{cost:.4g} | {cvar:.4g} | {inside} of {len(figures)} | {seconds:.0f} | {peak:.1f}"
        print(f"| {name} | {run.algorithm} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
