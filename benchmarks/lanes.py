"""The speed benchmarks' tasks as wide, self-resetting batches, which is how peers run fastest."""

from typing import Any, Protocol

import numpy as np
import torch
from gymnasium import spaces

from cvar_torch.envs.simulator import Simulator
from cvar_torch.envs.table import Table
from cvar_torch.sampling.table.kernels import cumulate


class Lanes(Protocol):
    """`width` episodes. One that ends starts again within the same step."""

    width: int
    observation_space: Any
    action_space: Any

    def reset(self) -> np.ndarray:
        """The first observations."""

    def step(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next observations, the rewards, and which episodes ended."""


class TableLanes:
    """A table in which every state offers every action."""

    def __init__(self, table: Table, width: int) -> None:
        assert table.mask.all()
        self.table, self.width, self.random = table, width, np.random.default_rng(0)
        self.observation_space = spaces.Discrete(table.size)
        self.action_space = spaces.Discrete(table.width)
        slot = np.arange(len(table.cost)) - table.row_start[table.row_pair]
        self.cumulative = np.ones((slot.max() + 1, len(table.pair_action)))
        self.cumulative[slot, table.row_pair] = cumulate(table.probability, table.row_start)

    def reset(self) -> np.ndarray:
        self.state = np.full(self.width, self.table.start)
        return self.state

    def step(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        table = self.table
        pair = table.pair_start[self.state] + action
        passed = self.cumulative.take(pair, axis=1) <= self.random.random(self.width)
        row = table.row_start[pair] + passed.sum(0)
        done = table.next_state[row] >= table.size
        self.state = np.where(done, table.start, table.next_state[row])
        return self.state, -table.cost[row].astype(np.float32), done


class SimulatorLanes:
    """A batched simulator whose episodes all run to the horizon."""

    def __init__(self, simulator: Simulator, width: int) -> None:
        self.simulator, self.width = simulator, width
        self.observation_space = simulator.observation_space
        self.action_space = simulator.action_space

    def _noise(self) -> torch.Tensor:
        return torch.randn(self.width, self.simulator.noise_size)

    def reset(self) -> np.ndarray:
        self.state, self.t = self.simulator.reset(self._noise()), 0
        return self.simulator.observe(self.state, 0).numpy()

    def step(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        simulator = self.simulator
        moved = simulator.step(self.state, torch.from_numpy(action), self._noise(), self.t)
        self.state, self.t = moved.state, self.t + 1
        done = self.t == simulator.horizon
        observation = self.reset() if done else simulator.observe(self.state, self.t).numpy()
        return observation, -moved.cost.numpy(), np.full(self.width, done)
